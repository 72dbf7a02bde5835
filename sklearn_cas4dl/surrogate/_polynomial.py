"""A sparse expansion in products of Legendre polynomials."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import eval_legendre

from .._core.typing import Array
from ._expansion import Expansion, product_of_others, rows_in_cache
from ._piece import frozen

MOST_DEGREE = 255
FEW_ROWS = 8  # up to here, one call for all degrees beats a recurrence over them
LEAST_BLOCK_ROWS = 256  # spreads the cost of the recurrence's calls


def legendre_basis(X: Array, degrees: Array) -> Array:
    """Return the (n, m) terms with ``degrees`` (m, a) at points (n, a); see `Polynomial`."""
    return Polynomial(degrees, np.empty((len(degrees), 0))).basis(X)


def _legendre_table(X: Array, top: int) -> Array:
    """Return P_k of each input, of shape (top + 1, a, n)."""
    table = np.ones((top + 1, *X.T.shape))
    table[1:2] = X.T
    for k in range(1, top):
        np.multiply(table[1], table[k], out=table[k + 1])
        table[k + 1] *= (2 * k + 1) / (k + 1)
        table[k + 1] -= k / (k + 1) * table[k - 1]
    return table


def _legendre_slopes(X: Array, table: Array) -> Array:
    """Return the derivatives of a `_legendre_table`."""
    slopes = np.zeros_like(table)
    for k in range(len(table) - 1):
        slopes[k + 1] = (k + 1) * table[k] + X.T * slopes[k]
    return slopes


@dataclass(frozen=True, eq=False, repr=False)
class Polynomial(Expansion):
    """Terms times coefficients. A term is the product over the inputs of sqrt(2 k + 1) P_k(x).

    The terms are orthonormal for the uniform distribution on [-1, 1].

    Parameters
    ----------
    degrees : array of int of shape (m, a)
        The degree k of each term in each input.
    coefficients : array of shape (m, b)
    """

    degrees: Array
    coefficients: Array

    def __post_init__(self) -> None:
        degrees, coefficients = frozen(self.degrees, np.int64), frozen(self.coefficients)
        self._keep(degrees=degrees, coefficients=coefficients)
        fits = degrees.ndim == coefficients.ndim == 2 and len(degrees) == len(coefficients)
        self._require(fits, "degrees of shape (m, a) and coefficients of shape (m, b)")
        in_range = degrees.size and degrees.min() >= 0 and degrees.max() <= MOST_DEGREE
        self._require(in_range, f"degrees from 0 to {MOST_DEGREE}")

    @cached_property
    def top_degree(self) -> int:
        return int(self.degrees.max())

    @cached_property
    def norms(self) -> Array:
        """What each term's product of P_k is multiplied by."""
        return frozen(np.sqrt(2.0 * self.degrees + 1).prod(1))

    @cached_property
    def factors(self) -> Array:
        """Each term's factors as ``degree * a + input``, of shape (w, m).

        Most terms vary with few inputs, so w is only the most that any has; P_0 fills the rest.
        """
        most = max(1, np.count_nonzero(self.degrees, axis=1).max())
        inputs = np.argsort(self.degrees == 0, axis=1, kind="stable")[:, :most]
        degrees = np.take_along_axis(self.degrees, inputs, 1)
        return frozen((degrees * self.degrees.shape[1] + inputs).T, np.int64)

    @cached_property
    def _distinct_factors(self) -> tuple[Array, Array, Array]:
        """Their degrees and inputs, and the place among them of each entry of `factors`."""
        distinct, places = np.unique(self.factors, return_inverse=True)
        degrees, inputs = np.divmod(distinct, self.degrees.shape[1])
        return degrees.astype(np.long)[None], inputs, places.reshape(self.factors.shape)

    @property
    def _terms(self) -> Array:
        return self.degrees

    @cached_property
    def _block_rows(self) -> int:
        return max(LEAST_BLOCK_ROWS, rows_in_cache(len(self.degrees)))

    def _block_basis(self, X: Array) -> Array:
        if len(X) <= FEW_ROWS:
            degrees, inputs, places = self._distinct_factors
            values = eval_legendre(degrees, X.take(inputs, 1))
            return np.multiply.reduce(values.take(places, 1), 1) * self.norms
        table = _legendre_table(X, self.top_degree).reshape(-1, len(X))
        terms = table[self.factors[0]]
        for rows in self.factors[1:]:
            terms *= table[rows]
        terms *= self.norms[:, None]
        return terms.T

    def basis_slopes(self, X: Array, rows: Array, directions: Array) -> Array:
        """Differentiate the terms at each of ``X[rows]``, along its row of ``directions``."""
        table = _legendre_table(X, self.top_degree)
        slopes = _legendre_slopes(X, table).reshape(-1, len(X)).T[:, self.factors]
        slopes *= product_of_others(table.reshape(-1, len(X)).T[:, self.factors]) * self.norms
        inputs = self.factors % X.shape[1]
        return sum(slopes[rows, k] * directions[:, own] for k, own in enumerate(inputs))  # type: ignore[return-value]

    def _block_jacobian(self, X: Array) -> Array:
        table = _legendre_table(X, self.top_degree)
        slopes = _legendre_slopes(X, table)
        inputs = np.arange(X.shape[1])
        others = product_of_others(table[self.degrees, inputs])
        terms = slopes[self.degrees, inputs] * others * self.norms[:, None, None]
        return terms.T @ self.coefficients
