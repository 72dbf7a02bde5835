"""On which side of the thresholds points lie, and how likely that is to be wrong."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..._core.typing import Array
from .._composed import ROUNDING
from .._measures import shares
from .margin import Margin

# The bounds allow for the surrogate to be off by this many standard deviations, all to one side.
DEVIATIONS = 2.5
# The surrogate's error has Student's law with these degrees of freedom: usually, and at the worst.
NEAR_TAIL = 8
FAR_TAIL = 2
# This share of the measure looks for regions of the event that are not yet found.
EXPLORING = 0.3


@dataclass
class Verdict:
    """What margins say of points. The event is that any of them is positive."""

    scores: Array  # the mean, in standard deviations of its error
    least: Array  # the event's chance, with the margin lowered as far as the bounds allow
    most: Array  # the same, with the margin raised

    @classmethod
    def of(cls, margin: Margin, points: Array) -> "Verdict":
        mean, std = margin.predict(points)
        scatter = np.maximum(margin.scatter, ROUNDING * std)
        least = special.ndtr((mean - DEVIATIONS * std) / scatter)
        most = special.ndtr((mean + DEVIATIONS * std) / scatter)
        return cls(mean / std, least, most)

    @classmethod
    def any_of(cls, verdicts: Sequence["Verdict"]) -> "Verdict":
        return cls(*np.max([(each.scores, each.least, each.most) for each in verdicts], axis=0))


def highest(margin: Margin, points: Array) -> Array:
    """Return the greatest margin that the bounds allow for."""
    mean, std = margin.predict(points)
    return mean + DEVIATIONS * (std + margin.scatter)


def scores_of(margins: Sequence[Margin], points: Array) -> Array:
    return np.max([np.divide(*margin.predict(points)) for margin in margins], axis=0)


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
