"""A Gaussian process of one criterion's cost, on the scale where it is smoothest."""

from dataclasses import dataclass, replace

import numpy as np

from ..._core.typing import Array
from ...gp import LightProcess, interval_process
from ...transforms import Asinh, Identity, Log, Warp, largest_ordinary
from .._composed import ComposedProcess, fit_composed
from .._models import (
    LARGEST,
    PENALTY_GAP,
    Embed,
    fit_warped,
    subset_of_runs,
    take_rows,
    typical_size,
    unwarped_loss,
)
from .criteria import Criterion
from .power_law import find_power_law


@dataclass
class Response:
    """``process`` predicts ``warp(cost)``, in which ``unit`` is a large step. Warps increase."""

    process: LightProcess | ComposedProcess
    warp: Warp
    unit: float = 1.0
    log_coordinates: Embed | None = None  # if it is a power law

    def mean(self, points: Array) -> Array:
        return self.process.mean(points)[:, 0]

    def predict(self, points: Array) -> tuple[Array, Array]:
        mean, variance = self.process.predict(points)
        return mean[:, 0], variance[:, 0]


def without_penalties(costs: Array, level: float) -> Array:
    """Bring costs such as 1e30 for a bad design down to twice the worst ordinary one."""
    reach = 2 * largest_ordinary(abs(costs - level), PENALTY_GAP)
    return costs.clip(level - reach, level + reach)


def find_clipped(costs: Array) -> Array:
    """Mark the runs at a limited output's floor, as a flood's volume is 0 wherever none happens.

    A floor is a least cost that meets the limit, if several runs share it or it is the limit.
    """
    least = costs.min()
    is_least = costs == least
    is_floor = least == 0 or (least < 0 and np.count_nonzero(is_least) > 1)
    return is_least & is_floor


class Observed:
    """One criterion at the runs.

    ``level`` is the cost that matters: 0 for a limit, and the least for an objective. ``size`` is
    a typical run's distance from it.

    A run that ``is_clipped`` says only that a smooth cost lies at or below its own. A process that
    passed through such runs would flatten out early, and rule out the designs just before the
    floor, which are usually the best.
    """

    def __init__(self, criterion: Criterion, X: Array, Y: Array, dY: Array | None = None) -> None:
        self.criterion = criterion
        self.X = X
        self.Y = Y
        self.dY = dY
        self.is_limit = criterion.bound is not None

        costs = criterion.cost(criterion.quantity.of(Y)).clip(-LARGEST, LARGEST)
        self.level = 0.0 if self.is_limit else costs.min()
        self.costs = without_penalties(costs, self.level)
        self.size = typical_size(self.costs - self.level, X.shape[1])
        self.is_clipped = find_clipped(self.costs) & self.is_limit

        self.gradients = criterion.quantity.gradients(Y, dY, criterion.sign)
        if self.gradients is not None:
            is_penalty = self.costs != costs
            self.gradients[is_penalty] = np.nan

    def matters_at(self, rows: Array | slice) -> bool:
        """A limit that none of these runs has broken is left alone until one does."""
        return not self.is_limit or bool(self.costs[rows].max() > 0)

    def fit_all(self, coordinates: Embed, log_coordinates: Embed, order: Array) -> Response:
        """Model all runs as they are, compressed, or as a power law: whichever is likeliest."""
        composed = self._fit_composed(coordinates, np.arange(len(self.X)), order[0])
        if composed is not None:
            return composed

        # A limit's costs lie on both sides of their level, and an objective's only above it.
        compress = Asinh if self.is_limit else Log.through
        forms: list[tuple[Warp, Embed | None]] = [
            (Identity(self.level, self.size), None),
            (compress(self.level, self.size), None),
        ]
        zero = self.criterion.cost(0.0)
        power_law = find_power_law(log_coordinates(self.X), self.costs, self.level, zero)
        if power_law is not None and not self.is_clipped.any():
            forms.append((power_law, log_coordinates))

        rows = subset_of_runs(order)
        responses = []
        losses = []
        for warp, own_coordinates in forms:
            process = self._fit(own_coordinates or coordinates, rows, warp)
            unit = min(1.0, self.size * warp.slope(self.costs[rows[0]]))
            responses.append(Response(process, warp, unit, own_coordinates))
            # A warp changes the density of an exact result, but not the chance of a clipped one.
            log_jacobians = np.where(self.is_clipped[rows], 0, warp.log_jacobian(self.costs[rows]))
            losses.append(unwarped_loss(process, log_jacobians))
        return responses[np.argmin(losses)]

    def fit_near(self, best: int, rows: Array, coordinates: Embed, overall: Response) -> Response:
        """Model the best run's neighbours alone, which resolves far smaller differences."""
        coordinates = overall.log_coordinates or coordinates
        center = coordinates(self.X[[best]])
        radius = np.sqrt(np.mean((coordinates(self.X[rows]) - center) ** 2)) or 1.0

        def embed(points: Array) -> Array:
            return (coordinates(points) - center) / radius

        composed = self._fit_composed(embed, rows, best)
        if composed is not None:
            return composed

        # Near its least value, an objective needs no compression.
        warp: Warp = Identity()
        is_direct = not isinstance(overall.process, ComposedProcess)
        if is_direct and (overall.log_coordinates or self.is_limit):
            warp = overall.warp
        return replace(overall, process=self._fit(embed, rows, warp), warp=warp)

    def _fit(self, embed: Embed, rows: Array, warp: Warp) -> LightProcess:
        if self.is_clipped[rows].any():
            high = warp(self.costs[rows])
            low = np.where(self.is_clipped[rows], -np.inf, high)
            return interval_process(embed, self.X[rows], low, high, slack=np.zeros(len(rows)))
        gradients = take_rows(self.gradients, rows)
        return fit_warped(embed, self.X[rows], self.costs[rows], gradients, warp)

    def _fit_composed(self, embed: Embed, rows: Array, best: int) -> Response | None:
        criterion = self.criterion
        level = 0.0 if self.is_limit else self.costs[best]
        process = fit_composed(
            criterion.quantity,
            embed,
            self.X[rows],
            self.Y[rows],
            criterion.value(level),
            criterion.sign,
            take_rows(self.dY, rows),
        )
        if process is None:
            return None
        return Response(process, Identity(level), self.size)
