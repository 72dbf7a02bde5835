"""What an ensemble learns from, and which rows are held out to test its members."""

import math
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

# This share of the distinct points is held out, unless the last batch was larger.
HELD_OUT_SHARE = 0.25
# Points count as one if they are this close in every feature. The features span about 2.
NEARLY_EQUAL = 3e-3
# The rank of a row that weighs too little to test the members.
UNRANKED = -1
# The precautions for scarce runs apply in full up to the first count, and end at the second.
FEW_RUNS = 32
AMPLE_RUNS = 100
# With more rows than this, only the members that do best in a trial are trained on all of them.
MANY_ROWS = 2048
# A process that only serves the members, such as that of the noise, sees at most so many rows.
MOST_AUXILIARY_ROWS = 400
# A member predicts at most so many values at a time, which bounds the memory for a large field.
CHUNK_VALUES = 2**18


@dataclass(frozen=True)
class TrainingSet:
    """Training rows for one number, curve or field, and the points over which its error counts.

    ``X``, ``reference``, ``box`` and ``crossings`` hold features, and not the user's inputs.
    """

    X: Array  # (n_rows, n_features)
    Y: Array  # (n_rows, n_outputs)
    weights: Array  # (n_rows,)
    keys: Array  # (n_rows,): hashes that identify the rows from one round to the next
    ranks: Array  # (n_rows,): their places in the `RunOrder`
    n_earlier: int  # rows of this rank or more are the latest, on which members are compared
    reference: Array  # (n_reference, n_features): a sample of the pool, without the training rows
    measure: Array  # (n_reference + n_rows,): weights that sum to 1, for a mean over the pool
    box: Array  # (2, n_features): the least and the greatest of each feature
    n_main: int  # so many features come first, and describe each input once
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
        """Marks the rows that are held out from a new member, to test it."""
        return self.ranks >= self.n_earlier

    @property
    def is_ranked(self) -> Array:
        """Marks the rows that weigh enough to test members on."""
        return self.ranks != UNRANKED

    @property
    def ranked_rows(self) -> Array | slice:
        """Picks those rows, and makes no copy if they are all."""
        return slice(None) if self.is_ranked.all() else self.is_ranked

    @property
    def n_points(self) -> int:
        """The number of distinct points, among the ranked rows."""
        return int(self.ranks.max()) + 1

    @property
    def has_many_rows(self) -> bool:
        return len(self.X) > MANY_ROWS

    @property
    def scarcity(self) -> float:
        """1 up to `FEW_RUNS` distinct points, falling with their logarithm to 0 at `AMPLE_RUNS`."""
        return float(np.interp(np.log(self.n_points), np.log([FEW_RUNS, AMPLE_RUNS]), [1, 0]))

    @property
    def reference_measure(self) -> Array:
        return self.measure[: len(self.reference)]

    @property
    def variation(self) -> float:
        """The outputs' total variance."""
        return float(self.metric @ self.Y.var(0))

    def earlier(self) -> "TrainingSet":
        """Leave out the latest rows."""
        return replace(self.of_rows(~self.latest), n_earlier=count_earlier(self.n_earlier, 0))

    def of_rows(self, kept: Array) -> "TrainingSet":
        """Keep the rows that this mask marks."""
        row_measure = self.measure[len(self.reference) :]
        measure = np.append(self.reference_measure, row_measure[kept])
        return replace(
            self,
            X=self.X[kept],
            Y=self.Y[kept],
            weights=self.weights[kept],
            keys=self.keys[kept],
            ranks=self.ranks[kept],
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
        if self.crossings is None:
            return own
        return replace(own, crossings=view(self.crossings))

    def of_scalar(self, y: Array, dual: Array | None = None) -> "TrainingSet":
        """Learn ``y``. If it is ``Y @ dual`` plus a constant, the derivatives carry over."""
        Y = y.reshape(-1, 1).copy()
        derivatives = None
        if self.derivatives and dual is not None:
            derivatives = self.derivatives.with_slopes(self.derivatives.slopes @ dual[:, None])
        return replace(
            self, Y=Y, gram=None, coordinates=None, trainer=None, derivatives=derivatives
        )


def thinned(n_rows: int, most: float) -> slice:
    """Pick evenly spaced rows, no more than ``most`` of them but at least one."""
    return slice(None, None, math.ceil(n_rows / most))


def count_earlier(n_points: int, n_new: int) -> int:
    """Count the distinct points that come before the latest ones."""
    if n_points <= 3:
        return n_points
    n_latest = int(HELD_OUT_SHARE * n_points)
    is_a_batch = n_new <= n_points // 2  # In a first fit, all points are new.
    if is_a_batch:
        n_latest = max(n_latest, n_new)
    return n_points - n_latest


@dataclass(frozen=True)
class RunOrder:
    """The order in which runs came, which decides what is held out, as a rank for each row.

    Nearly equal points share a rank: either would give the other away. Rows that weigh next to
    nothing are `UNRANKED`, so they are never held out.
    """

    keys: Array = field(default_factory=lambda: np.empty(0, dtype=np.uint64))
    ranks: Array = field(default_factory=lambda: np.empty(0, dtype=np.int64))

    @property
    def n_points(self) -> int:
        return int(self.ranks.max(initial=-1)) + 1

    def is_kept_by(self, keys: Array, is_light: Array) -> bool:
        """Say whether all its rows are among these, and none that has a rank has become light."""
        ranked_keys = self.keys[self.ranks != UNRANKED]
        return bool(among(self.keys, keys).all() and not among(ranked_keys, keys[is_light]).any())

    def extended(
        self, keys: Array, X: Array, rng: np.random.Generator, is_light: Array | None = None
    ) -> "RunOrder":
        """Rank these rows, which include all earlier ones. New ones come in a random order.

        Those of a group come together, so that held-out rows test new groups.
        """
        known = dict(zip(self.keys.tolist(), self.ranks.tolist(), strict=True))
        ranks = np.array([known.get(key, UNRANKED) for key in keys.tolist()], dtype=np.int64)
        is_new = ranks == UNRANKED
        if is_light is not None:
            is_new &= ~is_light
        new_rows = rng.permutation(np.flatnonzero(is_new))
        groups = groups_of(X)
        if groups is not None:
            turn_of_group = rng.permutation(len(X))
            turns = turn_of_group[groups.by_row[new_rows]]
            new_rows = new_rows[np.argsort(turns, kind="stable")]

        tree = KDTree(X)
        next_rank = self.n_points
        for row in new_rows:
            near_ranks = ranks[tree.query_ball_point(X[row], NEARLY_EQUAL, p=np.inf)]
            if near_ranks.max() >= 0:
                ranks[row] = near_ranks[near_ranks >= 0].min()
            else:
                ranks[row] = next_rank
                next_rank += 1
        return RunOrder(keys, ranks)
