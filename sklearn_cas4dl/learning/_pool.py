"""The candidates of a study."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.rows import find_keys, priority_sample, row_keys
from .._core.typing import Array
from .._core.validation import check_weights, warn_user
from ..journal import Choice
from ..tables import Columns, is_frame, take_rows

# A larger pool is thinned at random to this many rows, as more candidates no longer help.
GRID_ROWS = 2**17
# For a large budget, the grid keeps this many rows for each run.
CANDIDATES_A_RUN = 4
# A saved study keeps this many rows of its grid.
POOL_SAMPLE_ROWS = 1024
# Two processors may compute one point with differences of these shares of each input's range and
# of its size.
SAME_SPREAD = 1e-9
SAME_SIZE = 1e-13
TINY = 1e-300  # keeps a tolerance from being 0, as it is divided by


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
        rows, inclusion = priority_sample(self.measure, size, np.random.default_rng(seed))
        return Grid(self.points[rows], self.measure[rows] / inclusion, self.positions[rows])

    def equals(self, other: "Grid | None") -> bool:
        return (
            other is not None
            and np.array_equal(self.points, other.points)
            and np.array_equal(self.measure, other.measure)
            and np.array_equal(self.positions, other.positions)
        )


class Pool:
    """The user's rows, as the model sees them and as the oracle does.

    The two differ only if the oracle has units of its own, from ``oracle_X``. ``weights`` are the
    user's; in ``measure``, the first copy of a repeated row has the weight of them all.
    """

    def __init__(
        self, X: Any, columns: Columns, weights: Any, oracle_X: Any = None, oracle: Any = None
    ) -> None:
        self.columns = columns
        self.points = columns.encode(X)
        self.weights = check_weights(weights, len(self.points))
        self.has_own_units = oracle_X is not None
        self._as_run = getattr(oracle, "as_run", None)

        if oracle_X is None:
            self.source = X
            self.oracle_columns = columns
            oracle_points = self.points
        else:
            self.source = oracle_X
            self.oracle_columns = Columns.of(oracle_X, "oracle_X")
            oracle_points = self.oracle_columns.encode(oracle_X, "oracle_X")
            if len(oracle_points) != len(self.points):
                raise ValueError(
                    f"oracle_X has {len(oracle_points)} rows and X has {len(self.points)}; "
                    "they must list the same points in the same order."
                )
        self._set_oracle_points(self.as_run(oracle_points))

    def as_run(self, points: Array) -> Array:
        """Round points as the oracle will, for instance in writing them to an input deck."""
        if self._as_run is None:
            return points
        return self._as_run(points, self.oracle_columns)

    def _set_oracle_points(self, points: Array) -> None:
        self.oracle_points = points
        weights = self.weights
        if self.has_own_units:
            weights = _merge_repeats(row_keys(points), weights)
        else:
            self.points = points
        self.keys = row_keys(self.points)
        self.measure = _merge_repeats(self.keys, weights)

    @property
    def tolerance(self) -> Array:
        """For each of the oracle's inputs, the largest difference that is only one of rounding."""
        low = self.oracle_points.min(axis=0)
        high = self.oracle_points.max(axis=0)
        size = np.maximum(high, -low)
        return SAME_SPREAD * (high - low) + SAME_SIZE * size + TINY

    def snap_to(self, known: Array) -> None:
        """Give rows that differ from ``known`` oracle points in their last bits those bits."""
        known = known[self.find_oracle_points(known) < 0]
        if not len(known):
            return
        tolerance = self.tolerance
        snapped = None
        for point, rows in zip(known, self._rows_perhaps_near(known, tolerance), strict=True):
            is_near = (np.abs(self.oracle_points[rows] - point) <= tolerance).all(axis=1)
            if is_near.any():
                if snapped is None:
                    snapped = self.oracle_points.copy()
                snapped[rows[is_near]] = point
        if snapped is not None:
            self._set_oracle_points(snapped)

    def _rows_perhaps_near(self, points: Array, tolerance: Array) -> list[Array]:
        """Narrow the search by sorting the rows along one random direction.

        The direction is scaled so that rows within the tolerance of a point lie within 1 of it.
        """
        n_inputs = len(tolerance)
        direction = np.random.default_rng(0).uniform(0.5, 1, n_inputs) / n_inputs
        is_varying = np.ptp(self.oracle_points, axis=0) > 0
        direction = np.where(is_varying, direction / tolerance, 0)

        origin = self.oracle_points[0]
        of_rows = (self.oracle_points - origin) @ direction
        of_points = (points - origin) @ direction
        order = np.argsort(of_rows)
        windows = np.searchsorted(of_rows[order], of_points[:, None] + [-2, 2])
        return [order[start:stop] for start, stop in windows]

    def find_oracle_points(self, points: Array) -> Array:
        """Return the position of each point, one that may be run if there is such; else -1."""
        keys = row_keys(self.oracle_points) if self.has_own_units else self.keys
        return find_keys(row_keys(points), keys, self.measure > 0)

    def take(self, positions: Sequence[int] | Array) -> Choice:
        rows = np.asarray(positions, dtype=int)
        return Choice(self.points[rows], rows)

    def for_oracle(self, points: Array, positions: Array) -> Any:
        """Return the user's own rows, with their labels, where they are in the pool."""
        if (positions < 0).any():
            return self.oracle_columns.decode(points)
        if is_frame(self.source):
            return take_rows(self.source, positions)
        return self.oracle_columns.decode(self.oracle_points[positions])

    def grid(self, seed: int, n_samples: int) -> Grid:
        """Return the rows that ``n_samples`` runs are chosen from."""
        whole = Grid(self.points, self.measure, np.arange(len(self.points)))
        return whole.thinned(seed, max(GRID_ROWS, CANDIDATES_A_RUN * n_samples))


def _merge_repeats(keys: Array, weights: Array) -> Array:
    """Move the weight of all rows with one key to the first of them that has any."""
    rows = np.flatnonzero(weights)
    _, first, group = np.unique(keys[rows], return_index=True, return_inverse=True)
    merged = np.zeros(len(keys))
    merged[rows[first]] = np.bincount(group, weights[rows])
    return merged


def warn_of_small_pool(n_free: int, n_wanted: int, remark: str = "") -> None:
    warn_user(
        f"The pool has {n_free} distinct unused rows, fewer than the {n_wanted} runs asked for, so "
        f"all of them are taken.{remark} Give a larger pool, or lower n_samples."
    )
