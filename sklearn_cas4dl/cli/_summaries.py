"""Finding the rows of a sheet that only sum up its runs, whatever language labels them.

A summary is one statistic of the other rows, in every column. A run can be that by chance, as the
centre of a design or the corner of a grid, so the row must also be set apart from its neighbours.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from .._core.rounding import rounding_reach
from .._core.typing import Array

Statistic = Callable[[Array], Any]
AVERAGES_AND_ENDS: list[Statistic] = [np.mean, np.median, np.min, np.max]
# In a short sweep, the third run can be the sum of the first two, and the first their spread.
TOTALS_AND_SPREADS: list[Statistic] = [np.sum, len, np.std, partial(np.std, ddof=1)]
LONGEST_BLOCK = 12  # rows of summaries, at the head or the foot of a sheet
MOST_SUBTOTALS = 50  # rows further inside that are tried
LARGEST_ROUNDING = 0.02  # of a column's range
# These are refused even if their numbers are those of no statistic, as after an edit.
SUMMARY_LABEL = re.compile(r"(grand )?(total|sum|average|mean)s?:?", re.IGNORECASE)


def find_summaries(
    inputs: Array, results: Array, labels: Sequence[Sequence[str]], lines: Array
) -> list[int]:
    """Return the positions of the summaries.

    ``inputs`` and ``results`` have the rows' numbers, ``labels`` their other cells, and ``lines``
    their places in the file.
    """
    table = np.hstack([inputs, results])
    forms = [[re.sub(r"\d+", "0", cell.strip()) for cell in row] for row in labels]
    breaks = [
        row
        for row in range(1, len(table))
        if forms[row] != forms[row - 1] or lines[row] > lines[row - 1] + 1
    ]
    found = {*_below_their_runs(table, breaks), *_above_their_runs(table, breaks)}
    if not any(forms[-1]) and _ends_in_a_mean(table, inputs):
        found.add(len(table) - 1)
    # A row without results is a failed run, and a copy of another row does no harm.
    found = {row for row in found if not np.isnan(results[row]).all() and _is_unique(table, row)}
    for row, cells in enumerate(labels):
        if cells and SUMMARY_LABEL.fullmatch(cells[0].strip()):
            found.add(row)
    return sorted(found)


def _below_their_runs(table: Array, breaks: list[int]) -> Iterator[int]:
    """A break is a row whose labels are of another form than the last's, or that follows a gap."""
    foot = [row for row in breaks if row >= len(table) - LONGEST_BLOCK]
    for start in {*breaks[:MOST_SUBTOTALS], *foot}:
        statistics = AVERAGES_AND_ENDS + (TOTALS_AND_SPREADS if start > 2 else [])
        end = len(table) if start in foot else start + 1
        yield from _matching(table, range(start, end), table[:start], statistics)


def _above_their_runs(table: Array, breaks: list[int]) -> Iterator[int]:
    for end in breaks:
        if end <= LONGEST_BLOCK:
            yield from _matching(table, range(end), table[end:], AVERAGES_AND_ENDS)


def _ends_in_a_mean(table: Array, inputs: Array) -> bool:
    """Whether the last row is the mean of the others, and not just the centre of their design."""
    last = len(table) - 1
    if last < 3 or not _matching(table, [last], table[:last], [np.mean]):
        return False
    return not _matching(inputs, [last], inputs[:last], [_midrange])


def _midrange(values: Array) -> float:
    return float(values.min() + values.max()) / 2


def _matching(
    table: Array, rows: Sequence[int], runs: Array, statistics: list[Statistic]
) -> list[int]:
    """Return those of the table's ``rows`` that are a statistic of ``runs``."""
    if len(runs) < 2:
        return []
    found = []
    for statistic in statistics:
        left = np.array(rows)
        for cells, column in zip(table.T, runs.T, strict=True):
            values = column[~np.isnan(column)]
            if len(values) >= 2:
                left = left[_may_show(cells[left], statistic(values), np.ptp(values))]
            if not left.size:
                break
        found += left.tolist()
    return found


def _may_show(cells: Array, value: float, spread: float) -> Array:
    """Say which cells are blank, or have this value to the digits that they show."""
    shown = np.nan_to_num(cells)
    reach = rounding_reach(shown[:, np.newaxis], np.array([spread]), digits=1)[:, 0]
    reach = np.minimum(reach, LARGEST_ROUNDING * spread) + 1e-9 * abs(value)
    return np.isnan(cells) | (np.abs(shown - value) <= reach)


def _is_unique(table: Array, row: int) -> bool:
    return bool((table == table[row]).all(axis=1).sum() <= 1)
