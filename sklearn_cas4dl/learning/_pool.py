"""The candidates of a study."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.utils import check_array

from .._rows import priority_sample, row_keys
from .._typing import Array
from .._validation import check_weights

GRID_ROWS = 2**17  # a larger pool is thinned at random: more candidates no longer help


def check_points(X: Any, name: str, estimator: Any = None) -> Array:
    return check_array(X, dtype=np.float64, input_name=name, estimator=estimator)


@dataclass
class Grid:
    """The pool rows that sampling works on. A repeated row has its copies' mass; they have none."""

    points: Array
    measure: Array
    positions: Array


class Pool:
    """The user's rows, as the model sees them and as the oracle does."""

    def __init__(self, X: Any, points: Array, oracle_X: Any, sample_weight: Any) -> None:
        self.points, self.keys = points, row_keys(points)
        self.source, self.oracle_points = X, points
        weights = check_weights(sample_weight, len(points))
        if oracle_X is not None:
            self.source, self.oracle_points = oracle_X, check_points(oracle_X, "oracle_X")
            if len(self.oracle_points) != len(points):
                raise ValueError(
                    f"oracle_X has {len(self.oracle_points)} rows and X has {len(points)}; "
                    "they must list the same points in the same order."
                )
            weights = _merge_repeats(row_keys(self.oracle_points), weights)
        self.measure = _merge_repeats(self.keys, weights)

    def for_oracle(self, positions: Array) -> Any:
        """Keep a DataFrame's labels and whole numbers, but spare the oracle float32 arithmetic."""
        if not hasattr(self.source, "iloc"):
            return self.oracle_points[positions]
        frame = self.source.iloc[positions]
        return frame.astype({name: "float64" for name, t in frame.dtypes.items() if t.kind == "f"})

    def grid(self, seed: int, at_least: int) -> Grid:
        positions, size = np.arange(len(self.points)), max(GRID_ROWS, 4 * at_least)
        if len(positions) <= size:
            return Grid(self.points.copy(), self.measure, positions)
        positions, chance = priority_sample(self.measure, size, np.random.default_rng(seed))
        return Grid(self.points[positions], self.measure[positions] / chance, positions)


def _merge_repeats(keys: Array, weights: Array) -> Array:
    rows = np.flatnonzero(weights)
    _, first, inverse = np.unique(keys[rows], return_index=True, return_inverse=True)
    merged = np.zeros(len(keys))
    merged[rows[first]] = np.bincount(inverse, weights[rows])
    return merged
