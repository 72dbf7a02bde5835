"""Reading a curve at other positions than its own."""

from dataclasses import dataclass

import numpy as np

from .._core.typing import Array
from ._piece import Piece, frozen


@dataclass(frozen=True, eq=False, repr=False)
class Resample(Piece):
    """Takes g values on ``grid`` and then m positions; interpolates linearly at the positions.

    It is constant beyond the ends of the grid.

    Parameters
    ----------
    grid : increasing array of shape (g,)
    """

    grid: Array

    def __post_init__(self) -> None:
        self._keep(grid=frozen(self.grid))
        fits = self.grid.ndim == 1 and len(self.grid) > 1 and (np.diff(self.grid) > 0).all()
        self._require(fits, "an increasing grid of two points or more")

    def _locate(self, positions: Array) -> tuple[Array, Array, Array]:
        """Return each position's interval, that interval's length, and the fraction covered."""
        cells = self.grid[1:-1].searchsorted(positions, "right")
        starts = self.grid.take(cells)
        lengths = self.grid.take(cells + 1) - starts
        return cells, lengths, (positions - starts) / lengths

    def __call__(self, X: Array) -> Array:
        cells, _, fractions = self._locate(X[:, len(self.grid) :])
        rows = np.arange(len(X))[:, None]
        left, right = X[rows, cells], X[rows, cells + 1]
        return left + fractions.clip(0.0, 1.0) * (right - left)

    def differentiate(self, X: Array, tangents: Array) -> tuple[Array, Array]:
        cells, lengths, free = self._locate(X[:, len(self.grid) :])
        fractions = free.clip(0.0, 1.0)
        rises = np.take_along_axis(X, cells + 1, 1) - np.take_along_axis(X, cells, 1)
        slopes = np.where(fractions == free, rises / lengths, 0.0)
        left, right = (np.take_along_axis(tangents, cells[:, None] + i, 2) for i in (0, 1))
        moved = slopes[:, None] * tangents[:, :, len(self.grid) :]
        return self(X), left + fractions[:, None] * (right - left) + moved

    def width(self, n_inputs: int) -> int:
        self._require(n_inputs > len(self.grid), "a value a grid point, and then positions")
        return n_inputs - len(self.grid)
