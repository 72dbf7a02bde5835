"""Where an expected improvement peaks."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import optimize
from scipy.spatial import KDTree

from ..._core.typing import Array
from .._space import Space, inward_steps
from .improvement import Improvement

# Each generation has so many children, of at most so many parents.
CHILDREN = 384
PARENTS = 12
# Each generation takes steps half as long as the one before.
GENERATIONS = 4
# The first steps are this long, in the unit cube. About the best run, they go down to the second.
LONGEST_STEP = 0.3
SHORTEST_STEP = 1e-5
# Within a generation, the longest step is this many times the shortest.
STEP_RANGE = 30
# A child moves each input with a chance that is drawn from this range, so many move them all.
MOVE_CHANCES = (0.3, 1.5)
# So many halvings bring a child back to the constraint's edge, where optima often are.
BISECTIONS = 20
# This is added to the score of a point where the simulator will probably fail.
WILL_FAIL = -1e6
# A design is also sought this many standard deviations within its limits.
SAFETY = 3
SLSQP_OPTIONS = {"maxiter": 15, "ftol": 1e-8}


@dataclass
class Tried:
    unit: Array
    points: Array
    scores: Array

    def __add__(self, other: "Tried") -> "Tried":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Tried(*map(np.concatenate, pairs))

    def best(self, count: int) -> Array:
        """Return the unit points with the highest scores, the best first."""
        return self.unit[np.argsort(-self.scores)[:count]]


@dataclass
class PeakSearch:
    """An evolutionary search for the peaks of an expected improvement, over the unit cube."""

    space: Space
    inside: Callable[[Array], Array]
    is_constrained: bool  # If not, children need not be mapped to points twice.
    will_run: Callable[[Array], Array] | None
    everywhere: Array  # a sample of the unit cube that is inside
    rng: np.random.Generator

    def run(self, improvement: Improvement, best_runs: Array) -> Array:
        """Start around the best runs, and return every point that was tried."""
        if len(improvement.objectives) > 1:
            tried = self._along_front(improvement, best_runs)
        else:
            tried = self._about_best(improvement, best_runs)
        return tried.points[self.inside(tried.points)]

    def _about_best(self, improvement: Improvement, best_runs: Array) -> Tried:
        is_local = improvement.overshoot is not None
        starts = [
            self._children(best_runs[:1], LONGEST_STEP, LONGEST_STEP / SHORTEST_STEP),
            self._children(best_runs[:PARENTS], LONGEST_STEP),
            self.everywhere[:PARENTS] if is_local else self.everywhere,
        ]
        tried = self._scored(improvement, np.vstack(starts))
        for generation in range(GENERATIONS):
            parents = tried.best(max(PARENTS // 2**generation, 2))
            # A peak that is near the best run is also narrow.
            reach = min(np.abs(parents - best_runs[0]).max(), LONGEST_STEP)
            children = self._children(parents, reach / 2**generation)
            if improvement.limits and generation == GENERATIONS // 2:
                children = np.vstack([children, _at_limits(improvement, self.space, parents[0])])
            tried += self._scored(improvement, children)
        return tried

    def _along_front(self, improvement: Improvement, front: Array) -> Tried:
        """Every gap in the front has its peak, so refine the best point near each of its runs.

        That takes twice as many generations, which shrink their steps half as fast.
        """
        starts = [self._children(front, step) for step in (LONGEST_STEP, LONGEST_STEP / 3)]
        tried = self._scored(improvement, np.vstack([*starts, self.everywhere]))
        runs = KDTree(front)
        for generation in range(2 * GENERATIONS):
            ranked = tried.best(2 * CHILDREN)
            nearest_runs = runs.query(ranked)[1]
            leaders = np.sort(np.unique(nearest_runs, return_index=True)[1])
            parents = ranked[leaders[: PARENTS - generation]]
            children = self._children(parents, LONGEST_STEP / 2 ** (generation / 2))
            tried += self._scored(improvement, children)
        return tried

    def _scored(self, improvement: Improvement, unit: Array) -> Tried:
        points = self.space.points(unit)
        scores = improvement.score(points)
        if self.will_run is not None:
            scores += WILL_FAIL * ~self.will_run(points)
        return Tried(unit, points, scores)

    def _children(self, parents: Array, longest: float, step_range: float = STEP_RANGE) -> Array:
        """Move all of a parent's inputs or some, at scales spread evenly over the decades."""
        rng = self.rng
        shape = CHILDREN, self.space.n_features
        scales = longest / np.geomspace(1, step_range, CHILDREN)
        steps = scales[:, None] * rng.normal(size=shape)
        steps *= rng.random(shape) < rng.uniform(*MOVE_CHANCES, (CHILDREN, 1))
        origins = parents[rng.integers(len(parents), size=CHILDREN)]
        children = (origins + steps).clip(*self.space.box)
        if self.is_constrained:
            is_outside = ~self.inside(self.space.points(children))
            if is_outside.any():
                children[is_outside] = self._at_edge(children[is_outside])
        return children

    def _at_edge(self, outer: Array) -> Array:
        """Bisect towards points that are inside. Towards the parent, a child would not advance."""
        inner = self.everywhere[self.rng.integers(len(self.everywhere), size=len(outer))]
        for _ in range(BISECTIONS):
            middle = (inner + outer) / 2
            is_inside = self.inside(self.space.points(middle))[:, None]
            inner = np.where(is_inside, middle, inner)
            outer = np.where(is_inside, outer, middle)
        return inner


def _at_limits(improvement: Improvement, space: Space, start: Array) -> Array:
    """Minimise the predicted cost within the predicted limits, as they are and with a margin.

    The best design lies where several limits meet, in a corner too narrow for random steps. The
    result has unit points on the line between the two solutions.
    """

    @cache
    def linearise(*at: float) -> tuple[Array, Array]:
        """Return the cost and then each limit's excess, and their gradients by differences."""
        steps = inward_steps(np.array(at))
        points = space.points(np.vstack([at, at + np.diag(steps)]).clip(*space.box))
        rows = [improvement.objectives[0].mean(points)]
        rows += [limit.mean(points) - limit.warp(0.0) for limit in improvement.limits]
        if improvement.overshoot is not None:
            rows.append(improvement.overshoot(points))
        table = np.array(rows)
        return table[:, 0], (table[:, 1:] - table[:, :1]) / steps

    # The solver's tolerances are absolute, so give each function a gradient of length 1.
    first_values, first_gradients = linearise(*start)
    scales = np.linalg.norm(first_gradients, axis=1)
    scales = np.where(scales > 0, scales, 1.0)

    def solve(start: Array, margins: Array) -> Array:
        limits = {
            "type": "ineq",
            "fun": lambda at: -(linearise(*at)[0][1:] + margins) / scales[1:],
            "jac": lambda at: -linearise(*at)[1][1:] / scales[1:, None],
        }
        found = optimize.minimize(
            lambda at: (linearise(*at)[0][0] - first_values[0]) / scales[0],
            start,
            method="SLSQP",
            jac=lambda at: linearise(*at)[1][0] / scales[0],
            bounds=space.box.T,
            constraints=limits,
            options=SLSQP_OPTIONS,
        ).x
        return found.clip(*space.box) if np.isfinite(found).all() else start

    margins = np.zeros(len(first_values) - 1)
    on_limits = solve(start, margins)
    for j, limit in enumerate(improvement.limits):
        variance = limit.predict(space.points(on_limits[None]))[1][0]
        margins[j] = SAFETY * np.sqrt(variance)
    within_limits = solve(on_limits, margins)
    return np.linspace(on_limits, within_limits, PARENTS + 1).clip(*space.box)
