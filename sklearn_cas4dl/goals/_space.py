"""The inputs that a goal may take its candidates from."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, special, stats

from .._core.shares import Ranges, Shares
from .._core.typing import Array
from ..pools import MOST_DEVIATIONS, Domain
from ..tables import Columns

# The standard normal values at which each input's quantile function is tabulated.
NORMAL_GRID = np.linspace(-MOST_DEVIATIONS, MOST_DEVIATIONS, 4097)
# Points of the open unit cube stay this far from its faces.
EDGE = 1e-15
# An input is taken to be bounded if its quantiles hardly move from here to the `EDGE`.
NEAR_EDGE = 1e-9
# The quantiles that enclose an input's usual values.
BULK = np.array([0.01, 0.99])
# An input with no bound is searched up to this quantile.
UNBOUNDED_TAIL = 1e-4
# A step of a finite difference, relative to the size of what moves.
SMALL_STEP = 1e-6
# A quantile function is inverted to this many digits in this base.
DIGITS = 12
BASE = 16


def sobol(n_points: int, n_features: int, rng: np.random.Generator) -> Array:
    """Fill the open unit cube; ``n_points`` must be a power of 2."""
    # SciPy's points have 30 bits and may be 0, so move each to the middle of its cell.
    return stats.qmc.Sobol(n_features, rng=rng).random(n_points) + 2.0**-31


def inward_steps(unit: Array) -> Array:
    """Return a small step along each axis that stays within the unit cube."""
    return np.where(unit < 0.5, SMALL_STEP, -SMALL_STEP)


class Space:
    """A goal's ``inputs``, as a map from the unit cube to the study's points.

    Uniform points of the cube, or independent standard normal ones, get the inputs' joint
    distribution. With a ``correlation``, an axis then moves more than one input. So it does
    among ``shares``, the groups of inputs whose sums the map keeps.
    """

    def __init__(self, inputs: Any, columns: Columns, correlation: Any = None) -> None:
        self.domain = Domain(inputs, correlation)
        self.n_features = columns.n_features
        own = self.domain.columns
        self.order = _match_inputs(own, columns)
        self.shares: list[Shares] = []
        self.root = None  # of the copula's correlation matrix
        if self.domain.copula is not None:
            self.root = np.linalg.cholesky(self.domain.copula[np.ix_(self.order, self.order)])
        self.recodings = {
            j: _recoding(own, k, columns, j)
            for j, k in enumerate(self.order)
            if columns.levels[j] is not None or own.levels[k] is not None
        }
        for j, kind in enumerate(columns.kinds):
            is_whole = kind in ("integer", "boolean")
            if is_whole and (self._quantiles(j, np.linspace(*BULK)) % 1).any():
                raise ValueError(
                    f"Column {columns.label(j)} of the pool holds whole numbers, but the goal's "
                    "input does not. Give it as a range, or make the column floats."
                )

    def share_ranges(self) -> Ranges:
        """Return the ranges of the inputs that could be shares, by the study's columns."""
        ranges = self.domain.share_ranges()
        return {j: ranges[k] for j, k in enumerate(self.order) if k in ranges}

    @property
    def is_share(self) -> Array:
        """Marks the study's columns that are among the ``shares``."""
        members = [j for shares in self.shares for j in shares.members]
        return np.isin(np.arange(self.n_features), members)

    def keeps_sums(self, points: Array) -> Array:
        """Mark the points at which all ``shares`` have the right sums."""
        is_kept = np.ones(len(points), dtype=bool)
        for shares in self.shares:
            is_kept &= shares.are_kept(points)
        return is_kept

    def _quantiles(self, j: int, unit: Array) -> Array:
        values = np.asarray(self.domain.quantiles[self.order[j]](unit), dtype=np.float64)
        if not np.isfinite(values).all():
            raise ValueError("A distribution gives NaN or infinity; check its parameters.")
        if j in self.recodings:
            return self.recodings[j](values)
        return values

    def _at_quantiles(self, places: Array) -> Array:
        return np.column_stack([self._quantiles(j, places) for j in range(self.n_features)])

    def _correlated(self, normal: Array) -> Array:
        if self.root is not None:
            normal = normal @ self.root.T
        return normal.clip(-MOST_DEVIATIONS, MOST_DEVIATIONS)

    def _independent(self, normal: Array) -> Array:
        if self.root is not None:
            normal = linalg.solve_triangular(self.root, normal.T, lower=True).T
        return normal.clip(-MOST_DEVIATIONS, MOST_DEVIATIONS)

    def points(self, unit: Array) -> Array:
        """Map the open unit cube, its axes in the order of the study's columns."""
        if self.root is not None:
            unit = special.ndtr(self._correlated(special.ndtri(unit.clip(EDGE, 1 - EDGE))))
        points = np.column_stack([self._quantiles(j, column) for j, column in enumerate(unit.T)])
        for shares in self.shares:
            points[:, shares.members] = shares.points(unit[:, shares.members])
        return points

    @cached_property
    def _tables(self) -> list[Array | None]:
        """Tabulate each continuous input, as SciPy's quantile functions are slow to call."""
        tables = self._at_quantiles(special.ndtr(NORMAL_GRID)).T
        return [table if _is_continuous(table) else None for table in tables]

    def from_normal(self, normal: Array) -> Array:
        """Map standard normal points to points with the inputs' distribution."""
        points = self._correlated(normal)
        for j, table in enumerate(self._tables):
            if table is None:
                points[:, j] = self._quantiles(j, special.ndtr(points[:, j]))
            else:
                points[:, j] = np.interp(points[:, j], NORMAL_GRID, table)
        for shares in self.shares:
            points[:, shares.members] = shares.points(special.ndtr(normal[:, shares.members]))
        return points

    def to_normal(self, points: Array) -> Array:
        """Invert `from_normal`, more quickly and less exactly than `unit_of` would."""
        normal = np.empty(points.shape)
        for j, table in enumerate(self._tables):
            if table is None:
                normal[:, j] = special.ndtri(self._unit_of(j, points[:, j]))
            else:
                normal[:, j] = np.interp(points[:, j], table, NORMAL_GRID)
        for shares in self.shares:
            normal[:, shares.members] = special.ndtri(shares.unit_of(points[:, shares.members]))
        return self._independent(normal)

    @cached_property
    def box(self) -> Array:
        """The least and greatest unit coordinates worth searching, which reach every bound."""
        quantiles = [self.domain.quantiles[k] for k in self.order]
        return np.array([[_last_place(each, end) for each in quantiles] for end in (0, 1)])

    def unit_of(self, points: Array) -> Array:
        """Invert `points`; a point that the inputs cannot take gets the place of one near it."""
        unit = np.column_stack([self._unit_of(j, column) for j, column in enumerate(points.T)])
        for shares in self.shares:
            unit[:, shares.members] = shares.unit_of(points[:, shares.members])
        if self.root is None:
            return unit
        return special.ndtr(self._independent(special.ndtri(unit)))

    def _unit_of(self, j: int, values: Array) -> Array:
        """A level gets the middle of its share of the axis."""
        if j in self.recodings:  # A category's codes need not increase.
            grid = (np.arange(len(NORMAL_GRID)) + 0.5) / len(NORMAL_GRID)
            is_level = values[:, None] == self._quantiles(j, grid)
            return grid[is_level.argmax(1) + is_level.sum(1) // 2]
        first = self._first_reaching(j, values)
        if self._tables[j] is not None:
            return first
        level = self._quantiles(j, first)
        return (first + self._first_reaching(j, np.nextafter(level, np.inf))) / 2

    def _first_reaching(self, j: int, values: Array) -> Array:
        """Find the least places whose quantiles reach the values, a digit at a time."""
        low = np.zeros(len(values))
        width = 1.0
        for _ in range(DIGITS):
            width /= BASE
            probes = low[:, None] + width * np.arange(1, BASE)
            low += width * (self._quantiles(j, probes) < values[:, None]).sum(1)
        return np.minimum(low + width, 1 - width)

    def holds(self, points: Array, unit: Array) -> Array:
        """Mark the points that the inputs can take, given their `unit_of`."""
        quartiles = self._at_quantiles(np.array([0.25, 0.75]))
        tolerance = SMALL_STEP * np.ptp(quartiles, axis=0) + 1e-9 * abs(points)
        nearest = self.points(unit)
        # Shares that were rounded miss their total a little, so each is held to its own range.
        for j in np.flatnonzero(self.is_share).tolist():
            nearest[:, j] = points[:, j].clip(*self._quantiles(j, np.array([0.0, 1.0])))
        return (abs(nearest - points) <= tolerance).all(1) & self.keeps_sums(points)


def _match_inputs(own: Columns, columns: Columns) -> list[int]:
    """Return the position among the goal's ``own`` inputs of each of the study's columns."""
    if own.n_features != columns.n_features:
        raise ValueError(
            f"The goal has {own.n_features} inputs and the pool has {columns.n_features} "
            "columns. Give the goal the inputs that the pool was made from."
        )
    if own.names is None or columns.names is None:
        return list(range(columns.n_features))
    if set(own.names) != set(columns.names):
        raise ValueError(f"The goal's inputs are {own.names}, but the pool's are {columns.names}.")
    return [own.names.index(name) for name in columns.names]


def _last_place(quantile: Callable[[Array], Array], end: int) -> float:
    """Return how near to the ``end`` of its axis, 0 or 1, a search may take an input."""
    places = abs(end - np.array([0, EDGE, NEAR_EDGE]))
    at_end, at_edge, near_edge = quantile(places)
    tolerance = 0.01 * np.ptp(quantile(BULK))
    is_bounded = abs(near_edge - at_edge) <= tolerance
    if not is_bounded:
        return abs(end - UNBOUNDED_TAIL)
    # At the very end, SciPy's discrete laws give a value that is 1 below their least.
    if abs(at_edge - at_end) < min(tolerance, 1):
        return end
    return abs(end - EDGE)


def _is_continuous(table: Array) -> bool:
    """Look for the marks of levels or of a gap: whole numbers, repeats, or a sudden step."""
    steps = np.diff(table[abs(NORMAL_GRID) <= 4])
    return bool((table % 1).any() and (steps > 0).all() and (steps[1:] < 10 * steps[:-1]).all())


def _recoding(own: Columns, k: int, columns: Columns, j: int) -> Callable[[Array], Array]:
    """Return the map from the values of our input ``k`` to the codes of the study's ``j``."""
    own_levels = own.levels[k]
    levels = list(columns.levels[j] or ())

    def recode(values: Array) -> Array:
        distinct, inverse = np.unique(values, return_inverse=True)
        wanted = distinct.tolist()
        if own_levels:
            wanted = [own_levels[int(code)] for code in wanted]
        unknown = [level for level in wanted if level not in levels]
        if unknown:
            raise ValueError(
                f"The goal's input {columns.label(j)} takes the level {unknown[0]!r}, which the "
                "pool does not have. Make the pool from the goal's inputs."
            )
        return np.array([levels.index(level) for level in wanted], dtype=np.float64)[inverse]

    if own_levels:  # Refuse an unknown level now, and not when a run first draws it.
        recode(np.arange(len(own_levels)))
    return recode
