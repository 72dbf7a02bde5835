"""Getting the outcomes of a batch: from the journal where it has them, else from the oracle."""

import time
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._typing import Array
from ._claims import Claim, claimed_points
from ._journal import Journal, to_blob
from ._outcome import OracleShapeError, Outcome, as_numbers
from ._pointwise import PointwiseOracle


def split_answer(
    X: Any, answer: Any, shape: tuple[int, ...] | None, seconds: float
) -> list[Outcome]:
    """Make an outcome of each row of a batch's answer; ``shape`` is one run's, if known."""
    values, n = as_numbers(answer), len(X)
    if values is not None and values.ndim == 0 and n == 1:
        values = values[None]
    if values is not None and values.ndim in (1, 2) and len(values) == n and values.size:
        outcomes = [Outcome.of_value(value, seconds / n) for value in values]
        if shape is None or values.size == n * np.prod(shape) or all(o.cause for o in outcomes):
            return outcomes
    expected = f"({n},) or ({n}, n_outputs)" if shape is None else str((n, *shape))
    raise _wrong_form(X, answer, expected)


def _wrong_form(X: Any, answer: Any, expected: str) -> OracleShapeError:
    values = as_numbers(answer)
    got = "no array of real numbers" if values is None else f"shape {values.shape}"
    return OracleShapeError(
        f"For points of shape {np.shape(X)}, the answer must have shape {expected}; got {got}. "
        "Return one row a point, or wrap a one-point function in PointwiseOracle; a journal "
        "holds outputs of one shape only. The answer is kept in this error's `answer` and the "
        "estimator's `rejected_answers_`.",
        X,
        answer,
    )


@dataclass
class Runner:
    """Runs batches for one study. ``deliver`` gets each outcome before it is written to disk."""

    oracle: Callable[[Any], Any]
    journal: Journal | None
    retry_failed: bool
    output_shape: tuple[int, ...] | None
    rejected: list[tuple[Any, Any]]  # receives the points and answers that had the wrong form

    def run(self, X: Any, deliver: Callable[[int, Outcome], None]) -> None:
        """Finish the batch before raising for a misshapen answer or a failed write."""
        self.problems: list[Exception] = []
        points = np.asarray(X, dtype=np.float64)
        with closing(self._shares(points)) as shares:  # releases the claim on Ctrl-C too
            for positions, known in shares:
                for position, outcome in known.items():
                    deliver(position, outcome)
                batch = X.iloc[positions] if hasattr(X, "iloc") else X[positions]
                for arrived in self._call(batch) if positions else ():
                    for row, outcome in arrived:
                        deliver(positions[row], outcome)
                    self._record([(points[positions[row]], outcome) for row, outcome in arrived])
        if self.problems:
            raise self.problems[0]

    def _record(self, results: list[tuple[Array, Outcome]]) -> None:
        try:
            if self.journal is not None:
                self.journal.record(results)
        except OSError as error:
            self.problems.append(error)

    def _reject(self, error: OracleShapeError) -> None:
        self.rejected.append((error.X, error.answer))
        self.problems.append(error)

    def _shares(self, points: Array) -> Generator[tuple[list[int], dict[int, Outcome]], None, None]:
        """Yield the rows to run now and those already known, waiting for other studies' runs."""
        waiting = list(range(len(points)))
        if (journal := self.journal) is None:
            yield waiting, {}
            return
        # Failures before any success are a broken set-up, not a fact about those points.
        retry = self.retry_failed or journal.output_shape is None
        while waiting:
            with journal.locked():
                found = {i: journal.lookup(points[i]) for i in waiting}
                known = {i: o for i, o in found.items() if o and not (retry and o.cause)}
                busy = claimed_points(journal.path)
                mine = [i for i in waiting if i not in known and to_blob(points[i]) not in busy]
                claim = Claim(journal.path, [to_blob(points[i]) for i in mine])
            with closing(claim):
                if self.output_shape is None:
                    self.output_shape = journal.output_shape
                yield mine, known
            settled = {*known, *mine}
            if waiting := [i for i in waiting if i not in settled]:
                time.sleep(0.2)

    def _call(self, batch: Any) -> Iterator[list[tuple[int, Outcome]]]:
        """Yield the outcomes in the groups in which they arrive."""
        if not isinstance(self.oracle, PointwiseOracle):
            yield from self._call_whole(batch)
            return
        for row, outcome in self.oracle.stream(batch):
            if outcome.cause is not None or self._fits(batch[row : row + 1], outcome.value):
                yield [(row, outcome)]

    def _call_whole(self, batch: Any) -> Iterator[list[tuple[int, Outcome]]]:
        start = time.perf_counter()
        try:
            answer = self.oracle(batch.copy())
        except Exception as error:
            failure = Outcome.of_error(error, (time.perf_counter() - start) / len(batch))
            yield list(enumerate([failure] * len(batch)))
            return
        try:
            outcomes = split_answer(batch, answer, self.output_shape, time.perf_counter() - start)
        except OracleShapeError as error:
            self._reject(error)
            return
        if self.output_shape is None:
            self.output_shape = next((o.value.shape for o in outcomes if not o.cause), None)
        yield list(enumerate(outcomes))

    def _fits(self, point: Any, answer: Any) -> bool:
        value, shape = as_numbers(answer), self.output_shape
        if value is None or value.ndim > 1 or not value.size:
            self._reject(_wrong_form(point, answer, "() or (n_outputs,)"))
        elif shape is not None and value.size != np.prod(shape):
            self._reject(_wrong_form(point, answer, str(shape)))
        else:
            self.output_shape = value.shape if shape is None else shape
            return True
        return False
