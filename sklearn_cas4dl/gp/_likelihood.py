"""The marginal likelihood, which every kernel in the package is tuned by."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._core.linalg import cholesky, inverse, solve
from .._core.typing import Array


@dataclass
class Likelihood:
    """The likelihood of columns that share a covariance, each at its own likeliest amplitude.

    ``loss`` is its negative logarithm, and the methods give that loss's derivatives.
    """

    loss: float
    factor: Array  # of the covariance, noise included
    alpha: Array  # the covariance's inverse times the columns
    amplitudes: Array
    counts: Array  # how much each column counts

    @classmethod
    def of(cls, K: Array, noise: Array, Y: Array, counts: Array) -> "Likelihood | None":
        """Evaluate for ``K + diag(noise)``, or return None if that is not positive definite."""
        if (factor := cholesky(K, noise)) is None:
            return None
        alpha = solve(factor, Y)
        amplitudes = np.abs(np.einsum("ij,ij->j", alpha, Y)) / len(K) + 1e-300
        misfit = len(K) / 2 * counts @ np.log(amplitudes)
        complexity = counts.sum() * np.log(factor.diagonal()).sum()
        return cls(float(misfit + complexity), factor, alpha, amplitudes, counts)

    @cached_property
    def _precision(self) -> Array:
        return inverse(self.factor)

    @cached_property
    def sensitivity(self) -> Array:
        """Twice the derivative by each entry of the covariance."""
        sensitivity = np.dot(self.alpha * (-self.counts / self.amplitudes), self.alpha.T)
        sensitivity += self.counts.sum() * self._precision
        return sensitivity

    def by_covariance(self, change: Array) -> float:
        """Differentiate along this change of K."""
        return float(np.vdot(self.sensitivity, change)) / 2

    def by_noise(self, change: Array) -> float:
        """Differentiate along this change of the noise."""
        return float(self.sensitivity.diagonal() @ change) / 2

    def by_points(self, U: Array, slope: Array) -> Array:
        """Differentiate by the points that K correlates, given its slope as `radial` has it."""
        weighted = slope * self.sensitivity
        return weighted @ U - weighted.sum(1)[:, None] * U

    def curvature(self, images: Array) -> Array:
        """Approximate a single column's Hessian by the average information.

        ``images`` has a column for each parameter: the covariance's derivative times ``alpha``.
        """
        amplitude, overlap = self.amplitudes[0], self.alpha[:, 0] @ images
        through_amplitude = np.outer(overlap, overlap) / (len(images) * amplitude)
        return (images.T @ (self._precision @ images) - through_amplitude) / (2 * amplitude)
