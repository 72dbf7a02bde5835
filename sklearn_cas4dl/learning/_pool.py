"""The candidates of a study."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.rows import find_keys, priority_sample, row_keys
from .._core.typing import Array
from .._core.validation import check_weights, warn_user
from ..tables import Columns, is_frame, take_rows

GRID_ROWS = 2**17  # a larger pool is thinned at random: more candidates no longer help
POOL_SAMPLE_ROWS = 1024
# Points this close, as a share of each input's spread and size, are one point on two processors.
SAME_SPREAD, SAME_SIZE = 1e-9, 1e-13


@dataclass
class Grid:
    """The pool rows that sampling works on. A repeated row has its copies' mass; they have none."""

    points: Array
    measure: Array
    positions: Array

    def thinned(self, seed: int, size: int = POOL_SAMPLE_ROWS) -> "Grid":
        """Return a copy of at most ``size`` rows that stands for the same measure."""
        if len(self.points) <= size:
            return Grid(self.points.copy(), self.measure, self.positions)
        rows, chance = priority_sample(self.measure, size, np.random.default_rng(seed))
        return Grid(self.points[rows], self.measure[rows] / chance, self.positions[rows])

    def equals(self, other: "Grid | None") -> bool:
        pairs = zip(vars(self).values(), vars(other or self).values(), strict=True)
        return other is not None and all(np.array_equal(*pair) for pair in pairs)


class Pool:
    """The user's rows, as the model sees them and as the oracle does."""

    def __init__(
        self, X: Any, columns: Columns, weights: Any, oracle_X: Any = None, oracle: Any = None
    ) -> None:
        self.columns, self.points = columns, columns.encode(X)
        self.weights = check_weights(weights, len(self.points))
        self.has_own_units = oracle_X is not None
        self.source, self.oracle_columns, self.oracle_points = X, columns, self.points
        if oracle_X is not None:
            self.source, self.oracle_columns = oracle_X, Columns.of(oracle_X, "oracle_X")
            self.oracle_points = self.oracle_columns.encode(oracle_X, "oracle_X")
            if len(self.oracle_points) != len(self.points):
                raise ValueError(
                    f"oracle_X has {len(self.oracle_points)} rows and X has {len(self.points)}; "
                    "they must list the same points in the same order."
                )
        self._as_run = getattr(oracle, "as_run", None)
        self._set_oracle_points(self.as_run(self.oracle_points))

    def as_run(self, points: Array) -> Array:
        """Round points as the oracle will, for instance in writing them to an input deck."""
        return points if self._as_run is None else self._as_run(points, self.oracle_columns)

    def _set_oracle_points(self, points: Array) -> None:
        self.oracle_points, weights = points, self.weights
        if self.has_own_units:
            weights = _merge_repeats(row_keys(points), weights)
        else:
            self.points = points
        self.keys = row_keys(self.points)
        self.measure = _merge_repeats(self.keys, weights)

    @property
    def tolerance(self) -> Array:
        low, high = self.oracle_points.min(0), self.oracle_points.max(0)
        return SAME_SPREAD * (high - low) + SAME_SIZE * np.maximum(high, -low) + 1e-300

    def snap_to(self, known: Array) -> None:
        """Give rows that differ from ``known`` oracle points in their last bits those bits."""
        known = known[self.find_oracle_points(known) < 0]
        if not len(known):
            return
        # Only rows that project close to a known point can be close to it.
        tolerance, origin = self.tolerance, self.oracle_points[0]
        direction = np.random.default_rng(0).uniform(0.5, 1, len(tolerance)) / len(tolerance)
        direction = np.where(np.ptp(self.oracle_points, axis=0) > 0, direction / tolerance, 0)
        along = (self.oracle_points - origin) @ direction
        order, snapped = np.argsort(along), None
        windows = np.searchsorted(along[order], ((known - origin) @ direction)[:, None] + [-2, 2])
        for point, (first, last) in zip(known, windows, strict=True):
            rows = order[first:last]
            if len(rows := rows[(np.abs(self.oracle_points[rows] - point) <= tolerance).all(1)]):
                snapped = self.oracle_points.copy() if snapped is None else snapped
                snapped[rows] = point
        if snapped is not None:
            self._set_oracle_points(snapped)

    def find_oracle_points(self, points: Array) -> Array:
        """Return the position of each point, one that may be run if there is such; else -1."""
        keys = row_keys(self.oracle_points) if self.has_own_units else self.keys
        return find_keys(row_keys(points), keys, self.measure > 0)

    def for_oracle(self, points: Array, positions: Array) -> Any:
        """Return the user's own rows, with their labels, where they are in the pool."""
        if (positions < 0).any():
            return self.oracle_columns.decode(points)
        if is_frame(self.source):
            return take_rows(self.source, positions)
        return self.oracle_columns.decode(self.oracle_points[positions])

    def grid(self, seed: int, at_least: int) -> Grid:
        whole = Grid(self.points, self.measure, np.arange(len(self.points)))
        return whole.thinned(seed, max(GRID_ROWS, 4 * at_least))


def _merge_repeats(keys: Array, weights: Array) -> Array:
    rows = np.flatnonzero(weights)
    _, first, inverse = np.unique(keys[rows], return_index=True, return_inverse=True)
    merged = np.zeros(len(keys))
    merged[rows[first]] = np.bincount(inverse, weights[rows])
    return merged


def warn_of_small_pool(free: int, wanted: int) -> None:
    warn_user(
        f"The pool has {free} distinct unused rows, fewer than the {wanted} runs asked for, so "
        "all of them are taken. Give a larger pool, or lower n_samples."
    )
