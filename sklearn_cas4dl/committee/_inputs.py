"""What a committee knows of the inputs' distribution."""

from dataclasses import dataclass

import numpy as np

from .._rows import priority_sample, row_keys
from .._scaling import INPUT_STD, Scaling
from .._typing import Array

REFERENCE_POINTS = 512


@dataclass
class Inputs:
    """The scaling stays fixed across warm starts. All other fields are in scaled units."""

    scaling: Scaling
    box: Array
    seed: int
    reference: Array  # a weighted sample of the pool; empty if there is none
    measure: Array

    @classmethod
    def of(cls, points: Array, weights: Array, seed: int) -> "Inputs":
        points, weights = points[weights > 0], weights[weights > 0]
        scaling = Scaling.of(points, weights, INPUT_STD)
        box = scaling.apply(np.array([points.min(0), points.max(0)]))
        return cls(scaling, box, seed, points[:0].copy(), np.empty(0))

    def focus(self, pool: Array, weights: Array) -> None:
        """Favour remote points: they are rare, but they hold most of the error."""
        order = np.argsort(row_keys(pool), kind="stable")  # makes the pool's order irrelevant
        points, weights = self.scaling.apply(pool[order]), weights[order]
        remoteness = np.mean(points**2, axis=1) / INPUT_STD**2
        rng = np.random.default_rng(self.seed)
        rows, chance = priority_sample(weights * (1 + remoteness**2), REFERENCE_POINTS, rng)
        self.reference, self.measure = points[rows], weights[rows] / chance

    def distinct_rows(self, X: Array, Y: Array, weights: Array) -> tuple[Array, Array, Array]:
        """Scale and sort the inputs, and average the replicates of each."""
        points, inverse = np.unique(self.scaling.apply(X), axis=0, return_inverse=True)
        inverse = inverse.ravel()
        totals, means = np.bincount(inverse, weights), np.zeros((len(points), Y.shape[1]))
        np.add.at(means, inverse, Y * (weights / totals[inverse])[:, None])
        return points, means, totals / totals.mean()

    def reference_for(self, keys: Array, weights: Array) -> tuple[Array, Array]:
        """Return the reference points not yet run, and a measure over them and the training rows.

        Training rows stand in for the inputs where there is no pool, or little of it is left.
        """
        unseen = ~np.isin(row_keys(self.reference), keys)
        left = self.measure[unseen].sum() / self.measure.sum() if unseen.any() else 0.0
        share = min(1.0, 2 * left)
        on_reference = self.measure[unseen] * share / (self.measure[unseen].sum() or 1.0)
        on_rows = weights * (1 - share) / weights.sum()
        return self.reference[unseen], np.append(on_reference, on_rows)
