"""What members see of the inputs: logarithms where they suit, indicators, and a common scale."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._core.caching import Caching
from .._core.typing import Array
from ..surrogate import INPUT_STD, Chain, Join, Map, Piece, Scaling, indicators, numeric_columns
from ..tables import Columns

LEAST_SPAN = 3.0  # over a smaller ratio of values, a logarithm is nearly a straight line
FEWEST_POINTS = 8  # to judge a marginal by
ROOM_BELOW = 1e-3  # of the least value seen; the logarithm is held constant beyond it


def suits_logarithm(column: Array, weights: Array) -> bool:
    """Say whether the values look more normal after a logarithm than after a square root.

    This compares two Box-Cox likelihoods. Log-uniform and log-normal inputs pass; uniform and
    exponential ones, whose many decades near 0 hold few points, do not.
    """
    if not (column.min() > 0 or column.max() < 0) or len(column) < FEWEST_POINTS:
        return False
    size = np.abs(column)
    if size.max() < LEAST_SPAN * size.min() or len(np.unique(size[:1000])) < 3:
        return False
    logs = np.log(size)
    logs -= np.average(logs, weights=weights)
    roots = 2 * np.exp(logs / 2)
    return bool(np.cov(logs, aweights=weights, ddof=0) < np.cov(roots, aweights=weights, ddof=0))


@dataclass(frozen=True)
class Features(Caching):
    """The main features, then the raw form of each logged input.

    A marginal says where the points are, not how the input acts, so some members see both forms.
    """

    unscaled: Piece
    scaling: Scaling
    logged: Array  # positions among the inputs
    limits: Array  # for each of those, the value nearest 0 that the logarithm takes

    @classmethod
    def of(
        cls, X: Array, weights: Array, columns: Columns, allowed: Array | None = None
    ) -> "Features":
        """Suit the features to these rows. ``allowed`` marks the inputs that may be logged."""
        numbers = numeric_columns(columns)
        candidates = [j for j in numbers if allowed is None or allowed[j]]
        logged = [j for j in candidates if suits_logarithm(X[:, j], weights)]
        plain = [j for j in numbers if j not in logged]
        signs, floors = np.sign(X[0, logged]), ROOM_BELOW * np.abs(X[:, logged]).min(0)
        pieces = ([Map(columns=plain)] if plain else []) + indicators(columns)
        if logged:
            pieces += [Map("log", logged, factor=signs, low=floors), Map(columns=logged)]
        unscaled = Map() if len(plain) == X.shape[1] else Join(pieces)
        scaling = Scaling.of(unscaled(X), weights, INPUT_STD)
        return cls(unscaled, scaling, np.array(logged, dtype=np.int64), signs * floors)

    @cached_property
    def piece(self) -> Piece:
        return Chain([self.unscaled, self.scaling.apply_piece()])

    @property
    def n_all(self) -> int:
        return len(self.scaling.center)

    @property
    def n_main(self) -> int:
        return self.n_all - len(self.logged)

    def out_of_reach(self, X: Array) -> Array:
        """List the logged inputs in which some row lies beyond the logarithm's limit."""
        return self.logged[(X[:, self.logged] / self.limits < 1).any(0)]
