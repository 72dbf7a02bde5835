"""How much a run is expected to improve on the best one, and where that peaks."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..._core.typing import Array
from ...gp import LightProcess
from .._base import subset_of_runs, typical_size
from .._quantity import ComposedProcess
from .._space import Coordinates, Space

WORTHWHILE = 0.005  # of a typical run's excess; the search leaves smaller gains to the polishing
OUT_OF_REACH = -1e9

STEPS = 4  # of refinement, each at half the scale
PARENTS, CHILDREN = 12, 384
BISECTIONS = 20  # that bring a child back to the constraint's edge, where optima often are
WILL_FAIL = -1e6  # added to the score

# Given coordinates and some runs, models the excess cost through the outputs, or declines.
Compose = Callable[[Callable[[Array], Array], Array], ComposedProcess | None]


def log_improvement(gap: Array, variance: Array) -> Array:
    """Return log E[max(gain, 0)] for a normal gain, accurate where that underflows."""
    std = np.sqrt(variance)
    z = (gap / std).clip(min=-1e4)
    low, high = np.minimum(z, 0), np.maximum(z, 0)
    mills = low * np.sqrt(np.pi / 2) * special.erfcx(-low / np.sqrt(2))
    below = np.log1p(mills) - low**2 / 2 - np.log(2 * np.pi) / 2
    above = np.log(high * special.ndtr(high) + np.exp(-(high**2) / 2) / np.sqrt(2 * np.pi))
    return np.log(std) + np.where(z < 0, below, above)


@dataclass
class Improvement:
    """The expected improvement below ``incumbent``, where ``reach`` allows."""

    process: LightProcess | ComposedProcess
    incumbent: float
    slope: float = 1.0  # turns the process's units into the output's, near the best run
    reach: Callable[[Array], Array] | None = None

    def penalty(self, points: Array) -> Array:
        return np.zeros(len(points)) if self.reach is None else OUT_OF_REACH * self.reach(points)

    def score(self, points: Array) -> Array:
        mean, variance = self.process.predict(points)
        return log_improvement(self.incumbent - mean[:, 0], variance[:, 0]) + self.penalty(points)

    def expected_gain(self, points: Array) -> Array:
        return self.slope * np.exp(self.score(points))


class KrigingBeliever:
    """Scores that take each pending or picked point to return what is predicted for it."""

    def __init__(
        self, improvement: Improvement, points: Array, odds: Array, pending: Array, n_picks: int
    ) -> None:
        self.process, self.incumbent = improvement.process.leading, improvement.incumbent
        self.n_points = len(points)
        self.U = self.process.embed(np.vstack([points, pending]))
        self.explained = self.process.explained(self.U)
        mean, variance = improvement.process.predict(np.vstack([points, pending]))
        self.mean, self.variance = mean[:, 0], self.process.variance(np.vstack([points, pending]))
        self.amplitudes = variance[:, 0] / self.variance
        self.bonus = odds + improvement.penalty(points)
        self.updates = np.empty((len(pending) + n_picks, len(self.U)))
        self.given: list[int] = []
        for row in range(len(points), len(self.U)):
            self._condition_on(row)

    def _condition_on(self, row: int) -> None:
        earlier = self.updates[: len(self.given)]
        column = (
            self.process.kernel(self.U[[row]], self.U)[0] - self.explained @ self.explained[row]
        )
        column -= earlier[:, row] @ earlier
        limit = np.sqrt(self.variance)  # rounding must not break the Cauchy-Schwarz inequality
        column = (column / np.sqrt(self.variance[row] + self.process.noise)).clip(-limit, limit)
        self.updates[len(self.given)] = column
        self.variance = np.maximum(self.variance - column**2, 1e-16)
        self.incumbent = min(self.incumbent, self.mean[row])
        self.given.append(row)

    def best(self, picks: list[int]) -> int:
        for row in picks:
            if row not in self.given:
                self._condition_on(row)
        scores = log_improvement(self.incumbent - self.mean, self.variance * self.amplitudes)
        scores = scores[: self.n_points] + self.bonus
        scores[picks] = -np.inf
        return int(scores.argmax())


def global_improvement(
    coordinates: Coordinates, X: Array, costs: Array, best: int, compose: Compose
) -> Improvement:
    """Model all runs, as they are or with the worst compressed, whichever is likelier."""
    rows, excess = subset_of_runs(np.argsort(costs)), costs - costs.min()
    knee = typical_size(excess, X.shape[1])
    if composed := compose(coordinates, np.arange(len(X))):
        return Improvement(composed, -WORTHWHILE * knee)
    fits = []
    for values, slopes in (
        (excess / knee, 0 * excess + 1),
        (np.log1p(excess / knee), 1 + excess / knee),
    ):
        process = LightProcess(coordinates, X[rows], values[rows, None])
        incumbent = values[best] - WORTHWHILE
        improvement = Improvement(process, incumbent, knee * slopes[best])
        fits.append((process.loss + np.log(slopes[rows]).mean(), improvement))
    return min(fits, key=lambda fit: fit[0])[1]


def local_improvement(
    coordinates: Coordinates, X: Array, costs: Array, best: int, compose: Compose
) -> Improvement:
    """Model the best run's neighbours alone, which resolves far smaller differences."""
    offsets = coordinates(X) - coordinates(X[[best]])
    n_features = X.shape[1]
    distances = np.linalg.norm(offsets, axis=1)
    rows = np.argsort(distances)[: min(6 * n_features + 6, 150)]
    radius = np.sqrt(np.mean(offsets[rows] ** 2)) or 1.0
    center = coordinates(X[[best]])
    reach = np.sort(distances)[min(n_features + 2, len(X) - 1)] / radius or 1.0

    def embed(points: Array) -> Array:
        return (coordinates(points) - center) / radius

    def overshoot(points: Array) -> Array:
        return np.maximum(np.linalg.norm(embed(points), axis=1) - reach, 0)

    process = compose(embed, rows) or LightProcess(embed, X[rows], costs[rows, None])
    return Improvement(process, process.predict(X[[best]])[0].item(), reach=overshoot)


@dataclass
class PeakSearch:
    """A random search for the peaks of an expected improvement, over the unit cube."""

    space: Space
    inside: Callable[[Array], Array]
    will_run: Callable[[Array], Array] | None
    everywhere: Array  # a sample of the unit cube that is inside
    rng: np.random.Generator

    def run(self, improvement: Improvement, best_runs: Array) -> Array:
        """Start around the best runs, and return every point that was tried."""
        starts = [
            self._children(best_runs[:1], 0.3, 1e-5),
            self._children(best_runs[:PARENTS], 0.5, 0.01),
        ]
        unit = np.vstack(
            [*starts, self.everywhere[: None if improvement.reach is None else PARENTS]]
        )
        points, scores = self._scored(improvement, unit)
        for step in range(STEPS):
            parents = unit[np.argsort(-scores)[: max(PARENTS >> step, 2)]]
            scale = min(np.abs(parents - best_runs[0]).max() + 1e-9, 0.2) / 2**step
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
