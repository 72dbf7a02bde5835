"""Training members side by side, each on one core: small matrices gain little from more.

On a CPU that takes helper processes, as threads would wait for the interpreter lock. joblib's pool
is left to the simulator. Nothing waits for a helper to start, and one that fails returns its job.
"""

import pickle
import queue
import sys
import threading
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from importlib import import_module
from typing import TypeVar

from joblib import cpu_count

from .._core.threads import one_blas_thread
from .._core.workers import IdleWorkers, Worker, WorkerError

T = TypeVar("T")

IDLE_SECONDS = 120.0  # a helper that gets no job for this long ends
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_idle: IdleWorkers["Helper"] = IdleWorkers()
_lock = threading.Lock()


def _use_one_torch_thread() -> None:
    """Limit torch in this thread alone. Only its own call reaches the MKL built into it."""
    if (torch := sys.modules.get("torch")) is None:
        return
    with _lock:
        if (default := torch.get_num_threads()) > 1:
            torch.set_num_threads(1)
            # That also changed what new threads start with, which another thread can put back.
            restorer = threading.Thread(target=torch.set_num_threads, args=(default,))
            restorer.start()
            restorer.join()


def run_all(jobs: Sequence[Callable[[], T]], workers: int) -> list[T]:
    """Run each job on one core, so that its result does not depend on ``workers``."""
    executor = ThreadPoolExecutor(workers, initializer=_use_one_torch_thread)
    try:
        with one_blas_thread():
            return [future.result() for future in [executor.submit(job) for job in jobs]]
    finally:
        executor.shutdown(wait=False, cancel_futures=True)


def _prepare() -> None:
    """A helper's first job."""
    import_module(".members", __package__)
    warnings.simplefilter("error", RuntimeWarning)  # the parent repeats the job, and warns there


class Helper(Worker):
    def __init__(self) -> None:
        super().__init__(ONE_THREAD, IDLE_SECONDS, quiet=True)
        self.is_ready = False
        threading.Thread(target=self._prepare, daemon=True).start()

    def _prepare(self) -> None:
        self.is_ready = self.try_job(pickle.dumps(_prepare)) is not None

    def try_job(self, job: bytes) -> bytes | None:
        """Return the pickled result, or None if the job raised or the helper has gone."""
        with suppress(WorkerError, OSError):
            return self.run(job)
        self.is_ready &= self.is_alive
        return None


def _hire(count: int) -> list[Helper]:
    helpers: list[Helper] = []
    with suppress(WorkerError):
        while len(helpers) < count:
            helpers.append(_idle.take(ONE_THREAD) or Helper())
    return helpers


def run_spread(jobs: Sequence[Callable[[], T]], workers: int) -> list[T]:
    """Run picklable jobs here and in up to ``workers - 1`` helpers.

    Every job is copied through pickle, wherever it runs, so that where does not affect its result.
    """
    cores = cpu_count()  # unlike the count of torch or the system, within a container's quota
    helpers, here = _hire(min(workers, len(jobs), cores) - 1), threading.Lock()
    waiting: queue.SimpleQueue[int] = queue.SimpleQueue()
    for position in range(len(jobs)):
        waiting.put(position)
    results: dict[int, T] = {}
    ended = threading.Event()

    def take_jobs(helper: Helper | None) -> None:
        with suppress(queue.Empty):
            while not ended.is_set():
                if helper is not None and not helper.is_ready:
                    ended.wait(0.02)
                    continue
                position = waiting.get_nowait()
                job = pickle.dumps(jobs[position], pickle.HIGHEST_PROTOCOL)
                if not (reply := helper and helper.try_job(job)):
                    with here:
                        reply = pickle.dumps(pickle.loads(job)(), pickle.HIGHEST_PROTOCOL)
                results[position] = pickle.loads(reply)
        ended.set()

    try:
        run_all([partial(take_jobs, helper) for helper in (None, *helpers)], 1 + len(helpers))
    except BaseException:
        ended.set()
        for helper in helpers:
            helper.stop()
        raise
    for helper in helpers:
        _idle.keep(helper)
    return [results[position] for position in range(len(jobs))]
