"""Handing runs to joblib or an executor, and getting them back when the machinery fails.

This part imports joblib late, as the quick commands make an oracle and hand out no run.
"""

import queue
import time
import uuid
import warnings
from collections import Counter
from collections.abc import Generator, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from contextlib import closing, suppress
from typing import Any

from ._outcome import MachineryError, OracleWarning
from ._task import Result, Task

MOST_SUBMISSIONS = 4  # of one run, before its losses are taken for a lasting fault
LOOK_SECONDS = 0.2
CENSUS_SECONDS = 10.0  # between counts of a silent cluster's workers; two empty ones decide
FIRST_PAUSE = 2.0  # seconds, then doubled; a run sent at once would land on a dying worker


def _lost(n_runs: int, error: BaseException) -> MachineryError:
    return MachineryError(
        f"{n_runs} runs could not be made, through no fault of their points: "
        f"{type(error).__name__}: {str(error).rstrip('.')}. They are not recorded as failed. "
        "Mend the workers or give a new executor, then fit again with the same journal or with "
        "warm_start=True."
    )


def count_jobs(n_jobs: int | None) -> int:
    from joblib import effective_n_jobs

    return int(effective_n_jobs(n_jobs))


def through_joblib(
    task: Task, points: dict[int, Any], n_jobs: int | None, **settings: Any
) -> Generator[Result, None, None]:
    waiting = dict(points)
    for submissions in range(1, MOST_SUBMISSIONS + 1):
        try:
            with closing(_joblib_pass(task, waiting, n_jobs, settings)) as results:
                for position, outcome in results:
                    del waiting[position]
                    yield position, outcome
            return
        except BrokenExecutor:
            raise
        except Exception as error:
            if submissions == MOST_SUBMISSIONS:
                raise _lost(len(waiting), error) from error
            task.batch.end_runs()
            task = task if isinstance(error, CancelledError) else task.isolated()


def _joblib_pass(
    task: Task, points: dict[int, Any], n_jobs: int | None, settings: dict[str, Any]
) -> Generator[Result, None, None]:
    from joblib import Parallel, delayed

    calls = [delayed(task)(position, point, uuid.uuid4().hex) for position, point in points.items()]
    settings = settings | {"n_jobs": n_jobs, "batch_size": 1}
    try:
        parallel = Parallel(return_as="generator_unordered", **settings)
    except ValueError:  # this backend cannot stream, so report after each wave of runs
        with Parallel(**settings) as parallel:
            wave = count_jobs(n_jobs)
            for start in range(0, len(calls), wave):
                yield from parallel(calls[start : start + wave])
    else:
        yield from parallel(calls)


def joblib_uses_threads(**settings: Any) -> bool:
    """Whether joblib would run jobs in threads, or else in processes. Refuse any other backend."""
    from joblib.parallel import get_active_backend

    backend, _ = get_active_backend(**settings)
    if not type(backend).__module__.startswith("joblib."):
        raise ValueError(
            f"joblib's {type(backend).__name__} cannot take runs one by one, as n_parallel needs. "
            "Give the oracle a concurrent.futures executor instead."
        )
    return bool(getattr(backend, "uses_threads", False))


def dask_behind_joblib(**settings: Any) -> Executor | None:
    """Return the executor of joblib's Dask backend, which itself hangs at a cluster's restart."""
    from joblib.parallel import get_active_backend

    backend, _ = get_active_backend(**settings)
    with suppress(AttributeError, TypeError):  # another backend, or options that only it takes
        return backend.client.get_executor(**(backend.submit_kwargs | {"pure": False}))
    return None


class DaskCluster:
    """Tells whether the cluster behind an executor will ever answer. Any other seems healthy."""

    def __init__(self, executor: Executor) -> None:
        # Dask's executor offers no way to its client, so look for one, under whatever name.
        held = [executor, *getattr(executor, "__dict__", {}).values()]
        self.client: Any = next((each for each in held if hasattr(each, "generation")), None)

    def connection(self) -> object:
        """A value that changes when the cluster restarts or is lost.

        Dask never completes the future of a result that it was fetching just then.
        """
        names = "generation", "scheduler_comm", "status"
        return [getattr(self.client, name, None) for name in names]

    def count_threads(self) -> int:
        with suppress(Exception):  # not Dask, or its scheduler is gone
            return int(sum(self.client.nthreads().values()))
        return 0

    def has_no_workers(self) -> bool:
        with suppress(Exception):  # not Dask; or its scheduler is gone, which `connection` shows
            return not self.client.nthreads()
        return False

    def expects_no_workers(self) -> bool:
        """Whether none is starting or queued. Unknown for a cluster reached by its address."""
        return getattr(getattr(self.client, "cluster", None), "workers", None) == {}


