"""How much a run is expected to improve on the best ones, and a batch of such runs.

With several objectives it is the expected gain in hypervolume, summed over boxes as in Yang,
Emmerich, Deutz and Baeck (J. Glob. Optim. 75, 2019). Under limits it is multiplied by the chance of
meeting them, as in Gardner and others (ICML 2014).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ..._core.typing import Array
from .front import Boxes, Outskirts
from .response import Response

OUT_OF_REACH = -1e9
CELLS_AT_A_TIME = 2**18  # points times boxes

Moments = tuple[Array, Array]  # the means and variances of a warped cost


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
    """The expected improvement into ``boxes``, if the limits are met and ``overshoot`` is not."""

    objectives: list[Response]
    limits: list[Response]
    boxes: Boxes
    overshoot: Callable[[Array], Array] | None = None  # is positive beyond the models' reach
    outskirts: Outskirts | None = None

    @property
    def responses(self) -> list[Response]:
        return self.objectives + self.limits

    def penalty(self, points: Array) -> Array:
        if self.overshoot is None:
            return np.zeros(len(points))
        return OUT_OF_REACH * np.maximum(self.overshoot(points), 0)

    def score(self, points: Array) -> Array:
        """Return the logarithm of the expected gain, in the objectives' own units."""
        moments = [each.predict(points) for each in self.responses]
        return self.score_of(moments) + self.penalty(points)

    def score_of(self, moments: Sequence[Moments]) -> Array:
        n_objectives = len(self.objectives)
        score = self._log_gain(moments[:n_objectives])
        for limit, (mean, variance) in zip(self.limits, moments[n_objectives:], strict=True):
            score += special.log_ndtr((limit.warp(0.0) - mean) / np.sqrt(variance))
        return score

    def _log_gain(self, moments: Sequence[Moments]) -> Array:
        if len(moments) == 1:  # there is one box, and the logarithm need not underflow
            warp, (mean, variance) = self.objectives[0].warp, moments[0]
            incumbent = warp(self.boxes.upper.item())
            return log_improvement(incumbent - mean, variance) + np.log(warp.slope(incumbent))
        gains, step = [], CELLS_AT_A_TIME // len(self.boxes.upper) + 32
        for start in range(0, len(moments[0][0]), step):
            rows, volumes = slice(start, start + step), np.ones(1)
            for j, (mean, variance) in enumerate(moments):
                volumes = volumes * self._reach_into(j, mean[rows], variance[rows])
            gains.append(volumes.sum(0))
        return np.log(np.maximum(np.concatenate(gains), 1e-300))

    def _reach_into(self, j: int, mean: Array, variance: Array) -> Array:
        """Return the expected length of each box's side ``j`` above each point's cost.

        That is the integral of the cost's distribution function along the side. The warp is taken
        to be straight between neighbouring edges.
        """
        boxes, warp = self.boxes, self.objectives[j].warp
        edges, places = np.unique(
            np.r_[-np.inf, boxes.lower[:, j], boxes.upper[:, j]], return_inverse=True
        )
        warped, std = warp(edges[1:]), np.sqrt(variance)
        z = (warped[:, None] - mean) / std
        below = special.ndtr(z)
        gains = std * (z * below + np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi))
        chances = np.diff(gains, axis=0) / np.maximum(np.diff(warped), 1e-200)[:, None]
        counted = self.outskirts.squeezed(j, edges[1:]) if self.outskirts else edges[1:]
        steps = np.diff(counted)[:, None] * chances.clip(below[:-1], below[1:])
        integrals = np.vstack([0 * mean, warp.slope(warped[0]) * gains[0], steps]).cumsum(0)
        lower, upper = places[1:].reshape(2, -1)
        return integrals[upper] - integrals[lower]

    def predicts_gain(self, points: Array, least: float) -> Array:
        """Mark the points that would gain so much in a single objective, if the means came true."""
        levels = [self.boxes.upper.item() - least] + [0.0] * len(self.limits)
        pairs = zip(self.responses, levels, strict=True)
        return np.all([each.process.mean(points)[:, 0] < each.warp(at) for each, at in pairs], 0)

    def after(self, warped: Sequence[float]) -> "Improvement":
        """Return the improvement that would be left after a run with these warped costs."""
        pairs = zip(self.responses, warped, strict=True)
        costs = np.array([each.warp.inverse(value) for each, value in pairs])
        objectives, limits = np.split(costs, [len(self.objectives)])
        return self if (limits > 0).any() else replace(self, boxes=self.boxes.without(objectives))


class Belief:
    """A response at fixed points, whose variance falls as runs are assumed at some of them."""

    def __init__(self, response: Response, points: Array, n_runs: int) -> None:
        self.process = response.process.leading
        self.U = self.process.embed(points)
        self.explained = self.process.explained(self.U)
        self.mean, variance = response.predict(points)
        if self.process is response.process:
            self.variance = variance / self.process.amplitudes
        else:
            self.variance = self.process.variance(points)
        self.amplitudes = variance / self.variance
        self.updates, self.n_updates = np.empty((n_runs, len(points))), 0

    def condition_on(self, row: int) -> None:
        earlier = self.updates[: self.n_updates]
        column = (
            self.process.kernel(self.U[[row]], self.U)[0] - self.explained @ self.explained[row]
        )
        column -= earlier[:, row] @ earlier
        limit = np.sqrt(self.variance)  # rounding must not break the Cauchy-Schwarz inequality
        column = (column / np.sqrt(self.variance[row] + self.process.noise)).clip(-limit, limit)
        self.updates[self.n_updates], self.n_updates = column, self.n_updates + 1
        self.variance = np.maximum(self.variance - column**2, 1e-16)


class KrigingBeliever:
    """Scores that take each pending or picked point to return what is predicted for it."""

    def __init__(
        self, improvement: Improvement, points: Array, odds: Array, pending: Array, n_picks: int
    ) -> None:
        self.improvement, self.bonus = improvement, odds + improvement.penalty(points)
        both, n_runs = np.vstack([points, pending]), len(pending) + n_picks
        self.beliefs = [Belief(each, both, n_runs) for each in improvement.responses]
        self.pending = list(range(len(points), len(both)))
        self.given: set[int] = set()

    def best(self, picks: list[int]) -> int:
        for row in self.pending + picks:
            if row not in self.given:
                for belief in self.beliefs:
                    belief.condition_on(row)
                self.improvement = self.improvement.after([each.mean[row] for each in self.beliefs])
                self.given.add(row)
        moments = [(each.mean, each.variance * each.amplitudes) for each in self.beliefs]
        scores = self.improvement.score_of(moments)[: len(self.bonus)] + self.bonus
        scores[picks] = -np.inf
        return int(scores.argmax())
