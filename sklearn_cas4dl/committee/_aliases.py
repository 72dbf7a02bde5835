"""Effects that the runs cannot tell apart, as when inputs moved one at a time, or always together.

A run that is held out or left out has the same tie as the others, so no test sees beyond it.
"""

from dataclasses import dataclass

import numpy as np

from .._core.norms import TINY
from .._core.typing import Array
from ..surrogate import INPUT_STD
from ._levels import Levels
from ._sweeps import tests_are_blind
from ._training_set import TrainingSet

# With more features there are too many effects: about half the square of this number.
MOST_FEATURES = 40
# A mixture of effects vanishes at the runs if its mean square is below this share of the largest.
UNSEEN = 1e-12
# A run with a higher leverage than this has an effect that no other run has.
MOST_LEVERAGE = 0.999
# The likely size of one input's effect, and of all its interactions, over the output's range.
MAIN_EFFECT = 0.5
INTERACTIONS = 0.4
# The runs are compared with so many sets of runs whose inputs are independent.
N_COMPARISONS = 9


def effects(X: Array, box: Array) -> Array:
    """Return a constant, each main feature and their products in pairs, at their likely sizes.

    With the d features mapped from the box to t in [-1, 1], the columns are::

        1,    MAIN_EFFECT * t_i,    INTERACTIONS / sqrt(d) * t_i * t_j  for i < j
    """
    n_features = box.shape[1]
    widths = np.ptp(box, axis=0)
    T = (2 * X[:, :n_features] - box.sum(0)) / np.where(widths > 0, widths, np.inf)
    first, second = np.triu_indices(n_features, 1)
    pairs = INTERACTIONS / n_features**0.5 * T[:, first] * T[:, second]
    return np.column_stack([np.ones(len(X)), MAIN_EFFECT * T, pairs])


@dataclass(frozen=True)
class Aliases:
    """The error from mixtures of `effects` that vanish at every run.

    The design of experiments calls such effects aliased. Each mixture has an unknown coefficient::

        variance(x) = |effects(x) @ mixtures| ** 2 * variances
    """

    box: Array  # (2, n_main)
    mixtures: Array  # (n_effects, n_mixtures), with orthonormal columns
    variances: Array  # (n_outputs,): of each coefficient

    def variance(self, X: Array) -> Array:
        unseen = effects(X, self.box) @ self.mixtures
        return np.square(unseen).sum(1)[:, None] * self.variances

    def mean_variance(self, data: TrainingSet) -> Array:
        """Average over the pool, or with none over the box.

        Without a pool, a tie between inputs may well hold for all inputs, and so costs nothing.
        Inputs that moved one at a time are not tied: only their products are unseen.
        """
        if len(data.reference):
            return data.reference_measure @ self.variance(data.reference)
        main_effects = self.mixtures[1 : 1 + self.box.shape[1]]
        if np.square(main_effects).max() > 1 - MOST_LEVERAGE:
            return np.zeros_like(self.variances)
        # Over the box the effects are orthogonal, and each has its root mean square at this point.
        typical = self.box.mean(axis=0) + INPUT_STD * np.ptp(self.box, axis=0) / 2
        mean_squares = effects(typical[None], self.box)[0] ** 2
        return mean_squares @ np.square(self.mixtures).sum(axis=1) * self.variances


def aliases_of(data: TrainingSet) -> list[Aliases]:
    """Find none if the runs are merely few, in all or at some level of an input.

    Each of those few then has effects of its own, so leaving it out tests such effects.
    """
    if data.derivatives or data.n_main > MOST_FEATURES:
        return []
    box = data.box[:, : data.n_main]
    distinct_rows = np.unique(data.ranks, return_index=True)[1]
    seen = effects(data.X[distinct_rows], box)
    squares, mixtures = np.linalg.eigh(seen.T @ seen)
    is_unseen = squares < UNSEEN * squares[-1]

    # The leverages are the diagonal of the hat matrix, of least squares on the effects.
    leverages = np.square(seen @ mixtures[:, ~is_unseen]) @ (1 / squares[~is_unseen])
    is_tied = (leverages < MOST_LEVERAGE)[data.ranks]
    if not (is_unseen.any() and tests_are_blind(is_tied, data)):
        return []
    if _chance_hides_as_many(is_unseen.sum(), data.X[distinct_rows, : data.n_main], data):
        return []
    return [Aliases(box, mixtures[:, is_unseen], _effect_sizes(data.Y) ** 2)]


def _chance_hides_as_many(n_unseen: int, X: Array, data: TrainingSet) -> bool:
    """Say whether runs with independent inputs may leave as many mixtures unseen as those at X.

    A level with four runs cannot show five slopes of its own, however those runs lie. So the
    levels of a category or a switch keep their counts, and are shuffled. Other inputs are drawn
    anew. A level that no run has is never put down to chance, as nothing has tested it.
    """
    box = data.box[:, : data.n_main]
    numbers = [columns[0] for columns in data.numeric_inputs]
    indicators = np.setdiff1d(np.arange(data.n_main), numbers)
    is_on = X[:, indicators] > box[:, indicators].mean(axis=0)
    is_level_missed = ~is_on.any(axis=0) & (np.ptp(box[:, indicators], axis=0) > 0)
    if is_level_missed.any():
        return False

    # Each row has one indicator on in each category, so all rows' counts agree where one ends.
    ends = np.flatnonzero(np.ptp(is_on.cumsum(axis=1), axis=0) == 0) + 1
    categories = np.split(indicators, ends)
    switches = [np.array([j]) for j in numbers if len(Levels.of(X[:, j]).first) == 2]

    rng = np.random.default_rng(0)
    for _ in range(N_COMPARISONS):
        independent = rng.uniform(box[0], box[1], size=X.shape)
        for columns in categories + switches:
            independent[:, columns] = rng.permutation(X[:, columns])
        seen = effects(independent, box)
        squares = np.linalg.eigvalsh(seen.T @ seen)
        if np.sum(squares < UNSEEN * squares[-1]) >= n_unseen:
            return True
    return False


def _effect_sizes(Y: Array) -> Array:
    """Return each output's range, or more if it may be a product of the inputs' effects.

    In a product, interactions are to the main effects as those are to the output's level.
    """
    ranges = np.ptp(Y, axis=0)
    over_level = np.minimum(MAIN_EFFECT * ranges / (np.abs(np.median(Y, axis=0)) + TINY), 1)
    has_one_sign = (Y >= 0).all(axis=0) | (Y <= 0).all(axis=0)
    return ranges * np.maximum(has_one_sign * over_level / INTERACTIONS, 1)
