"""The predictive distribution at some points."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from .._core.norms import TINY
from .._core.typing import Array
from ._correlation import Covariance
from ._shape import ErrorShape

# A larger skew would put nearly all of the variance into draws too rare to be seen.
MOST_SKEW = 1.0
# At this skew the law is normal to rounding.
LEAST_SKEW = 1e-8
# A normal law holds 95% within this many standard deviations of its mean.
Z_95 = 1.96


def skewed_scores(z: Array, skew: Array) -> Array:
    """Map standard normal scores to a shifted log-normal law of mean 0 and variance 1.

    For a skew s they become (exp(s z - s² / 2) - 1) / ±√(exp(s²) - 1), with the sign of s.
    """
    skew = np.copysign(np.maximum(np.abs(skew), LEAST_SKEW), skew)
    return np.expm1(skew * z - skew**2 / 2) / np.copysign(np.sqrt(np.expm1(skew**2)), skew)


@dataclass(frozen=True)
class Predictive:
    """What a model expects of k outputs at n points, if the runs there succeed. A new run gives

        y(x) = mean(x) + std(x) · skewed_scores(√(1 - q) z(x) + √q ε, skew(x)).

    z(x)
        What the model does not know: a standard normal function with the correlations of its
        posterior, plus a bias that all points share.
    ε
        The simulator's noise, which is drawn anew for each run. Its share of the variance is q.
    skew
        It starts from 0, or from that of a log-normal law if the output has always had one sign.
        For the noise's share, it moves towards the skew that the runs show at that level.

    Outputs are correlated as their leave-one-out errors are. Values are then kept on their side of
    0, and within the bounds. Without noise, q is 0 and the standard deviation is `model_std`.
    """

    mean: Array  # (n, k)
    std: Array  # (n, k): of a new run
    points: Array  # (n, d): equal rows are one point
    run_shape: tuple[int, ...]  # of one run's answer
    # These cost more than the rest, so they are found only when they are needed.
    find_noise: Callable[[], Array]  # its variance, (n, k)
    find_shape: Callable[[], ErrorShape]
    find_covariances: Callable[[], Sequence[tuple[Array, Covariance]]]  # each with its outputs
    to_outputs: Callable[[Array], Array] = np.asarray  # if the model learns others
    failure_probability: Array | None = None  # (n,); None if no run has failed

    @cached_property
    def shape(self) -> ErrorShape:
        return self.find_shape()

    @cached_property
    def noise_share(self) -> Array:
        return np.minimum(self.find_noise() / (self.std**2 + TINY), 1)

    @property
    def model_std(self) -> Array:
        """The standard deviation of the error in the mean alone."""
        return self.std * np.sqrt(1 - self.noise_share)

    @property
    def value(self) -> Array:
        """What ``predict`` returns, in shape (n, ...)."""
        return self.to_outputs(self.mean).reshape(len(self.mean), *self.run_shape)

    def widened(self, variance: Array | float) -> "Predictive":
        """Add to what the model does not know."""
        return replace(self, std=np.sqrt(self.std**2 + variance))

    def quantiles(self, levels: Array, noise: bool = True) -> Array:
        """Return an array of shape (n, ..., levels)."""
        # The map to the outputs may fall, which swaps the two tails.
        scores = ndtri(levels)
        both = self.from_scores(np.append(scores, -scores)[:, None, None], noise)
        direct, mirrored = np.split(both, 2, axis=-1)
        values = np.where(scores < 0, np.minimum(direct, mirrored), np.maximum(direct, mirrored))
        return values.reshape(len(values), *self.run_shape, len(levels))

    def from_scores(self, z: Array, noise: bool) -> Array:
        """Turn standard normal scores (samples, n, k) into outputs (n, outputs, samples)."""
        std = self.std if noise else self.model_std
        # An output is taken to keep its sign, unless the model itself predicts the other.
        signs = np.sign(self.shape.nearest_zero)
        has_one_sign = signs * self.mean > 0
        size = np.where(has_one_sign, np.abs(self.mean), np.inf)
        skew = signs * np.sqrt(np.log1p(np.minimum(std / size, 1 / TINY**0.5) ** 2))
        skew = skew.clip(-MOST_SKEW, MOST_SKEW)
        if noise:
            of_noise = self.shape.skew_at(self.mean).clip(-MOST_SKEW, MOST_SKEW)
            # Noise that nearly reaches 0 must be skewed, whatever other runs at its level show.
            skew += self.noise_share * (1 - np.abs(skew) / MOST_SKEW) * (of_noise - skew)

        values = self.mean + std * skewed_scores(z, skew)
        knees = np.minimum(np.abs(self.shape.nearest_zero), size) / 2
        values = np.where(has_one_sign, signs * _keep_positive(signs * values, knees), values)
        values = values.clip(*self.shape.bounds)
        return np.stack([self.to_outputs(sample) for sample in values], axis=-1)


def _keep_positive(values: Array, knees: Array) -> Array:
    """Leave values above the knee a alone, and map those below it smoothly to a² / (2 a - y)."""
    below = knees * (knees / (knees + np.maximum(knees - values, 0) + TINY))
    return np.where(values < knees, below, values)
