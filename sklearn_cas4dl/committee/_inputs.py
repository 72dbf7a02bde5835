"""What a committee knows of the inputs' distribution."""

from dataclasses import dataclass

import numpy as np

from .._rows import among, priority_sample, row_keys
from .._scaling import INPUT_STD, Scaling
from .._typing import Array

REFERENCE_POINTS = 512


@dataclass
class Inputs:
    """A summary of the pool, in the user's units."""

    scaling: Scaling
    box: Array
    reference: Array  # a weighted sample
    measure: Array

    @classmethod
    def of(cls, pool: Array, weights: Array, seed: int) -> "Inputs":
        """Favour remote points: they are rare, but they hold most of the error."""
        order = np.argsort(row_keys(pool), kind="stable")  # makes the pool's order irrelevant
        order = order[weights[order] > 0]
        pool, weights = pool[order], weights[order]
        scaling = Scaling.of(pool, weights, INPUT_STD)
        remoteness = np.mean(scaling.apply(pool) ** 2, axis=1) / INPUT_STD**2
        rng = np.random.default_rng(seed)
        rows, chance = priority_sample(weights * (1 + remoteness**2), REFERENCE_POINTS, rng)
        box = np.array([pool.min(0), pool.max(0)])
        return cls(scaling, box, pool[rows], weights[rows] / chance)

    def reference_for(self, X: Array, weights: Array, scaling: Scaling) -> tuple[Array, Array]:
        """Return the reference points not among ``X``, and a measure over them and then ``X``.

        Both sets are scaled. The training rows stand in for the inputs if little else is left.
        """
        reference = scaling.apply(self.reference)
        unseen = ~among(row_keys(reference), row_keys(X))
        left = self.measure[unseen].sum()
        share = min(1.0, 2 * left / self.measure.sum())
        on_reference = self.measure[unseen] * share / (left or 1.0)
        return reference[unseen], np.append(on_reference, weights * (1 - share) / weights.sum())


def choose_scaling(inputs: Inputs, X: Array, weights: Array, current: Scaling | None) -> Scaling:
    """Keep the current scaling, which warm starts need, unless it has become a poor one."""
    own = Scaling.of(X, weights, INPUT_STD)
    spread = np.where(inputs.scaling.spread > 0, inputs.scaling.spread, own.spread)
    if current is not None:
        alike = (current.spread <= 2 * spread) & (spread <= 2 * current.spread)
        if alike.all():
            return current
    return Scaling(inputs.scaling.center, spread)


def average_replicates(X: Array, Y: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Sort the rows, and merge those with equal inputs."""
    points, inverse = np.unique(X, axis=0, return_inverse=True)
    inverse = inverse.ravel()
    totals, means = np.bincount(inverse, weights), np.zeros((len(points), Y.shape[1]))
    np.add.at(means, inverse, Y * (weights / totals[inverse])[:, None])
    return points, means, totals / totals.mean()
