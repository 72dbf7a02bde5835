"""A weighted sum of correlation functions and of their derivatives."""

from dataclasses import dataclass

import numpy as np

from .._core.rows import in_chunks
from .._core.typing import Array
from ._expansion import rows_in_cache
from ._kernel import squared_distances
from ._piece import Piece, frozen
from ._profiles import PROFILES


@dataclass(frozen=True, eq=False, repr=False)
class HermiteExpansion(Piece):
    """One output: the sum over the centres c of ``coefficient * k(x, c) + slope . dk(x, c) / dc``.

    Parameters
    ----------
    centers, slopes : array of shape (m, a)
    coefficients : array of shape (m,)
    profile : {"gaussian", "matern"}
        The correlation k, as in `KernelExpansion`.
    """

    centers: Array
    slopes: Array
    coefficients: Array
    profile: str

    def __post_init__(self) -> None:
        centers, slopes = frozen(self.centers), frozen(self.slopes)
        self._keep(centers=centers, slopes=slopes, coefficients=frozen(self.coefficients))
        fits = centers.ndim == 2 and slopes.shape == centers.shape
        fits = fits and self.coefficients.shape == centers.shape[:1]
        self._require(fits, "centers and slopes of shape (m, a), and coefficients of shape (m,)")
        self._require_among(self.profile, PROFILES)

    def _leads(self, X: Array) -> Array:
        """Return slope . (x - c), for each point and centre."""
        origin = self.centers[0]
        return (X - origin) @ self.slopes.T - ((self.centers - origin) * self.slopes).sum(1)

    def _derivatives(self, X: Array, order: int) -> list[Array]:
        return PROFILES[self.profile].differentiate(squared_distances(X, self.centers), order)

    def _block_values(self, X: Array) -> Array:
        K, first = self._derivatives(X, 1)
        return (K @ self.coefficients + np.einsum("ij,ij->i", first, self._leads(X)))[:, None]

    def _block_gradients(self, X: Array) -> Array:
        _, first, second = self._derivatives(X, 2)
        pulls, origin = first * self.coefficients + second * self._leads(X), self.centers[0]
        towards = pulls @ (self.centers - origin) - pulls.sum(1, keepdims=True) * (X - origin)
        return towards + first @ self.slopes

    def __call__(self, X: Array) -> Array:
        return in_chunks(self._block_values, X, rows_in_cache(len(self.centers)))

    def differentiate(self, X: Array, tangents: Array) -> tuple[Array, Array]:
        gradients = in_chunks(self._block_gradients, X, rows_in_cache(len(self.centers)))
        return self(X), tangents @ gradients[:, :, None]

    def width(self, n_inputs: int) -> int:
        self._require(self.centers.size, "a centre and an input")
        self._require_inputs(self.centers.shape[1], n_inputs)
        return 1
