"""Noise that is correlated along a curve."""

import numpy as np
from scipy import linalg

from ..._core.typing import Array


class SerialCorrelation:
    """An Ornstein-Uhlenbeck process plus white noise, which together have unit variance.

    The values ``e`` at two of the sorted ``positions`` have the correlation::

        share * exp(-distance / length)

    With ``decay[i] = exp(-(positions[i] - positions[i - 1]) / length)``, the steps
    ``e[i] - decay[i] * e[i - 1]`` have a tridiagonal covariance::

        variance of step i = 1 + decay[i] ** 2 * (1 - 2 * share)
        covariance of steps i and i - 1 = -decay[i] * (1 - share)

    So its Cholesky factor has two bands, and whitens ``n`` values in time ``O(n)``.
    """

    def __init__(self, positions: Array, length: float, share: float) -> None:
        self.length = length
        self.share = share
        self._decays = np.exp(-np.diff(positions) / length)
        bands = np.zeros((2, len(positions)))
        bands[0] = 1
        bands[0, 1:] += self._decays**2 * (1 - 2 * share)
        bands[1, :-1] = -self._decays * (1 - share)
        self._root = linalg.cholesky_banded(bands, lower=True, check_finite=False)

    @property
    def log_volume(self) -> float:
        """Half the logarithm of the correlation matrix's determinant."""
        return float(np.log(self._root[0]).sum())

    def whiten(self, values: Array) -> Array:
        """Take the correlation out of rows of values, in shape (n_rows, n_positions)."""
        steps = values.copy()
        steps[:, 1:] -= self._decays * values[:, :-1]
        return _solve_lower(self._root, steps)

    def colour(self, white: Array) -> Array:
        """Undo `whiten`."""
        steps = self._root[0] * white
        steps[:, 1:] += self._root[1, :-1] * white[:, :-1]
        stepping = np.ones_like(self._root)
        stepping[1, :-1] = -self._decays
        return _solve_lower(stepping, steps)


def _solve_lower(bands: Array, rows: Array) -> Array:
    """Solve a lower triangular system of these bands, for each of the rows."""
    solved, _ = linalg.lapack.dtbtrs(bands, rows.T, uplo="L")
    return np.asarray(solved.T)
