"""What a model that is linear in a dictionary has left to learn, given its training points.

The variance of such a model is its dictionary's regularised Christoffel function.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._core.linalg import inverse, solve, sure_cholesky, whiten, whitener
from .._core.norms import squared_norms
from .._core.rows import in_chunks
from .._core.typing import Array, Posterior

CHUNK_ROWS = 256  # their kernel values stay in a core's cache
SECANT_STEP = 0.02  # in features that span about 2; a shorter one would drown in rounding
LEAST_SLACK = 1e-6  # of 1 less a row's leverage


@dataclass
class KernelPosterior:
    """The dual form, for dictionaries with more functions than there are training rows."""

    embed: Callable[[Array], Any]
    with_seen: Callable[[Any], Array]  # the kernel between embedded points and the training rows
    among: Callable[[Any], Array]  # and between the points themselves
    diagonal: Callable[[Any], Array | float]
    factor: Array  # of the training rows' kernel matrix, with the noise on its diagonal
    noise: float

    @cached_property
    def _whitener(self) -> Array:
        return whitener(self.factor)

    def explained(self, points: Any) -> Array:
        """Return, for embedded points, a root of the covariance that the training rows explain."""
        return whiten(self._whitener, self.with_seen(points))

    def whitened(self, targets: Array) -> Array:
        """Return what `explained` is multiplied by to give the mean."""
        return self._whitener @ targets

    def variance_left(self, points: Any, explained: Array) -> Array:
        prior = self.diagonal(points)
        return np.maximum(prior - squared_norms(explained), 1e-16 * prior)

    def _variance(self, X: Array) -> Array:
        points = self.embed(X)
        return self.variance_left(points, self.explained(points))

    def variance(self, X: Array) -> Array:
        return in_chunks(self._variance, X, CHUNK_ROWS)

    def covariance(self, X: Array) -> Array:
        points = self.embed(X)
        explained, covariance = self.explained(points), self.among(points)
        covariance -= explained @ explained.T
        return covariance

    def leave_one_out(self, targets: Array) -> tuple[Array, Array]:
        """Return each training row's residuals, and their variance, had it been left out."""
        variances = 1 / squared_norms(self._whitener.T)[:, None]
        return solve(self.factor, targets) * variances, variances

    def leave_runs_out(self, targets: Array, runs: Array, n_values: int) -> tuple[Array, Array]:
        """Do so for the first ``n_values`` rows, leaving out all rows of a run together."""
        alpha = solve(self.factor, targets)
        residuals, variances = np.empty((n_values, targets.shape[1])), np.empty((n_values, 1))
        for run in np.unique(runs):
            rows = np.flatnonzero(runs == run)
            root, values = self._whitener[:, rows], rows[rows < n_values]
            covariance = inverse(sure_cholesky(root.T @ root, 0.0))[: len(values)]
            residuals[values], variances[values, 0] = (
                covariance @ alpha[rows],
                covariance.diagonal(),
            )
        return residuals, variances


@dataclass
class FeaturePosterior:
    """The primal form: the coefficients of ``features`` have prior variance 1."""

    features: Callable[[Array], Array]
    inverse_factor: Array  # of the weighted Gram matrix, with the noise on its diagonal
    noise: float

    @classmethod
    def given(
        cls, features: Callable[[Array], Array], X: Array, weights: Array, noise: float
    ) -> "FeaturePosterior":
        gram: Any = 0
        for start in range(0, len(X), 2048):
            rows = features(X[start : start + 2048]) * np.sqrt(weights[start : start + 2048, None])
            gram = gram + rows.T @ rows
        return cls(features, whitener(sure_cholesky(gram, noise)), noise)

    def _root(self, X: Array) -> Array:
        return whiten(self.inverse_factor, self.features(X) * self.noise**0.5)

    def variance(self, X: Array) -> Array:
        return in_chunks(lambda rows: squared_norms(self._root(rows)), X, 2 * CHUNK_ROWS)

    def covariance(self, X: Array) -> Array:
        root = self._root(X)
        return root @ root.T

    def leave_runs_out(
        self, features_of: Callable[[Array], Array], residuals: Array, runs: Array, n_values: int
    ) -> tuple[Array, Array]:
        """As `KernelPosterior.leave_runs_out`, from training rows' weighted features and misses."""
        left_out, variances = np.empty((n_values, residuals.shape[1])), np.empty((n_values, 1))
        for run in np.unique(runs):
            rows = np.flatnonzero(runs == run)
            root, values = whiten(self.inverse_factor, features_of(rows)), rows[rows < n_values]
            slack, vectors = np.linalg.eigh(np.eye(len(rows)) - root @ root.T)
            gain = (vectors[: len(values)] / slack.clip(min=LEAST_SLACK)) @ vectors.T
            left_out[values], variances[values, 0] = gain @ residuals[rows], gain.diagonal()
        return left_out, variances * self.noise


def left_out_by_leverage(
    residuals: Array, variances: Array, row_noise: Array
) -> tuple[Array, Array]:
    """Turn training residuals into leave-one-out residuals, with their variances."""
    slack = (1 - variances / row_noise).clip(min=LEAST_SLACK)
    return residuals / slack, row_noise / slack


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
        gain, covariance = self.gain(X), self.inner.covariance(X)
        covariance *= gain
        covariance *= gain[:, None]
        return covariance
