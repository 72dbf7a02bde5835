"""From draws of a statistic to its interval."""

import numpy as np
from scipy.special import ndtri

from .._core.typing import Array

# A few hundred draws do not show a smaller tail than this. Beyond it, a normal tail is assumed.
LEAST_TAIL = 0.025


def tail_of(confidence: float) -> float:
    """Return the chance on each side of an interval."""
    if not 0 < confidence < 1:
        raise ValueError(f"confidence must lie between 0 and 1, such as 0.95; got {confidence!r}.")
    return (1 - confidence) / 2


def margins(changes: Array, tail: float) -> tuple[Array, Array]:
    """Return how far an interval reaches below and above the surrogate's statistic.

    ``changes`` has a row for each draw: its statistic, less the surrogate's. Draws are rougher than
    the surrogate, so they shift a variance or a tail to one side, by an amount that goes as the
    square of the error bars. The truth is shifted less wherever the bars are cautious. So the
    interval spans the central draws both with that shift and without it, and holds the value.
    """
    seen_tail = max(tail, LEAST_TAIL)
    low, shift, high = np.quantile(changes, [seen_tail, 0.5, 1 - seen_tail], axis=0)
    stretch = ndtri(tail) / ndtri(seen_tail)
    below = stretch * (shift - low) + np.maximum(-shift, 0)
    above = stretch * (high - shift) + np.maximum(shift, 0)
    return below, above
