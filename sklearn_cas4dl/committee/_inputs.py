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
from ..transforms import decompose, suits_logarithm
from ._baseline import Correction

# Below this share of the least value seen, an input's logarithm is held constant.
ROOM_BELOW = 1e-3
# Errors are averaged over a sample of so many points of the pool.
REFERENCE_POINTS = 512
# Members see a field's baseline through so many modes, or through fewer if those leave out no more
# than the given share of its variation.
BASELINE_MODES = 3
BASELINE_TOLERANCE = 1e-3


@dataclass(frozen=True)
class FeatureMap(Caching):
    """The main features, then the raw form of each logged input.

    The main features are the plain numbers, the categories' indicators and the logarithms, in
    that order. A marginal says where the points are, not how the input acts, so some members
    see both forms.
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
        signs = np.sign(X[0, logged])
        floors = ROOM_BELOW * np.abs(X[:, logged]).min(0)

        pieces: list[Piece] = []
        if plain:
            pieces.append(Map(columns=plain))
        pieces += indicators(columns)
        if logged:
            pieces.append(Map("log", logged, factor=signs, low=floors))
            pieces.append(Map(columns=logged))
        is_all_plain = len(plain) == X.shape[1]
        unscaled = Map() if is_all_plain else Join(pieces)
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
        """List the features of each input that is no category, with its main feature first."""
        n_logged = len(self.logged)
        n_plain = len(numeric_columns(columns)) - n_logged
        plain = [[j] for j in range(n_plain)]
        logged = [[raw - n_logged, raw] for raw in range(self.n_main, self.n_all)]
        return plain + logged

    def main(self, points: Array) -> Array:
        """Return the main features of these encoded rows."""
        return self.piece(points)[:, : self.n_main]

    def out_of_reach(self, X: Array) -> Array:
        """List the logged inputs in which some row lies beyond the logarithm's limit."""
        return self.logged[(X[:, self.logged] / self.limits < 1).any(0)]


@dataclass
class PoolSummary:
    """What a committee knows of the inputs' distribution, in the user's units."""

    features: FeatureMap  # those that suit it
    box: Array  # (2, n_inputs)
    reference: Array  # (n_points, n_inputs): a sample of the pool
    measure: Array  # (n_points,): weights that make sums over the sample unbiased

    @classmethod
    def of(cls, pool: Array, weights: Array, columns: Columns, seed: int) -> "PoolSummary":
        """Favour remote points: they are rare, but they hold most of the error."""
        # Sorting by a hash makes the result independent of the pool's order.
        order = np.argsort(row_keys(pool), kind="stable")
        order = order[weights[order] > 0]
        pool = pool[order]
        weights = weights[order]
        features = FeatureMap.of(pool, weights, columns)

        remoteness = np.mean(features.main(pool) ** 2, axis=1) / INPUT_STD**2
        rng = np.random.default_rng(seed)
        rows, chance = priority_sample(weights * (1 + remoteness**2), REFERENCE_POINTS, rng)
        box = np.array([pool.min(0), pool.max(0)])
        return cls(features, box, pool[rows], weights[rows] / chance)

    def reference_for(self, X: Array, weights: Array) -> tuple[Array, Array]:
        """Return the reference points not among ``X``, and a measure over them and then ``X``.

        Once the runs have taken more than half of the sample, they begin to stand in for it.
        """
        is_unseen = ~among(row_keys(self.reference), row_keys(X))
        unseen_mass = self.measure[is_unseen].sum()
        share = min(1.0, 2 * unseen_mass / self.measure.sum())
        on_reference = self.measure[is_unseen] * share / (unseen_mass or 1.0)
        on_rows = weights * (1 - share) / weights.sum()
        return self.reference[is_unseen], np.append(on_reference, on_rows)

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

        # The current features serve while each one's spread stays within a factor of 2.
        scaling = wanted.scaling
        if len(wanted.logged) < len(current.logged):
            scaling = Scaling.of(current.unscaled(self.reference), self.measure, INPUT_STD)
            scaling = _fill_spreads(scaling, current.unscaled(X), weights)
        old = current.scaling.spread
        is_alike = (old <= 2 * scaling.spread) & (scaling.spread <= 2 * old)
        return current if is_alike.all() else wanted

    def _suited_to(self, X: Array, weights: Array, columns: Columns) -> FeatureMap:
        """Take the pool's features, as far as the runs fit them."""
        features = self.features
        unreachable = features.out_of_reach(X)
        has_new_levels = features.n_main != columns.one_hot(X[:1]).shape[1]
        if len(unreachable) or has_new_levels:
            still_logged = np.setdiff1d(features.logged, unreachable)
            allowed = np.isin(np.arange(X.shape[1]), still_logged)
            features = FeatureMap.of(self.reference, self.measure, columns, allowed)
        scaling = _fill_spreads(features.scaling, features.unscaled(X), weights)
        return replace(features, scaling=scaling)


def crossed(X: Array, rng: np.random.Generator) -> Array:
    """Make up new points like these, by taking each input from one of two rows."""
    first, second = X[rng.integers(len(X), size=(2, REFERENCE_POINTS))]
    points = np.where(rng.random(first.shape) < 0.5, first, second)
    return points[~among(row_keys(points), row_keys(X))]


def _fill_spreads(scaling: Scaling, runs: Array, weights: Array) -> Scaling:
    """Give a feature that is constant in the pool the spread that it has among the runs."""
    among_runs = Scaling.of(runs, weights, INPUT_STD).spread
    return Scaling(scaling.center, np.where(scaling.spread > 0, scaling.spread, among_runs))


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
            modes = decompose(outputs, np.ones(len(outputs)), tol=BASELINE_TOLERANCE)
            modes = modes.leading(BASELINE_MODES)
            first_spread = modes.coefficients(outputs)[:, 0].std()
            duals = modes.duals * INPUT_STD / (first_spread or np.inf)
            summary = Layer(duals, -modes.center @ duals)
        informed = Join([self.main, Chain([values, summary])])
        correction = Correction(self.main, values, stds, subtracts=True)
        return Views(self.main, self.both, informed, correction)
