"""What results say of a smooth margin behind them, if they are clipped, rounded, wild or jump."""

import numpy as np

from ..._core.typing import Array
from ...transforms import find_gap, is_outlier
from .._models import LARGEST, PENALTY_GAP

# Results count as rounded if this many levels nearest the threshold lie on one grid.
NEAREST_LEVELS = 8
# A level may miss the grid by this share of a step.
GRID_TOLERANCE = 1e-4
# The levels may span this many steps. On a finer grid, they could lie by chance.
MOST_STEPS = 1000
# A plateau this many times as far from the threshold as any other result is a code, not a clip.
FAR_PLATEAU = 3


def intervals(margins: Array) -> tuple[Array, Array]:
    """Return the ends between which each run's smooth margin lies; equal ones if it is exact.

    A result that several runs share is rounded or clipped. A wild one gives only its side.
    """
    is_event = margins > 0
    is_wild = is_outlier(abs(margins), PENALTY_GAP) | (abs(margins) > LARGEST)
    margins = np.where(is_wild, 0.0, margins)
    levels, level_of, counts = np.unique(margins, return_inverse=True, return_counts=True)
    is_shared = (counts[level_of] > 1) & ~is_wild

    grid = None
    is_flag_or_count = len(levels) > 2 or is_shared.all()  # Any two numbers lie on a grid.
    if is_shared.any() and is_flag_or_count:
        grid = _find_grid(np.unique(margins[~is_wild]))

    if grid is None:
        low = high = margins
        is_clipped = is_shared
        if is_shared.any():
            is_wild |= abs(margins) > FAR_PLATEAU * abs(margins[~is_shared]).max(initial=0)
    else:
        step, cut = grid
        low = margins - cut - step / 2
        high = margins - cut + step / 2
        is_clipped = is_shared & (margins == np.where(is_event, levels[-1], levels[0]))

    # An open interval has no end on the side away from the threshold.
    is_open = is_clipped | is_wild
    low = np.select([is_open & ~is_event, is_wild], [-np.inf, 0.0], low)
    high = np.select([is_open & is_event, is_wild], [np.inf, 0.0], high)
    return low, high


def _find_grid(levels: Array) -> tuple[float, float] | None:
    """Return the step of rounded results, and the margin midway from no event to the event."""
    nearest = np.sort(levels[np.argsort(abs(levels))[:NEAREST_LEVELS]])
    if len(nearest) < 2:
        return None
    step = np.diff(nearest).min()
    steps = (nearest - nearest[0]) / step
    if steps[-1] > MOST_STEPS or abs(steps - steps.round()).max() > GRID_TOLERANCE:
        return None

    anchor = levels[abs(levels).argmin()]
    # A level at the threshold is no event, unless a run shows that rounding made it one.
    is_barely_event = 0 < anchor < step / 2
    tolerance = -GRID_TOLERANCE if is_barely_event else GRID_TOLERANCE
    steps_to_last_safe_level = np.floor(tolerance - anchor / step)
    return step, anchor + step * (steps_to_last_safe_level + 0.5)


def without_jump(margins: Array) -> tuple[Array, float] | None:
    """Close the widest gap among the margins, if it stands out. No margin changes its sign.

    If the threshold is in the gap, the second result says how far from 0 it may really be.
    """
    # Even a low jump is worth a try, as the likelihood will judge it.
    gap = find_gap(margins, least_gap=0.0)
    if gap is None:
        return None
    height = gap.above - gap.below - gap.step
    if gap.below > 0:
        return margins - height * (margins >= gap.above), 0.0
    if gap.above <= 0:
        return margins + height * (margins <= gap.below), 0.0
    shifts = np.where(margins > 0, gap.above - gap.step, gap.below + gap.step)
    return margins - shifts, gap.step
