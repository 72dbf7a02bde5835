"""A function of each column by itself."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._core.typing import Array
from ._piece import Piece, frozen

# Each function and its derivative.
FUNCTIONS: dict[str, tuple[Callable[[Array], Array], Callable[[Array], Array]]] = {
    "identity": (np.positive, np.ones_like),
    "log": (np.log, np.reciprocal),
    "exp": (np.exp, np.exp),
    "asinh": (np.arcsinh, lambda z: 1 / np.hypot(1, z)),
    "square": (np.square, lambda z: 2 * z),
    "sqrt": (np.sqrt, lambda z: 0.5 / np.sqrt(z)),
    "indicator": (lambda z: (z == 0).astype(np.float64), np.zeros_like),
    "floor": (np.floor, np.zeros_like),
}
# Each number in the order of use: what applies it, and the value for which that does nothing.
BEFORE = {
    "center": (np.subtract, 0.0),
    "factor": (np.multiply, 1.0),
    "low": (np.maximum, -np.inf),
    "high": (np.minimum, np.inf),
}
AFTER = {"scale": (np.multiply, 1.0), "offset": (np.add, 0.0)}
NUMBERS = BEFORE | AFTER


@dataclass(frozen=True, eq=False, repr=False)
class Map(Piece):
    """``function(clip((X[:, columns] - center) * factor, low, high)) * scale + offset``.

    Parameters
    ----------
    function : {"identity", "log", "exp", "asinh", "square", "sqrt", "indicator", "floor"}
        The indicator is 1 where its argument is 0, and 0 elsewhere.
    columns : array of int, optional
        The columns to take, in any order and with repeats. By default, all.
    center, factor, low, high, scale, offset : float, or array with one number a column taken
    """

    function: str = "identity"
    columns: Any = None
    center: Any = 0.0
    factor: Any = 1.0
    low: Any = -np.inf
    high: Any = np.inf
    scale: Any = 1.0
    offset: Any = 0.0

    def __post_init__(self) -> None:
        self._require_among(self.function, FUNCTIONS)
        numbers = {name: frozen(getattr(self, name)) for name in NUMBERS}
        self._require(all(n.ndim <= 1 for n in numbers.values()), "scalars or vectors")
        self._keep(**numbers)
        if self.columns is not None:
            self._keep(columns=frozen(self.columns, np.int64))
            self._require(self.columns.ndim == 1 and self.columns.size, "a vector of columns")

    @cached_property
    def steps(self) -> tuple[str, ...]:
        """The names of the numbers, and ``"function"``, that do something, in their order."""
        steps = []
        for name in (*BEFORE, "function", *AFTER):
            idle = "identity" if name == "function" else NUMBERS[name][1]
            if np.any(getattr(self, name) != idle):
                steps.append(name)
        return tuple(steps)

    @cached_property
    def _operations(self) -> list[tuple[Any, Array | None]]:
        operations: list[tuple[Any, Array | None]] = []
        for name in self.steps:
            if name == "function":
                operations.append((FUNCTIONS[self.function][0], None))
            else:
                number = getattr(self, name)
                # Against one point, a scalar or a row needs no broadcasting.
                operand = number.reshape(()) if number.size == 1 else number[None]
                operations.append((NUMBERS[name][0], operand))
        return operations

    def __call__(self, X: Array) -> Array:
        if self.columns is not None:
            X = X.take(self.columns, 1)
        for operation, operand in self._operations:
            X = operation(X) if operand is None else operation(X, operand)
        return X

    def differentiate(self, X: Array, tangents: Array) -> tuple[Array, Array]:
        if self.columns is not None:
            X, tangents = X[:, self.columns], tangents[:, :, self.columns]
        function, slope = FUNCTIONS[self.function]
        free = (X - self.center) * self.factor
        z = np.minimum(np.maximum(free, self.low), self.high)
        # What is clipped, or does not move, has no slope even where the function's is infinite.
        moves = (z == free) & tangents.any(1)
        slopes = np.zeros_like(z)
        slopes[moves] = slope(z[moves])
        slopes *= self.factor * self.scale
        return function(z) * self.scale + self.offset, tangents * slopes[:, None]

    def width(self, n_inputs: int) -> int:
        n_outputs = n_inputs
        if self.columns is not None:
            present = (self.columns >= 0) & (self.columns < n_inputs)
            self._require(present.all(), f"columns among the {n_inputs} that it gets")
            n_outputs = len(self.columns)
        for name in NUMBERS:
            self._require(getattr(self, name).size in (1, n_outputs), f"1 or {n_outputs} of {name}")
        return n_outputs
