"""What kernel and polynomial expansions share."""

import numpy as np

from .._core.rows import in_chunks
from .._core.typing import Array
from ._piece import Piece

CACHE_NUMBERS = 2**15  # a few arrays of this size stay in a core's cache


class Expansion(Piece):
    """m functions of a inputs times ``coefficients``, evaluated a block of rows at a time."""

    coefficients: Array

    @property
    def _terms(self) -> Array:
        """The (m, a) array that defines the functions."""
        raise NotImplementedError

    @property
    def _block_rows(self) -> int:
        raise NotImplementedError

    def _block_basis(self, X: Array) -> Array:
        raise NotImplementedError

    def _block_jacobian(self, X: Array) -> Array:
        """Return the derivatives, of shape (n, a, b)."""
        raise NotImplementedError

    def _block_values(self, X: Array) -> Array:
        return self._block_basis(X).dot(self.coefficients)

    def basis(self, X: Array) -> Array:
        """Return the (n, m) values that the coefficients multiply."""
        return in_chunks(self._block_basis, X, self._block_rows)

    def __call__(self, X: Array) -> Array:
        return in_chunks(self._block_values, X, self._block_rows)

    def differentiate(self, X: Array, tangents: Array) -> tuple[Array, Array]:
        jacobian = in_chunks(self._block_jacobian, X, rows_in_cache(self._terms.size))
        return self(X), tangents @ jacobian

    def width(self, n_inputs: int) -> int:
        self._require(self.coefficients.size, "a term and an output")
        self._require_inputs(self._terms.shape[1], n_inputs)
        return self.coefficients.shape[1]


def rows_in_cache(numbers_a_row: int) -> int:
    return max(1, CACHE_NUMBERS // max(1, numbers_a_row))


def product_of_others(factors: Array) -> Array:
    """Replace each entry by the product of the others along axis 1. Zeros forbid dividing."""
    others = np.ones_like(factors)
    others[:, 1:] = np.cumprod(factors[:, :-1], 1)
    others[:, :-1] *= np.cumprod(factors[:, :0:-1], 1)[:, ::-1]
    return others
