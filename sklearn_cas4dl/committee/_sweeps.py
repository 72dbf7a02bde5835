"""Inputs that the runs sweep over a few levels, as in a factorial design.

A run that is held out or left out shares its levels with others, so no test sees between them.
"""

from dataclasses import dataclass

import numpy as np

from .._core.typing import Array
from ..surrogate import Piece
from ._levels import Levels
from ._member import TINY
from ._training_set import TrainingSet

LEAST_TIED = 0.8  # of the rows, to a pattern; more of the others would test what lies beyond it
MOST_LEVELS = 32  # with more, the gaps are taken to hold no surprise
MOST_NODES = 6  # levels about a gap that its error is judged from
DECAYS = 0.35, 0.75  # the range of an interpolant's correction over that of the degree before
SHARED = 0.25  # of the gaps' mean variance: a smooth fit carries a local error into all of them
MEAN_OF_SHAPE = 8 / 15  # of a squared parabola of height 1
MOST_SWEEPS, MOST_VALUES = 16, 2**20  # through the rows; and their values, for a large field


def shared_levels(levels: Levels, data: TrainingSet) -> Array:
    """Return the first row at each level that distinct points share, if nearly all rows do."""
    first, by_row = levels
    is_shared = np.bincount(by_row, data.ranks != data.ranks[first[by_row]]) > 0
    is_sweep = is_shared.sum() >= 2 and is_shared[by_row].mean() >= LEAST_TIED
    return first[is_shared & is_sweep]


def tests_are_blind(is_tied: Array, data: TrainingSet) -> bool:
    """Say whether too few rows break a pattern, of all and of the latest, to test beyond it."""
    groups = is_tied, is_tied[data.latest]
    return all(group.sum() >= LEAST_TIED * len(group) for group in groups)


@dataclass(frozen=True)
class Gaps:
    """The error between the levels of one feature, and beyond the outer ones."""

    feature: int
    levels: Array
    variances: Array  # in the middle of each gap, by output

    def variance(self, X: Array) -> Array:
        """Follow the first term that the two nearest levels cannot show: a parabola."""
        x = X[:, self.feature]
        gap = (np.searchsorted(self.levels, x) - 1).clip(0, len(self.levels) - 2)
        along = (x - self.levels[gap]) / np.diff(self.levels)[gap]
        return (4 * along * (1 - along))[:, None] ** 2 * self.variances[gap]

    def mean_variance(self, data: TrainingSet) -> Array:
        """Average over the pool; with none, over the range, but take two levels for a switch."""
        if len(data.reference):
            return data.measure[: len(data.reference)] @ self.variance(data.reference)
        if len(self.levels) == 2:
            return np.zeros(data.Y.shape[1])
        return MEAN_OF_SHAPE * np.average(self.variances, 0, np.diff(self.levels))


def gaps_of(prediction: Piece, data: TrainingSet) -> list[Gaps]:
    """Sweep the prediction over the levels of each input that has few, through some of the runs."""
    found = []
    for columns in data.numeric_inputs:
        own = Levels.of(data.X[:, columns[0]])
        rows = shared_levels(own, data)
        is_tied = np.isin(own.by_row, np.intersect1d(own.by_row[rows], own.by_row[~data.latest]))
        if not (0 < len(rows) <= MOST_LEVELS and tests_are_blind(is_tied, data)):
            continue
        settings = data.X[rows][:, columns]
        n_sweeps = int(np.clip(MOST_VALUES // (len(rows) * data.Y.shape[1]), 1, MOST_SWEEPS))
        X = np.tile(data.X[np.argsort(data.ranks)[:n_sweeps]], (len(rows), 1, 1))
        X[:, :, columns] = settings[:, None]
        values = prediction(np.vstack(list(X))).reshape(*X.shape[:2], -1)
        levels = settings[:, 0]
        middles = (levels[1:] + levels[:-1]) / 2
        variances = np.array([_variance_at(x, levels, values, data.Y.std(0)) for x in middles])
        variances = np.maximum(variances, SHARED * variances.mean(0))
        found.append(Gaps(columns[0], levels, variances))
    return found


def _variance_at(x: float, levels: Array, values: Array, spread: Array) -> Array:
    """Interpolate from ever more levels, and let the corrections go on as a geometric series.

    The last alone would not do: it vanishes for a function that is symmetric about those levels.
    """
    nearest = np.argsort(np.abs(levels - x))[:MOST_NODES]
    nodes, differences, reach = levels[nearest], values[nearest], 1.0
    sizes = [spread]
    for degree in range(1, len(nodes)):  # Newton's divided differences
        widths = nodes[degree:] - nodes[:-degree]
        differences = np.diff(differences, axis=0) / widths[:, None, None]
        reach *= x - nodes[degree - 1]
        sizes.append(np.sqrt(np.mean((reach * differences[0]) ** 2, axis=0)))
    latest = np.array(sizes[1:][-3:])
    decay = (latest[1:] / (latest[:-1] + TINY)).max(0, initial=0).clip(*DECAYS)
    rest = np.maximum(sizes[-1], decay * sizes[-2]) * decay / (1 - decay)
    return np.minimum(rest, spread) ** 2
