"""Finding the runs that told points stand for, although a spreadsheet may have rounded them."""

from collections import Counter, defaultdict
from typing import NamedTuple

import numpy as np

from .._core.rounding import SLIGHT_SIZE, SLIGHT_SPREAD, SURE_DIGITS, rounding_reach
from .._core.rows import row_keys
from .._core.typing import Array
from ..journal import Run
from ._dataset import Dataset
from ._pool import TINY

# A point that would match a run if it had been rounded to this few digits gets a warning.
DOUBTFUL_DIGITS = 2


class Matches(NamedTuple):
    runs: list[Run | None]  # for each point, a run at the same place
    doubtful_rows: list[int]  # the points that only resemble a run's


def match_points(dataset: Dataset, points: Array, expected: list[Run]) -> Matches:
    """A point matches any run exactly, and one of the ``expected`` also after rounding."""
    keys = row_keys(points).tolist()
    run_of = dataset.by_key()
    unknown = {key: point for key, point in zip(keys, points, strict=True) if key not in run_of}
    answered = {run_of[key] for key in keys if key in run_of and run_of[key].pending}
    expected = [run for run in expected if run not in answered]

    doubtful_keys: set[int] = set()
    if unknown and expected:
        found, doubtful_keys = _match_rounded(dataset, unknown, expected)
        run_of.update(found)
    runs = [run_of.get(key) for key in keys]
    return Matches(runs, [row for row, key in enumerate(keys) if key in doubtful_keys])


def match_by_result(dataset: Dataset, told: list[Run]) -> dict[Run, Run]:
    """Recognise results that are told again, this time with their points rounded."""
    with_result = defaultdict(list)
    for run in dataset.successes:
        with_result[np.asarray(run.y).tobytes()].append(run)

    earlier_run = {}
    for run in told:
        alike = with_result.get(np.asarray(run.y).tobytes())
        if not (run.succeeded and alike):
            continue
        tolerance = rounding_reach(run.x[None], np.abs(run.x), SURE_DIGITS)[0]
        rows = _rows_within(run.x, tolerance, dataset.inputs(alike), dataset.columns.categories)
        if rows:
            earlier_run[run] = alike[rows[0]]
    return earlier_run


def _match_rounded(
    dataset: Dataset, unknown: dict[int, Array], expected: list[Run]
) -> tuple[dict[int, Run], set[int]]:
    """Return the run of each key that has exactly one, and the keys that are in doubt."""
    runs = [group[-1] for group in dataset.group_by_site(expected).values()]
    sites = dataset.sites(runs)
    points = np.array(list(unknown.values()))
    spread = np.ptp(np.vstack([dataset.inputs(dataset.in_force), points]), axis=0)

    def rows_near(tolerances: Array) -> dict[int, list[int]]:
        return {
            key: _rows_within(point, tolerance, sites, dataset.columns.categories)
            for key, point, tolerance in zip(unknown, points, tolerances, strict=True)
        }

    slight = SLIGHT_SPREAD * spread + SLIGHT_SIZE * np.abs(points)
    nearly_equal = rows_near(slight)
    rounded = rows_near(slight + rounding_reach(points, spread, SURE_DIGITS))
    resembling = rows_near(slight + rounding_reach(points, spread, DOUBTFUL_DIGITS))

    # A match is sure if the point has only one candidate, and no other point has the same.
    only_row = {}
    for key in unknown:
        candidates = nearly_equal[key][:1] or rounded[key]
        if len(candidates) == 1:
            only_row[key] = candidates[0]
    n_claims = Counter(only_row.values())
    sure_row = {key: row for key, row in only_row.items() if n_claims[row] == 1}

    taken_rows = set(sure_row.values())
    unmatched = unknown.keys() - sure_row.keys()
    doubtful = {key for key in unmatched if set(resembling[key]) - taken_rows}
    return {key: runs[row] for key, row in sure_row.items()}, doubtful


def _rows_within(point: Array, tolerance: Array, known: Array, categories: list[int]) -> list[int]:
    """Return the rows of ``known`` that the point may stand for, nearest first."""
    gaps = np.abs(known - point)
    is_close = (gaps <= tolerance).all(axis=1)
    has_same_levels = ~gaps[:, categories].any(axis=1)
    rows = np.flatnonzero(is_close & has_same_levels)
    distances = (gaps[rows] / (tolerance + TINY)).sum(axis=1)
    return rows[np.argsort(distances, kind="stable")].tolist()
