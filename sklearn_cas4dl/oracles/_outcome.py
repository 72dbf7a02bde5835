"""What one run of a simulator came to."""

import pickle
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._typing import Array


class OracleError(RuntimeError):
    """The simulator failed in a way that stops the study."""


class OracleShapeError(ValueError):
    """The oracle's answer has the wrong form. ``X`` and ``answer`` keep what was paid for."""

    def __init__(self, message: str, X: Any = None, answer: Any = None) -> None:
        super().__init__(message)
        self.X, self.answer = X, answer


class OracleWarning(UserWarning):
    """Some runs failed, or the oracle disagrees with ``y``."""


@dataclass
class Outcome:
    """A value, or the cause of a failure with its exception if there was one."""

    value: Any = None
    cause: str | None = None
    seconds: float = 0.0
    error: BaseException | None = None

    @classmethod
    def of_value(cls, value: Any, seconds: float = 0.0) -> "Outcome":
        numbers = as_numbers(value)
        if numbers is None or np.isfinite(numbers).all():
            return cls(value if numbers is None else numbers, None, seconds)
        kind = "NaN" if np.isnan(numbers).any() else "infinity"
        return cls(None, f"non-finite output ({kind})", seconds)

    @classmethod
    def of_error(cls, error: BaseException, seconds: float = 0.0) -> "Outcome":
        text = f"{type(error).__name__}: {error}"
        return cls(None, text.encode(errors="backslashreplace").decode(), seconds, error)

    def portable(self) -> "Outcome":
        """Drop an exception that could not cross to another process; its text remains."""
        try:
            pickle.loads(pickle.dumps(self.error))
        except Exception:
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
        return Outcome.of_value(func(point), time.perf_counter() - start)
    except (Exception, SystemExit) as error:
        return Outcome.of_error(error, time.perf_counter() - start).portable()
