"""Which inputs are shares of a total: as the rows of a pool show, or as a constraint answers.

A constraint is the user's code, so it can only be probed. It is still applied to every point.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np

from .shares import Ranges, Shares, can_reach
from .typing import Array

# In a pool, a sum counts as constant if it has less than this share of its terms' variances.
# That leaves room for shares that were rounded to a few digits.
ROUNDING_VARIANCE = 1e-3
# Fewer rows than this could have a constant sum by chance.
FEWEST_ROWS = 4
# Totals are known to this many digits.
DIGITS = 12
N_PROBES = 8192
# A probe's unit coordinates are raised to a power up to this, which brings them near their lows.
MOST_POWER = 256
# So many rays are followed to the constraint's edge, and the second number must find one sum.
N_RAYS = 64
FEWEST_RAYS = 4
BISECTIONS = 52
# An input is pushed past that edge by this share of its range.
PUSH = 1e-9
# An exact sum may be a whole, a percentage, or an input's upper bound.
USUAL_TOTALS = (1.0, 100.0)
MOST_GUESSES = 256
# It is exact if the constraint refuses a total that is off by this share.
OFF_TOTAL = 0.01

INSTEAD_OF_EXACT_SUM = (
    "If inputs must sum to a total, leave one out, compute it from the others, and let the "
    "constraint keep their sum at or below the total."
)

Mask = Callable[[Array], Array]


def shares_in_pool(pool: Array, ranges: Ranges) -> list[Shares]:
    """Find the groups of these inputs that have the same sum in every row of the pool."""
    varying = np.array([j for j in ranges if np.ptp(pool[:, j]) > 0])
    if len(varying) < 2 or len(pool) < FEWEST_ROWS:
        return []
    found = []
    for group in _groups_that_cancel(pool[:, varying]):
        members = varying[group].tolist()
        values = pool[:, members]
        sums = values.sum(1)
        if sums.var() >= ROUNDING_VARIANCE * values.var(0).sum():
            continue
        # The total has only the digits that the rows agree on.
        scatter = max(sums.std(), abs(values).max() * 10.0**-DIGITS)
        total = round(float(sums.mean()), -int(np.ceil(np.log10(scatter))))
        own = {j: ranges[j] for j in members}
        if not can_reach(own, total):
            raise ValueError(
                f"In the pool, {len(members)} inputs always sum to {total:g}, which their ranges "
                "in the goal leave no room for. Widen those, or leave out the goal's inputs=."
            )
        found.append(Shares(own, total, True, tolerance=abs(sums - total).max()))
    return _disjoint(found)


def _groups_that_cancel(columns: Array) -> Iterator[Array]:
    """Regress each column on the others. A share falls by 1 where a fellow share rises by 1.

    With ``P`` the inverse of the covariance, the slope of column i on j is ``-P[i, j] / P[i, i]``.
    """
    n_columns = columns.shape[1]
    spreads = columns.std(0)
    correlations = np.corrcoef(columns.T) + 10.0**-DIGITS * np.eye(n_columns)
    precision = np.linalg.inv(correlations) / np.outer(spreads, spreads)
    is_fellow = np.round(precision / np.diag(precision)[:, None]) == 1
    yield from (group for group in np.unique(is_fellow, axis=0) if group.sum() > 1)
    # Too few rows for a regression can still show that all the columns are shares.
    if len(columns) <= n_columns:
        yield np.ones(n_columns, dtype=bool)


def shares_in_constraint(
    is_inside: Mask, points_of: Callable[[Array], Array], n_features: int, ranges: Ranges
) -> list[Shares]:
    """Find the sums that a constraint limits or fixes. ``points_of`` maps the unit cube."""
    if len(ranges) < 2:
        return []
    unit = np.random.default_rng(0).random((N_PROBES, n_features))
    anywhere = points_of(unit)
    is_met = is_inside(anywhere)
    unit[:, list(ranges)] **= np.geomspace(1, MOST_POWER, N_PROBES)[:, None]
    small = points_of(unit)
    inner = small[is_inside(small)]
    outer = anywhere[~is_met]

    if min(len(inner), len(outer)) >= N_RAYS:
        # Rays start from points of all sizes.
        starts = inner[:: len(inner) // N_RAYS][:N_RAYS]
        limited = _limited_sums(is_inside, starts, outer[:N_RAYS], ranges)
        allowed = np.vstack([inner, anywhere[is_met]])
        return _disjoint([each for each in limited if each.are_kept(allowed).all()])
    guesses = islice(_guess_exact_sums(ranges), MOST_GUESSES)
    exact = (each for each in guesses if _is_demanded(each, is_inside, anywhere[:N_RAYS]))
    return list(islice(exact, 1))


def _limited_sums(is_inside: Mask, inner: Array, outer: Array, ranges: Ranges) -> list[Shares]:
    """Go to the constraint's edge along rays, and add up the inputs that cannot rise there."""
    columns = list(ranges)
    is_moved = np.isin(np.arange(inner.shape[1]), columns)
    outer = np.where(is_moved, outer, inner)
    for _ in range(BISECTIONS):
        middle = (inner + outer) / 2
        is_met = is_inside(middle)[:, None]
        inner = np.where(is_met, middle, inner)
        outer = np.where(is_met, outer, middle)

    is_stuck = np.zeros(inner.shape, dtype=bool)
    for j, (low, high) in ranges.items():
        pushed = inner.copy()
        pushed[:, j] = np.minimum(inner[:, j] + PUSH * (high - low), high)
        is_stuck[:, j] = ~is_inside(pushed)

    votes: Counter[tuple[tuple[int, ...], float]] = Counter()
    for point, is_member in zip(inner, is_stuck, strict=True):
        total = float(f"{point[is_member].sum():.{DIGITS}g}")
        votes[tuple(np.flatnonzero(is_member).tolist()), total] += 1
    found = []
    for (members, total), n_rays in votes.items():
        own = {j: ranges[j] for j in members}
        if len(own) > 1 and n_rays >= FEWEST_RAYS and can_reach(own, total):
            found.append(Shares(own, total, is_exact=False))
    return found


