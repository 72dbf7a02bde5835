"""Results that are a solver's code for no result, such as -999.

The journal keeps them as the numbers that they are. Whoever reads the runs judges them by this
rule, which depends on the results alone, so a resumed study and ``cas4dl status`` decide alike.
"""

import numpy as np

from .._core.norms import FIELD_OUTPUTS
from .._core.typing import Array
from ._run import Run

FILL_VALUES = [sign * (10.0**digits - 1) for digits in range(3, 10) for sign in (-1, 1)]
FILL_VALUES += [-99.0, -99.9, -99.99, -999.9, -999.25, -999.99, -9999.9, -32767.0, -32768.0]
# Files often hold single precision, in which -999.9 is another number.
FILL_VALUES += [float(np.float32(value)) for value in FILL_VALUES if value % 1]
# From this size on, a power of ten is a fill value too. So is netCDF's 9.97e36.
HUGE = 1e19
# A fill value is this many times as far from the other results' median as any of those.
FILL_GAP = 3
# It takes this many other results to tell.
FEWEST_OTHERS = 3


def mark_fill_values(runs: list[Run], has_goal: bool) -> list[Run]:
    """Set the ``fill_value`` of each of these successful runs. Return those that newly have one.

    A run loses it again if later results come near. To a goal, a huge power of ten is a penalty,
    which says on what side of the others the result lies.
    """
    if not runs:
        return []
    Y = columns_to_judge(np.array([run.y for run in runs]))
    by_column = [is_fill_value(values, with_penalties=not has_goal) for values in Y.T]

    new = []
    for run, values, is_filled in zip(runs, Y, np.transpose(by_column), strict=True):
        if not is_filled.any():
            run.fill_value = None
            continue
        if run.fill_value is None:
            new.append(run)
        run.fill_value = float(values[is_filled][0])
    return new


def columns_to_judge(Y: Array) -> Array:
    """Reduce a field to its extremes, as a moving front makes any one node look out of line."""
    if Y.shape[1] > FIELD_OUTPUTS:
        return np.column_stack([Y.min(1), Y.max(1)])
    return Y


def is_fill_value(values: Array, with_penalties: bool = True) -> Array:
    """Mark the results of one output that equal a common fill value, and are far from the rest."""
    is_code = np.isin(values, FILL_VALUES)
    is_penalty = np.zeros(len(values), dtype=bool)
    for row in np.flatnonzero(np.abs(values) >= HUGE):
        printed = f"{abs(values[row]):.5e}"
        is_code[row] = printed == "9.96921e+36"
        is_penalty[row] = printed.startswith("1.00000e")

    is_other = ~(is_code | is_penalty)
    if np.count_nonzero(is_other) < FEWEST_OTHERS:
        return np.zeros(len(values), dtype=bool)
    if with_penalties:
        # An output that spans decades may well reach a power of ten.
        decades = np.log10(1 + np.abs(values))
        rises = decades - np.median(decades[is_other])
        is_code |= is_penalty & (rises > FILL_GAP * rises[is_other].max())
    with np.errstate(over="ignore"):
        distances = np.abs(values - np.median(values[is_other]))
    return is_code & (distances / FILL_GAP > distances[is_other].max())
