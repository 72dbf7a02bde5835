"""The uncertainty of a model that is linear in a dictionary, given its training rows.

There are two forms of the same algebra. The dual one works with a matrix over the observations,
and the primal one with a matrix over the dictionary. In either, the variance is the dictionary's
regularised Christoffel function.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._core.linalg import inverse, solve, sure_cholesky, whiten, whitener
from .._core.norms import squared_norms
from .._core.rows import in_chunks
from .._core.typing import Array

# The kernel values of so many rows stay in a core's cache.
CHUNK_ROWS = 256
# A row's leverage is taken to be at least this far below 1.
LEAST_FREEDOM = 1e-6


def _rows_by_run(runs: Array, n_values: int) -> Iterator[tuple[Array, Array]]:
    """Yield each run's observations, and those of them that are values, which come first."""
    for run in np.unique(runs):
        rows = np.flatnonzero(runs == run)
        yield rows, rows[rows < n_values]


@dataclass
class KernelPosterior:
    """The dual form: cov(x, x') = k(x, x') - k(x)ᵀ C⁻¹ k(x').

    C = L Lᵀ is the covariance of the observations, noise included, and k(x) is theirs with f(x).
    """

    embed: Callable[[Array], Any]
    with_seen: Callable[[Any], Array]  # k(x)ᵀ, a row for each embedded point
    among: Callable[[Any], Array]  # k(x, x')
    diagonal: Callable[[Any], Array | float]  # k(x, x)
    factor: Array  # L
    noise: float

    @cached_property
    def _whitener(self) -> Array:
        return whitener(self.factor)

    def whiten(self, rows: Array) -> Array:
        """Multiply each row by L⁻¹, overwriting ``rows``."""
        return whiten(self._whitener, rows)

    def explained(self, points: Any) -> Array:
        """Return, for embedded points, a root of the covariance that the observations explain."""
        return self.whiten(self.with_seen(points))

    def variance_left(self, points: Any, explained: Array) -> Array:
        """The difference is never taken to be less than its rounding error."""
        prior = self.diagonal(points)
        return np.maximum(prior - squared_norms(explained), np.finfo(float).epsneg * prior)

    def _variance(self, X: Array) -> Array:
        points = self.embed(X)
        return self.variance_left(points, self.explained(points))

    def variance(self, X: Array) -> Array:
        return in_chunks(self._variance, X, CHUNK_ROWS)

    def covariance(self, X: Array) -> Array:
        points = self.embed(X)
        explained = self.explained(points)
        covariance = self.among(points)
        covariance -= explained @ explained.T
        return covariance

    def leave_one_out(self, targets: Array) -> tuple[Array, Array]:
        """Return each row's residuals, and their variance, had it been left out.

        The variance is 1 / (C⁻¹)ᵢᵢ, and the residual is (C⁻¹ y)ᵢ times that. See (5.12) of
        Rasmussen and Williams.
        """
        variances = 1 / squared_norms(self._whitener.T)[:, None]
        return solve(self.factor, targets) * variances, variances

    def leave_runs_out(self, targets: Array, runs: Array, n_values: int) -> tuple[Array, Array]:
        """Do so for the first ``n_values`` rows, leaving out all rows of a run together.

        The formulas are the same, with the run's block of C⁻¹ in place of one entry.
        """
        alpha = solve(self.factor, targets)
        residuals = np.empty((n_values, targets.shape[1]))
        variances = np.empty((n_values, 1))
        for rows, values in _rows_by_run(runs, n_values):
            root = self._whitener[:, rows]
            covariance = inverse(sure_cholesky(root.T @ root, 0.0))[: len(values)]
            residuals[values] = covariance @ alpha[rows]
            variances[values, 0] = covariance.diagonal()
        return residuals, variances


@dataclass
class FeaturePosterior:
    """The primal form: cov(x, x') = noise φ(x)ᵀ (Φᵀ W Φ + noise I)⁻¹ φ(x').

    The coefficients of the ``features`` φ have prior variance 1. Φ holds the features of the
    training rows, and W their weights.
    """

    features: Callable[[Array], Array]
    inverse_factor: Array  # of the matrix in brackets
    noise: float

    @classmethod
    def given(
        cls, features: Callable[[Array], Array], X: Array, weights: Array, noise: float
    ) -> "FeaturePosterior":
        gram: Any = 0
        for start in range(0, len(X), CHUNK_ROWS):
            chunk = slice(start, start + CHUNK_ROWS)
            rows = features(X[chunk]) * np.sqrt(weights[chunk, None])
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
        """Do as `KernelPosterior.leave_runs_out`, from the rows' weighted features and residuals.

        A run's left-out residuals are (I - H)⁻¹ times its own, for its block H of the hat matrix.
        """
        left_out = np.empty((n_values, residuals.shape[1]))
        variances = np.empty((n_values, 1))
        for rows, values in _rows_by_run(runs, n_values):
            root = whiten(self.inverse_factor, features_of(rows))
            freedoms, vectors = np.linalg.eigh(np.eye(len(rows)) - root @ root.T)
            gain = (vectors[: len(values)] / freedoms.clip(min=LEAST_FREEDOM)) @ vectors.T
            left_out[values] = gain @ residuals[rows]
            variances[values, 0] = gain.diagonal()
        return left_out, variances * self.noise


def left_out_by_leverage(
    residuals: Array, variances: Array, row_noise: Array
) -> tuple[Array, Array]:
    """Turn training residuals r into leave-one-out ones, r / (1 - h), and give their variances.

    A row's leverage h is the posterior variance there over its noise.
    """
    freedom = (1 - variances / row_noise).clip(min=LEAST_FREEDOM)
    return residuals / freedom, row_noise / freedom
