"""What one run of a simulator came to, and the ways in which it can fail."""

import pickle
import re
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._core.typing import Array
from ..tables import Columns, Outputs, read_gradient, read_run, snapshot
from ..tables._abscissa import has_steps

# What differs between two failures of one kind: the folder, and any number but the exit code.
PARTICULARS = re.compile(
    r" \(kept in .*|cas4dl-run-\w+|(exit code -?\d+)|[-+]?\d[\d.]*(?:[eE][-+]?\d+)?"
)

NO_PAIR = "with jac=True the oracle must return a pair (y, dy), where dy may be None"


class OracleError(RuntimeError):
    """The simulator failed in a way that stops the study."""


class MachineryError(OracleError):
    """A run could not be made, for a reason that has nothing to do with its point."""


class OracleShapeError(ValueError):
    """The oracle's answer has the wrong form. ``X`` and ``answer`` keep what was paid for."""

    def __init__(self, message: str, X: Any = None, answer: Any = None) -> None:
        super().__init__(message)
        self.X, self.answer = X, answer


class OracleWarning(UserWarning):
    """Some runs failed, a result looks wrong, or paid runs are going unused."""


class Pair(NamedTuple):
    """An answer under ``jac=True``, taken apart. One that is no pair still has its result."""

    y: Any
    dy: Any
    is_whole: bool = True

    @classmethod
    def of(cls, answer: Any) -> "Pair":
        if isinstance(answer, list) and answer and all(_is_pair(run) for run in answer):
            return cls([y for y, _ in answer], [dy for _, dy in answer])  # a batch's runs
        if isinstance(answer, tuple | list) and len(answer) == 2:
            return cls(*answer)
        return cls(answer, None, is_whole=False)


def _is_pair(answer: Any) -> bool:
    return type(answer) is tuple and len(answer) == 2


@dataclass
class WithGradient:
    """Marks a simulator's answers as (y, dy), which two outputs would otherwise pass for."""

    func: Callable[[Any], Any]

    def __call__(self, point: Any) -> Pair:
        return Pair.of(self.func(point))


@dataclass
class Outcome:
    """A value, or the cause of a failure with its exception if there was one.

    A run that failed in some outputs keeps the others in ``value``. An answer that cannot be used
    at all is no failure of its point: it has a ``flaw``, and ``value`` is the answer as it came.
    A success may bring a ``gradient`` in any form, from which `read_gradient` makes ``dy``.
    """

    value: Any = None
    cause: str | None = None
    seconds: float = 0.0
    error: BaseException | None = None
    outputs: Outputs | None = None
    flaw: str | None = None
    gradient: Any = None
    gradient_flaw: str | None = None
    dy: Array | None = None  # (n_outputs, n_features), in the order of ``outputs``
    has_steps: bool = False  # whether a function's answer had a curve with steps of its own

    @classmethod
    def of_value(
        cls, answer: Any = None, seconds: float = 0.0, *, value: Any = None, gradient: Any = None
    ) -> "Outcome":
        answer = answer if value is None else value  # the argument's name in old programs
        pair = answer if isinstance(answer, Pair) else Pair(answer, gradient)
        try:
            values, outputs = read_run(pair.y)
        except ValueError as error:
            whole = pair.y if pair.dy is None else (pair.y, pair.dy)
            return cls(whole, seconds=seconds, flaw=str(error))
        outcome = cls.of_row(values, outputs, seconds)
        if outcome.cause is None:
            outcome.gradient = snapshot(pair.dy)
            outcome.gradient_flaw = None if pair.is_whole else NO_PAIR
        return outcome

    @classmethod
    def of_row(
        cls, values: Array, outputs: Outputs, seconds: float = 0.0, dy: Array | None = None
    ) -> "Outcome":
        is_finite, value = np.isfinite(values), values.reshape(outputs.shape).copy()
        if is_finite.all():
            return cls(value, None, seconds, outputs=outputs, dy=dy)
        cause = f"non-finite output ({'NaN' if np.isnan(values).any() else 'infinity'})"
        if not is_finite.any():
            return cls(None, cause, seconds)
        if outputs.names:
            cause += f" in {outputs.names[is_finite.argmin()]}"
        return cls(value, cause, seconds, outputs=outputs)

    @classmethod
    def of_error(cls, error: BaseException, seconds: float = 0.0) -> "Outcome":
        text = f"{type(error).__name__}: {error}"
        return cls(None, text.encode(errors="backslashreplace").decode(), seconds, error)

    def flat(self, outputs: Outputs) -> Array:
        """Return the value in the order of ``outputs``; ValueError if it has other outputs."""
        return outputs.conform(self.value.reshape(1, -1), self.outputs or outputs)[0]

    def read_gradient(
        self, columns: Columns, X: Any = None, known: Outputs | None = None
    ) -> str | None:
        """Set ``dy``, or say why not. ``X`` holds the point; earlier runs returned ``known``."""
        if self.gradient is not None and self.outputs is not None:
            try:
                self.dy = read_gradient(self.gradient, columns, self.outputs.named_as(known), X)
            except ValueError as error:
                return str(error)
        return self.gradient_flaw

    def flaw_against(self, outputs: Outputs | None) -> str | None:
        """Say why the answer cannot join runs that have ``outputs``, if it cannot."""
        if self.flaw is None and self.cause is None and outputs is not None:
            try:
                self.flat(outputs)
            except ValueError as error:
                return str(error)
        return self.flaw

    def portable(self) -> "Outcome":
        """Drop an exception that could not cross to another process; its text remains."""
        if not _can_travel(self.error):
            self.error = None
        return self


def as_numbers(answer: Any) -> Array | None:
    """Copy to a float64 array, or return None if the answer is no array of real numbers."""
    try:
        return None if np.iscomplexobj(answer) else np.asarray(answer).astype(np.float64)
    except (TypeError, ValueError, RuntimeError):
        return None


def attempt(func: Callable[[Any], Any], point: Any) -> Outcome:
    """Call the simulator once. A wrapper script's ``sys.exit`` is a failed run like any other."""
    start = time.perf_counter()
    try:
        answer = func(point)
    except (Exception, SystemExit) as error:
        return Outcome.of_error(error, time.perf_counter() - start).portable()
    outcome = Outcome.of_value(answer, time.perf_counter() - start)
    outcome.has_steps = outcome.flaw is None and has_steps(answer)
    if outcome.flaw is not None and not _can_travel(answer):
        outcome.value = repr(answer)
    if outcome.gradient is not None and not _can_travel(outcome.gradient):
        outcome.gradient = repr(outcome.gradient)
    return outcome


def _can_travel(value: Any) -> bool:
    try:
        pickle.loads(pickle.dumps(value))
    except Exception:
        return False
    return True


def group_causes(causes: Iterable[str]) -> list[list[str]]:
    """Return the causes in groups of one kind, the largest first."""
    groups: dict[str, list[str]] = {}
    for cause in causes:
        groups.setdefault(PARTICULARS.sub(r"\1", cause), []).append(cause)
    return sorted(groups.values(), key=len, reverse=True)
