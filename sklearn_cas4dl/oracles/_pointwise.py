"""PointwiseOracle."""

import uuid
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor, as_completed
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs

from .._typing import Array
from .._validation import check_count, check_positive
from ._isolated import attempt_isolated, pack
from ._outcome import OracleWarning, Outcome, attempt


@dataclass
class _Task:
    func: Callable[[Any], Any]
    timeout: float | None
    retries: int
    isolated: bool

    def __call__(self, position: int, point: Any, token: str = "") -> tuple[int, Outcome]:
        """Never raises, as that would end the batch. ``token`` stops Dask merging equal calls."""
        seconds = 0.0
        for _ in range(1 + self.retries):
            if self.isolated:
                outcome = attempt_isolated(self.func, point, self.timeout)
            else:
                outcome = attempt(self.func, point.copy())
            seconds += outcome.seconds
            if outcome.cause is None:
                break
        return position, replace(outcome, seconds=seconds)


class PointwiseOracle:
    """Make an oracle of a function of one point, with parallel runs, timeouts and retries.

    Parameters
    ----------
    func : callable
        Takes one point (a 1-D array, or a pandas Series if the pool is a DataFrame) and returns
        a number or a 1-D array.
    n_jobs : int, optional
        Runs at a time, through joblib; ``joblib.parallel_config`` chooses the backend.
    executor : concurrent.futures.Executor, optional
        Run through this instead, for instance Dask's ``client.get_executor()``. Clones share
        it; a pickled copy loses it.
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
        if executor is not None and (n_jobs is not None or not hasattr(executor, "submit")):
            raise ValueError("Give either n_jobs or a concurrent.futures executor, not both.")
        effective_n_jobs(n_jobs)
        check_count(retries, "retries", minimum=0)
        if timeout is not None:
            check_positive(timeout, "timeout")
            try:
                pack(func, None)
            except Exception as error:
                raise TypeError(
                    f"With a timeout, func runs in a child process, but it cannot be pickled "
                    f"({error}). Open its files, locks and connections inside it."
                ) from error
        self.func, self.n_jobs, self.executor = func, n_jobs, executor
        self.timeout, self.retries = timeout, retries

    def __call__(self, X: Any) -> Array:
        """Run every row. Failed runs give NaN, and one warning."""
        outcomes = [outcome for _, outcome in sorted(self.stream(X), key=lambda pair: pair[0])]
        if causes := [o.cause for o in outcomes if o.cause is not None]:
            message = f"{len(causes)} of {len(outcomes)} runs failed; the first: {causes[0]}"
            warnings.warn(message, OracleWarning, stacklevel=2)
        shape = next((np.shape(o.value) for o in outcomes if o.cause is None), ())
        return np.array([o.value if o.cause is None else np.full(shape, np.nan) for o in outcomes])

    def stream(self, X: Any) -> Iterator[tuple[int, Outcome]]:
        """Yield the position and outcome of each row as soon as its run ends."""
        rows = [row for _, row in X.iterrows()] if hasattr(X, "iterrows") else np.asarray(X)
        waiting = dict(enumerate(rows))
        task = _Task(self.func, self.timeout, self.retries, isolated=self.timeout is not None)
        run = self._through_joblib if self.executor is None else self._through_executor
        try:
            for position, outcome in run(task, dict(waiting)):
                del waiting[position]
                yield position, outcome
        except BrokenExecutor:
            # A run took its whole pool down. With a process each, only that run fails again.
            yield from self._through_joblib(replace(task, isolated=True), waiting, "threading")

    def _through_joblib(
        self, task: _Task, points: dict[int, Any], backend: str | None = None
    ) -> Iterator[tuple[int, Outcome]]:
        calls = [
            delayed(task)(position, point, uuid.uuid4().hex) for position, point in points.items()
        ]
        settings = {"n_jobs": self.n_jobs, "backend": backend, "batch_size": 1}
        try:
            parallel = Parallel(return_as="generator_unordered", **settings)
        except ValueError:  # this backend cannot stream, so report after each wave of runs
            with Parallel(**settings) as parallel:
                wave = effective_n_jobs(self.n_jobs)
                for start in range(0, len(calls), wave):
                    yield from parallel(calls[start : start + wave])
        else:
            yield from parallel(calls)

    def _through_executor(
        self, task: _Task, points: dict[int, Any]
    ) -> Iterator[tuple[int, Outcome]]:
        assert self.executor is not None
        futures, broken = {}, None
        try:
            for position, point in points.items():
                futures[self.executor.submit(task, position, point, uuid.uuid4().hex)] = position
            for future in as_completed(futures):
                try:
                    result = future.result()
                except BrokenExecutor as error:
                    broken = error
                    continue
                except (Exception, CancelledError) as error:
                    result = futures[future], Outcome.of_error(error)
                yield result
        finally:
            for future in futures:
                future.cancel()
        if broken is not None:
            raise broken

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
