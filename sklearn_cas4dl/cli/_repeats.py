"""Telling which imported runs the study has already, perhaps with more digits."""

import numpy as np

from .._core.rounding import SLIGHT_SIZE, SLIGHT_SPREAD, SURE_DIGITS, rounding_reach
from .._core.typing import Array
from ..journal import Run

SAME_DIGITS = 12  # a spreadsheet keeps 15


def find_news(
    runs: list[Run], earlier: list[Run], read: list[int], categories: list[int]
) -> list[int]:
    """Return the positions of the runs that repeat neither an ``earlier`` one nor each other.

    Only the outputs at the positions ``read`` are compared, as a formula magnifies rounding.
    """
    table = _as_table([*runs, *earlier], read)
    keys = [_likeness(numbers) for numbers in table]
    given, known = keys[: len(runs)], keys[len(runs) :]
    seen, news = set(known), []
    for row, key in enumerate(given):
        if key not in seen:
            seen.add(key)
            news.append(row)
    # A run that the file gives exactly is not also what its near neighbour was rounded from.
    repeated = set(given)
    unmatched = [len(runs) + k for k, key in enumerate(known) if key not in repeated]
    if not news or not unmatched:
        return news
    reach = _reach(table, news, len(runs[0].x), categories)
    is_rounded = _match_rounded(table[news], reach, table[unmatched])
    return np.array(news)[~is_rounded].tolist()


def _as_table(runs: list[Run], read: list[int]) -> Array:
    """Put each run's point beside its results, which are NaN if it failed."""
    results = np.full((len(runs), len(read)), np.nan)
    for row, run in enumerate(runs):
        if run.succeeded and run.y is not None:
            results[row] = run.y[read]
    return np.hstack([[run.x for run in runs], results])


def _likeness(numbers: Array) -> tuple[str, ...]:
    return tuple(f"{number + 0.0:.{SAME_DIGITS}g}" for number in numbers.tolist())


def _reach(table: Array, rows: list[int], n_inputs: int, categories: list[int]) -> Array:
    """Return how far each number of these rows may be from the one that it was rounded from."""
    spread = np.nan_to_num(np.fmax.reduce(table) - np.fmin.reduce(table))
    numbers = np.nan_to_num(table[rows])
    reach = rounding_reach(numbers, spread, SURE_DIGITS) + SLIGHT_SIZE * np.abs(numbers)
    reach[:, :n_inputs] += SLIGHT_SPREAD * spread[:n_inputs]
    reach[:, categories] = 0
    return reach


def _match_rounded(rows: Array, reach: Array, known: Array) -> Array:
    """Mark the rows that are within reach of a known one. Each of those stands for one row."""
    # Sorting by the most varied input leaves few candidates a row, even among many runs.
    inputs = np.flatnonzero(np.isfinite(known).all(axis=0) & np.isfinite(rows).all(axis=0))
    column = max(inputs, key=lambda j: len(np.unique(known[:, j])))
    known = known[np.argsort(known[:, column])]
    starts = np.searchsorted(known[:, column], rows[:, column] - reach[:, column], "left")
    ends = np.searchsorted(known[:, column], rows[:, column] + reach[:, column], "right")
    is_free = np.ones(len(known), dtype=bool)
    is_rounded = np.zeros(len(rows), dtype=bool)
    for row in np.flatnonzero(starts < ends):
        span = slice(starts[row], ends[row])
        is_near = np.abs(known[span] - rows[row]) <= reach[row]
        both_failed = np.isnan(known[span]) & np.isnan(rows[row])
        twins = np.flatnonzero((is_near | both_failed).all(axis=1) & is_free[span])
        if twins.size:
            is_free[starts[row] + twins[0]] = False
            is_rounded[row] = True
    return is_rounded
