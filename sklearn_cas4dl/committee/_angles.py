"""Outputs that are angles. The committee learns them unwrapped, and wraps what it predicts.

So no member, weight or error bar ever meets the seam, and all errors are measured round the circle.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._core.typing import Array
from ..gp import Observations, StandardProcess, Trained
from ..predictive import ErrorShape
from ..surrogate import Map, Piece, Sum
from ..transforms import Circle, count_turns, nearest_turns, propose_circle
from ._training_set import MOST_AUXILIARY_ROWS, thinned

# Unwrapping must divide the error on left-out runs by this. It would halve that of mere scatter,
# since each run's own value has a say in its turn.
CLEAR_WIN = 4
# In counting turns, a run's noise has at least this variance, in squared radians. That keeps a kink
# from being taken for a steep trend.
LEAST_NOISE = 1e-3


@dataclass(frozen=True)
class Angles:
    """The range in which each output wraps. Arrays have the shape (n_outputs,)."""

    starts: Array
    turns: Array  # the size of a whole turn; 0 for an output that is no angle

    @property
    def _per_turn(self) -> Array:
        return 1 / np.where(self.turns > 0, self.turns, np.inf)

    @property
    def piece(self) -> Piece:
        """``y - turn * floor((y - start) / turn)``, which leaves other outputs as they are."""
        whole_turns = Map("floor", center=self.starts, factor=self._per_turn, scale=self.turns)
        return Sum([Map(), whole_turns], [1, -1])

    def move_beside(self, predicted: Array, Y: Array) -> Array:
        """Add the whole turns that bring each prediction nearest to its result."""
        return predicted + self.turns * np.round((Y - predicted) * self._per_turn)

    def without_levels(self, shape: ErrorShape) -> ErrorShape:
        """An angle's zero is arbitrary, so its errors keep no sign and have no skew by level."""
        is_plain = self.turns == 0
        return replace(
            shape, skews=shape.skews * is_plain, nearest_zero=shape.nearest_zero * is_plain
        )


def unwrap_angles(runs: Observations, positions: list[int]) -> tuple[Array, Angles | None]:
    """Return the outputs with the angles among those ``positions`` unwrapped, and their ranges."""
    Y = runs.Y.copy()
    angles = Angles(np.zeros(Y.shape[1]), np.zeros(Y.shape[1]))
    for k in positions:
        circle = propose_circle(Y[:, k])
        if circle is None:
            continue
        unwrapped = _unwrap(runs.X, Y[:, k], runs.weights, circle)
        if _wins_clearly(runs.X, unwrapped, Y[:, k], runs.weights):
            Y[:, k] = unwrapped
            angles.starts[k] = circle.start
            angles.turns[k] = circle.turn
    if not angles.turns.any():
        return runs.Y, None
    return Y, angles


def _unwrap(X: Array, y: Array, weights: Array, circle: Circle) -> Array:
    """Add whole turns to the values, so that they vary as smoothly as they can."""
    radians = circle.radians(y)
    rows = thinned(len(y), MOST_AUXILIARY_ROWS)

    # The cosine and the sine have no seam, so they show how far apart the runs are.
    on_circle = np.column_stack([np.cos(radians), np.sin(radians)])
    process = _fit(X[rows], on_circle[rows], weights[rows]).model

    # A phase tends to go on as it began, so the process gets a linear trend.
    offsets = process.seen.values - process.seen.values[0]
    covariance = process.kernel.gram(process.seen).matrix + offsets @ offsets.T
    turns = count_turns(radians[rows], covariance, process.noise + LEAST_NOISE)

    if len(turns) < len(y):
        counted = radians[rows] + 2 * np.pi * turns
        expected = _fit(X[rows], counted[:, None], weights[rows]).model.mean(X)
        turns = nearest_turns(radians, expected[:, 0])
    # Most runs keep their values, so that members can go on from round to round.
    return y + circle.turn * (turns - np.round(np.median(turns)))


def _wins_clearly(X: Array, unwrapped: Array, y: Array, weights: Array) -> bool:
    """Compare a Gaussian process's errors on left-out runs, with and without the turns."""
    if np.array_equal(unwrapped, y):
        return False
    rows = thinned(len(y), MOST_AUXILIARY_ROWS)

    def left_out_error(values: Array) -> float:
        residuals = _fit(X[rows], values[rows, None], weights[rows]).residuals
        return float(np.sqrt(np.average(residuals[:, 0] ** 2, weights=weights[rows])))

    return CLEAR_WIN * left_out_error(unwrapped) < left_out_error(y)


def _fit(X: Array, Y: Array, weights: Array) -> Trained:
    observations = Observations(X, Y, weights)
    process = StandardProcess("matern")
    return process.train(process.tune(observations, None, effort=1.0), observations)
