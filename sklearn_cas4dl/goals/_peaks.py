"""A random search for the peaks of an expected improvement, over the unit cube."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._core.typing import Array
from ._improvement import Improvement
from ._space import Space

STEPS = 4  # of refinement, each at half the scale
PARENTS, CHILDREN = 12, 384
BISECTIONS = 20  # that bring a child back to the constraint's edge, where optima often are
WILL_FAIL = -1e6  # added to the score


@dataclass
class PeakSearch:
    space: Space
    inside: Callable[[Array], Array]
    will_run: Callable[[Array], Array] | None
    everywhere: Array  # a sample of the unit cube that is inside
    rng: np.random.Generator

    def run(self, improvement: Improvement, leaders: Array) -> Array:
        """Start around the best runs, and return every point that was tried."""
        starts = [
            self._children(leaders[:1], 0.3, 1e-5),
            self._children(leaders[:PARENTS], 0.5, 0.01),
        ]
        unit = np.vstack(
            [*starts, self.everywhere[: None if improvement.reach is None else PARENTS]]
        )
        points, scores = self._scored(improvement, unit)
        for step in range(STEPS):
            parents = unit[np.argsort(-scores)[: max(PARENTS >> step, 2)]]
            scale = min(np.abs(parents - leaders[0]).max() + 1e-9, 0.2) / 2**step
            children = self._children(parents, scale, scale / 30)
            new_points, new_scores = self._scored(improvement, children)
            unit, points = np.vstack([unit, children]), np.vstack([points, new_points])
            scores = np.append(scores, new_scores)
        return points[self.inside(points)]

    def _scored(self, improvement: Improvement, unit: Array) -> tuple[Array, Array]:
        points = self.space.points(unit)
        penalty = 0.0 if self.will_run is None else WILL_FAIL * ~self.will_run(points)
        return points, improvement.score(points) + penalty

    def _children(self, parents: Array, coarsest: float, finest: float) -> Array:
        """Move all of a parent's inputs or some, at scales spread evenly over the decades."""
        rng, shape = self.rng, (CHILDREN, self.space.n_features)
        steps = np.geomspace(coarsest, finest, CHILDREN)[:, None] * rng.normal(size=shape)
        steps *= rng.random(shape) < rng.uniform(0.3, 1.5, (CHILDREN, 1))
        origins = parents[rng.integers(len(parents), size=CHILDREN)]
        children = (origins + steps).clip(*self.space.box)
        if (outside := ~self.inside(self.space.points(children))).any():
            children[outside] = self._at_edge(children[outside])
        return children

    def _at_edge(self, outer: Array) -> Array:
        """Bisect towards points that are inside. Towards the parent, a child would not advance."""
        inner = self.everywhere[self.rng.integers(len(self.everywhere), size=len(outer))]
        for _ in range(BISECTIONS):
            middle = (inner + outer) / 2
            is_inside = self.inside(self.space.points(middle))[:, None]
            inner, outer = np.where(is_inside, middle, inner), np.where(is_inside, outer, middle)
        return inner
