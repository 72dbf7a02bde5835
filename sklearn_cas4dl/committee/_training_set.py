"""What an ensemble learns from, and which rows are held out to test its members."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from .._core.rows import among
from .._core.typing import Array
from ..gp import Derivatives, Observations
from ..surrogate import Piece
from ._levels import groups_of

HELD_OUT_SHARE = 0.25  # of the distinct points, unless the last batch was larger
NEARLY_EQUAL = 3e-3  # in features that span about 2


@dataclass(frozen=True)
class TrainingSet:
    """Training rows for one number, curve or field, and the points over which its error counts.

    ``X``, ``reference`` and ``box`` hold features; ``Y`` has a column an output.
    """

    X: Array
    Y: Array
    weights: Array
    keys: Array  # name the rows from one round to the next
    ranks: Array  # of the rows, in their `RunOrder`
    n_earlier: int  # rows of this rank or more are the latest, on which members are compared
    reference: Array  # a sample of the inputs that holds no training row
    measure: Array  # over the reference points and then the training rows
    box: Array  # the least and the greatest of each feature
    n_main: int  # features that come first, and describe the point once
    gram: Any = None  # the outputs' inner product, if not the Euclidean one
    coordinates: Array | None = None  # where the outputs lie, if they may be a curve
    device: str = "cpu"
    trainer: Any = None  # the round's `Trainer`, for a model that has ensembles of its own
    derivatives: Derivatives | None = None  # of Y, along directions among the features
    companions: Array | None = None  # the runs' other single outputs, which may jump along with Y
    crossings: Array | None = None  # made-up points to compare members at, if there is no reference
    numeric_inputs: Sequence[list[int]] = ()  # the columns of each: its main feature comes first
    metric: Array = field(init=False)  # the diagonal of the inner product

    def __post_init__(self) -> None:
        diagonal = np.ones(self.Y.shape[1]) if self.gram is None else self.gram.diagonal()
        object.__setattr__(self, "metric", diagonal)

    @property
    def observations(self) -> Observations:
        return Observations(self.X, self.Y, self.weights)

    @property
    def latest(self) -> Array:
        return self.ranks >= self.n_earlier

    @property
    def n_points(self) -> int:
        return int(self.ranks.max()) + 1

    @property
    def variation(self) -> float:
        return float(self.metric @ self.Y.var(0))

    def earlier(self) -> "TrainingSet":
        """Leave out the latest rows."""
        kept = ~self.latest
        on_reference = np.ones(len(self.reference), dtype=bool)
        measure = self.measure[np.append(on_reference, kept)]
        return replace(
            self,
            X=self.X[kept],
            Y=self.Y[kept],
            weights=self.weights[kept],
            keys=self.keys[kept],
            ranks=self.ranks[kept],
            n_earlier=count_earlier(self.n_earlier, 0),
            measure=measure / measure.sum(),
            derivatives=self.derivatives and self.derivatives.of_rows(kept),
            companions=None if self.companions is None else self.companions[kept],
        )

    def through(
        self, view: Piece, Y: Array, derivatives: Derivatives | None = None
    ) -> "TrainingSet":
        """Look at the features through ``view``, and learn ``Y``, which has these derivatives."""
        X = view(self.X)
        reference = view(self.reference) if len(self.reference) else X[:0]
        box = np.sort(view(self.box), axis=0)
        derivatives = derivatives and derivatives.through(view, self.X)
        own = replace(self, X=X, Y=Y, reference=reference, box=box, derivatives=derivatives)
        return own if self.crossings is None else replace(own, crossings=view(self.crossings))

    def of_scalar(self, y: Array, dual: Array | None = None) -> "TrainingSet":
        """Learn ``y``. If it is ``Y @ dual`` plus a constant, the derivatives carry over."""
        Y, derivatives = y.reshape(-1, 1).copy(), None
        if self.derivatives and dual is not None:
            derivatives = self.derivatives.with_slopes(self.derivatives.slopes @ dual[:, None])
        return replace(
            self, Y=Y, gram=None, coordinates=None, trainer=None, derivatives=derivatives
        )


def count_earlier(n_points: int, n_new: int) -> int:
    """Count the distinct points that come before the latest ones."""
    if n_points <= 3:
        return n_points
    is_a_batch = n_new <= n_points // 2  # a first fit has only new points
    return n_points - max(n_new if is_a_batch else 0, int(HELD_OUT_SHARE * n_points))


@dataclass(frozen=True)
class RunOrder:
    """The order in which runs came, which decides what is held out, as a rank for each row.

    Nearly equal points share a rank: either would give the other away.
    """

    keys: Array = field(default_factory=lambda: np.empty(0, dtype=np.uint64))
    ranks: Array = field(default_factory=lambda: np.empty(0, dtype=np.int64))

    @property
    def n_points(self) -> int:
        return int(self.ranks.max(initial=-1)) + 1

    def are_among(self, keys: Array) -> bool:
        return bool(among(self.keys, keys).all())

    def extended(self, keys: Array, X: Array, rng: np.random.Generator) -> "RunOrder":
        """Rank these rows, which include all earlier ones. New ones come in a random order.

        Those of a group come together, so that held-out rows test new groups.
        """
        known = dict(zip(self.keys.tolist(), self.ranks.tolist(), strict=True))
        ranks = np.array([known.get(key, -1) for key in keys.tolist()], dtype=np.int64)
        tree, count = KDTree(X), self.n_points
        new = rng.permutation(np.flatnonzero(ranks < 0))
        if groups := groups_of(X):
            turns = rng.permutation(len(X))[groups.by_row[new]]
            new = new[np.argsort(turns, kind="stable")]
        for row in new:
            near = ranks[tree.query_ball_point(X[row], NEARLY_EQUAL, p=np.inf)]
            if near.max() >= 0:
                ranks[row] = near[near >= 0].min()
            else:
                ranks[row], count = count, count + 1
        return RunOrder(keys, ranks)
