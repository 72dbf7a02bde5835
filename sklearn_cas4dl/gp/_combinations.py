"""Posteriors that are made from other posteriors."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.norms import squared_norms
from .._core.typing import Array, Posterior
from ..surrogate import Piece

# The length of a secant, in features that span about 2. A shorter one would drown in rounding.
SECANT_STEP = 0.02


@dataclass
class SumPosterior:
    """The posterior of a sum of independent functions; each term has a multiplier."""

    terms: Sequence[tuple[float, Posterior]]
    prepare: Callable[[Any], Array] = lambda X: X

    @property
    def noise(self) -> float:
        return sum(share * term.noise for share, term in self.terms)

    def variance(self, X: Array) -> Array:
        X = self.prepare(X)
        return sum(share * term.variance(X) for share, term in self.terms)  # type: ignore[return-value]

    def covariance(self, X: Array) -> Array:
        X = self.prepare(X)
        return sum(share * term.covariance(X) for share, term in self.terms)  # type: ignore[return-value]

    @property
    def counts_derivatives(self) -> bool:
        return len(self.terms) == 1 and getattr(self.terms[0][1], "counts_derivatives", False)

    def run_covariance(self, X: Array, n_runs: int, most: int) -> Array:
        """As `GradientPosterior.run_covariance`, if it `counts_derivatives`."""
        ((share, term),) = self.terms
        return share * term.run_covariance(self.prepare(X), n_runs, most)  # type: ignore[attr-defined]


@dataclass
class GradientPosterior:
    """The posterior of a function whose runs come with gradients.

    Short secants stand for the derivatives, so that ``inner`` may be any posterior.
    """

    inner: Posterior
    encode: Callable[[Any], Array]
    steps: Callable[[Array], Array]  # (points, directions, inputs), the most telling ones first

    counts_derivatives = True

    @property
    def noise(self) -> float:
        return self.inner.noise

    def variance(self, X: Array) -> Array:
        return self.inner.variance(X)

    def covariance(self, X: Array) -> Array:
        return self.inner.covariance(X)

    def run_covariance(self, X: Array, n_runs: int, most: int) -> Array:
        """Return the covariance of the values at ``X``, and then of derivatives at its first rows.

        Each of these ``n_runs`` has the same number of them, up to ``most``.
        """
        X = self.encode(X)
        steps = self.steps(X[:n_runs])[:, :most]
        nearby = (X[:n_runs, None] + SECANT_STEP * steps).clip(X.min(0), X.max(0))
        joint = self.inner.covariance(np.vstack([X, *nearby]))
        runs = np.arange(n_runs).repeat(steps.shape[1])
        # Differences are taken in place, first of the rows and then of the columns.
        for side in joint, joint.T:
            side[len(X) :] = (side[len(X) :] - side[runs]) / SECANT_STEP
        return joint


@dataclass
class ScaledPosterior:
    """The posterior of a function times a known one, ``gain``."""

    inner: Posterior
    gain: Callable[[Array], Array]
    noise: float

    def variance(self, X: Array) -> Array:
        return self.inner.variance(X) * self.gain(X) ** 2

    def covariance(self, X: Array) -> Array:
        return scale_covariance(self.inner.covariance(X), self.gain(X))


def scale_covariance(covariance: Array, gain: Array) -> Array:
    """Multiply each row and each column by its gain, in place."""
    covariance *= gain
    covariance *= gain[:, None]
    return covariance


@dataclass
class ScatterPosterior:
    """The covariance of several predictions about their mean, summed over the outputs."""

    pieces: Sequence[Piece]
    noise: float = 0.0

    def _root(self, X: Array) -> Array:
        means = np.stack([piece(X) for piece in self.pieces], axis=1)
        deviations = means - means.mean(axis=1, keepdims=True)
        return deviations.reshape(len(X), -1) / len(self.pieces) ** 0.5

    def variance(self, X: Array) -> Array:
        return squared_norms(self._root(X))

    def covariance(self, X: Array) -> Array:
        root = self._root(X)
        return root @ root.T
