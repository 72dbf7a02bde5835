"""A Gaussian process of one criterion's cost, on the scale where it is smoothest."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._core.typing import Array
from ...gp import LightProcess, light_process
from .._base import subset_of_runs, typical_size
from .._quantity import ComposedProcess, chained
from .._space import Coordinates
from .criteria import Criterion

Embed = Callable[[Array], Array]

PENALTY_GAP = 1e4  # the factor between ordinary costs and those that only say "bad"
LARGEST_COST = 1e70  # a product of four stays finite
FIRST_RUNS = 8  # are spread over the inputs, in any study
MOST_LOG_RATIO = 3000  # of an input's ends; beyond it, the lower one is really 0
POWER_LAW_MISFIT = 0.2  # the share of the variance that a power law may leave, and still be tried
OFFSETS = np.geomspace(1e-3, 10, 25)  # of its zero from the runs, in typical costs

# Increasing functions through 0, with their inverses and the inverses' slopes.
SHAPES: dict[str, tuple[Callable[[Any], Any], ...]] = {
    "linear": (np.positive, np.positive, np.ones_like),
    "asinh": (np.arcsinh, np.sinh, np.cosh),
    "log": (lambda z: np.log1p(np.maximum(z, 1e-12 - 1)), np.expm1, np.exp),
}


@dataclass
class CostWarp:
    """An increasing map from costs to what a process learns. A negative scale mirrors it."""

    origin: float
    scale: float = 1.0
    shape: str = "linear"

    def __call__(self, costs: Any) -> Any:
        return np.sign(self.scale) * SHAPES[self.shape][0]((costs - self.origin) / self.scale)

    def inverse(self, warped: Any) -> Any:
        return self.origin + self.scale * SHAPES[self.shape][1](self._unmirrored(warped))

    def slope(self, warped: Any) -> Any:
        """Return the change in cost for a unit of change there."""
        return abs(self.scale) * SHAPES[self.shape][2](self._unmirrored(warped))

    def _unmirrored(self, warped: Any) -> Any:
        return np.sign(self.scale) * (
            warped if self.shape == "linear" else np.clip(warped, -80, 80)
        )


@dataclass
class Response:
    """``process`` predicts ``warp(cost)``, in which ``unit`` is a large step."""

    process: LightProcess | ComposedProcess
    warp: CostWarp
    unit: float = 1.0
    log_coordinates: Embed | None = None  # if it is a power law

    def predict(self, points: Array) -> tuple[Array, Array]:
        mean, variance = self.process.predict(points)
        return mean[:, 0], variance[:, 0]


def without_penalties(costs: Array, level: float) -> Array:
    """Bring costs such as 1e30 for a bad design down to twice the worst ordinary one."""
    excess = costs - level
    sizes, first = np.unique(abs(excess[excess != 0])), np.unique(abs(excess[:FIRST_RUNS]))
    # Polished runs lie as far below the first ones, so look only above those.
    sizes = sizes[sizes >= first[: 2 if len(first) > 2 else 1].max()]
    before_gap = sizes[:-1][sizes[1:] / PENALTY_GAP > sizes[:-1]]
    most = 2 * before_gap[0] if len(before_gap) else np.inf
    return costs.clip(level - most, level + most).clip(-LARGEST_COST, LARGEST_COST)


def log_coordinates(coordinates: Coordinates, sample: Array) -> Embed:
    """Return coordinates that take the logarithm of every input that stays clear of 0."""
    low, high = sample.min(0), sample.max(0)
    is_number = np.isin(coordinates.columns.kinds, ("float", "integer"))
    is_positive = (high < MOST_LOG_RATIO * low) & (low > 0) & (low < high)
    chosen = is_number & is_positive & ~coordinates.logged
    low, high = low[chosen], high[chosen]

    def embed(points: Array) -> Array:
        points = points.copy()
        share = np.log(np.maximum(points[:, chosen] / low, 0.01)) / np.log(high / low)
        points[:, chosen] = low + share * (high - low)
        return coordinates(points)

    return embed


@dataclass
class Observed:
    """One criterion at the runs. ``level`` is the cost that matters: 0, or the least."""

    criterion: Criterion
    X: Array
    Y: Array
    dY: Array | None = None

    def __post_init__(self) -> None:
        costs = self.criterion.cost(self.criterion.quantity.of(self.Y))
        self.is_limit = self.criterion.bound is not None
        self.costs = without_penalties(costs, 0.0 if self.is_limit else costs.min())
        self.gradients = self.criterion.quantity.gradients(self.Y, self.dY)
        if self.gradients is not None:  # a penalty that was brought down has none
            signs = np.where(self.costs == costs, self.criterion.sign, np.nan)
            self.gradients = signs[:, None] * self.gradients
        self.level = 0.0 if self.is_limit else self.costs.min()
        self.size = typical_size(self.costs - self.level, self.X.shape[1])

    def everywhere(self, coordinates: Embed, logs: Embed, order: Array) -> Response:
        """Model all runs as they are, compressed, or as a power law: whichever is likeliest."""
        if composed := self._composed(coordinates, np.arange(len(self.X)), order[0]):
            return composed
        rows = subset_of_runs(order)
        shapes = "linear", "asinh" if self.is_limit else "log"
        forms = [(coordinates, CostWarp(self.level, self.size, shape)) for shape in shapes]
        if power_law := self._power_law(logs(self.X)):
            forms.append((logs, power_law))
        fits = []
        for embed, warp in forms:
            warped = warp(self.costs[rows])
            process = self._fit(embed, rows, warp)
            unit = min(1.0, self.size / warp.slope(warped[0]))
            response = Response(process, warp, unit, logs if embed is logs else None)
            log_slope = np.average(np.log(warp.slope(warped)), weights=process.counts)
            fits.append((process.loss + log_slope, response))
        return min(fits, key=lambda fit: fit[0])[1]

    def near(self, best: int, rows: Array, coordinates: Embed, overall: Response) -> Response:
        """Model the best run's neighbours alone, which resolves far smaller differences."""
        coordinates = overall.log_coordinates or coordinates
        center = coordinates(self.X[[best]])
        radius = np.sqrt(np.mean((coordinates(self.X[rows]) - center) ** 2)) or 1.0

        def embed(points: Array) -> Array:
            return (coordinates(points) - center) / radius

        if composed := self._composed(embed, rows, best):
            return composed
        warp = overall.warp if overall.log_coordinates or self.is_limit else CostWarp(0.0)
        if isinstance(overall.process, ComposedProcess):
            warp = CostWarp(0.0)
        return replace(overall, process=self._fit(embed, rows, warp), warp=warp)

    def _fit(self, embed: Embed, rows: Array, warp: CostWarp) -> LightProcess:
        warped = warp(self.costs[rows])
        gradients = None if self.gradients is None else self.gradients[rows]
        dY = chained(gradients, 1 / warp.slope(warped))
        return light_process(embed, self.X[rows], warped[:, None], dY=dY)

    def _composed(self, embed: Embed, rows: Array, best: int) -> Response | None:
        criterion, level = self.criterion, 0.0 if self.is_limit else self.costs[best]
        dY = None if self.dY is None else self.dY[rows]
        process = criterion.quantity.composed(
            embed, self.X[rows], self.Y[rows], criterion.value(level), criterion.sign, dY
        )
        return None if process is None else Response(process, CostWarp(level), self.size)

    def _power_law(self, U: Array) -> CostWarp | None:
        """Find the logarithm that makes the costs most nearly linear in ``U``, if one does.

        Masses, stresses and deflections are products of powers of the inputs. Their zero is
        sought too, as a limit is often written as a ratio less 1.
        """
        basis = np.linalg.qr(np.column_stack([np.ones(len(U)), U]))[0]
        n_free = len(U) - basis.shape[1]
        if n_free < 2 or not np.ptp(self.costs):
            return None
        fits = []
        for side in (1, -1):
            end = side * min((side * self.costs).min(), side * self.level)
            to_zero = side * (end - self.criterion.cost(0.0))
            offsets = np.append(OFFSETS * typical_size(self.costs - end, U.shape[1]), to_zero)
            for offset in offsets[offsets > 1e-9 * offsets[0]]:
                warp = CostWarp(end, side * offset, "log")
                warped = warp(self.costs)
                misfit = np.sum((warped - basis @ (basis.T @ warped)) ** 2) / n_free + 1e-300
                loss = np.log(misfit) / 2 + np.log(warp.slope(warped)).mean()
                fits.append((loss, misfit < POWER_LAW_MISFIT * warped.var(), warp))
        _, is_close, warp = min(fits, key=lambda fit: fit[0])
        return warp if is_close else None
