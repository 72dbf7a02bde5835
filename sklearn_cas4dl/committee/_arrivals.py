"""The order in which runs came, which decides what members are tested on."""

from dataclasses import dataclass, field

import numpy as np
from scipy.spatial import KDTree

from .._core.rows import among
from .._core.typing import Array

NEARLY_EQUAL = 3e-3  # in features that span about 2


@dataclass(frozen=True)
class Arrivals:
    """A rank for each row. Nearly equal points share one: either would give the other away."""

    keys: Array = field(default_factory=lambda: np.empty(0, dtype=np.uint64))
    ranks: Array = field(default_factory=lambda: np.empty(0, dtype=np.int64))

    @property
    def n_points(self) -> int:
        return int(self.ranks.max(initial=-1)) + 1

    def are_among(self, keys: Array) -> bool:
        return bool(among(self.keys, keys).all())

    def extended(self, keys: Array, X: Array, rng: np.random.Generator) -> "Arrivals":
        """Rank these rows, which include all earlier ones. New ones come in a random order."""
        known = dict(zip(self.keys.tolist(), self.ranks.tolist(), strict=True))
        ranks = np.array([known.get(key, -1) for key in keys.tolist()], dtype=np.int64)
        tree, count = KDTree(X), self.n_points
        for row in rng.permutation(np.flatnonzero(ranks < 0)):
            near = ranks[tree.query_ball_point(X[row], NEARLY_EQUAL, p=np.inf)]
            if near.max() >= 0:
                ranks[row] = near[near >= 0].min()
            else:
                ranks[row], count = count, count + 1
        return Arrivals(keys, ranks)
