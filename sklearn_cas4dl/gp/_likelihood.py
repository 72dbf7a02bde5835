"""The marginal likelihood of columns that share a covariance."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._core.linalg import cholesky, inverse, solve
from .._core.norms import TINY
from .._core.typing import Array


@dataclass
class Likelihood:
    """Each column y of N numbers is normal, with covariance a C and an amplitude a of its own.

    Up to a constant, the negative log likelihood of a column is

        (yᵀ C⁻¹ y / a + N log a + log det C) / 2 - N / 2,

    which is least at a = yᵀ C⁻¹ y / N. ``loss`` adds these up, each times the column's count.
    """

    loss: float
    factor: Array  # (N, N): the Cholesky factor of C
    alpha: Array  # (N, k): C⁻¹ y
    amplitudes: Array  # (k,)
    misfits: Array  # (k,): yᵀ C⁻¹ y / (N a), which is 1 at the likeliest amplitude
    counts: Array  # (k,)

    @classmethod
    def of(
        cls, K: Array, noise: Array, Y: Array, counts: Array, amplitude: float | None = None
    ) -> "Likelihood | None":
        """Evaluate for C = K + diag(noise), or return None if that is not positive definite.

        Unless an ``amplitude`` is given, each column has its likeliest one.
        """
        factor = cholesky(K, noise)
        if factor is None:
            return None
        alpha = solve(factor, Y)
        likeliest = np.abs(np.vecdot(alpha.T, Y.T)) / len(K) + TINY
        amplitudes = likeliest
        if amplitude is not None:
            amplitudes = np.full(len(likeliest), amplitude)
        misfits = likeliest / amplitudes
        fit = len(K) / 2 * counts @ (np.log(amplitudes) + misfits - 1)
        complexity = counts.sum() * np.log(factor.diagonal()).sum()
        return cls(float(fit + complexity), factor, alpha, amplitudes, misfits, counts)

    @cached_property
    def precision(self) -> Array:
        return inverse(self.factor)

    @cached_property
    def sensitivity(self) -> Array:
        """Twice the loss's derivative by each entry of C: Σ count (C⁻¹ - alpha alphaᵀ / a)."""
        sensitivity = np.dot(self.alpha * (-self.counts / self.amplitudes), self.alpha.T)
        sensitivity += self.counts.sum() * self.precision
        return sensitivity

    def by_noise(self, change: Array) -> float:
        """Differentiate the loss along this change of the noise."""
        return float(self.sensitivity.diagonal() @ change) / 2

    def by_log_amplitude(self) -> float:
        return float(len(self.factor) / 2 * self.counts @ (1 - self.misfits))

    def by_targets(self) -> Array:
        return self.alpha * (self.counts / self.amplitudes)
