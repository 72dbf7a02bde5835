"""The number that a goal is about: one of the outputs, or a function of them all."""

from collections.abc import Callable
from numbers import Integral
from typing import Any

import numpy as np

from .._core.typing import Array
from ..tables import Outputs
from ._reporting import MOST_LISTED, outputs_of
from ._space import SMALL_STEP

# A temporary array has about this many entries at most.
CELLS_AT_A_TIME = 1_048_576

# Takes outputs of shape (n, n_outputs) and the encoded points that they belong to.
Formula = Callable[[Array, Array], Array]


class FormulaOutput(str):
    """The name of an output that follows from others. It is saved as the plain name."""

    formula: Callable[[Array, Array, Outputs], Array]


class Quantity:
    """A goal's ``output``. Without ``outputs``, only its type is checked.

    ``position`` is None for a function, and ``formula`` is None for a plain output.
    """

    def __init__(self, output: Any, outputs: Outputs | None) -> None:
        self.output = output
        self.position: int | None = None
        self.formula: Formula | None = None
        self.label = str(getattr(output, "__name__", "output")).replace("<lambda>", "output")
        if callable(output):
            self.formula = lambda Y, points: self.of(Y)
            return
        self.position = output_position(output, outputs)
        if outputs is not None:
            self.label = outputs.labels[self.position]
            if isinstance(output, FormulaOutput):
                self.formula = lambda Y, points: output.formula(Y, points, outputs)

    @classmethod
    def in_study(cls, output: Any, model: Any) -> "Quantity":
        return cls(output, outputs_of(model))

    def of(self, Y: Any) -> Array:
        """Return its value for each run or prediction; NaN where there is none."""
        Y = np.reshape(Y, (len(Y), -1))
        if self.position is not None:
            return Y[:, self.position]
        with np.errstate(all="ignore"):
            values = np.asarray(self.output(Y.copy()))
        if values.shape not in ((len(Y),), (len(Y), 1)) or values.dtype.kind not in "biuf":
            raise ValueError(
                f"The goal's output got Y of shape {Y.shape}, a row a run, and must return one "
                f"number a row; got {values.dtype} of shape {values.shape}. Reduce along axis 1."
            )
        return np.where(np.isfinite(values), values, np.nan).ravel()

    def gradients(self, Y: Array, dY: Array | None, sign: int = 1) -> Array | None:
        """Return the derivatives of ``sign`` times the quantity, in shape (n_runs, n_features).

        ``dY`` has those of all outputs, in shape (n_runs, n_outputs, n_features).
        """
        if dY is None:
            return None
        if self.position is not None:
            return sign * dY[:, self.position]
        by_input = np.nan_to_num(dY).transpose(2, 0, 1)
        gradients = np.column_stack([self._derivative_along(Y, moves) for moves in by_input])
        is_used = used_outputs(lambda Y, points: self.of(Y), Y, Y)
        is_unknown = np.isnan(dY[:, is_used]).any(1)
        return np.where(is_unknown, np.nan, sign * gradients)

    def _derivative_along(self, Y: Array, moves: Array) -> Array:
        """Take a central difference, with a step that is small for the output that moves most."""
        sizes = np.nan_to_num(abs(Y)).max(0)
        rates = (abs(moves) / np.where(sizes > 0, sizes, np.inf)).max(1)
        steps = SMALL_STEP / np.where(rates > 0, rates, 1.0)
        ahead = self.of(Y + steps[:, None] * moves)
        behind = self.of(Y - steps[:, None] * moves)
        return (ahead - behind) / (2 * steps)


def output_position(output: Any, outputs: Outputs | None) -> int:
    """Find an output by its name or position. Without ``outputs``, only its type is checked."""
    if isinstance(output, bool) or not isinstance(output, str | Integral | None):
        raise ValueError(f"output must be an output's name or position; got {output!r}.")
    if outputs is None:
        return 0
    known = _in_words(outputs)
    if output is None:
        if outputs.size > 1:
            raise ValueError(f"A run has {known}. Give the goal output=, a name or a position.")
        return 0
    if isinstance(output, str):
        if output in outputs.labels:
            return outputs.labels.index(output)
    elif -outputs.size <= int(output) < outputs.size:
        return int(output) % outputs.size
    hint = "" if outputs.names else " They have no names, so give a position, counted from 0."
    raise ValueError(f"The goal's output {output!r} is unknown: a run has {known}.{hint}")


def _in_words(outputs: Outputs) -> str:
    words = [f"{outputs.size} outputs" if outputs.size > 1 else "1 output"]
    if outputs.names:
        words += map(repr, outputs.names[:MOST_LISTED])
        if outputs.size > MOST_LISTED:
            words.append("...")
    return ", ".join(words)


def used_outputs(formula: Formula, Y: Array, X: Array) -> Array:
    """Mark the outputs, but for those that the formula is seen to ignore.

    It ignores an output if NaN there leaves it a value, and holding that output changes nothing.
    """
    n_outputs = Y.shape[1]
    every = np.ones(n_outputs, dtype=bool)
    if n_outputs**2 > CELLS_AT_A_TIME:
        return every
    one_missing = np.where(np.eye(n_outputs), np.nan, Y[0])
    try:
        is_used = np.isnan(formula(one_missing, X[[0] * n_outputs]))
    except ValueError:  # The formula refuses NaN.
        return every
    held = np.where(is_used, Y, Y[0])
    if np.array_equal(formula(held, X), formula(Y, X)):
        return is_used
    return every
