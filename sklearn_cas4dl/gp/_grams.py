"""Gram matrices: the covariance K among observations, with the derivatives that tuning needs.

For a loss L, the *sensitivity* is the symmetric matrix 2 ∂L/∂K. The *slope* of a kernel is the
matrix S with ∂K[i, k] / ∂u[i] = S[i, k] (u[k] - u[i]).
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._core.norms import TINY
from .._core.typing import Array
from ..surrogate import PROFILES, correlation, squared_distances
from ._hyperparameters import Parameters
from ._observations import Points


class Gram:
    matrix: Array

    def backward(self, sensitivity: Array, gradient: Parameters) -> Points:
        """Return the loss's derivatives by the points; add any by its own hyperparameters."""
        raise NotImplementedError

    @cached_property
    def slopes(self) -> list[tuple[slice, Array]]:
        """Each slope, with the coordinates that it holds for. Only Newton's method asks."""
        raise NotImplementedError


def by_points(U: Array, slope: Array, sensitivity: Array) -> Array:
    """Return ∂L/∂u[i] = Σ_k sensitivity[i, k] S[i, k] (u[k] - u[i]), in the shape of ``U``."""
    weighted = slope * sensitivity
    return weighted @ U - weighted.sum(axis=1)[:, None] * U


class RadialGram(Gram):
    """K[i, k] is the profile at the distance |u[i] - u[k]|."""

    def __init__(self, U: Array, profile: str) -> None:
        self.U = U
        self.matrix, self.slope = PROFILES[profile].differentiate(squared_distances(U, U), 1)

    def backward(self, sensitivity: Array, gradient: Parameters) -> Points:
        return Points(by_points(self.U, self.slope, sensitivity))

    @cached_property
    def slopes(self) -> list[tuple[slice, Array]]:
        return [(slice(None), self.slope)]


class ProductGram(Gram):
    """K is the product over the coordinates of 1 - a + a exp(-gap² / 2), for their shares a."""

    def __init__(self, U: Array, profile: str, shares: Array) -> None:
        if profile != "gaussian":
            raise ValueError("A product kernel has Gaussian factors.")
        self.U = U
        self.shares = shares
        self.matrix = correlation(U, U, profile, shares)

    @cached_property
    def slopes(self) -> list[tuple[slice, Array]]:
        """A coordinate's slope is K times a exp(-gap² / 2), over that coordinate's factor."""
        slopes = []
        for j, share in enumerate(self.shares.tolist()):
            column = slice(j, j + 1)
            factor = correlation(self.U[:, column], self.U[:, column], "gaussian")
            factor *= share
            slope = self.matrix * factor
            factor += 1 - share + TINY
            slope /= factor
            slopes.append((column, slope))
        return slopes

    def along_shares(self, product: Callable[[Array], Any]) -> Array:
        """Apply a linear function to ∂K / ∂logit(a) = S - a K, for each coordinate."""
        of_slopes = np.array([product(slope) for _, slope in self.slopes])
        return of_slopes - np.multiply.outer(self.shares, product(self.matrix))

    def backward(self, sensitivity: Array, gradient: Parameters) -> Points:
        gradient["logit_share"] += self.along_shares(partial(np.vdot, sensitivity)) / 2
        parts = [by_points(self.U[:, column], slope, sensitivity) for column, slope in self.slopes]
        return Points(np.hstack(parts))


class TrendGram(Gram):
    """Another Gram matrix plus T Tᵀ, where T is what each observation sees of a trend's terms."""

    def __init__(self, stationary: Gram, terms: Points) -> None:
        self.stationary = stationary
        self.terms = terms
        T = terms.stacked()
        # The copy avoids BLAS's symmetric product, which is slower at these sizes.
        self.matrix = T @ T.copy().T
        self.matrix += stationary.matrix

    def backward(self, sensitivity: Array, gradient: Parameters) -> Points:
        by_values, by_directions = np.split(
            sensitivity @ self.terms.stacked(), [len(self.terms.values)]
        )
        by_terms = Points(by_values)
        if self.terms.directions is not None:
            by_terms = Points(by_values, by_directions, self.terms.rows)
        return Points.side_by_side([self.stationary.backward(sensitivity, gradient), by_terms])
