"""What a committee knows of the inputs' distribution."""

from dataclasses import dataclass, replace

import numpy as np

from .._core.rows import among, priority_sample, row_keys
from .._core.typing import Array
from ..surrogate import INPUT_STD, Scaling
from ..tables import Columns
from ._features import Features

REFERENCE_POINTS = 512


@dataclass
class Inputs:
    """A summary of the pool, in the user's units."""

    features: Features  # those that suit it
    box: Array
    reference: Array  # a weighted sample
    measure: Array

    @classmethod
    def of(cls, pool: Array, weights: Array, columns: Columns, seed: int) -> "Inputs":
        """Favour remote points: they are rare, but they hold most of the error."""
        order = np.argsort(row_keys(pool), kind="stable")  # makes the pool's order irrelevant
        order = order[weights[order] > 0]
        pool, weights = pool[order], weights[order]
        features = Features.of(pool, weights, columns)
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
        self, X: Array, weights: Array, columns: Columns, current: Features | None
    ) -> Features:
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

    def _suited_to(self, X: Array, weights: Array, columns: Columns) -> Features:
        """Take the pool's features, as far as the runs fit them."""
        features = self.features
        unreachable = features.out_of_reach(X)
        if len(unreachable) or features.n_main != columns.one_hot(X[:1]).shape[1]:
            allowed = np.isin(np.arange(X.shape[1]), np.setdiff1d(features.logged, unreachable))
            features = Features.of(self.reference, self.measure, columns, allowed)
        own = Scaling.of(features.unscaled(X), weights, INPUT_STD).spread
        return replace(features, scaling=_or_else(features.scaling, own))


def crossed(X: Array, rng: np.random.Generator) -> Array:
    """Make up new points like these, by taking each input from one of two rows."""
    first, second = X[rng.integers(len(X), size=(2, REFERENCE_POINTS))]
    points = np.where(rng.random(first.shape) < 0.5, first, second)
    return points[~among(row_keys(points), row_keys(X))]


def _scaling(features: Features, pool: Array, measure: Array, X: Array, weights: Array) -> Scaling:
    own = Scaling.of(features.unscaled(X), weights, INPUT_STD).spread
    return _or_else(Scaling.of(features.unscaled(pool), measure, INPUT_STD), own)


def _or_else(scaling: Scaling, spread: Array) -> Scaling:
    """An input that is constant in the pool may still vary among the runs."""
    return Scaling(scaling.center, np.where(scaling.spread > 0, scaling.spread, spread))
