"""From draws of a statistic to its interval."""

import numpy as np
from scipy.special import ndtri

from .._core.typing import Array
from ..predictive import Predictive

# A few hundred draws do not show a smaller tail than this. Beyond it, a normal tail is assumed.
LEAST_TAIL = 0.025


def tail_of(confidence: float) -> float:
    """Return the chance on each side of an interval."""
    if not 0 < confidence < 1:
        raise ValueError(f"confidence must lie between 0 and 1, such as 0.95; got {confidence!r}.")
    return (1 - confidence) / 2


def worst_spread_change(predictive: Predictive, weights: Array, tail: float) -> Array | None:
    """Bound each output's change of standard deviation, if the errors' correlation is unknown.

    Such errors are drawn as one bias. That is their worst case for a mean or a tail, but leaves a
    spread as it is. By the triangle inequality, a spread moves no further than the error's norm.
    """
    if predictive.shape.common_share < 1:
        return None
    band = predictive.quantiles(np.array([tail, 1 - tail]), noise=False)
    reach = np.diff(band).reshape(len(weights), -1) / 2
    return np.sqrt(np.average(reach**2, axis=0, weights=weights))


def margins(changes: Array, tail: float) -> tuple[Array, Array]:
    """Return how far an interval reaches below and above the surrogate's statistic.

    ``changes`` has a row for each draw: its statistic, less the surrogate's. Draws are rougher than
    the surrogate, so they shift a variance or a tail to one side, by an amount that goes as the
    square of the error bars. The truth is shifted less wherever the bars are cautious. So the shift
    s is taken to be s / 2 ± s / 2, and that doubt is added to the draws' reach r on each side:

        below = √(r² + s² / 4) - s / 2,     above = √(r² + s² / 4) + s / 2.

    Neither is negative, so the interval holds the surrogate's value, and the draws' median too.
    """
    seen_tail = max(tail, LEAST_TAIL)
    low, shift, high = np.quantile(changes, [seen_tail, 0.5, 1 - seen_tail], axis=0)
    stretch = ndtri(tail) / ndtri(seen_tail)
    below = np.hypot(stretch * (shift - low), shift / 2) - shift / 2
    above = np.hypot(stretch * (high - shift), shift / 2) + shift / 2
    return below, above
