"""The inputs that a goal may take its candidates from."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, special, stats

from .._core.typing import Array
from ..pools import MOST_DEVIATIONS, Domain
from ..tables import Columns

NORMAL_GRID = np.linspace(-MOST_DEVIATIONS, MOST_DEVIATIONS, 4097)
UNBOUNDED_TAIL = 1e-4  # an input with no bound is searched up to this quantile
EDGE = 1e-15
BASE, DIGITS = 16, 12  # of the search that inverts a quantile function


def sobol(n_points: int, n_features: int, rng: np.random.Generator) -> Array:
    """Fill the open unit cube; ``n_points`` must be a power of 2."""
    return stats.qmc.Sobol(n_features, rng=rng).random(n_points) + 2.0**-31


def meets(constraint: Callable[[Any], Any] | None, points: Array, columns: Columns) -> Array:
    """Mark the points that are inside the user's domain."""
    if constraint is None or not len(points):
        return np.ones(len(points), dtype=bool)
    inside = np.asarray(constraint(columns.decode(points.copy())))
    if inside.shape != (len(points),) or inside.dtype != bool:
        raise ValueError(
            f"constraint must return one boolean a point, shape ({len(points)},); got "
            f"{inside.dtype} of shape {inside.shape}."
        )
    return inside


class Space:
    """A goal's ``inputs``, as a map from the unit cube to the study's points.

    Uniform points of the cube, or independent standard normal ones, get the inputs' joint
    distribution. With a ``correlation``, an axis then moves more than one input.
    """

    def __init__(self, inputs: Any, columns: Columns, correlation: Any = None) -> None:
        self.domain, self.n_features = Domain(inputs, correlation), columns.n_features
        own = self.domain.columns
        if own.n_features != columns.n_features:
            raise ValueError(
                f"The goal has {own.n_features} inputs and the pool has {columns.n_features} "
                "columns. Give the goal the inputs that the pool was made from."
            )
        self.order = list(range(self.n_features))
        if own.names is not None and columns.names is not None:
            if set(own.names) != set(columns.names):
                raise ValueError(
                    f"The goal's inputs are {own.names}, but the pool's are {columns.names}."
                )
            self.order = [own.names.index(name) for name in columns.names]
        self.root = None  # of the copula's correlation matrix
        if self.domain.copula is not None:
            self.root = np.linalg.cholesky(self.domain.copula[np.ix_(self.order, self.order)])
        self.recodings = {
            j: _recoding(own, k, columns, j)
            for j, k in enumerate(self.order)
            if columns.levels[j] is not None or own.levels[k] is not None
        }
        whole = [j for j, kind in enumerate(columns.kinds) if kind in ("integer", "boolean")]
        sample = self._at_quantiles(np.linspace(0.01, 0.99, 47))
        for j in whole:
            if (sample[:, j] % 1).any():
                raise ValueError(
                    f"Column {columns.label(j)} of the pool holds whole numbers, but the goal's "
                    "input does not. Give it as a range, or make the column floats."
                )

    def _quantiles(self, j: int, unit: Array) -> Array:
        values = np.asarray(self.domain.quantiles[self.order[j]](unit), dtype=np.float64)
        if not np.isfinite(values).all():
            raise ValueError("A distribution gives NaN or infinity; check its parameters.")
        return self.recodings[j](values) if j in self.recodings else values

    def _at_quantiles(self, shares: Array) -> Array:
        return np.column_stack([self._quantiles(j, shares) for j in range(self.n_features)])

    def _correlated(self, normal: Array) -> Array:
        normal = normal if self.root is None else normal @ self.root.T
        return normal.clip(-MOST_DEVIATIONS, MOST_DEVIATIONS)

    def _independent(self, normal: Array) -> Array:
        if self.root is not None:
            normal = linalg.solve_triangular(self.root, normal.T, lower=True).T
        return normal.clip(-MOST_DEVIATIONS, MOST_DEVIATIONS)

    def points(self, unit: Array) -> Array:
        """Map the open unit cube, its axes in the order of the study's columns."""
        if self.root is not None:
            unit = special.ndtr(self._correlated(special.ndtri(unit.clip(EDGE, 1 - EDGE))))
        return np.column_stack([self._quantiles(j, column) for j, column in enumerate(unit.T)])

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
        return points

    def to_normal(self, points: Array) -> Array:
        """Invert `from_normal`, more quickly and less exactly than `unit_of` would."""
        normal = np.empty(points.shape)
        for j, table in enumerate(self._tables):
            if table is None:
                normal[:, j] = special.ndtri(self._unit_of(j, points[:, j]))
            else:
                normal[:, j] = np.interp(points[:, j], table, NORMAL_GRID)
        return self._independent(normal)

    @cached_property
    def box(self) -> Array:
        """The least and greatest unit coordinates worth searching, which reach every bound."""
        box = np.empty((2, self.n_features))
        for j, k in enumerate(self.order):
            quantile = self.domain.quantiles[k]
            tolerance = 0.01 * np.ptp(quantile(np.array([0.01, 0.99])))
            for end in (0, 1):
                tails = abs(end - np.array([0, EDGE, 1e-9, UNBOUNDED_TAIL]))
                steps = abs(np.diff(quantile(tails[:3])))
                is_reached, is_bounded = steps[0] < min(tolerance, 1), steps[1] <= tolerance
                box[end, j] = tails[0 if is_reached else 1] if is_bounded else tails[3]
        return box

    def unit_of(self, points: Array) -> Array:
        """Invert `points`; a point that the inputs cannot take gets the place of one near it."""
        unit = np.column_stack([self._unit_of(j, column) for j, column in enumerate(points.T)])
        return unit if self.root is None else special.ndtr(self._independent(special.ndtri(unit)))

    def _unit_of(self, j: int, values: Array) -> Array:
        """A level gets the middle of its share of the axis."""
        if j in self.recodings:  # a category's codes need not increase
            grid = (np.arange(1024) + 0.5) / 1024
            is_level = values[:, None] == self._quantiles(j, grid)
            return grid[is_level.argmax(1) + is_level.sum(1) // 2]
        first = self._first_reaching(j, values)
        if self._tables[j] is not None:
            return first
        level = self._quantiles(j, first)
        return (first + self._first_reaching(j, np.nextafter(level, np.inf))) / 2

    def _first_reaching(self, j: int, values: Array) -> Array:
        low, width = np.zeros(len(values)), 1.0
        for _ in range(DIGITS):
            width /= BASE
            probes = low[:, None] + width * np.arange(1, BASE)
            low += width * (self._quantiles(j, probes) < values[:, None]).sum(1)
        return np.minimum(low + width, 1 - width)

    def holds(self, points: Array, unit: Array) -> Array:
        """Mark the points that the inputs can take, given their `unit_of`."""
        quartiles = self._at_quantiles(np.array([0.25, 0.75]))
        tolerance = 1e-6 * np.ptp(quartiles, axis=0) + 1e-9 * abs(points)
        return (abs(self.points(unit) - points) <= tolerance).all(1)


def _is_continuous(table: Array) -> bool:
    """Look for the marks of levels or of a gap: whole numbers, repeats, or a sudden step."""
    steps = np.diff(table[abs(NORMAL_GRID) <= 4])
    return bool((table % 1).any() and (steps > 0).all() and (steps[1:] < 10 * steps[:-1]).all())


def _recoding(own: Columns, k: int, columns: Columns, j: int) -> Callable[[Array], Array]:
    """Return the map from the values of our input ``k`` to the codes of the study's ``j``."""
    own_levels, levels = own.levels[k], columns.levels[j]

    def recode(values: Array) -> Array:
        distinct, inverse = np.unique(values, return_inverse=True)
        wanted = [own_levels[int(v)] for v in distinct] if own_levels else distinct.tolist()
        if levels is None or (unknown := [level for level in wanted if level not in levels]):
            raise ValueError(
                f"The goal's input {columns.label(j)} takes the level "
                f"{(wanted if levels is None else unknown)[0]!r}, which the pool does not have. "
                "Make the pool from the goal's inputs."
            )
        return np.array([levels.index(level) for level in wanted], dtype=np.float64)[inverse]

    if own_levels:
        recode(np.arange(len(own_levels)))
    return recode


class Coordinates:
    """Coordinates in which distances mean something: logarithms, one-hot, and unit spread.

    ``sample`` sets the scales. An input that it holds fixed takes its scale from the ``runs``.
    """

    def __init__(self, sample: Array, columns: Columns, runs: Array | None = None) -> None:
        if runs is not None and len(runs):
            rows = np.linspace(0, len(runs) - 1, len(sample)).round().astype(int)
            sample = np.where(np.ptp(sample, axis=0) > 0, sample, runs[rows])
        self.columns = columns
        low, middle, high = np.quantile(sample, [0.05, 0.5, 0.95], axis=0)
        is_float = np.array(columns.kinds) == "float"
        # The median is nearer to the geometric mean of the ends than to their arithmetic one.
        is_skewed = middle < (np.sqrt(abs(low * high)) + (low + high) / 2) / 2
        self.logged = is_float & (sample.min(0) > 0) & (high > 3 * low) & is_skewed
        self.floor = sample.min(0)[self.logged] * 1e-6
        raw = self._raw(sample)
        self.center, self.spread = (
            raw.mean(0),
            np.where(np.ptp(raw, axis=0) > 0, raw.std(0), np.inf),
        )

    def _raw(self, points: Array) -> Array:
        points = points.copy()
        points[:, self.logged] = np.log(np.maximum(points[:, self.logged], self.floor))
        return self.columns.one_hot(points)

    def __call__(self, points: Array) -> Array:
        return (self._raw(points) - self.center) / self.spread
