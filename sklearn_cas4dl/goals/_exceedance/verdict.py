"""On which side of the thresholds points lie, and how likely that is to be wrong."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import special

from ..._core.typing import Array
from .._composed import ROUNDING
from .._measures import shares
from .margin import Margin
from .noise import DEVIATIONS

# The surrogate's error has Student's law with these degrees of freedom: usually, and at the worst.
NEAR_TAIL = 8
FAR_TAIL = 2
# This share of the measure looks for regions of the event that are not yet found.
EXPLORING = 0.3


@dataclass
class Verdict:
    """What margins say of a run at each of some points. The event is that any of them is positive.

    For a mean ``m`` with an error ``sigma``, and a noise ``s``, the event's chance is
    ``Phi(m / s)``. The bounds move ``m`` by `DEVIATIONS` times ``sigma``, and ``s`` by its doubt.
    """

    scores: Array  # the mean, in standard deviations of a run about it
    unknown: Array  # the share of that standard deviation which is the model's error
    chance: Array
    least: Array
    most: Array

    @classmethod
    def of(cls, margin: Margin, points: Array) -> "Verdict":
        mean, std, noise = margin.predict(points)
        total = np.hypot(std, noise)
        doubt = margin.noise.doubt
        extremes = np.sqrt([[1 - doubt], [margin.widening * (1 + doubt)]]) * noise

        def chance(mean: Array, noise: Array) -> Array:
            return special.ndtr(mean / np.maximum(noise, ROUNDING * std))

        least = chance(mean - DEVIATIONS * std, extremes).min(0)
        most = chance(mean + DEVIATIONS * std, extremes).max(0)
        return cls(
            mean / total, std / total, chance(mean, margin.noise.is_seen * noise), least, most
        )

    @classmethod
    def any_of(cls, verdicts: Sequence["Verdict"]) -> "Verdict":
        """The outputs' noises are taken to be independent; the bounds hold however they are not."""
        return cls(
            scores=np.max([each.scores for each in verdicts], axis=0),
            unknown=np.max([each.unknown for each in verdicts], axis=0),
            chance=reduce(lambda p, q: p + q - p * q, [each.chance for each in verdicts]),
            least=np.max([each.least for each in verdicts], axis=0),
            most=np.minimum(np.sum([each.most for each in verdicts], axis=0), 1),
        )


def highest(margin: Margin, points: Array, errors: Array) -> Array:
    """Return the greatest margin that the bounds allow for, given standard normal noise."""
    mean, std, noise = margin.predict(points)
    loudest = np.sqrt(margin.widening * (1 + margin.noise.doubt)) * noise
    return mean + DEVIATIONS * std + loudest * errors


def likeliest(margin: Margin, points: Array, errors: Array) -> Array:
    """Return the margin that the goal's own process expects, given standard normal noise."""
    return margin.mean(points) + np.sqrt(margin.noise.variance) * errors


def scores_of(margins: Sequence[Margin], points: Array) -> Array:
    return Verdict.any_of([Verdict.of(margin, points) for margin in margins]).scores


def happens(margins: Sequence[Margin], points: Array) -> Array:
    return np.any([margin.mean(points) > 0 for margin in margins], axis=0)


def wrong_side(scores: Array, tail: int = NEAR_TAIL) -> Array:
    """Return the chance that the true margin has the other sign, under a Student's t error."""
    return special.stdtr(tail, -abs(scores))


def misclassified(scores: Array, weights: Array) -> Array:
    """Spread a measure over what may be misjudged, with some left for unlikely surprises."""
    likely = shares(weights * wrong_side(scores))
    possible = shares(np.sqrt(weights) * wrong_side(scores, FAR_TAIL))
    return (1 - EXPLORING) * likely + EXPLORING * possible
