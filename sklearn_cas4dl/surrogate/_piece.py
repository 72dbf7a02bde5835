"""What every piece of a fitted function can do."""

from collections.abc import Collection
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from .._core.typing import Array

MOST_DEPTH = 48  # of pieces within pieces
MOST_CALLS = 10**6  # of pieces for one point, counting a shared one each time


@dataclass(frozen=True, eq=False, repr=False)
class Piece:
    """A function from float64 arrays of shape (n, a) to those of shape (n, b).

    A piece never changes, and never writes to its argument, so threads and models may share it.
    """

    def __call__(self, X: Array) -> Array:
        raise NotImplementedError

    def differentiate(self, X: Array, tangents: Array) -> tuple[Array, Array]:
        """Return the values, and their derivatives (n, k, b) along ``tangents`` (n, k, a)."""
        raise NotImplementedError

    def width(self, n_inputs: int) -> int:
        """Return b given a, or raise ValueError if the piece cannot take that many columns."""
        raise NotImplementedError

    @property
    def parts(self) -> tuple["Piece", ...]:
        """The pieces that this one calls."""
        return ()

    def _keep(self, **values: Any) -> None:
        vars(self).update(values)

    def _require(self, condition: object, need: str) -> None:
        if not condition:
            raise ValueError(f"A {type(self).__name__} needs {need}.")

    def _require_among(self, name: str, choices: Collection[str]) -> None:
        self._require(name in choices, f"one of {', '.join(choices)}, not {name!r:.40}")

    def _require_inputs(self, expected: int, given: int) -> None:
        self._require(given == expected, f"{expected} columns here, but gets {given}")

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), tuple(getattr(self, field.name) for field in fields(self))

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __repr__(self) -> str:
        shown = (f"{field.name}={_brief(getattr(self, field.name))}" for field in fields(self))
        return f"{type(self).__name__}({', '.join(shown)})"


def _brief(value: object) -> str:
    if isinstance(value, np.ndarray):
        return f"<{' x '.join(map(str, value.shape))}>" if value.ndim else repr(value.item())
    if isinstance(value, tuple):
        return f"({', '.join(map(_brief, value))})"
    return type(value).__name__ if isinstance(value, Piece) else repr(value)


def check_extent(root: Piece) -> None:
    """Refuse a function that is too deep to call, or whose shared pieces multiply its cost."""
    level, total = {root: 1}, 0
    for _ in range(MOST_DEPTH):
        total += sum(level.values())
        if total > MOST_CALLS:
            raise ValueError(f"A surrogate may call at most {MOST_CALLS:,} pieces for one point.")
        below: dict[Piece, int] = {}
        for piece, calls in level.items():
            for part in piece.parts:
                below[part] = below.get(part, 0) + calls
        if not (level := below):
            return
    raise ValueError(f"A surrogate's pieces may be nested at most {MOST_DEPTH} deep.")


def frozen(values: ArrayLike, dtype: DTypeLike = np.float64) -> Array:
    """Make a read-only copy in one layout, so that equal numbers always give equal results."""
    array = np.array(values, dtype=dtype, order="C")
    array.flags.writeable = False
    return array
