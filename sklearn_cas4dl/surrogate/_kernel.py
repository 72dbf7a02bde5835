"""A weighted sum of correlation functions."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from .._core.typing import Array
from ._expansion import Expansion, product_of_others, rows_in_cache
from ._piece import frozen
from ._profiles import PROFILES


def squared_distances(U: Array, V: Array) -> Array:
    # Differences keep the digits that |u|^2 + |v|^2 - 2 u.v loses and large coefficients magnify.
    return cdist(U, V, "sqeuclidean")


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
        self._require_among(self.profile, PROFILES)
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

    def _factors(self, squared_gaps: Array) -> Array:
        """Return a product kernel's factors, using the gaps (n, a, m) as scratch space."""
        _, shares, rests = self._by_input
        factors = PROFILES[self.profile].correlate(squared_gaps)
        factors *= shares
        factors += rests
        return factors

    def _block_basis(self, X: Array) -> Array:
        if self.shares is None:
            return PROFILES[self.profile].correlate(squared_distances(X, self.centers))
        gaps = X[:, :, None] - self._by_input[0]
        return np.multiply.reduce(self._factors(np.square(gaps, gaps)), 1)

    def _block_jacobian(self, X: Array) -> Array:
        profile = PROFILES[self.profile]
        gaps = X[:, :, None] - self.centers.T
        if self.shares is None:
            _, slopes = profile.differentiate(np.square(gaps).sum(1, keepdims=True), 1)
        else:
            _, slopes = profile.differentiate(np.square(gaps), 1)
            others = product_of_others(self._factors(np.square(gaps)))
            slopes = slopes * self._by_input[1] * others
        return -(gaps * slopes) @ self.coefficients
