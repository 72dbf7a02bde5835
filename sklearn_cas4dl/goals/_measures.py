"""Arithmetic on measures over points."""

import numpy as np

from .._core.rows import row_keys
from .._core.typing import Array

# The least positive float, which keeps a logarithm or a quotient finite.
TINY = np.finfo(np.float64).tiny


def shares(mass: Array) -> Array:
    """Scale a measure to a total of 1, unless it is 0 everywhere."""
    return mass / (mass.sum() or 1.0)


def merged(points: Array, measure: Array | None = None) -> tuple[Array, Array]:
    """Join equal points, and add up their measure, which by default is 1 each."""
    if measure is None:
        measure = np.ones(len(points))
    _, first, inverse = np.unique(row_keys(points), return_index=True, return_inverse=True)
    return points[first], np.bincount(inverse, measure)
