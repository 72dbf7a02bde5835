"""PointwiseOracle."""

import threading
import warnings
from collections.abc import Callable, Generator
from concurrent.futures import BrokenExecutor, Executor
from contextlib import closing
from typing import Any, ClassVar, Self

import numpy as np

from .._core.validation import check_count, check_positive
from ..tables import Outputs, split_rows
from ._dispatch import DaskCluster, Submissions, count_jobs, dask_behind_joblib, through_joblib
from ._outcome import MachineryError, OracleShapeError, OracleWarning, Outcome
from ._study_state import StudyState
from ._task import Result, Task, attempt_here, attempt_isolated, idle_children, is_machinery, pack

WARDEN_DELAY = 0.02  # seconds; a batch that is over sooner than this starts no extra process


class PointwiseOracle:
    """Make an oracle of a function of one point, with parallel runs, timeouts and retries.

    A run in another process gets random draws of its own, and sees the constants of your modules
    as the script has set them.

    Parameters
    ----------
    func : callable
        Takes one point, each input in its own type: a 1-D array, a Series for a pandas pool, or
        an array that also takes names for a polars one. Returns a number, an array or tensor of
        any shape, a dict or a Series; or, for a study with ``jac=True``, that and its gradient.
    n_jobs : int, optional
        Runs at a time, through joblib; ``joblib.parallel_config`` chooses the backend. A study
        with ``n_parallel`` needs none, and refuses a lower one.
    executor : concurrent.futures.Executor, optional
        Run through this instead, for instance Dask's ``client.get_executor()``. Clones share
        it; a pickled copy loses it. A run that it cancels or loses is submitted again.
    timeout : float, optional
        Seconds that one attempt may take. Each attempt then runs in a child process, on any
        backend, and is killed with whatever it started. ``func`` must be picklable by
        cloudpickle, and its changes to Python variables stay in the child.
    retries : int, default=0
        Further attempts after a failure.

    Examples
    --------
    >>> from sklearn_cas4dl import PointwiseOracle
    >>> oracle = PointwiseOracle(lambda x: x[0] * x[1])
    >>> oracle([[1.0, 2.0], [3.0, 4.0]])
    array([ 2., 12.])
    """

    _joblib_settings: ClassVar[dict[str, Any]] = {}
    #: What is done to each answer where its run is made. A study sets it on its own copy.
    _finish: Callable[[Any], Any] | None = None

    def __init__(
        self,
        func: Callable[[Any], Any],
        *,
        n_jobs: int | None = None,
        executor: Executor | None = None,
        timeout: float | None = None,
        retries: int = 0,
    ) -> None:
        if not callable(func):
            raise TypeError(f"func must be a function of one point; got {func!r}.")
        self.func = func
        self._set_workers(n_jobs, executor, timeout, retries)
        if timeout is not None:
            try:
                pack(func, None)
            except Exception as error:
                raise TypeError(
                    f"With a timeout, func runs in a child process, but it cannot be pickled "
                    f"({error}). Open its files, locks and connections inside it."
                ) from error

    def _set_workers(
        self, n_jobs: int | None, executor: Executor | None, timeout: float | None, retries: int
    ) -> None:
        if executor is not None and (n_jobs is not None or not hasattr(executor, "submit")):
            raise ValueError("Give either n_jobs or a concurrent.futures executor, not both.")
        if n_jobs is not None and not (isinstance(n_jobs, int) and n_jobs > 0):
            count_jobs(n_jobs)  # refuses what joblib would
        check_count(retries, "retries", minimum=0)
        if timeout is not None:
            check_positive(timeout, "timeout")
        self.n_jobs, self.executor = n_jobs, executor
        self.timeout, self.retries = timeout, retries

    def __call__(self, X: Any) -> Any:
        """Run every row. Failed runs give NaN, and one warning."""
        outcomes = [outcome for _, outcome in sorted(self.stream(X), key=lambda pair: pair[0])]
        return self._answer(X, outcomes)

    def _answer(self, X: Any, outcomes: list[Outcome]) -> Any:
        if causes := [o.cause for o in outcomes if o.cause is not None]:
            message = f"{len(causes)} of {len(outcomes)} runs failed; the first: {causes[0]}"
            warnings.warn(message, OracleWarning, stacklevel=3)
        layout = next((o.outputs for o in outcomes if o.cause is None and o.outputs), Outputs(()))
        rows = np.full((len(outcomes), layout.size), np.nan)
        for row, outcome in zip(rows, outcomes, strict=True):
            if flaw := outcome.flaw_against(layout):
                answers = [outcome.value for outcome in outcomes]
                raise OracleShapeError(f"Cannot use the answers: {flaw}.", X, answers)
            if outcome.cause is None:
                row[:] = outcome.flat(layout)
        return layout.shaped(rows)

    def stream(
        self, X: Any, halt: threading.Event | None = None, *, jac: bool = False
    ) -> Generator[tuple[int, Outcome], None, None]:
        """Yield the position and outcome of each row as soon as its run ends.

        Once ``halt`` is set no new run starts, and those under way are still yielded. Closing the
        generator kills them. A fault of the machinery is no outcome: it raises `OracleError`,
        after the runs that did finish. With ``jac``, ``func`` returns a result and its gradient.
        """
        points, task, faults = dict(enumerate(split_rows(X))), self._task(X), []
        task.jac = jac
        is_serial = self.executor is None and count_jobs(self.n_jobs) == 1
        is_here = is_serial and task.attempt is attempt_here
        try:
            with (
                task.batch.guarded(WARDEN_DELAY if is_here else 0),
                closing(self._results(task, points, is_serial)) as results,
            ):
                for position, outcome in results:
                    if is_machinery(outcome):
                        faults.append(outcome)
                    else:
                        yield position, outcome
                        if halt is None or not halt.is_set():  # else it may have been refused
                            self._recorded(outcome)
                    if faults or (halt is not None and halt.is_set()):
                        task.batch.halt()
        finally:
            idle_children.dismiss()
        if faults:
            raise machinery_error(faults[0])

    def _count_workers(self) -> int:
        """Return how many runs it makes at a time, or 1 if its executor does not say."""
        if self.executor is None:
            return count_jobs(self.n_jobs)
        n_workers = getattr(self.executor, "_max_workers", None)
        return n_workers or DaskCluster(self.executor).count_threads() or 1

    def _count_queued(self) -> int:
        """Return how many of the calls under way still wait in a cluster's queue."""
        return 0

    def _recorded(self, outcome: Outcome) -> None:
        """Hear that a run's outcome is safe with the study, so that its files may go."""

    def _task(self, X: Any) -> Task:
        attempt = attempt_here if self.timeout is None else attempt_isolated
        state = StudyState(self.func)
        return Task(
            self.func, attempt, self.timeout, self.retries, state=state, finish=self._finish
        )

    def _results(
        self, task: Task, points: dict[int, Any], is_serial: bool
    ) -> Generator[tuple[int, Outcome], None, None]:
        """Use the workers asked for, then processes of our own for what they could not run."""
        waiting, trouble = dict(points), "hold an older version of the simulator"
        try:
            yield from _made(self._dispatch(task, points, is_serial), waiting)
        except BrokenExecutor as error:
            trouble = f"are broken ({type(error).__name__})"
            task.batch.end_runs()  # the solvers of the workers that went down
        if not waiting or task.batch.is_halted:
            return
        n_jobs = self.n_jobs
        if self.executor is not None:
            n_jobs = getattr(self.executor, "_max_workers", 1)
            message = (
                f"The executor's workers {trouble}, so {len(waiting)} runs are made in new "
                f"processes on this machine, {n_jobs} at a time. Give the oracle a new executor."
            )
            warnings.warn(message, OracleWarning, stacklevel=2)
        results = through_joblib(task.isolated(), dict(waiting), n_jobs, backend="threading")
        yield from _made(results, waiting)

    def _dispatch(
        self, task: Task, points: dict[int, Any], is_serial: bool
    ) -> Generator[Result, None, None]:
        if is_serial:
            return (task(position, point) for position, point in points.items())
        executor = self.executor or dask_behind_joblib(**self._joblib_settings)
        if executor is not None:
            return Submissions(executor, task, points).results()
        return through_joblib(task, points, self.n_jobs, **self._joblib_settings)

    def __sklearn_clone__(self) -> Self:
        return self

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __getstate__(self) -> dict[str, Any]:
        if self.executor is not None:
            message = "An executor cannot be pickled, so the copy of this oracle runs serially."
            warnings.warn(message, OracleWarning, stacklevel=2)
        return vars(self) | {"executor": None}

    def __repr__(self) -> str:
        options = [f", {k}={v!r}" for k, v in vars(self).items() if k != "func" and v]
        return f"PointwiseOracle({getattr(self.func, '__name__', self.func)}{''.join(options)})"


def machinery_error(fault: Outcome) -> MachineryError:
    cause = str(fault.cause).removeprefix("MachineryError: ").rstrip(".: ")
    return MachineryError(f"{cause}. No point is recorded as failed for this.")


def _made(
    results: Generator[Result, None, None], waiting: dict[int, Any]
) -> Generator[tuple[int, Outcome], None, None]:
    """Yield the runs that were made, and strike them off ``waiting``."""
    with closing(results):
        for position, outcome in results:
            if outcome is not None:
                del waiting[position]
                yield position, outcome
