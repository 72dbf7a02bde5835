"""How much a run is expected to improve on the best one."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from .._core.typing import Array
from ._process import Process, most_telling, typical_size
from ._space import Features

WORTHWHILE = 0.005  # of a typical run's excess; the search leaves smaller gains to the polishing
OUT_OF_REACH = -1e9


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
    """The expected improvement below ``bar``, where ``reach`` allows."""

    process: Process
    bar: float
    slope: float = 1.0  # turns the process's units into the output's, near the best run
    reach: Callable[[Array], Array] | None = None

    def penalty(self, points: Array) -> Array:
        return np.zeros(len(points)) if self.reach is None else OUT_OF_REACH * self.reach(points)

    def score(self, points: Array) -> Array:
        mean, variance = self.process.predict(points)
        return log_improvement(self.bar - mean[:, 0], variance[:, 0]) + self.penalty(points)

    def expected_gain(self, points: Array) -> Array:
        return self.slope * np.exp(self.score(points))

    def ranking(self, points: Array, odds: Array, pending: Array, n_picks: int) -> "Ranking":
        return Ranking(self, points, odds, pending, n_picks)


class Ranking:
    """Scores that take each pending or picked point to return what is predicted for it."""

    def __init__(
        self, improvement: Improvement, points: Array, odds: Array, pending: Array, n_picks: int
    ) -> None:
        self.process, self.bar, self.n_points = improvement.process, improvement.bar, len(points)
        self.U = self.process.embed(np.vstack([points, pending]))
        self.explained = self.process.explained(self.U)
        mean, variance = self.process.predict(np.vstack([points, pending]))
        self.mean, self.variance = mean[:, 0], variance[:, 0] / self.process.amplitudes[0]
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
        self.bar = min(self.bar, self.mean[row])
        self.given.append(row)

    def best(self, picks: list[int]) -> int:
        for row in picks:
            if row not in self.given:
                self._condition_on(row)
        scores = log_improvement(self.bar - self.mean, self.variance * self.process.amplitudes[0])
        scores = scores[: self.n_points] + self.bonus
        scores[picks] = -np.inf
        return int(scores.argmax())


def searching(features: Features, X: Array, costs: Array, best: int) -> Improvement:
    """Model all runs, as they are or with the worst compressed, whichever is likelier."""
    rows, excess = most_telling(np.argsort(costs)), costs - costs.min()
    knee = typical_size(excess, X.shape[1])
    rivals = []
    for values, slopes in (
        (excess / knee, 0 * excess + 1),
        (np.log1p(excess / knee), 1 + excess / knee),
    ):
        process = Process(features, X[rows], values[rows, None])
        bar = values[best] - WORTHWHILE
        improvement = Improvement(process, bar, knee * slopes[best])
        rivals.append((process.loss + np.log(slopes[rows]).mean(), improvement))
    return min(rivals, key=lambda rival: rival[0])[1]


def polishing(features: Features, X: Array, costs: Array, best: int) -> Improvement:
    """Model the best run's neighbours alone, which resolves far smaller differences."""
    offsets = features(X) - features(X[[best]])
    n_features = X.shape[1]
    distances = np.linalg.norm(offsets, axis=1)
    rows = np.argsort(distances)[: min(6 * n_features + 6, 150)]
    radius = np.sqrt(np.mean(offsets[rows] ** 2)) or 1.0
    center = features(X[[best]])
    reach = np.sort(distances)[min(n_features + 2, len(X) - 1)] / radius or 1.0

    def embed(points: Array) -> Array:
        return (features(points) - center) / radius

    def overshoot(points: Array) -> Array:
        return np.maximum(np.linalg.norm(embed(points), axis=1) - reach, 0)

    process = Process(embed, X[rows], costs[rows, None])
    return Improvement(process, process.predict(X[[best]])[0].item(), reach=overshoot)
