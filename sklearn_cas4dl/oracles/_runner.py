"""Calling an oracle on a batch, and reading what it answers."""

import threading
import time
from collections import deque
from collections.abc import Callable, Generator
from concurrent.futures import BrokenExecutor, CancelledError
from contextlib import closing
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..tables import Columns, Outputs, read_gradients, read_outputs, take_rows
from ..tables._abscissa import has_steps
from ._outcome import NO_PAIR, OracleError, OracleShapeError, Outcome, Pair, as_numbers
from ._pointwise import PointwiseOracle

# Dask's errors for a cluster that has gone; named, as Dask need not be installed.
LOST_CLUSTER = ("CommClosedError", "ClosedClientError", "FutureCancelledError")
KEPT = "The answer is kept in this error's `answer` and the estimator's `rejected_answers_`."
RESULT_KEPT = "The result itself is in the study, without a gradient, and will not be run again."
SWAPPED = "The oracle seems to return (dy, y); with jac=True the result comes first: (y, dy)."
PAIR_HINT = " If the oracle returns a result and its gradient, set jac=True."

HALVING_CALLS = 3  # a batch and its two halves; if all raise, single points are tried next
MOST_TRIALS = 8  # single points that raise, with no answer yet, before the oracle counts as broken

Arrivals = list[tuple[int, Outcome]]


def split_answer(
    X: Any, answer: Any, outputs: Outputs | None, seconds: float = 0.0, derived: bool = False
) -> list[Outcome]:
    """Make an outcome of each row of a batch's answer; ``outputs`` are one run's, if known."""
    try:
        values, found = read_outputs(answer, X, name="the answer", derived=derived)
    except ValueError as error:
        raise _wrong_form(X, answer, outputs, str(error)) from None
    outcomes = [Outcome.of_row(row, found, seconds / len(values)) for row in values]
    for outcome in outcomes:
        if flaw := outcome.flaw_against(outputs):
            raise _wrong_form(X, answer, outputs, f"Cannot use the answer: {flaw}.")
    return outcomes


def add_gradients(
    outcomes: list[Outcome],
    X: Any,
    answer: Pair,
    columns: Columns,
    known: Outputs | None,
    derived: bool = False,
) -> None:
    """Give the successes of a batch their rows of its gradients, or raise a ValueError."""
    if (found := next((o.outputs for o in outcomes if o.cause is None), None)) is None:
        return
    if not answer.is_whole:
        raise ValueError(f"Cannot use dy: {NO_PAIR}.")
    if answer.dy is not None:
        outputs = found.named_as(known)
        rows = read_gradients(answer.dy, X, columns, outputs, y=answer.y, derived=derived)
        for outcome, dy in zip(outcomes, rows, strict=True):
            outcome.dy = dy


def _hint(answer: Any) -> str:
    return PAIR_HINT if isinstance(answer, tuple) and len(answer) == 2 else ""


def _wrong_form(X: Any, answer: Any, outputs: Outputs | None, flaw: str) -> OracleShapeError:
    if (values := as_numbers(answer)) is not None and values.ndim + len(X) > 1:
        n = len(X)
        expected = f"({n},) or ({n}, ...)" if outputs is None else str((n, *outputs.shape))
        flaw += (
            f" For points of shape {np.shape(X)}, it must have shape {expected}; got shape "
            f"{values.shape}. Return one row a point, or wrap a one-point function in "
            "PointwiseOracle; a journal holds outputs of one shape only."
        )
    return OracleShapeError(f"{flaw} {KEPT}", X, answer)


def _in_label_order(X: Any, rows: list[int]) -> list[int]:
    """Sort pandas rows whose labels count from 0, which an answer's fresh index would pass for."""
    if not hasattr(X, "iloc") or set(X.index[rows]) != set(range(len(rows))):
        return rows
    return sorted(rows, key=lambda row: X.index[row])


def _is_machinery(error: Exception) -> bool:
    if any(kind.__name__ in LOST_CLUSTER for kind in type(error).__mro__):
        return True
    return isinstance(error, OracleError | CancelledError | BrokenExecutor)


