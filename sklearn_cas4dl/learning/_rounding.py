"""Recognising a point that has come back rounded, as from a spreadsheet or a job script."""

from collections import Counter
from dataclasses import dataclass
from decimal import Decimal

import numpy as np

from .._core.rows import row_keys
from .._core.typing import Array
from ..oracles import Run
from ._ledger import Ledger

SLIGHT_SPREAD, SLIGHT_SIZE = 1e-5, 1e-7  # shares of an input's spread and size; float32 is within
SURE_DIGITS = 4
DOUBTFUL_DIGITS = 2


@dataclass
class Matches:
    """For each told point, a run at the site that it stands for, or None if it is a new point."""

    runs: list[Run | None]
    doubtful: list[int]  # the rows that resemble a run's point, but not surely


def match(ledger: Ledger, points: Array, expected: list[Run]) -> Matches:
    """A point matches any run exactly, and one of the ``expected`` also if it is rounded."""
    known, keys = ledger.by_key(), row_keys(points).tolist()
    strangers = {key: point for key, point in zip(keys, points, strict=True) if key not in known}
    answered = {known[key] for key in keys if key in known and known[key].pending}
    expected = [run for run in expected if run not in answered]
    unsure: set[int] = set()
    if strangers and expected:
        found, unsure = _match_rounded(ledger, strangers, expected)
        known |= found
    return Matches([known.get(key) for key in keys], [i for i, k in enumerate(keys) if k in unsure])


def _match_rounded(
    ledger: Ledger, strangers: dict[int, Array], runs: list[Run]
) -> tuple[dict[int, Run], set[int]]:
    runs = list(dict(zip(row_keys(ledger.sites(runs)).tolist(), runs, strict=True)).values())
    sites, points = ledger.sites(runs), np.array(list(strangers.values()))
    spread = np.ptp(np.vstack([ledger.inputs(ledger.in_force), points]), axis=0)
    slight = SLIGHT_SPREAD * spread + SLIGHT_SIZE * np.abs(points)

    def near(reach: Array) -> list[list[int]]:
        pairs = zip(points, reach, strict=True)
        return [within(*pair, sites, ledger.columns.categories) for pair in pairs]

    rounded = near(slight + rounding_reach(points, spread, SURE_DIGITS))
    options = [close[:1] or wide for close, wide in zip(near(slight), rounded, strict=True)]
    claims = Counter(rows[0] for rows in options if len(rows) == 1)
    found = {
        key: runs[rows[0]]
        for key, rows in zip(strangers, options, strict=True)
        if len(rows) == 1 and claims[rows[0]] == 1
    }
    resembling = near(slight + rounding_reach(points, spread, DOUBTFUL_DIGITS))
    taken = set(found.values())
    unsure = {
        key
        for key, rows in zip(strangers, resembling, strict=True)
        if key not in found and any(runs[row] not in taken for row in rows)
    }
    return found, unsure


def rounding_reach(points: Array, spread: Array, digits: int) -> Array:
    """Return how far each number may be from what was rounded to it, at ``digits`` or more.

    They are significant digits, or decimals for an input that is not small as a whole.
    """

    def half_unit(value: float, spread: float) -> float:
        number = Decimal(repr(value)).normalize()
        significant = 10.0 ** (number.adjusted() + 1 - digits) if value else 0.0
        decimal = min(10.0**-digits, 10.0 ** (2 - digits) * spread)
        return 0.5000001 * min(10.0 ** int(number.as_tuple().exponent), max(significant, decimal))

    reach = [list(map(half_unit, point, spread.tolist())) for point in points.tolist()]
    return np.array(reach) + 4 * np.spacing(np.abs(points))


def within(point: Array, reach: Array, known: Array, categories: list[int]) -> list[int]:
    """Return the rows of ``known`` that the point may stand for, nearest first."""
    distance = np.abs(known - point)
    rows = np.flatnonzero((distance <= reach).all(1) & ~distance[:, categories].any(1))
    return rows[np.argsort((distance[rows] / (reach + 1e-300)).sum(1), kind="stable")].tolist()
