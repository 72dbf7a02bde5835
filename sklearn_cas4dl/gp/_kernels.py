"""The covariance of two embedded points."""

from dataclasses import dataclass

import numpy as np

from .._core.norms import squared_norms
from .._core.typing import Array
from ..surrogate import (
    Chain,
    HermiteExpansion,
    Join,
    KernelExpansion,
    Layer,
    Map,
    Piece,
    Sum,
    correlation,
)
from ._grams import Gram, ProductGram, RadialGram, TrendGram
from ._hermite import HermiteGram, values_with_observations
from ._observations import Points


@dataclass(frozen=True)
class Kernel:
    """k((u, t), (u', t')) = κ(u, u') + t · t'.

    An embedded point is the coordinates u, followed by ``n_trend_terms`` terms t of a trend, whose
    coefficients are standard normal. κ is the ``profile``, ``"gaussian"`` or ``"matern"``, at the
    distance |u - u'|. With ``shares`` a, κ is instead the product over the coordinates of
    1 - a + a · profile, so that small shares make the function nearly additive.
    """

    profile: str
    n_trend_terms: int = 0
    shares: Array | None = None

    def split(self, points: Points) -> tuple[Points, Points]:
        """Return the coordinates u and the trend's terms t."""
        n_coordinates = points.values.shape[1] - self.n_trend_terms
        return points.columns(slice(n_coordinates)), points.columns(slice(n_coordinates, None))

    def between(self, new: Array, seen: Points) -> Array:
        """Return the covariance of the values at ``new`` points with each observation."""
        new_u, new_t = self.split(Points(new))
        seen_u, seen_t = self.split(seen)
        if seen.directions is None:
            covariance = correlation(new_u.values, seen_u.values, self.profile, self.shares)
        else:
            covariance = values_with_observations(new_u.values, seen_u, self.profile)
        if self.n_trend_terms:
            covariance += new_t.values @ seen_t.stacked().T
        return covariance

    def among(self, new: Array) -> Array:
        return self.between(new, Points(new))

    def diagonal(self, new: Array) -> Array | float:
        if not self.n_trend_terms:
            return 1.0
        return 1 + squared_norms(new[:, -self.n_trend_terms :])

    def gram(self, seen: Points) -> Gram:
        """Return the covariance of the observations, in a form that can be differentiated."""
        u, t = self.split(seen)
        gram: Gram
        if u.directions is not None:
            gram = HermiteGram(u, self.profile)
        elif self.shares is not None:
            gram = ProductGram(u.values, self.profile, self.shares)
        else:
            gram = RadialGram(u.values, self.profile)
        if self.n_trend_terms:
            return TrendGram(gram, t)
        return gram

    def expansion(self, seen: Points, coefficients: Array) -> Piece:
        """Describe ``between(new, seen) @ coefficients`` as a piece."""
        u, t = self.split(seen)
        stationary: Piece
        if u.directions is None:
            stationary = KernelExpansion(u.values, coefficients, self.profile, self.shares)
        else:
            stationary = Join([self._hermite_expansion(u, column) for column in coefficients.T])
        if not self.n_trend_terms:
            return stationary
        trend = Layer(t.stacked().T @ coefficients, np.zeros(coefficients.shape[1]))
        u_columns, t_columns = np.split(np.arange(seen.values.shape[1]), [u.values.shape[1]])
        of_u = Chain([Map(columns=u_columns), stationary])
        of_t = Chain([Map(columns=t_columns), trend])
        return Sum([of_u, of_t], [1.0, 1.0])

    def _hermite_expansion(self, u: Points, coefficients: Array) -> Piece:
        of_values, of_derivatives = np.split(coefficients, [len(u.values)])
        slopes = u.sum_by_run(of_derivatives[:, None] * u.directions)
        return HermiteExpansion(u.values, slopes, of_values, self.profile)
