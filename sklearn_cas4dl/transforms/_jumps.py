"""Whether an output jumps between two regimes, and which runs lie on which side."""

from dataclasses import dataclass

import numpy as np

from .._core.typing import Array

# Each regime needs this many distinct points.
FEWEST_A_SIDE = 4
# A jump is at least this high, in standard deviations of the values.
LEAST_GAP = 0.4
# About a trend it must be higher, as that trend was fitted to open the gap.
LEAST_LEVELLED_GAP = 1.0
# A jump is also this many times the usual step, judged by so many steps on its sparser side.
LEAST_CONTRAST = 7.0
NEIGHBOURING_STEPS = 5
# With fewer points for each slope, a plane can open a gap between any two sets of points.
POINTS_A_SLOPE = 5
# The search for a trend first splits the runs at these quantiles, then improves each split.
CUTS = (0.2, 0.4, 0.6, 0.8)
TREND_PASSES = 6
# What a fit leaves is only rounding if it is below this share of what was fitted.
ROUNDING = 1e-6


@dataclass(frozen=True)
class Gap:
    """A range that holds no values, from the value ``below`` it to the value ``above`` it."""

    below: float
    above: float
    step: float  # the usual distance between neighbouring values beside it

    @property
    def middle(self) -> float:
        return (self.below + self.above) / 2


def find_gap(values: Array, least_gap: float = LEAST_GAP) -> Gap | None:
    """Return the widest gap among the values, if it stands out::

        width > max(least_gap * std(values), LEAST_CONTRAST * step)

    Here ``step`` is the median distance between the next few values, on the sparser side.
    """
    if len(values) < 3 * FEWEST_A_SIDE:
        return None
    ordered = np.sort(values)
    steps = np.diff(ordered)
    n_outer = FEWEST_A_SIDE - 1
    widest = n_outer + int(steps[n_outer:-n_outer].argmax())
    step_below = np.median(steps[:widest][-NEIGHBOURING_STEPS:])
    step_above = np.median(steps[widest + 1 :][:NEIGHBOURING_STEPS])
    step = float(max(step_below, step_above))
    if steps[widest] <= max(least_gap * values.std(), LEAST_CONTRAST * step):
        return None
    return Gap(ordered[widest], ordered[widest + 1], step)


def upper_side(X: Array, y: Array, point_labels: Array) -> Array | None:
    """Mark the rows above a jump in ``y``, which shows as a gap in it or about its trend in ``X``.

    ``X`` has shape (n_rows, n_features). Rows with equal ``point_labels`` are runs at one point,
    and count once. The result is None if there is no jump.
    """
    _, first_rows, point_of_row = np.unique(point_labels, return_index=True, return_inverse=True)
    gap = find_gap(y[first_rows])
    if gap is not None:
        return y > gap.middle

    if len(first_rows) < POINTS_A_SLOPE * (X.shape[1] + 2):
        return None
    levelled = _without_trend(X[first_rows], y[first_rows])
    if levelled.std() <= ROUNDING * y.std():
        return None
    gap = find_gap(levelled, LEAST_LEVELLED_GAP)
    if gap is None:
        return None
    return levelled[point_of_row] > gap.middle


def _without_trend(X: Array, y: Array) -> Array:
    """Take off the slope of the two parallel planes that fit best, each to its own runs.

    The model is ``y = a + X b + height * above``, where ``above`` is 0 or 1 for each run. Least
    squares for ``a``, ``b`` and ``height`` alternates with moving each run to the nearer plane.
    The result is ``y - a - X b``.
    """
    basis = np.linalg.qr(np.column_stack([np.ones(len(X)), X]))[0]

    def off_plane(values: Array) -> Array:
        return values - basis @ (basis.T @ values)

    residuals = off_plane(y)[:, None]
    # Each column of ``above`` is another start: a cut in the values, the residuals or an input.
    sortings = np.column_stack([y, residuals, X])
    above = np.hstack([1.0 * (sortings > cut) for cut in np.quantile(sortings, CUTS, axis=0)])
    for _ in range(TREND_PASSES):
        steps = off_plane(above)
        heights = (steps * residuals).sum(0) / ((steps**2).sum(0) + ROUNDING**2)
        unexplained = residuals - heights * steps
        levelled = unexplained + heights * above
        above = 1.0 * (levelled > heights / 2)
    best_start = (unexplained**2).sum(0).argmin()
    return levelled[:, best_start]
