"""Dominance and hypervolume. A row is a run's objectives, and less is better in each."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..._core.typing import Array


def count_dominators(costs: Array) -> Array:
    """Count the rows that are at least as good as each row. Of equal rows, the first wins."""
    order = np.lexsort(costs.T[::-1])
    ranked = costs[order]
    counts = np.empty(len(costs), dtype=int)
    counts[order] = [(ranked[:k] <= row).all(1).sum() for k, row in enumerate(ranked)]
    return counts


@dataclass
class Boxes:
    """Disjoint boxes that fill what lies below a reference point and no run dominates."""

    lower: Array
    upper: Array

    @classmethod
    def below(cls, reference: Array, front: Array) -> Self:
        boxes = cls(np.full((1, len(reference)), -np.inf), reference[None])
        for point in front[np.argsort(front[:, 0])]:  # This order keeps the boxes few.
            boxes = boxes.without(point)
        return boxes

    def without(self, point: Array) -> Self:
        """Cut away what the point dominates, one objective at a time."""
        is_cut = (point < self.upper).all(1)
        lowers = [self.lower[~is_cut]]
        uppers = [self.upper[~is_cut]]
        lower = self.lower[is_cut]
        upper = self.upper[is_cut]
        for j, cost in enumerate(point):
            has_slab = lower[:, j] < cost
            lowers.append(lower[has_slab])
            uppers.append(upper[has_slab])
            uppers[-1][:, j] = cost
            lower[has_slab, j] = cost
        return type(self)(np.vstack(lowers), np.vstack(uppers))

    def largest(self, count: int) -> Self:
        """Keep so many, counting an open side up to a little below the front."""
        ideal = self.upper.min(0) - np.ptp(self.upper, axis=0) / 10
        rows = np.argsort(-self.volumes(ideal))[:count]
        return type(self)(self.lower[rows], self.upper[rows])

    def volumes(self, ideal: Array) -> Array:
        """Return how much of each box the ``ideal`` point dominates."""
        return (self.upper - np.maximum(self.lower, ideal)).clip(min=0).prod(1)


@dataclass(frozen=True)
class ReferenceSqueeze:
    """A map of the costs beyond a front's ``ends``, which takes ``farthest`` to ``reference``.

    Hypervolume gives no credit to a design beyond the reference point. Such costs are mapped to
    just inside it, so that the search can still find separate parts of the front.
    """

    ends: Array
    reference: Array
    farthest: Array

    def squeezed(self, j: int, costs: Array) -> Array:
        """Map objective ``j``'s costs to where they count."""
        beyond = (costs - self.ends[j]).clip(min=0)
        share = (self.reference[j] - self.ends[j]) / (self.farthest[j] - self.ends[j] or 1.0)
        return costs - (1 - share) * beyond


def hypervolume(front: Array, reference: Array) -> float:
    """Return the volume that the rows dominate, up to the reference point."""
    ideal = np.vstack([front, reference]).min(0)
    return float((reference - ideal).prod() - Boxes.below(reference, front).volumes(ideal).sum())
