"""A pointwise oracle's workers, for runs that are handed in one by one."""

import os
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

from .._core.workers import THREAD_LIMITS
from ._dispatch import Submissions, dask_behind_joblib, joblib_uses_threads
from ._outcome import OracleWarning, Outcome
from ._pointwise import PointwiseOracle, machinery_error
from ._task import Task, attempt_here, attempt_isolated, idle_children, is_machinery, pack

# Runs that are ended have this long to cancel their jobs and clear their folders.
TIDYING_SECONDS = 30.0


class ThreadPerRun(Executor):
    """Daemon threads: those of `ThreadPoolExecutor` keep an interrupted Python from ending."""

    def __init__(self) -> None:
        self.threads: set[threading.Thread] = set()

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> "Future[Any]":
        future: Future[Any] = Future()
        future.set_running_or_notify_cancel()

        def run() -> None:
            try:
                future.set_result(fn(*args, **kwargs))
            except BaseException as error:
                future.set_exception(error)
            self.threads.discard(thread)

        thread = threading.Thread(target=run, daemon=True)
        self.threads.add(thread)
        thread.start()
        return future

    def join(self, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        for thread in list(self.threads):
            if thread.is_alive():
                thread.join(max(deadline - time.monotonic(), 0))


class Workers:
    """Make it, and enter `guarded`, in the study's thread. One other may `start` and `collect`.

    Without an executor each run gets a thread, and a Python function also a child process, unless
    joblib is set to threads.
    """

    def __init__(self, oracle: PointwiseOracle, task: Task, n_workers: int) -> None:
        self.n_workers = n_workers
        self.threads = ThreadPerRun()
        #: The points of the unfinished runs, by the caller's numbers.
        self.under_way: dict[int, Any] = {}
        self.faults: list[Outcome] = []
        self._fatal: BaseException | None = None
        executor = oracle.executor or dask_behind_joblib(**oracle._joblib_settings)
        if executor is None:
            # A run with a timeout needs a process that can be killed.
            if task.timeout or not joblib_uses_threads(**oracle._joblib_settings):
                task = self._in_children(task)
            _check_portable(task)
        self.submissions = Submissions(executor or self.threads, task, {})
        in_threads = isinstance(self.submissions.executor, ThreadPoolExecutor | ThreadPerRun)
        self.is_in_process = in_threads and task.attempt is attempt_here
        #: Whether a terminal's Ctrl-C reaches the programs that a run starts.
        self.may_share_terminal = task.attempt is attempt_here

    def _in_children(self, task: Task) -> Task:
        """Share the cores out among them, as joblib would."""
        from joblib import cpu_count

        if task.attempt not in (attempt_here, attempt_isolated):
            return task
        share = str(max(cpu_count() // self.n_workers, 1))
        limits = {name: share for name in THREAD_LIMITS if name not in os.environ}
        return replace(task, attempt=partial(attempt_isolated, variables=limits))

    @contextmanager
    def guarded(self) -> Iterator[None]:
        """End the runs if the block raises, or if this process dies."""
        batch = self.submissions.task.batch
        try:
            # One mark for all: the environment must not change while training starts a helper.
            with batch.guarded(0), batch.marking() if self.is_in_process else nullcontext():
                yield
        except BaseException:
            self.submissions.cancel()
            # Nothing can end a Python function in a thread, so it is no use to wait for one.
            if not self.is_in_process:
                self.threads.join(TIDYING_SECONDS)
            raise
        finally:
            idle_children.dismiss()

    def start(self, number: int, point: Any) -> None:
        self.under_way[number] = point
        self.submissions.add(number, point)

    def collect(self, wait: bool = True) -> list[tuple[int, Outcome]]:
        """Return the runs that have ended, after a short wait for one, or until `wake`."""
        if self._fatal is not None:
            raise self._fatal
        batch = self.submissions.task.batch
        ended = []
        try:
            for number, outcome in self.submissions.look(wait):
                # How a killed run ended says nothing about its point.
                if outcome is None or batch.ended_here:
                    continue
                del self.under_way[number]
                if not is_machinery(outcome):
                    ended.append((number, outcome))
                # After a halt, the halt itself may be the cause of a fault.
                elif not batch.halted_here:
                    self.faults.append(outcome)
            self._replace_unfit_executor()
        except BaseException as error:
            # The next call raises it, once the results before it are safe.
            self._fatal = error
            return ended
        self.under_way = {k: self.under_way[k] for k in self.submissions.unfinished}
        return ended

    def _replace_unfit_executor(self) -> None:
        """Make in processes of our own the runs that an executor gave back, and all later ones."""
        submissions = self.submissions
        broken = [error for error in submissions.faults if isinstance(error, BrokenExecutor)]
        if submissions.task.batch.is_halted or len(broken) < len(submissions.faults):
            return
        unmade = sorted(self.under_way.keys() - submissions.unfinished)
        if not unmade:
            return
        submissions.faults.clear()
        if submissions.executor is not self.threads:
            trouble = "hold an older version of the simulator"
            if broken:
                trouble = f"are broken ({type(broken[0]).__name__})"
                # The workers that went down may have left their solvers running.
                submissions.task.batch.end_runs()
            submissions.executor = self.threads
            submissions.task = self._in_children(submissions.task)
            message = (
                f"The executor's workers {trouble}, so the runs are made in new processes on this "
                f"machine, {self.n_workers} at a time. Give the oracle a new executor."
            )
            warnings.warn(message, OracleWarning, stacklevel=2)
        for number in unmade:
            submissions.add(number, self.under_way[number])

    def wake(self) -> None:
        self.submissions.wake()

    def halt(self) -> None:
        """Let no run start that an executor still has in its queue."""
        self.submissions.task.batch.halt()

    @property
    def has_faults(self) -> bool:
        return bool(self.faults or self._fatal or self.submissions.faults)

    def raise_faults(self) -> None:
        """Raise for the runs that could not be made, through no fault of their points."""
        if self._fatal is not None:
            raise self._fatal
        self.submissions.raise_faults()
        if self.faults:
            raise machinery_error(self.faults[0])


def _check_portable(task: Task) -> None:
    if getattr(task.attempt, "func", None) is attempt_isolated:
        try:
            pack(task.func, None)
        except Exception as error:
            raise TypeError(
                f"With n_parallel, func runs in child processes, but it cannot be pickled "
                f"({error}). Open its files, locks and connections inside it. If it is safe in "
                "threads, give PointwiseOracle executor=ThreadPoolExecutor(n_parallel)."
            ) from error
