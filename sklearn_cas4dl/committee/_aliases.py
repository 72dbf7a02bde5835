"""Effects that the runs cannot tell apart, as when inputs moved one at a time, or always together.

A run that is held out or left out has the same tie as the others, so no test sees beyond it.
"""

from dataclasses import dataclass

import numpy as np

from .._core.typing import Array
from ._sweeps import tests_are_blind
from ._training_set import TrainingSet

MOST_FEATURES = 40  # the effects are half their square in number
UNSEEN = 1e-12  # of the largest mean square that any mixture of the effects has over the runs
MOST_LEVERAGE = 0.999  # of a run whose effects the others have too
# Likely sizes, over the output's range:
MAIN_EFFECT = 0.5  # of one input alone, which may make all of it
INTERACTIONS = 0.4  # of all that one input shares with the others


def effects(X: Array, box: Array) -> Array:
    """Return a constant, each main feature and their products in pairs, at their likely sizes."""
    widths = np.ptp(box, axis=0)
    T = (2 * X[:, : len(widths)] - box.sum(0)) / np.where(widths > 0, widths, np.inf)
    first, second = np.triu_indices(len(widths), 1)
    pairs = INTERACTIONS / len(widths) ** 0.5 * T[:, first] * T[:, second]
    return np.column_stack([np.ones(len(X)), MAIN_EFFECT * T, pairs])


@dataclass(frozen=True)
class Aliases:
    """The error from mixtures of `effects` that vanish at every run."""

    box: Array
    mixtures: Array  # orthonormal columns
    variances: Array  # of each one's coefficient, by output

    def variance(self, X: Array) -> Array:
        return np.square(effects(X, self.box) @ self.mixtures).sum(1)[:, None] * self.variances

    def mean_variance(self, data: TrainingSet) -> Array:
        """Average over the pool. With none, the tie may well hold for all inputs."""
        return data.measure[: len(data.reference)] @ self.variance(data.reference)


def aliases_of(data: TrainingSet) -> list[Aliases]:
    """Find none if the runs are merely few: each then has effects of its own, which are tested."""
    if data.derivatives or data.n_main > MOST_FEATURES:
        return []
    box, points = data.box[:, : data.n_main], np.unique(data.ranks, return_index=True)[1]
    seen = effects(data.X[points], box)
    squares, mixtures = np.linalg.eigh(seen.T @ seen)
    is_unseen = squares < UNSEEN * squares[-1]
    leverages = np.square(seen @ mixtures[:, ~is_unseen]) @ (1 / squares[~is_unseen])
    is_tied = (leverages < MOST_LEVERAGE)[data.ranks]
    if not (is_unseen.any() and tests_are_blind(is_tied, data)):
        return []
    return [Aliases(box, mixtures[:, is_unseen], np.ptp(data.Y, axis=0) ** 2)]
