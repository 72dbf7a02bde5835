"""A weighted sum of correlation functions."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from .._core.typing import Array
from ._expansion import Expansion, product_of_others, rows_in_cache
from ._piece import frozen

# With s the squared distance times its rate, and r = sqrt(s), the profiles are exp(-s) and
# (1 + r + s / 3) exp(-r).
RATES = {"gaussian": 0.5, "matern": 5.0}
MOST_DECAY = 100.0  # exponents stop here, which avoids slow denormal numbers

# NumPy takes these faster than Python's floats.
_LEAST_EXPONENT, _ONE, _THIRD = frozen(-MOST_DECAY), frozen(1.0), frozen(1 / 3)
_MINUS_HALF, _MINUS_ROOT_FIVE = frozen(-0.5), frozen(-(5**0.5))


def _gaussian(squared: Array) -> Array:
    """Overwrite squared distances with correlations."""
    squared *= _MINUS_HALF
    np.maximum(squared, _LEAST_EXPONENT, out=squared)
    return np.exp(squared, squared)


def _matern(distances: Array) -> Array:
    """Return correlations, using the distances as scratch space."""
    minus_r = distances
    minus_r *= _MINUS_ROOT_FIVE
    np.maximum(minus_r, _LEAST_EXPONENT, out=minus_r)
    polynomial = minus_r * _THIRD
    polynomial -= _ONE
    polynomial *= minus_r
    polynomial += _ONE
    polynomial *= np.exp(minus_r, minus_r)
    return polynomial


def _decline(squared: Array, profile: str) -> Array:
    """Return minus the profile's derivative by the distance, over the distance."""
    if profile == "gaussian":
        return _gaussian(squared)
    r = np.minimum(np.sqrt(5 * squared), MOST_DECAY)
    return 5 / 3 * (1 + r) * np.exp(-r)


def _radial(U: Array, V: Array, profile: str) -> Array:
    # Differences keep the digits that |u|^2 + |v|^2 - 2 u.v loses and large coefficients magnify.
    if profile == "gaussian":
        return _gaussian(cdist(U, V, "sqeuclidean"))
    return _matern(cdist(U, V))


def _factors(gaps: Array, profile: str, shares: Array, rests: Array) -> Array:
    """Return a product kernel's factors, using the gaps (n, a, m) as scratch space."""
    if profile == "gaussian":
        factors = _gaussian(np.square(gaps, gaps))
    else:
        factors = _matern(np.abs(gaps, gaps))
    factors *= shares
    factors += rests
    return factors


def correlation(U: Array, V: Array, profile: str, shares: Array | None = None) -> Array:
    """Return the (n, m) correlations of points (n, a) with points (m, a); see `KernelExpansion`."""
    return KernelExpansion(V, np.empty((len(V), 0)), profile, shares).basis(U)


@dataclass(frozen=True, eq=False, repr=False)
class KernelExpansion(Expansion):
    """The correlations of a point with each centre, at unit length scales, times coefficients.

    Parameters
    ----------
    centers : array of shape (m, a)
    coefficients : array of shape (m, b)
    profile : {"gaussian", "matern"}
        The correlation k as a function of distance; ``"matern"`` has smoothness 5/2.
    shares : array of shape (a,), optional
        With these, the correlation is the product over the inputs of ``1 - share + share * k``.
    """

    centers: Array
    coefficients: Array
    profile: str
    shares: Array | None = None

    def __post_init__(self) -> None:
        centers, coefficients = frozen(self.centers), frozen(self.coefficients)
        self._keep(centers=centers, coefficients=coefficients)
        fits = centers.ndim == coefficients.ndim == 2 and len(centers) == len(coefficients)
        self._require(fits, "centers of shape (m, a) and coefficients of shape (m, b)")
        self._require_among(self.profile, RATES)
        if self.shares is not None:
            self._keep(shares=frozen(self.shares))
            self._require(self.shares.shape == centers.shape[1:], "one share an input")

    @cached_property
    def _by_input(self) -> tuple[Array, Array, Array]:
        """The centres, shares and 1 - shares, each of shape (1, a, m)."""
        assert self.shares is not None
        shares = np.repeat(self.shares[None, :, None], len(self.centers), 2)
        return frozen(self.centers.T[None]), shares, 1 - shares

    @property
    def _terms(self) -> Array:
        return self.centers

    @cached_property
    def _block_rows(self) -> int:
        return rows_in_cache(len(self.centers) if self.shares is None else self.centers.size)

    def _block_basis(self, X: Array) -> Array:
        if self.shares is None:
            return _radial(X, self.centers, self.profile)
        centers, shares, rests = self._by_input
        gaps = X[:, :, None] - centers
        return np.multiply.reduce(_factors(gaps, self.profile, shares, rests), 1)

    def _block_jacobian(self, X: Array) -> Array:
        gaps = X[:, :, None] - self.centers.T
        if self.shares is None:
            declines = _decline(np.square(gaps).sum(1, keepdims=True), self.profile)
        else:
            _, shares, rests = self._by_input
            others = product_of_others(_factors(gaps.copy(), self.profile, shares, rests))
            declines = _decline(np.square(gaps), self.profile) * shares * others
        return -(gaps * declines) @ self.coefficients
