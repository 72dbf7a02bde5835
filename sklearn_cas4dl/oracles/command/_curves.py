"""Reading a curve at positions of the user's choice, whatever steps the solver took."""

from typing import Any

import numpy as np

from ...tables.text import Positions, read_positions

MAX_CURVE_POINTS = 100_000
ROUNDING = 1e-6  # relative; a run's ends are printed with few digits
EXAMPLES = {
    "numbers": "0.5",
    "clock times": '"14:30"',
    "dates": '"2020-06-01 14:30"',
    "dates with a time zone": '"2020-06-01 14:30+02:00"',
}


def listed_positions(at: Any, day_first: bool | None) -> Positions:
    """The positions that ``at`` lists."""
    if not 0 < len(at) <= MAX_CURVE_POINTS:
        raise ValueError(f"at must list 1 to {MAX_CURVE_POINTS:,} positions")
    try:
        positions = read_positions(at, day_first)
    except ValueError as error:
        raise ValueError(f"in at, {error}") from None
    if not np.isfinite(positions.values).all():
        raise ValueError("at holds NaN or infinity")
    return positions


def even_positions(grid: Any, day_first: bool | None) -> Positions:
    """The positions of a ``grid``."""
    advice = f"grid must be [start, stop, count], with 2 to {MAX_CURVE_POINTS:,} points"
    if len(grid) != 3 or not isinstance(grid[2], int) or not 2 <= grid[2] <= MAX_CURVE_POINTS:
        raise ValueError(advice)
    try:
        ends = read_positions(grid[:2], day_first)
    except ValueError as error:
        raise ValueError(f"{advice}, but {error}") from None
    start, stop = ends.values
    if not -np.inf < start < stop < np.inf:
        raise ValueError(advice)
    return Positions(np.linspace(start, stop, grid[2]), ends.kind)


def interpolate(x: Positions, values: np.ndarray, wanted: Positions, is_grid: bool) -> np.ndarray:
    """Interpolate linearly, and never extrapolate. A ValueError's clause is about ``x``."""
    if x.kind != wanted.kind:
        raise ValueError(
            f"holds {x.kind}, and is to be read at {wanted.kind}; give positions of its kind, "
            f"such as {EXAMPLES[x.kind]}"
        )
    start = x.values[0]
    stop = x.values[-1]
    if is_grid:
        slack = ROUNDING * np.ptp(wanted.values)
    else:
        # Uneven positions may span decades, so a small one gets less slack.
        slack = ROUNDING * np.minimum(np.abs(wanted.values), stop - start)
    is_outside = (wanted.values < start - slack) | (wanted.values > stop + slack)
    if is_outside.any():
        missed = "the grid" if is_grid else _shown(wanted, wanted.values[is_outside.argmax()])
        raise ValueError(f"runs from {_shown(x, start)} to {_shown(x, stop)}, short of {missed}")
    return np.interp(wanted.values, x.values, values)


def _shown(positions: Positions, value: float) -> str:
    return f"{value:.10g}" if positions.kind == "numbers" else str(positions.spell(value))
