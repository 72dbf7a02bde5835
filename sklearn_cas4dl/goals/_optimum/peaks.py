"""Where an expected improvement peaks."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import optimize
from scipy.spatial import KDTree

from ..._core.typing import Array
from .._space import Space
from .improvement import Improvement

STEPS = 4  # of refinement, each at half the scale
PARENTS, CHILDREN = 12, 384
BISECTIONS = 20  # that bring a child back to the constraint's edge, where optima often are
WILL_FAIL = -1e6  # added to the score
SLOPE_STEP = 1e-6
MARGIN = 3  # standard deviations of a limited output


@dataclass
class Tried:
    unit: Array
    points: Array
    scores: Array

    def __add__(self, other: "Tried") -> "Tried":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Tried(*map(np.concatenate, pairs))


@dataclass
class PeakSearch:
    """A random search for the peaks of an expected improvement, over the unit cube."""

    space: Space
    inside: Callable[[Array], Array]
    is_constrained: bool  # if not, children need not be mapped to points twice
    will_run: Callable[[Array], Array] | None
    everywhere: Array  # a sample of the unit cube that is inside
    rng: np.random.Generator

    def run(self, improvement: Improvement, best_runs: Array) -> Array:
        """Start around the best runs, and return every point that was tried."""
        if len(improvement.objectives) > 1:
            return self._along_front(improvement, best_runs)
        starts = [
            self._children(best_runs[:1], 0.3, 1e-5),
            self._children(best_runs[:PARENTS], 0.5, 0.01),
            self.everywhere[: None if improvement.overshoot is None else PARENTS],
        ]
        tried = self._scored(improvement, np.vstack(starts))
        for step in range(STEPS):
            parents = tried.unit[np.argsort(-tried.scores)[: max(PARENTS >> step, 2)]]
            scale = min(np.abs(parents - best_runs[0]).max() + 1e-9, 0.2) / 2**step
            children = self._children(parents, scale, scale / 30)
            if improvement.limits and step == STEPS // 2:
                children = np.vstack([children, self._at_limits(improvement, parents[0])])
            tried += self._scored(improvement, children)
        return tried.points[self.inside(tried.points)]

    def _along_front(self, improvement: Improvement, front: Array) -> Array:
        """Every gap in the front has its peak, so refine the best point near each of its runs."""
        starts = [self._children(front, 0.5, 0.01), self._children(front, 0.1, 0.003)]
        tried, runs = (
            self._scored(improvement, np.vstack([*starts, self.everywhere])),
            KDTree(front),
        )
        for step in range(2 * STEPS):
            ranked = tried.unit[np.argsort(-tried.scores)[: 2 * CHILDREN]]
            leaders = np.sort(np.unique(runs.query(ranked)[1], return_index=True)[1])
            scale = 0.3 / 2 ** (step / 2)
            parents = ranked[leaders[: PARENTS - step]]
            tried += self._scored(improvement, self._children(parents, scale, scale / 30))
        return tried.points[self.inside(tried.points)]

    def _at_limits(self, improvement: Improvement, start: Array) -> Array:
        """Minimise the predicted cost within the predicted limits, as they are and with a margin.

        The best design lies where several limits meet, in a corner too narrow for random steps.
        """
        responses, overshoot = improvement.responses, improvement.overshoot

        @cache
        def linearised(*at: float) -> tuple[Array, Array]:
            steps = np.where(np.less(at, 0.5), SLOPE_STEP, -SLOPE_STEP)
            unit = np.vstack([at, at + np.diag(steps)]).clip(*self.space.box)
            points = self.space.points(unit)
            values = [each.process.mean(points)[:, 0] - each.warp(0.0) for each in responses[1:]]
            values += [] if overshoot is None else [overshoot(points)]
            table = np.array([responses[0].process.mean(points)[:, 0], *values])
            return table[:, 0], (table[:, 1:] - table[:, :1]) / steps

        first, slopes = linearised(*start)
        scales = np.linalg.norm(slopes, axis=1)
        scales = np.where(scales > 0, scales, 1.0)

        def solve(start: Array, margins: Array) -> Array:
            limits = {
                "type": "ineq",
                "fun": lambda at: -(linearised(*at)[0][1:] + margins) / scales[1:],
                "jac": lambda at: -linearised(*at)[1][1:] / scales[1:, None],
            }
            found = optimize.minimize(
                lambda at: (linearised(*at)[0][0] - first[0]) / scales[0],
                start,
                method="SLSQP",
                jac=lambda at: linearised(*at)[1][0] / scales[0],
                bounds=self.space.box.T,
                constraints=limits,
                options={"maxiter": 15, "ftol": 1e-8},
            ).x
            return found.clip(*self.space.box) if np.isfinite(found).all() else start

        margins = np.zeros(len(first) - 1)
        on_limits = solve(start, margins)
        for j, limit in enumerate(improvement.limits):
            margins[j] = MARGIN * np.sqrt(limit.predict(self.space.points(on_limits[None]))[1][0])
        within = solve(on_limits, margins)
        return (on_limits + np.linspace(0, 1, 13)[:, None] * (within - on_limits)).clip(
            *self.space.box
        )

    def _scored(self, improvement: Improvement, unit: Array) -> Tried:
        points = self.space.points(unit)
        penalty = 0.0 if self.will_run is None else WILL_FAIL * ~self.will_run(points)
        return Tried(unit, points, improvement.score(points) + penalty)

    def _children(self, parents: Array, coarsest: float, finest: float) -> Array:
        """Move all of a parent's inputs or some, at scales spread evenly over the decades."""
        rng, shape = self.rng, (CHILDREN, self.space.n_features)
        steps = np.geomspace(coarsest, finest, CHILDREN)[:, None] * rng.normal(size=shape)
        steps *= rng.random(shape) < rng.uniform(0.3, 1.5, (CHILDREN, 1))
        origins = parents[rng.integers(len(parents), size=CHILDREN)]
        children = (origins + steps).clip(*self.space.box)
        if self.is_constrained and (outside := ~self.inside(self.space.points(children))).any():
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