class Submissions:
    """The runs that an executor holds. One that comes back without a result is sent again."""

    def __init__(self, executor: Executor, task: Task, points: dict[int, Any]) -> None:
        self.executor, self.task, self.points = executor, task, dict(points)
        self.cluster = DaskCluster(executor)
        self.held: dict[Future[Result], tuple[int, object]] = {}
        self.ended: queue.SimpleQueue[Future[Result] | None] = queue.SimpleQueue()
        self.due: dict[int, tuple[float, Task]] = {}  # when to send a lost run again
        self.counts: Counter[int] = Counter()
        self.faults: list[BaseException] = []
        self.last_census, self.empty_censuses = time.monotonic(), 0

    def results(self) -> Generator[Result, None, None]:
        """Yield every result that can be had, and only then raise for the others."""
        try:
            for position in self.points:
                self._submit(position, self.task)
            while self.held or self.due:
                yield from self.look()
        except BaseException:
            self.cancel()
            raise
        self.raise_faults()

    def add(self, position: int, point: Any) -> None:
        self.points[position] = point
        self._submit(position, self.task)

    @property
    def unfinished(self) -> set[int]:
        return {position for position, _ in self.held.values()} | set(self.due)

    def look(self, wait: bool = True) -> Iterator[Result]:
        """Yield the results that have come, after a short wait for one, or until `wake`."""
        self._submit_due()
        try:
            future = self.ended.get(timeout=LOOK_SECONDS * wait)
        except queue.Empty:
            if wait and (self.held or self.due):
                self._recover_forgotten()
                self._count_workers()
            return
        yield from self._collect(future)
        while not self.ended.empty():
            yield from self._collect(self.ended.get())

    def wake(self) -> None:
        self.ended.put(None)

    def cancel(self) -> None:
        self.task.batch.halt()
        for future in list(self.held):
            future.cancel()

    def raise_faults(self) -> None:
        for error in self.faults:
            if isinstance(error, BrokenExecutor):
                raise error
        if self.faults:
            raise _lost(len(self.faults), self.faults[0]) from self.faults[0]

    def _submit(self, position: int, task: Task) -> None:
        self.counts[position] += 1
        connection = self.cluster.connection()
        try:
            future = self.executor.submit(task, position, self.points[position], uuid.uuid4().hex)
        except Exception as error:
            self.faults.append(error)
        else:
            self.held[future] = position, connection
            future.add_done_callback(self.ended.put)

    def _submit_due(self) -> None:
        for position, (moment, task) in list(self.due.items()):
            if moment <= time.monotonic():
                del self.due[position]
                self._submit(position, task)

    def _collect(self, future: "Future[Result] | None") -> Iterator[Result]:
        if future is None or future not in self.held:
            return
        position, _ = self.held.pop(future)
        try:
            result = future.result()
        except Exception as error:
            self._resubmit(position, error)
        else:
            yield result

    def _resubmit(self, position: int, error: Exception) -> None:
        if isinstance(error, BrokenExecutor) or self.counts[position] == MOST_SUBMISSIONS:
            self.faults.append(error)
            return
        may_kill_workers = self.counts[position] > 1 and not isinstance(error, CancelledError)
        pause = FIRST_PAUSE * 2 ** (self.counts[position] - 1)
        task = self.task.isolated() if may_kill_workers else self.task
        self.due[position] = time.monotonic() + pause, task

    def _count_workers(self) -> None:
        if time.monotonic() < self.last_census + CENSUS_SECONDS:
            return
        self.empty_censuses = self.empty_censuses + 1 if self.cluster.has_no_workers() else 0
        self.last_census = time.monotonic()
        if self.empty_censuses >= 2 and self.cluster.expects_no_workers():
            cause = ConnectionError("the cluster has no workers, and has asked for none")
            raise _lost(len(self.held) + len(self.due), cause)
        if self.empty_censuses == 2:
            message = "The cluster has no workers. The study waits for one; Ctrl-C loses no run."
            warnings.warn(message, OracleWarning, stacklevel=2)

    def _recover_forgotten(self) -> None:
        now = self.cluster.connection()
        for future, (position, connection) in list(self.held.items()):
            if connection != now and not future.done():
                del self.held[future]
                self._resubmit(position, CancelledError("the cluster was restarted or lost"))
