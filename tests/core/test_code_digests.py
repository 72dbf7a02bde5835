import gc
import time
from concurrent.futures import ThreadPoolExecutor

from sklearn_cas4dl._core.code_digests import source_digest


def digest_at_depth(depth):
    if depth:
        return digest_at_depth(depth - 1)
    return source_digest(digest_at_depth.__code__)


def test_threads_that_read_a_source_at_once_agree():
    """A garbage collection inside the parser lets another thread in, here on purpose."""

    def let_others_run(phase, info):
        time.sleep(1e-4)

    expected = digest_at_depth(0)
    thresholds = gc.get_threshold()
    gc.callbacks.append(let_others_run)
    gc.set_threshold(50, 10**6, 10**6)
    try:
        with ThreadPoolExecutor(4) as threads:
            found = set(threads.map(digest_at_depth, range(40)))
    finally:
        gc.set_threshold(*thresholds)
        gc.callbacks.remove(let_others_run)
    assert expected is not None
    assert found == {expected}
