"""The observations beside the posterior's predictions, sensor by sensor.

The fit's display, the report's figures and ``cas4dl status --residuals`` all start from here.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._core.typing import Array
from ...tables import Outputs
from .._reporting import grid_of, outputs_of, read_grid
from .answer import CalibrationAnswer, ObservedFit, noise_label
from .labelled import abscissae
from .observations import ObservedData

# The ends and the middle of the posterior's 95% band.
BAND = 0.025, 0.5, 0.975
PREDICTED_DRAWS = 256


@dataclass(eq=False)
class SensorFit:
    """What was observed of one output, in the order of ``x``. Each array has an entry a value.

    ``x`` holds numbers or dates. ``indices`` are the values' places within the output.
    """

    name: str
    is_curve: bool
    indices: Array
    x: Array
    observed: Array
    noise: Array
    low: Array
    fitted: Array
    high: Array
    unit: str = ""
    x_label: str = ""  # empty if x only counts the values

    @property
    def residuals(self) -> Array:
        return self.observed - self.fitted

    @property
    def misfit(self) -> float:
        """The residuals' root mean square, in units of the noise."""
        return root_mean_square(self.residuals / self.noise)

    def along(self, label: str, x: Array) -> "SensorFit":
        """Place the values on an axis. ``x`` has an entry for each number of the output."""
        order = np.argsort(x[self.indices], kind="stable")
        fields = "indices", "observed", "noise", "low", "fitted", "high"
        ordered = {field: getattr(self, field)[order] for field in fields}
        return replace(self, x=x[ordered["indices"]], x_label=label, **ordered)


def root_mean_square(values: Array) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def noise_units(answer: CalibrationAnswer, units: Mapping[str, str]) -> dict[str, str]:
    """Return the unit of each inferred noise level by its label, if its outputs agree on one."""
    found = {}
    for outputs in answer.noise_outputs:
        own = {units.get(name, "") for name in outputs or ["y"]}
        found[noise_label(outputs)] = own.pop() if len(own) == 1 else ""
    return found


def split_by_sensor(
    outputs: Outputs, positions: Array, observed: Array, noise: Array, band: Sequence[Array] | Array
) -> list[SensorFit]:
    """``positions`` says which output each observation is. ``band`` has low, fitted and high."""
    table = np.vstack([observed, noise, band])
    sensors = []
    for name, members in outputs.groups().items():
        _, rows, indices = np.intersect1d(positions, members, return_indices=True)
        if len(rows):
            is_curve = len(members) > 1 or outputs.labels[members[0]].endswith("[0]")
            sensors.append(SensorFit(name, is_curve, indices, indices, *table[:, rows]))
    return sensors


def fit_of(model: Any, seen: ObservedData) -> ObservedFit:
    """Return the answer's own fit. For one of an earlier release, the learner predicts it."""
    answer = model.answer_
    if answer.fit is not None:
        return answer.fit
    noise = seen.stds.copy()
    for level, (_, members) in enumerate(seen.unknown_levels()):
        noise[members] = np.median(answer.noise_points[:, level])
    points = answer.points[:: max(1, len(answer.points) // PREDICTED_DRAWS)]
    predicted = np.reshape(model.predict(answer.columns.decode(points)), (len(points), -1))
    low, fitted, high = np.quantile(predicted[:, seen.positions], BAND, axis=0)
    return ObservedFit(low, fitted, high, noise, seen.whitened(seen.values - fitted, noise))


class Comparison:
    """A calibrated study's observations, its fit to them, and both by sensor.

    The arguments ``units`` and ``grids`` are as for `write_report`. The attribute ``grids`` has the
    positions that the observations came with, and ``times`` names the curves whose are times.
    """

    def __init__(
        self,
        model: Any,
        units: Mapping[str, str] | None = None,
        grids: Mapping[str, Any] | None = None,
    ) -> None:
        goal = model.goal
        outputs = outputs_of(model)
        self.seen = ObservedData(goal.observed, goal.noise, outputs)
        self.fit = fit_of(model, self.seen)
        band = self.fit.low, self.fit.fitted, self.fit.high
        unplaced = split_by_sensor(
            outputs, self.seen.positions, self.seen.values, self.fit.noise, band
        )

        measured_at = abscissae(goal.observed, outputs)
        self.grids = {name: grid_of(abscissa) for name, abscissa in measured_at.items()}
        self.times = [name for name, abscissa in measured_at.items() if abscissa.kind != "numbers"]
        self.sensors = []
        groups = outputs.groups()
        for sensor in unplaced:
            sensor.unit = str((units or {}).get(sensor.name, ""))
            grid = (grids or {}).get(sensor.name, self.grids.get(sensor.name))
            if grid is not None:
                _, label, x = read_grid(sensor.name, grid, len(groups[sensor.name]))
                sensor = sensor.along(label, x)
            self.sensors.append(sensor)


def worst_fitted(sensors: list[SensorFit], count: int) -> list[SensorFit]:
    """Keep those with the largest residuals over their noise, in their own order."""
    ranked = np.argsort([-sensor.misfit for sensor in sensors], kind="stable")
    return [sensors[k] for k in sorted(ranked[:count])]