@dataclass
class Runner:
    """Runs one batch. After the first unusable answer, or `halt`, no further run starts."""

    oracle: Callable[[Any], Any]
    outputs: Outputs | None  # what the runs so far returned
    rejected: list[tuple[list[int], OracleShapeError]] = field(default_factory=list)  # with rows
    halt: threading.Event = field(default_factory=threading.Event)
    columns: Columns | None = None  # of the points; without them gradients are not read
    jac: bool = False  # whether the oracle's function returns (y, dy)
    raise_errors: bool = False  # whether a batch's exception is passed on at once

    def arrivals(self, X: Any) -> Generator[Arrivals, None, None]:
        """Yield the rows and outcomes in the groups in which they arrive."""
        if not isinstance(self.oracle, PointwiseOracle):
            yield from self._call_in_parts(X)
            return
        options = {"jac": True} if self.jac else {}  # a subclass's stream need not take it
        with closing(self.oracle.stream(X, self.halt, **options)) as stream:
            for row, outcome in stream:
                if self.accepts(X, row, outcome):
                    yield [(row, outcome)]

    def accepts(self, X: Any, row: int, outcome: Outcome) -> bool:
        """Check one run's answer, and read its gradient. A bad gradient leaves the result good."""
        if flaw := outcome.flaw_against(self.outputs):
            hint = "" if self.jac else _hint(outcome.value)
            message = f"Cannot use a run's answer: {flaw}.{hint} {KEPT}"
            self._reject([row], OracleShapeError(message, take_rows(X, [row]), outcome.value))
            return False
        if self._is_swapped(outcome, X):
            answer = outcome.value, outcome.gradient
            self._reject([row], OracleShapeError(f"{SWAPPED} {KEPT}", take_rows(X, [row]), answer))
            return False
        if outcome.cause is None:
            self.outputs = self.outputs or outcome.outputs
        if self.columns and (flaw := outcome.read_gradient(self.columns, X, self.outputs)):
            message = f"Cannot use a run's gradient: {flaw}. {RESULT_KEPT} {KEPT}"
            answer = outcome.value, outcome.gradient
            self._reject([row], OracleShapeError(message, take_rows(X, [row]), answer))
        return True

    def _is_swapped(self, outcome: Outcome, X: Any) -> bool:
        """Taken for the first result, a gradient would set the outputs of the study's journal."""
        if self.outputs or not self.columns or outcome.gradient is None:
            return False
        if not outcome.read_gradient(self.columns, X):
            return False
        swapped = Outcome.of_value(Pair(outcome.gradient, outcome.value))
        return swapped.read_gradient(self.columns, X) is None and swapped.dy is not None

    def _is_swapped_batch(self, pair: Pair, X: Any) -> bool:
        if self.outputs or not self.columns:
            return False
        try:
            outcomes = split_answer(X, pair.dy, None, derived=True)
            add_gradients(outcomes, X, Pair(pair.dy, pair.y), self.columns, None, derived=True)
        except ValueError:
            return False
        return any(outcome.dy is not None for outcome in outcomes)

    def _call_in_parts(self, X: Any) -> Generator[Arrivals, None, None]:
        """Call a batch oracle. Halve each part that raises, until its bad points stand alone."""
        parts = deque([list(range(len(X)))])
        has_answered = False
        n_calls = n_bad_points = 0
        while parts and not (n_calls and self.halt.is_set()):
            rows = parts.popleft()
            if not has_answered and n_calls >= HALVING_CALLS and len(rows) > 1:
                parts.append(rows[1:])
                rows = rows[:1]
            rows = _in_label_order(X, rows) if n_calls else rows
            result = self._call_once(X, rows)
            n_calls += 1
            if not isinstance(result, Outcome):
                has_answered = True
                if result:
                    yield result
            elif len(rows) > 1:
                middle = len(rows) // 2
                parts += [rows[:middle], rows[middle:]]
            else:
                yield [(rows[0], result)]
                n_bad_points += 1
                if parts and not has_answered and n_bad_points == MOST_TRIALS:
                    yield self._give_up([row for part in parts for row in part], result)
                    return

    def _give_up(self, rows: list[int], failure: Outcome) -> Arrivals:
        """Fail the untried rows only before any success, as a study then retries its failures."""
        if self.outputs is None:
            return [(row, failure) for row in rows]
        raise OracleError(
            f"The oracle raised for a batch, and for each of {MOST_TRIALS} of its points alone, so "
            f"the study has stopped. The other {len(rows)} points are not recorded as failed. The "
            f"last cause: {failure.cause}. Mend the oracle, or have it return NaN where it fails, "
            "then fit again with the same journal or with warm_start=True."
        ) from failure.error

    def _call_once(self, batch: Any, rows: list[int]) -> Arrivals | Outcome:
        """Run these rows of the batch. If the oracle raises, return that failure instead."""
        X = batch if len(rows) == len(batch) else take_rows(batch, rows)
        start = time.perf_counter()
        try:
            answer = self.oracle(take_rows(batch, rows))  # a copy, which the oracle may overwrite
        except OracleShapeError as error:
            self._reject(rows, error)
            return []
        except Exception as error:
            is_point_unknown = self.raise_errors and len(rows) > 1
            if _is_machinery(error) or is_point_unknown:  # no fact about any one of these points
                raise
            return Outcome.of_error(error, time.perf_counter() - start)
        pair = Pair.of(answer) if self.jac else Pair(answer, None)
        try:
            outcomes = split_answer(X, pair.y, self.outputs, time.perf_counter() - start, True)
        except OracleShapeError as error:
            hint = "" if self.jac else _hint(answer)
            self._reject(rows, OracleShapeError(f"{error}{hint}", X, answer))
            return []
        try:
            if self.columns:
                add_gradients(outcomes, X, pair, self.columns, self.outputs, derived=True)
        except ValueError as error:
            if self._is_swapped_batch(pair, X):
                self._reject(rows, OracleShapeError(f"{SWAPPED} {KEPT}", X, answer))
                return []
            self._reject(rows, OracleShapeError(f"{error} {RESULT_KEPT} {KEPT}", X, answer))
        if isinstance(answer, list) and any(map(has_steps, answer)):
            for outcome in outcomes:
                outcome.has_steps = True
        first_success = next((o.outputs for o in outcomes if o.cause is None), None)
        self.outputs = self.outputs or first_success  # the batch's other parts must match
        return list(zip(rows, outcomes, strict=True))

    def _reject(self, rows: list[int], error: OracleShapeError) -> None:
        self.rejected.append((rows, error))
        self.halt.set()
