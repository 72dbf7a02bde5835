"""Steering runs to where the members disagree.

A member's variance says how far the nearest runs are, and little of where the function is hard.
Members of different kinds part ways there.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._core.rows import in_chunks
from .._core.typing import Array, Posterior
from ._lesson import Lesson
from ._member import TINY, Member

DISSENT_SHARE = 0.8  # of the mean variance; the rest keeps the runs spread out
MOST_DISSENT = 7.0  # times a point's own variance
CHUNK_VALUES = 2**18  # of one member's predictions


def dissent(voters: Sequence[Member], votes: Array, scales: Array, X: Array) -> Array:
    """Return the voters' variance about their mean, summed over the outputs with ``scales``."""

    def at(rows: Array) -> Array:
        means = np.array([voter.piece(rows) for voter in voters])
        means -= np.tensordot(votes, means, 1)
        return votes @ (means**2 @ scales)

    return in_chunks(at, X, int(np.clip(CHUNK_VALUES // len(scales), 1, 1024)))


def dissent_scales(
    voters: Sequence[Member], votes: Array, posterior: Posterior, lesson: Lesson
) -> Array:
    """Return the scales that make dissent as large as the posterior's variance, if there is any."""
    X, measure = lesson.reference, lesson.measure[: len(lesson.reference)]
    if len(voters) < 2 or not len(X):
        return np.empty(0)
    mean_dissent = measure @ dissent(voters, votes, lesson.metric, X)
    if not mean_dissent > TINY:
        return np.empty(0)
    return lesson.metric * (measure @ posterior.variance(X) / mean_dissent)


@dataclass
class DissentPosterior:
    """Keeps the correlations of ``inner``, and moves its variance to where the voters disagree."""

    inner: Posterior
    voters: Sequence[Member]
    votes: Array
    scales: Array

    @property
    def noise(self) -> float:
        return self.inner.noise

    def _factor(self, X: Array, variance: Array) -> Array:
        ratio = dissent(self.voters, self.votes, self.scales, X) / (np.abs(variance) + TINY)
        return 1 - DISSENT_SHARE + DISSENT_SHARE * np.fmin(ratio, MOST_DISSENT)

    def variance(self, X: Array) -> Array:
        variance = self.inner.variance(X)
        return variance * self._factor(X, variance)

    def covariance(self, X: Array) -> Array:
        covariance = self.inner.covariance(X)
        gain = np.sqrt(self._factor(X, covariance.diagonal()))
        covariance *= gain
        covariance *= gain[:, None]
        return covariance
