"""What members see of the inputs: logarithms where they suit, indicators, and a common scale."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._core.caching import Caching
from .._core.rows import among, priority_sample, row_keys
from .._core.typing import Array
from ..surrogate import (
    INPUT_STD,
    Chain,
    Join,
    Layer,
    Map,
    Piece,
    Scaling,
    indicators,
    numeric_columns,
)
from ..tables import Columns
from ._baseline import Correction
from ._modes import decompose

LEAST_SPAN = 3.0  # over a smaller ratio of values, a logarithm is nearly a straight line
FEWEST_POINTS = 8  # to judge a marginal by
ROOM_BELOW = 1e-3  # of the least value seen; the logarithm is held constant beyond it
REFERENCE_POINTS = 512
BASELINE_MODES = 3  # of a field's baseline, which members get as inputs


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
class FeatureMap(Caching):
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
    ) -> "FeatureMap":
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

    def of_numbers(self, columns: Columns) -> list[list[int]]:
        """List the features of each input that is no category."""
        n_logged = len(self.logged)
        plain = [[j] for j in range(len(numeric_columns(columns)) - n_logged)]
        return plain + [[j - n_logged, j] for j in range(self.n_main, self.n_all)]

    def out_of_reach(self, X: Array) -> Array:
        """List the logged inputs in which some row lies beyond the logarithm's limit."""
        return self.logged[(X[:, self.logged] / self.limits < 1).any(0)]


@dataclass
class PoolSummary:
    """What a committee knows of the inputs' distribution, in the user's units."""

    features: FeatureMap  # those that suit it
    box: Array
    reference: Array  # a weighted sample
    measure: Array

    @classmethod
    def of(cls, pool: Array, weights: Array, columns: Columns, seed: int) -> "PoolSummary":
        """Favour remote points: they are rare, but they hold most of the error."""
        order = np.argsort(row_keys(pool), kind="stable")  # makes the pool's order irrelevant
        order = order[weights[order] > 0]
        pool, weights = pool[order], weights[order]
        features = FeatureMap.of(pool, weights, columns)
        main = features.piece(pool)[:, : features.n_main]
        remoteness = np.mean(main**2, axis=1) / INPUT_STD**2
        rng = np.random.default_rng(seed)
        rows, chance = priority_sample(weights * (1 + remoteness**2), REFERENCE_POINTS, rng)
        box = np.array([pool.min(0), pool.max(0)])
        return cls(features, box, pool[rows], weights[rows] / chance)

    def reference_for(self, X: Array, weights: Array) -> tuple[Array, Array]:
        """Return the reference points not among ``X``, and a measure over them and then ``X``.

        The training rows stand in for the inputs if little else is left.
        """
        unseen = ~among(row_keys(self.reference), row_keys(X))
        left = self.measure[unseen].sum()
        share = min(1.0, 2 * left / self.measure.sum())
        on_reference = self.measure[unseen] * share / (left or 1.0)
        on_rows = weights * (1 - share) / weights.sum()
        return self.reference[unseen], np.append(on_reference, on_rows)

    def features_for(
        self, X: Array, weights: Array, columns: Columns, current: FeatureMap | None
    ) -> FeatureMap:
        """Keep the current features, which warm starts need, unless they have become poor ones."""
        wanted = self._suited_to(X, weights, columns)
        if current is None or current.n_main != wanted.n_main:
            return wanted
        if len(current.out_of_reach(np.vstack([X, self.box]))):
            return wanted
        if not np.isin(wanted.logged, current.logged).all():
            return wanted
        spread = wanted.scaling.spread
        if len(wanted.logged) < len(current.logged):
            spread = _scaling(current, self.reference, self.measure, X, weights).spread
        alike = (current.scaling.spread <= 2 * spread) & (spread <= 2 * current.scaling.spread)
        return current if alike.all() else wanted

    def _suited_to(self, X: Array, weights: Array, columns: Columns) -> FeatureMap:
        """Take the pool's features, as far as the runs fit them."""
        features = self.features
        unreachable = features.out_of_reach(X)
        if len(unreachable) or features.n_main != columns.one_hot(X[:1]).shape[1]:
            allowed = np.isin(np.arange(X.shape[1]), np.setdiff1d(features.logged, unreachable))
            features = FeatureMap.of(self.reference, self.measure, columns, allowed)
        own = Scaling.of(features.unscaled(X), weights, INPUT_STD).spread
        return replace(features, scaling=_or_else(features.scaling, own))


def crossed(X: Array, rng: np.random.Generator) -> Array:
    """Make up new points like these, by taking each input from one of two rows."""
    first, second = X[rng.integers(len(X), size=(2, REFERENCE_POINTS))]
    points = np.where(rng.random(first.shape) < 0.5, first, second)
    return points[~among(row_keys(points), row_keys(X))]


def _scaling(
    features: FeatureMap, pool: Array, measure: Array, X: Array, weights: Array
) -> Scaling:
    own = Scaling.of(features.unscaled(X), weights, INPUT_STD).spread
    return _or_else(Scaling.of(features.unscaled(pool), measure, INPUT_STD), own)


def _or_else(scaling: Scaling, spread: Array) -> Scaling:
    """An input that is constant in the pool may still vary among the runs."""
    return Scaling(scaling.center, np.where(scaling.spread > 0, scaling.spread, spread))


@dataclass(frozen=True)
class Views:
    """What members may look at.

    Each piece takes a row of features, followed by the baseline's prediction and error bar.
    """

    main: Piece
    both: Piece  # with the raw form of each logged input too
    informed: Piece | None = None  # the main features and a summary of the baseline
    correction: Correction | None = None

    @classmethod
    def of(cls, features: FeatureMap, has_baseline: bool) -> "Views":
        def first(count: int) -> Map:
            is_everything = count == features.n_all and not has_baseline
            return Map() if is_everything else Map(columns=np.arange(count))

        return cls(first(features.n_main), first(features.n_all))

    def with_baseline(self, values: Piece, stds: Piece, sample: Array) -> "Views":
        """Add a baseline, whose summary is scaled to this sample of rows."""
        outputs = values(sample)
        if outputs.shape[1] == 1:
            summary: Piece = Scaling.of(outputs, None, INPUT_STD).apply_piece()
        else:
            modes = decompose(outputs, np.ones(len(outputs)), None, 1e-3, None)
            modes = modes.leading(BASELINE_MODES)
            duals = modes.duals * INPUT_STD / (modes.coefficients(outputs)[:, 0].std() or np.inf)
            summary = Layer(duals, -modes.center @ duals)
        informed = Join([self.main, Chain([values, summary])])
        return Views(self.main, self.both, informed, Correction(self.main, values, stds, True))
