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
from .._measures import TINY
from .front import Boxes, ReferenceSqueeze
from .response import Response

# This is added to a point's score for each unit by which it overshoots a local model's reach.
OUT_OF_REACH = -1e9
# A temporary array of boxes by points has about this many entries, so that it stays in the cache.
CELLS_AT_A_TIME = 262_144
# Below this standard score, rounding swamps the formula of the expected improvement.
LEAST_SCORE = -1e4

Moments = tuple[Array, Array]  # the means and variances of a warped cost


def standard_improvement(z: Array, below: Array) -> Array:
    """Return ``E[max(z + e, 0)] = z Phi(z) + phi(z)``, for a standard normal ``e``.

    ``below`` is ``Phi(z)``, which is slow to compute and which callers also need.
    """
    return z * below + np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)


def log_improvement(gap: Array, variance: Array) -> Array:
    """Return ``log E[max(gain, 0)]`` for a normal gain, accurate where that underflows.

    For ``z < 0`` it takes ``phi(z) (1 + z Phi(z) / phi(z))``, where the ratio is a scaled error
    function. See Ament and others (2023), "Unexpected improvements to expected improvement".
    """
    std = np.sqrt(variance)
    z = gap / std
    negative = z.clip(LEAST_SCORE, 0)
    log_density = -(negative**2) / 2 - np.log(2 * np.pi) / 2
    mills_ratio = np.sqrt(np.pi / 2) * special.erfcx(-negative / np.sqrt(2))
    if_negative = log_density + np.log1p(negative * mills_ratio)
    positive = np.maximum(z, 0)
    if_positive = np.log(standard_improvement(positive, special.ndtr(positive)))
    return np.log(std) + np.where(z < 0, if_negative, if_positive)


@dataclass
class Improvement:
    """The expected improvement into ``boxes``, if the limits are met and ``overshoot`` is not."""

    objectives: list[Response]
    limits: list[Response]
    boxes: Boxes
    overshoot: Callable[[Array], Array] | None = None  # is positive beyond the models' reach
    squeeze: ReferenceSqueeze | None = None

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
        if len(moments) == 1:  # There is one box, and the logarithm need not underflow.
            warp = self.objectives[0].warp
            mean, variance = moments[0]
            incumbent = self.boxes.upper.item()
            return log_improvement(warp(incumbent) - mean, variance) - warp.log_jacobian(incumbent)

        gains = []
        n_points = len(moments[0][0])
        step = CELLS_AT_A_TIME // len(self.boxes.upper) + 1
        for start in range(0, n_points, step):
            rows = slice(start, start + step)
            volumes = np.ones(1)
            for j, (mean, variance) in enumerate(moments):
                volumes = volumes * self._expected_sides(j, mean[rows], variance[rows])
            gains.append(volumes.sum(0))
        return np.log(np.maximum(np.concatenate(gains), TINY))

    def _expected_sides(self, j: int, mean: Array, variance: Array) -> Array:
        """Return the expected length of each box's side ``j`` above each point's cost.

        That is the integral of the cost's distribution function along the side. The warp is taken
        to be straight between neighbouring edges. The shape is (n_boxes, n_points).
        """
        warp = self.objectives[j].warp
        ends = np.r_[-np.inf, self.boxes.lower[:, j], self.boxes.upper[:, j]]
        edges, edge_of_end = np.unique(ends, return_inverse=True)
        edges = edges[1:]
        warped = warp(edges)

        # The expected improvement on an edge is that integral up to it, in the warped cost.
        std = np.sqrt(variance)
        z = (warped[:, None] - mean) / std
        below = special.ndtr(z)
        improvements = std * standard_improvement(z, below)
        widths = np.diff(warped)[:, None]
        mean_below = np.diff(improvements, axis=0) / np.where(widths > 0, widths, np.inf)
        mean_below = mean_below.clip(below[:-1], below[1:])

        if self.squeeze is not None:
            edges = self.squeeze.squeezed(j, edges)
        to_first_edge = warp.inverse_slope(warped[0]) * improvements[0]
        between_edges = np.diff(edges)[:, None] * mean_below
        integrals = np.vstack([np.zeros_like(mean), to_first_edge, between_edges]).cumsum(0)
        lower, upper = edge_of_end[1:].reshape(2, -1)
        return integrals[upper] - integrals[lower]

    def predicts_gain(self, points: Array, least: float) -> Array:
        """Mark the points that would gain so much in a single objective, if the means came true."""
        levels = [self.boxes.upper.item() - least] + [0.0] * len(self.limits)
        pairs = zip(self.responses, levels, strict=True)
        return np.all([each.mean(points) < each.warp(level) for each, level in pairs], axis=0)

    def after(self, warped: Sequence[float]) -> "Improvement":
        """Return the improvement that would be left after a run with these warped costs."""
        pairs = zip(self.responses, warped, strict=True)
        costs = np.array([each.warp.inverse(value) for each, value in pairs])
        objectives, limits = np.split(costs, [len(self.objectives)])
        if (limits > 0).any():
            return self
        return replace(self, boxes=self.boxes.without(objectives))
