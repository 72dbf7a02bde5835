"""Preparing columns for a learner, as arrays and as pieces: a common scale, and indicators."""

from dataclasses import dataclass

import numpy as np

from .._core.typing import Array
from ..tables import Columns
from ._combinations import Join
from ._map import Map
from ._piece import Piece

INPUT_STD = 3**-0.5  # that of the uniform distribution on [-1, 1]


@dataclass
class Scaling:
    """The centre and spread of each column. A constant column has spread 0 and maps to 0."""

    center: Array
    spread: Array

    @classmethod
    def of(cls, X: Array, weights: Array | None = None, std: float = 1.0) -> "Scaling":
        """Find the scaling that gives each column mean 0 and standard deviation ``std``."""
        center = X[0] + np.average(X - X[0], axis=0, weights=weights)
        reach = np.abs(X - center).max(axis=0)
        varies = reach > 4 * np.finfo(np.float64).eps * np.abs(center)
        unit = (X - center) / np.where(varies, reach, np.inf)
        return cls(center, reach * np.sqrt(np.average(unit**2, axis=0, weights=weights)) / std)

    @classmethod
    def identity(cls, n_columns: int) -> "Scaling":
        return cls(np.zeros(n_columns), np.ones(n_columns))

    @property
    def factor(self) -> Array:
        return 1 / np.where(self.spread > 0, self.spread, np.inf)

    def apply(self, X: Array) -> Array:
        return (X - self.center) * self.factor

    def undo(self, X: Array) -> Array:
        return X * self.spread + self.center

    def apply_piece(self) -> Map:
        return Map(center=self.center, factor=self.factor)

    def undo_piece(self) -> Map:
        return Map(scale=self.spread, offset=self.center)


def indicators(columns: Columns) -> list[Piece]:
    """Return, for each category, the piece that gives a column a level."""
    return [
        Map("indicator", [j] * len(levels), center=np.arange(len(levels)))
        for j, levels in enumerate(columns.levels)
        if levels is not None
    ]


def numeric_columns(columns: Columns) -> list[int]:
    return [j for j, levels in enumerate(columns.levels) if levels is None]


def one_hot(columns: Columns) -> Piece:
    """Map encoded rows to their numbers, followed by the indicators of their categories."""
    if not columns.categories:
        return Map()
    numbers = numeric_columns(columns)
    return Join([*([Map(columns=numbers)] if numbers else []), *indicators(columns)])