def _guess_exact_sums(ranges: Ranges) -> Iterator[Shares]:
    """No ray can hit an exact sum. So try inputs that are listed together, the most first."""
    totals = dict.fromkeys([*USUAL_TOTALS, *(high for _, high in ranges.values())])
    fitting = {total: [j for j in ranges if ranges[j][1] <= total] for total in totals}
    for n_left_out in range(len(ranges) - 1):
        for total, inputs in fitting.items():
            size = len(inputs) - n_left_out
            for start in range(n_left_out + 1):
                own = {j: ranges[j] for j in inputs[start : start + size]}
                if size > 1 and can_reach(own, total):
                    yield Shares(own, total, is_exact=True)


def _is_demanded(shares: Shares, is_inside: Mask, points: Array) -> bool:
    """Say whether the constraint takes these shares, but not a little less or more of them."""
    unit = np.random.default_rng(0).random((len(points), len(shares.members)))
    values = shares.points(unit)

    def count_inside(factor: float) -> int:
        scaled = points.copy()
        scaled[:, shares.members] = factor * values
        return int(is_inside(scaled).sum())

    if count_inside(1) < FEWEST_RAYS:
        return False
    return not count_inside(1 - OFF_TOTAL) and not count_inside(1 + OFF_TOTAL)


def _disjoint(found: list[Shares]) -> list[Shares]:
    """An input can be in one map only, and the largest group gains most from its own."""
    kept: list[Shares] = []
    for shares in sorted(found, key=lambda each: -len(each.members)):
        if all(set(shares.members).isdisjoint(other.members) for other in kept):
            kept.append(shares)
    return kept
