"""The functions that Christoffel sampling serves: the learner's dictionary, and the user's."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.typing import Array
from ._learner import Learner

# Secants span this share of an input's standard deviation; a float32 dictionary needs that much.
SECANT_STEP = 0.01
# Beyond this number of inputs, secants are taken along as many fixed mixtures of them.
MOST_SECANTS = 8


@dataclass
class JointDictionary:
    """Evaluates both dictionaries side by side, and their slopes if the runs have gradients."""

    learner: Learner
    extra: Callable[[Any], Any] | None  # the user's extra_dictionary
    pool: Array | None = None  # rows that give the inputs' ranges, if slopes are wanted
    has_derivative: Array | None = None  # marks the inputs by which runs give derivatives

    def values(self, X: Array) -> Array | None:
        """Return an array of shape (n_points, n_functions), or None if there is no function."""
        own = self.learner.dictionary(X)
        if self.extra is None:
            return own
        extra = self.extra_values(X)
        if own is None:
            return extra
        return np.hstack([own, extra.astype(own.dtype)])

    def extra_values(self, X: Array) -> Array:
        assert self.extra is not None
        values = np.asarray(self.extra(self.learner.as_users_table(X)), dtype=np.float64)
        if values.ndim != 2 or len(values) != len(X) or not np.isfinite(values).all():
            raise ValueError(
                f"extra_dictionary must return finite values of shape ({len(X)}, n_functions) for "
                f"{len(X)} points; got shape {values.shape}."
            )
        return values

    def orthonormalise(self, sampler: Any, points: Array, measure: Array) -> bool:
        """Fit a sampler to the functions under a measure, and say whether that was possible."""
        values = self.values(points)
        # A ReLU network can be dead everywhere, and an outlier can overflow any learner.
        if values is None or not values.any() or not np.isfinite(values).all():
            return False
        slopes = self._secants(points, values)
        if slopes is None:
            sampler.fit(values, sample_weight=measure)
        else:
            sampler.fit(values, sample_weight=measure, dB=slopes)
        return True

    def observe_basis(self, sampler: Any, X: Array) -> Array:
        """Return what runs at these points observe of a fitted sampler's orthonormal basis.

        The shape is (n_points, n_observations, rank): the values, and then any slopes.
        """
        values = self.values(X)
        observations = [values]
        slopes = self._secants(X, values)
        if slopes is not None:
            observations += list(slopes.transpose(2, 0, 1))
        return np.stack([np.asarray(sampler.transform(each)) for each in observations], axis=1)

    def _secants(self, X: Array, values: Any) -> Array | None:
        """Return slopes by the standardised inputs; shape (n_points, n_functions, n_directions)."""
        if self.pool is None or self.has_derivative is None or not self.has_derivative.any():
            return None
        directions = np.eye(X.shape[1])[self.has_derivative]
        n_inputs = len(directions)
        if n_inputs > MOST_SECANTS:
            # Orthonormal mixtures, scaled so that the sum of squared slopes keeps its expectation.
            mixtures, _ = np.linalg.qr(
                np.random.default_rng(0).normal(size=(n_inputs, MOST_SECANTS))
            )
            directions = mixtures.T @ directions * np.sqrt(n_inputs / MOST_SECANTS)

        # A step stays within the pool's ranges, as the functions may be undefined beyond them.
        low = np.minimum(self.pool.min(axis=0), X)
        high = np.maximum(self.pool.max(axis=0), X)
        differences = []
        for step in SECANT_STEP * directions * self.pool.std(axis=0):
            end = np.clip(X + step, low, high)
            differences.append(self.values(end) - values)
        return np.stack(differences, axis=2) / SECANT_STEP
