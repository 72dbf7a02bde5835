"""Inputs that the runs sweep over a few levels, as in a factorial design.

A run that is held out or left out shares its levels with others, so no test sees between them.
"""

from dataclasses import dataclass

import numpy as np

from .._core.norms import TINY
from .._core.typing import Array
from ..surrogate import Piece
from ._levels import Levels
from ._training_set import CHUNK_VALUES, TrainingSet

# This share of the rows must follow a pattern. More of the others would test what lies beyond it.
LEAST_TIED = 0.8
# With more levels than this, the gaps are taken to hold no surprise.
MOST_LEVELS = 32
# The error in a gap is judged from so many levels about it.
MOST_NODES = 6
# Each correction to an interpolant is taken to lie between these multiples of the one before.
LEAST_DECAY = 0.35
MOST_DECAY = 0.75
# The mean of (4 t (1 - t)) ** 2, for t from 0 to 1.
MEAN_SQUARED_PARABOLA = 8 / 15
# An input is swept through at most so many of the runs.
MOST_SWEEPS = 16


def shared_levels(levels: Levels, data: TrainingSet) -> Array:
    """Return the first row at each level that distinct points share, if nearly all rows do."""
    first, by_row = levels
    is_another_point = data.ranks != data.ranks[first[by_row]]
    is_shared = np.bincount(by_row, is_another_point) > 0
    is_sweep = is_shared.sum() >= 2 and is_shared[by_row].mean() >= LEAST_TIED
    return first[is_shared & is_sweep]


def tests_are_blind(is_tied: Array, data: TrainingSet) -> bool:
    """Say whether too few rows break a pattern, of all and of the latest, to test beyond it."""
    groups = is_tied, is_tied[data.latest]
    return all(group.sum() >= LEAST_TIED * len(group) for group in groups)


@dataclass(frozen=True)
class Gaps:
    """The error between the levels of one feature, and beyond the outer ones.

    A parabola is the first term that two levels cannot show. So at a share t of the way from one
    level to the next, the variance is ``(4 t (1 - t)) ** 2`` times that in the middle.
    """

    feature: int
    levels: Array  # (n_levels,), ascending
    variances: Array  # (n_levels - 1, n_outputs): in the middle of each gap

    def variance(self, X: Array) -> Array:
        x = X[:, self.feature]
        gap = (np.searchsorted(self.levels, x) - 1).clip(0, len(self.levels) - 2)
        t = (x - self.levels[gap]) / np.diff(self.levels)[gap]
        parabola = 4 * t * (1 - t)
        return parabola[:, None] ** 2 * self.variances[gap]

    def mean_variance(self, data: TrainingSet) -> Array:
        """Average over the pool; with none, over the range, but take two levels for a switch."""
        if len(data.reference):
            return data.reference_measure @ self.variance(data.reference)
        if len(self.levels) == 2:
            return np.zeros(data.Y.shape[1])
        widths = np.diff(self.levels)
        return MEAN_SQUARED_PARABOLA * np.average(self.variances, axis=0, weights=widths)


def gaps_of(prediction: Piece, data: TrainingSet) -> list[Gaps]:
    """Find the inputs that were swept, and judge each gap from the prediction at the levels."""
    found = []
    spread = data.Y.std(0)
    for columns in data.numeric_inputs:
        rows = _rows_at_swept_levels(columns[0], data)
        if not len(rows):
            continue
        settings = data.X[rows][:, columns]
        values = _sweep(prediction, columns, settings, data)
        levels = settings[:, 0]
        middles = (levels[1:] + levels[:-1]) / 2
        variances = np.array([_variance_at(x, levels, values, spread) for x in middles])
        found.append(Gaps(columns[0], levels, variances))
    return found


def _rows_at_swept_levels(feature: int, data: TrainingSet) -> Array:
    """Return a row at each level; or none, if the levels are many or runs test between them."""
    levels = Levels.of(data.X[:, feature])
    rows = shared_levels(levels, data)
    # A held-out run at a level that no earlier run has is a test between the levels.
    known_levels = np.intersect1d(levels.by_row[rows], levels.by_row[~data.latest])
    is_tied = np.isin(levels.by_row, known_levels)
    if len(rows) > MOST_LEVELS or not tests_are_blind(is_tied, data):
        return rows[:0]
    return rows


def _sweep(prediction: Piece, columns: list[int], settings: Array, data: TrainingSet) -> Array:
    """Predict the first runs with these columns at each setting: (n_levels, n_runs, n_outputs)."""
    n_levels = len(settings)
    n_affordable = CHUNK_VALUES // (n_levels * data.Y.shape[1])
    n_runs = int(np.clip(n_affordable, 1, MOST_SWEEPS))
    runs = data.X[np.argsort(data.ranks)[:n_runs]]
    X = np.tile(runs, (n_levels, 1, 1))
    X[:, :, columns] = settings[:, None]
    values = prediction(X.reshape(-1, runs.shape[1]))
    return values.reshape(n_levels, len(runs), -1)


def _variance_at(x: float, levels: Array, values: Array, spread: Array) -> Array:
    """Estimate each output's squared error of interpolation at ``x``, up to its ``spread`` squared.

    In Newton's form of the interpolant, each further level adds the correction::

        c_k = f[x_0, ..., x_k] (x - x_0) ... (x - x_(k-1))

    The corrections that are missing are taken to go on as a geometric series. With its ratio r,
    they sum to ``c r / (1 - r)``. For c the last correction alone would not do, as it vanishes if
    the function is symmetric about those levels. So c is at least r times the one before.
    """
    nearest = np.argsort(np.abs(levels - x))[:MOST_NODES]
    nodes = levels[nearest]
    differences = values[nearest]
    product = 1.0
    corrections = [spread]  # their root mean squares over the runs
    for degree in range(1, len(nodes)):
        widths = nodes[degree:] - nodes[:-degree]
        differences = np.diff(differences, axis=0) / widths[:, None, None]
        product *= x - nodes[degree - 1]
        corrections.append(np.sqrt(np.mean((product * differences[0]) ** 2, axis=0)))

    last_three = np.array(corrections[1:][-3:])
    ratios = last_three[1:] / (last_three[:-1] + TINY)
    decay = ratios.max(0, initial=0).clip(LEAST_DECAY, MOST_DECAY)
    last = np.maximum(corrections[-1], decay * corrections[-2])
    missing = last * decay / (1 - decay)
    return np.minimum(missing, spread) ** 2
