"""What results say of a smooth margin behind them, if they are clipped, rounded, wild or jump."""

import numpy as np

from ..._core.typing import Array

NEAREST_LEVELS = 8  # that must lie on one grid, for results to count as rounded
FAR_PLATEAU = 3  # times as far from the threshold as any other result: a code, not a clip
WILD, LARGEST = 1e6, 1e100  # times an ordinary margin; and the most that can safely be squared
BESIDE_JUMP = 3  # results on each side, which lie closer together than the jump is high


def intervals(margins: Array, n_features: int) -> tuple[Array, Array]:
    """Return the ends between which each run's smooth margin lies; equal ones if it is exact.

    A result that several runs share is rounded or clipped. A wild one gives only its side.
    """
    is_event, is_wild = margins > 0, _is_wild(margins, n_features)
    margins = np.where(is_wild, 0.0, margins)
    levels, level_of, counts = np.unique(margins, return_inverse=True, return_counts=True)
    is_shared = (counts[level_of] > 1) & ~is_wild
    low, high, is_open = margins, margins, is_shared
    is_flag_or_count = len(levels) > 2 or is_shared.all()  # any two numbers lie on a grid
    if is_shared.any() and is_flag_or_count and (grid := _grid(np.unique(margins[~is_wild]))):
        step, cut = grid
        low, high = margins - cut - step / 2, margins - cut + step / 2
        is_open = is_shared & (margins == np.where(is_event, levels[-1], levels[0]))
    elif is_shared.any():
        is_wild |= abs(margins) > FAR_PLATEAU * abs(margins[~is_shared]).max(initial=0)
    low, high = np.where(is_wild, 0.0, low), np.where(is_wild, 0.0, high)
    is_open = is_open | is_wild
    return np.where(is_open & ~is_event, -np.inf, low), np.where(is_open & is_event, np.inf, high)


def _is_wild(margins: Array, n_features: int) -> Array:
    """Judge by the first runs, since later ones crowd where the margin is small."""
    sizes = abs(margins[: 2 * n_features + 12])
    sizes = np.unique(sizes[sizes > 0])
    ordinary = sizes[len(sizes) // 4] if len(sizes) else LARGEST
    return np.asarray(abs(margins) > min(WILD * min(ordinary, LARGEST), LARGEST))


def _grid(levels: Array) -> tuple[float, float] | None:
    """Return the step of rounded results, and the margin midway from no event to the event."""
    nearest = np.sort(levels[np.argsort(abs(levels))[:NEAREST_LEVELS]])
    if len(nearest) < 2:
        return None
    step = np.diff(nearest).min()
    steps = (nearest - nearest[0]) / step
    if steps[-1] > 1e3 or abs(steps - steps.round()).max() > 1e-4:
        return None
    anchor = levels[abs(levels).argmin()]
    rounding = -1e-6 if anchor > 0 and anchor < step / 2 else 1e-6
    return step, anchor + step * (np.floor(rounding - anchor / step) + 0.5)


def without_jump(margins: Array) -> tuple[Array, float] | None:
    """Close the widest gap among the margins, if it stands out.

    If the threshold is in the gap, the second result says how far from 0 it may really be.
    """
    ranked, n = np.sort(margins), BESIDE_JUMP
    if len(ranked) < 4 * n:
        return None
    at = n - 1 + np.diff(ranked[n - 1 : len(ranked) - n + 1]).argmax()
    below, above = ranked[at : at + 2]
    spans = below - ranked[at - n + 1] + ranked[at + n - 1] - above
    if above - below <= spans:
        return None
    spacing = spans / (2 * n - 2)
    if below > 0:
        return margins - (margins >= above) * (above - below - spacing), 0.0
    if above <= 0:
        return margins + (margins <= below) * (above - below - spacing), 0.0
    return margins - np.where(margins > 0, above - spacing, below + spacing), spacing
