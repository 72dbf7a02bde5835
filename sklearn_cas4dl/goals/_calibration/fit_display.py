"""A posterior's fit to the observations: a panel a sensor, with its residuals below."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..._core.drawing import (
    MOST_NAMED_TICKS,
    Display,
    axes_for,
    curve_axis,
    label,
    name_ticks,
    number_ticks,
)
from ..._core.typing import Array
from ...tables import Outputs
from .._reporting import MOST_LISTED, goal_of, outputs_of
from .comparison import BAND, Comparison, SensorFit, split_by_sensor, worst_fitted

MOST_COLUMNS = 2
# In inches: the width of a lone panel and of one among several, and each half of its height.
LONE_WIDTH = 7.0
PANEL_WIDTH = 4.6
HALF_HEIGHT = 1.95
# The values get this many times the height of their residuals.
VALUES_HEIGHT = 1.7
# Beyond this many observations of one sensor, their dots are small.
MOST_LARGE_DOTS = 200
FIT_COLOUR = "#d55e00"
NOISE_COLOUR = "0.9"


class CalibrationFitDisplay(Display):
    """Each observed output beside the posterior's prediction, and below it the residuals.

    A curve is drawn over its own x, with the posterior's median and 95% band. Its residuals are
    the observations less that median. If the simulator and the noise are right, about 95% of them
    lie within two standard deviations of the noise, without a trend. Single numbers that have the
    same unit share a panel, twelve at a time. Of more than twelve panels, those with the worst fits
    are drawn.

    Parameters
    ----------
    observed, noise : ndarray of shape (n_observed,)
        The observations, and the standard deviation of each.
    predicted : ndarray of shape (n_draws, n_observed)
        The prediction of them at each draw.
    positions : ndarray of shape (n_observed,)
        Their positions among the outputs.
    names : list of str, optional
        Their names. Those of a curve are ``"head[0]"``, ``"head[1]"``, ...

    Attributes
    ----------
    sensors : list
        An entry for each observed output, with its ``name`` and ``unit``, and the arrays ``x``,
        ``observed``, ``noise``, ``fitted``, ``low``, ``high`` and ``residuals``.
    """

    def __init__(
        self,
        observed: Array,
        noise: Array,
        predicted: Array,
        positions: Array,
        names: Sequence[str] | None = None,
    ) -> None:
        self.observed = observed
        self.noise = noise
        self.predicted = predicted
        self.positions = positions
        self.names = names
        band = np.quantile(predicted, BAND, axis=0)
        if names:
            outputs = Outputs((len(names),), list(names))
            positions = np.arange(len(names))
        else:
            outputs = Outputs((int(np.max(positions)) + 1,))
        self.sensors = split_by_sensor(outputs, positions, observed, noise, band)

    @classmethod
    def from_estimator(
        cls,
        model: Any,
        outputs: Sequence[str] | None = None,
        *,
        units: Mapping[str, str] | None = None,
        grids: Mapping[str, Any] | None = None,
        ax: Any = None,
    ) -> Self:
        """Plot a calibrated study.

        Parameters
        ----------
        model : CAS4DLRegressor
            A study that was fitted with a `~sklearn_cas4dl.goals.Calibration`.
        outputs : list of str, optional
            The observed outputs to show; by default all.
        units : dict, optional
            The unit of each output that has one, by name.
        grids : dict, optional
            By a curve's name, the label and values of its x, such as ``("time", times)``. By
            default they are the index of the observations, if those came as a frame or a Series.
        ax : array of Axes, optional
            As for `plot`.
        """
        goal_of(model, "Calibration")
        comparison = Comparison(model, units, grids)
        seen = comparison.seen
        fit = comparison.fit
        names = seen.names if model.output_names_ else None
        display = cls(seen.values, fit.noise, fit.fitted[None], seen.positions, names)
        # These have the axes, the units and the band, which the answer keeps without its draws.
        display.sensors = comparison.sensors

        all_outputs = outputs_of(model)
        _check_names(grids or (), "grids", [*all_outputs.groups(), *all_outputs.labels])
        if outputs is not None:
            by_name = {sensor.name: sensor for sensor in comparison.sensors}
            outputs = [outputs] if isinstance(outputs, str) else outputs
            _check_names(outputs or [None], "outputs", list(by_name))
            display.sensors = [by_name[name] for name in outputs]
        return display.plot(ax)

    @classmethod
    def _for_report(
        cls, model: Any, figure: Any, units: Mapping[str, str], grids: Mapping[str, Any]
    ) -> None:
        cls.from_estimator(model, units=units, grids=grids, ax=figure)

    def plot(self, ax: Any = None) -> Self:
        """Draw on a new figure, or on given axes.

        Those are two for each panel, in the shape (2, n_panels): values above, residuals below.
        On just two, all the panels are drawn together in different colours.
        """
        all_panels = _gather(self.sensors)
        panels = worst_fitted(all_panels, MOST_LISTED)
        if ax is None or hasattr(ax, "subplots"):
            pairs = self._new_axes(ax, len(panels))
        elif np.size(ax) == 2 and len(panels) > 1:
            values, residuals = np.ravel(self._use(axes_for(ax, 2)))
            _draw_together(values, residuals, panels)
            return self
        else:
            pairs = self._use(axes_for(ax, 2, len(panels))).T
        for (values, residuals), panel in zip(pairs, panels, strict=True):
            _draw_panel(values, residuals, panel)
        _add_legend(*pairs[0])
        if len(panels) < len(all_panels):
            title = f"The {len(panels)} worst fits of {len(all_panels)}"
            self.figure_.suptitle(title, fontsize="medium")
        return self

    def _new_axes(self, figure: Any, n_panels: int) -> Array:
        """Return a row for each panel: the axes of its values, and those of its residuals."""
        n_columns = min(n_panels, MOST_COLUMNS)
        n_rows = math.ceil(n_panels / n_columns)
        width = LONE_WIDTH if n_panels == 1 else PANEL_WIDTH
        grid = self._use(axes_for(figure, 2 * n_rows, n_columns, (width, HALF_HEIGHT)))
        grid[0, 0].get_gridspec().set_height_ratios([VALUES_HEIGHT, 1] * n_rows)
        pairs = np.column_stack([grid[0::2].ravel(), grid[1::2].ravel()])
        for spare in pairs[n_panels:].flat:
            spare.set_axis_off()
        return pairs[:n_panels]


def _check_names(given: Any, argument: str, names: list[str]) -> None:
    for name in given:
        if name not in names:
            raise ValueError(f"{argument} names {name!r}, which is none of {names!r:.300}.")


@dataclass(eq=False)
class SingleValues(SensorFit):
    """Outputs that are one number each and have the same unit, side by side."""

    names: Sequence[str] = ()

    @classmethod
    def of(cls, sensors: list[SensorFit]) -> "SingleValues":
        fields = "observed", "noise", "low", "fitted", "high"
        joined: dict[str, Any] = {
            field: np.concatenate([getattr(sensor, field) for sensor in sensors])
            for field in fields
        }
        places = np.arange(len(sensors))
        names = [sensor.name for sensor in sensors]
        name = names[0] if len(names) == 1 else "Single values"
        return cls(name, False, places, places, **joined, unit=sensors[0].unit, names=names)


def _gather(sensors: list[SensorFit]) -> list[SensorFit]:
    """Return what each panel shows: a curve, or some single numbers of one unit."""
    singles: dict[str, list[SensorFit]] = {}
    for sensor in sensors:
        if not sensor.is_curve:
            singles.setdefault(sensor.unit, []).append(sensor)
    panels = [sensor for sensor in sensors if sensor.is_curve]
    for alike in singles.values():
        # Each number needs room for its name.
        for start in range(0, len(alike), MOST_NAMED_TICKS):
            panels.append(SingleValues.of(alike[start : start + MOST_NAMED_TICKS]))
    return panels


def _draw_panel(values: Any, residuals: Any, panel: SensorFit) -> None:
    residuals.sharex(values)
    _draw_dots(values, panel, panel.observed, "black", label="Observed")
    _draw_band(values, panel, panel.low, panel.high, FIT_COLOUR, label="Posterior, 95%")
    style = "-" if _is_line(panel) else "_"
    values.plot(panel.x, panel.fitted, style, color=FIT_COLOUR, linewidth=1.2, markersize=14)
    values.set_ylabel(label(panel.name, panel.unit))
    if panel.is_curve:
        values.set_title(label(panel.name), fontsize="medium")

    # Numbers of unlike sizes can share an axis only in units of their noise.
    scale = np.ones(len(panel.x)) if panel.is_curve else panel.noise
    reach = 2 * panel.noise / scale
    _draw_band(residuals, panel, -reach, reach, "0.75", label="Noise, ±2 deviations")
    below = (panel.low - panel.fitted) / scale
    above = (panel.high - panel.fitted) / scale
    _draw_band(residuals, panel, below, above, FIT_COLOUR)
    _draw_dots(residuals, panel, panel.residuals / scale, "black")
    residuals.set_ylabel(label("Residual", panel.unit) if panel.is_curve else "Residual / noise")
    _finish_axes(values, residuals, panel)


def _draw_together(values: Any, residuals: Any, panels: list[SensorFit]) -> None:
    residuals.sharex(values)
    residuals.axhspan(-2, 2, color=NOISE_COLOUR)
    # Curves whose x differ in meaning, and single numbers, can only follow their own counts.
    has_one_axis = len({(panel.x_label, panel.x.dtype.kind) for panel in panels}) == 1
    if not has_one_axis:
        panels = [panel.along("", np.arange(panel.indices.max() + 1)) for panel in panels]
    for k, panel in enumerate(panels):
        colour = f"C{k}"
        _draw_dots(values, panel, panel.observed, colour, label=f" {label(panel.name, panel.unit)}")
        _draw_band(values, panel, panel.low, panel.high, colour)
        style = "-" if _is_line(panel) else "_"
        values.plot(panel.x, panel.fitted, style, color=colour, linewidth=1.2)
        _draw_dots(residuals, panel, panel.residuals / panel.noise, colour)
    values.set_ylabel("Observed and fitted")
    values.legend(fontsize="small")
    residuals.set_ylabel("Residual / noise")
    curve_axis(residuals.xaxis, panels[0].x_label, np.concatenate([panel.x for panel in panels]))
    values.tick_params(labelbottom=False)


def _is_line(panel: SensorFit) -> bool:
    return panel.is_curve and panel.x[0] != panel.x[-1]


def _draw_dots(ax: Any, panel: SensorFit, y: Array, colour: str, **style: Any) -> None:
    size = 5 if len(y) <= MOST_LARGE_DOTS else 2
    # A logger's many dots would hide the fit, so they lie below it.
    ax.plot(panel.x, y, ".", color=colour, markersize=size, zorder=1.5, **style)


def _draw_band(
    ax: Any, panel: SensorFit, low: Array, high: Array, colour: str, **style: Any
) -> None:
    if _is_line(panel):
        ax.fill_between(panel.x, low, high, color=colour, alpha=0.35, linewidth=0, **style)
    else:
        ax.vlines(panel.x, low, high, color=colour, alpha=0.35, linewidth=9, zorder=1, **style)


def _finish_axes(values: Any, residuals: Any, panel: SensorFit) -> None:
    if isinstance(panel, SingleValues):
        name_ticks(residuals.xaxis, panel.x, [label(name) for name in panel.names])
        residuals.set_xlim(-0.5, len(panel.x) - 0.5)
    else:
        curve_axis(residuals.xaxis, panel.x_label, panel.x)
    values.tick_params(labelbottom=False)
    number_ticks(values.yaxis)
    number_ticks(residuals.yaxis)


def _add_legend(values: Any, residuals: Any) -> None:
    handles = [*values.get_legend_handles_labels()[0], *residuals.get_legend_handles_labels()[0]]
    values.legend(handles=handles, fontsize="small")
