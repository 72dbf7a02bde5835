"""Training members side by side, each on one core: small matrices gain little from more.

On a CPU that takes helper processes, as threads would wait for the interpreter lock. They are not
joblib's, since it has one pool for the whole process, which the user's simulator may be using.
Nothing waits for a helper to start, and a job that fails in one is run again in this process.
"""

import pickle
import sys
import threading
import warnings
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from importlib import import_module
from typing import Generic, TypeVar

from joblib import cpu_count

from .._core.threads import one_blas_thread
from .._core.workers import THREAD_LIMITS, IdleWorkers, Worker, WorkerError

T = TypeVar("T")

# A helper that gets no job for this long ends.
IDLE_SECONDS = 120.0
# This long passes between looks at whether a new helper has finished its imports.
START_POLL_SECONDS = 0.02
ONE_THREAD = dict.fromkeys(THREAD_LIMITS, "1")

_idle: IdleWorkers["Helper"] = IdleWorkers()
_torch_settings_lock = threading.Lock()


def _use_one_torch_thread() -> None:
    """Limit torch in this thread alone. Only its own call reaches the MKL built into it."""
    torch = sys.modules.get("torch")
    if torch is None:
        return
    with _torch_settings_lock:
        default = torch.get_num_threads()
        if default > 1:
            torch.set_num_threads(1)
            # That also changed what new threads start with, which another thread can put back.
            restorer = threading.Thread(target=torch.set_num_threads, args=(default,))
            restorer.start()
            restorer.join()


def run_all(
    jobs: Sequence[Callable[[], T]], workers: int, on_done: Callable[[], object] = object
) -> list[T]:
    """Run each job on one core, so that its result does not depend on ``workers``."""
    executor = ThreadPoolExecutor(workers, initializer=_use_one_torch_thread)
    try:
        with one_blas_thread():
            futures = [executor.submit(job) for job in jobs]
            for future in futures:
                future.add_done_callback(lambda _: on_done())
            return [future.result() for future in futures]
    finally:
        executor.shutdown(wait=False, cancel_futures=True)


def _prepare() -> None:
    """A helper's first job."""
    import_module(".members", __package__)
    # A job that warns then fails, so the parent repeats it and the user sees the warning.
    warnings.simplefilter("error", RuntimeWarning)


class Helper(Worker):
    """A worker for training. It `is_ready` from when it has imported the members until it dies."""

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


def _start_helpers(count: int) -> list[Helper]:
    """Take idle helpers first. Return fewer if no more can be started."""
    helpers: list[Helper] = []
    with suppress(WorkerError):
        while len(helpers) < count:
            helpers.append(_idle.take(ONE_THREAD) or Helper())
    return helpers


class _SharedJobs(Generic[T]):
    """Jobs that several threads take in turn, each for one helper or for this process."""

    def __init__(self, jobs: Sequence[Callable[[], T]], on_done: Callable[[], object]) -> None:
        self._on_done = on_done
        self.results: dict[int, T] = {}
        self.none_to_take = threading.Event()
        self._waiting = deque(enumerate(jobs))
        # This process runs one job at a time, also when a helper gives one back.
        self._own_core = threading.Lock()

    def work_through(self, helper: Helper | None) -> None:
        while not self.none_to_take.is_set():
            if helper is not None and not helper.is_ready:
                self.none_to_take.wait(START_POLL_SECONDS)
                continue
            try:
                position, job = self._waiting.popleft()
            except IndexError:
                self.none_to_take.set()
                return
            self.results[position] = self._run(job, helper)
            self._on_done()

    def _run(self, job: Callable[[], T], helper: Helper | None) -> T:
        request = pickle.dumps(job, pickle.HIGHEST_PROTOCOL)
        reply = None
        if helper is not None:
            reply = helper.try_job(request)
        if reply is None:
            with self._own_core:
                result = pickle.loads(request)()
                reply = pickle.dumps(result, pickle.HIGHEST_PROTOCOL)
        return pickle.loads(reply)


def run_spread(
    jobs: Sequence[Callable[[], T]], workers: int, on_done: Callable[[], object] = object
) -> list[T]:
    """Run picklable jobs here and in up to ``workers - 1`` helpers.

    Every job is copied through pickle, wherever it runs, so that where does not affect its result.
    """
    # Unlike torch's count and the system's, joblib's keeps within a container's quota.
    n_processes = min(workers, len(jobs), cpu_count())
    helpers = _start_helpers(n_processes - 1)
    shared = _SharedJobs(jobs, on_done)
    loops = [partial(shared.work_through, helper) for helper in (None, *helpers)]
    try:
        run_all(loops, len(loops))
    except BaseException:
        shared.none_to_take.set()
        for helper in helpers:
            helper.stop()
        raise
    for helper in helpers:
        _idle.keep(helper)
    return [shared.results[position] for position in range(len(jobs))]
