"""The four test functions of the CAS4DL paper, on [-1, 1]^d."""

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import check_array

from .._core.typing import Array


def _halves(X: ArrayLike) -> tuple[Array, Array, Array, Array]:
    """Split the columns at ceil(d / 2); each half comes with its 1-based indices."""
    points = check_array(X, dtype=np.float64)
    k = np.arange(1.0, points.shape[1] + 1)
    middle = (len(k) + 1) // 2
    return points[:, :middle], k[:middle], points[:, middle:], k[middle:]


def f1(X: ArrayLike) -> Array:
    """Evaluate exp(-mean(y)), which is entire and weighs all inputs alike.

    Parameters
    ----------
    X : array-like of shape (n_points, dim)
        Points of [-1, 1]^dim.

    Returns
    -------
    ndarray of shape (n_points,)
    """
    return np.exp(-check_array(X, dtype=np.float64).mean(axis=1))


def f2(X: ArrayLike) -> Array:
    """Evaluate the paper's product of cosines over linear factors; shapes as in `f1`."""
    first, k_first, second, k_second = _halves(X)
    waves = np.cos(16 * second / 2**k_second).prod(axis=1)
    return waves / (1 - first / 4**k_first).prod(axis=1)


def f3(X: ArrayLike) -> Array:
    """Evaluate the paper's anisotropic reciprocal, for dim >= 2; shapes as in `f1`."""
    points = check_array(X, dtype=np.float64)
    dim = points.shape[1]
    if dim < 2:
        raise ValueError("f3 divides by dim - 1, so it needs at least 2 columns; got 1.")
    return 1 / (1 + points @ np.logspace(0, -3, dim) / (2 * dim))


def f4(X: ArrayLike) -> Array:
    """Evaluate the paper's function with sharp valleys at y_k = 0; shapes as in `f1`."""
    first, k_first, second, _ = _halves(X)
    logarithm = np.log1p(4**k_first * first**2).sum(axis=1) - np.log(100 + 5 * second).sum(axis=1)
    return np.exp(logarithm / (first.shape[1] + second.shape[1]))
