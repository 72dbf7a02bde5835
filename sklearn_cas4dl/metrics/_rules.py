"""Quadrature rules for the uniform distribution on a box."""

from dataclasses import dataclass
from importlib import import_module

import numpy as np
from numpy.typing import ArrayLike

from .._core.typing import Array, Seed
from .._core.validation import check_count
from ..pools import make_pool

PAPER_LEVELS = {1: 14, 2: 11, 4: 9, 8: 7, 16: 5}
TASMANIAN_HELP = """Sparse grids need Tasmanian, which is missing or failed to load ({error}).
Built with the newest scikit-build it installs but cannot be imported. With CMake and a C++
compiler at hand, this gives a working one in a few minutes:
    pip install --upgrade scikit-build==0.18.1 setuptools wheel packaging numpy
    pip install --force-reinstall --no-deps --no-cache-dir --no-build-isolation Tasmanian==8.3
sobol_rule works without it."""


@dataclass
class Rule:
    """A quadrature rule.

    Attributes
    ----------
    points : ndarray of shape (n_points, dim)
        The nodes.
    weights : ndarray of shape (n_points,)
        They sum to 1, and may be negative.
    bounds : ndarray of shape (dim, 2)
        The box.
    """

    points: Array
    weights: Array
    bounds: Array


def _box(dim: int, bounds: ArrayLike | None) -> Array:
    check_count(dim, "dim")
    box = np.array([(-1, 1)] * dim if bounds is None else bounds, dtype=np.float64)
    if box.shape != (dim, 2) or not (np.isfinite(box).all() and (box[:, 0] < box[:, 1]).all()):
        raise ValueError(f"bounds must be {dim} finite (low, high) pairs with low < high.")
    return box


def sobol_rule(
    dim: int, n_points: int = 8192, *, bounds: ArrayLike | None = None, random_state: Seed = 0
) -> Rule:
    """Make an equal-weight rule on scrambled Sobol points; the box is [-1, 1]^dim by default."""
    box = _box(dim, bounds)
    points = make_pool(box.tolist(), n_points, random_state=random_state)
    return Rule(points, np.full(n_points, 1 / n_points), box)


def sparse_grid_rule(
    dim: int, level: int | None = None, *, bounds: ArrayLike | None = None
) -> Rule:
    """Make Tasmanian's isotropic Clenshaw-Curtis sparse grid.

    Parameters
    ----------
    dim : int
        Number of inputs.
    level : int, optional
        The rule is exact up to total degree ``2 * level + 1``. The paper's level by default,
        which it gives for 1, 2, 4, 8 and 16 inputs.
    bounds : array-like of shape (dim, 2), optional
        The box; [-1, 1]^dim by default.

    Returns
    -------
    Rule
    """
    box = _box(dim, bounds)
    if level is None and dim not in PAPER_LEVELS:
        raise ValueError(f"The paper has levels for dim in {list(PAPER_LEVELS)} only; give level.")
    level = PAPER_LEVELS[dim] if level is None else level
    check_count(level, "level", minimum=0)
    try:
        tasmanian = import_module("Tasmanian")
    except (ImportError, OSError) as error:
        raise ImportError(TASMANIAN_HELP.format(error=error)) from error
    grid = tasmanian.makeGlobalGrid(dim, 0, level, "level", "clenshaw-curtis")
    points = box.mean(1) + grid.getPoints() * np.diff(box)[:, 0] / 2
    return Rule(points, grid.getQuadratureWeights() / 2.0**dim, box)
