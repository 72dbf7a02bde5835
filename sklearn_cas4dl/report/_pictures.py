"""The report's own pictures. They leave pyplot alone: its figures and backend are the user's."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.drawing import curve_axis, label, name_ticks, number_ticks, suits_log_axis
from .._core.typing import Array
from .._core.validation import import_extra
from ..goals._reporting import read_grid
from ..predictive import Z_95
from ._findings import Finding
from ._inputs import InputAxis, Sweep

WIDTH = 9.2  # inches, which is the page's
LONGEST_TICK = 14  # characters; the page's text has the whole name
# A discrete input with up to this many values is drawn as points.
MOST_POINTS = 12
SHOWN_CURVES = 3
COLOURS = "#0072b2", "#555555", "#d55e00"  # for low, middle and high; distinct to the colour-blind


@dataclass
class Layout:
    """How an output's numbers lie. A scalar's shape is (), and a curve's (n,)."""

    shape: tuple[int, ...]
    x: Array
    x_label: str

    @classmethod
    def of(cls, finding: Finding, answer_shape: tuple[int, ...], given: Any) -> "Layout":
        size = len(finding.positions)
        if given is None:
            given = answer_shape if answer_shape and math.prod(answer_shape) == size else (size,)
        shape, x_label, x = read_grid(finding.name, given, size)
        return cls(tuple(n for n in shape if n > 1), x, x_label)

    def in_order(self, kept: Array | slice = slice(None)) -> tuple[Array, Array]:
        """Return the ``kept`` values of x in increasing order, and that order."""
        order = np.argsort(self.x[kept], kind="stable")
        return self.x[kept][order], order

    def plane(self, values: Array) -> Array:
        """Return a field's first two dimensions, cut through the middle of any others."""
        values = values.reshape(self.shape)
        while values.ndim > 2:
            values = values[..., values.shape[-1] // 2]
        return values


def empty_figure() -> Any:
    return import_extra("matplotlib.figure", "plot").Figure(layout="constrained")


def _panels(n_columns: int, height: float, width: float = WIDTH, **sharing: bool) -> Any:
    figure = empty_figure()
    figure.set_size_inches(width, height)
    return figure.subplots(1, n_columns, squeeze=False, **sharing)[0]


def _input_axis(ax: Any, side: str, axis: InputAxis) -> None:
    drawn = getattr(ax, f"{side}axis")
    drawn.set_label_text(label(axis.name, axis.unit))
    if axis.levels is None:
        is_whole = axis.is_discrete and not (axis.steps % 1).any()
        number_ticks(drawn, axis.is_log, is_whole)
        if axis.is_discrete and _are_well_apart(drawn.get_transform().transform(axis.steps)):
            name_ticks(drawn, axis.steps, [f"{step:g}" for step in axis.steps])
    else:
        texts = [label(axis.format(step), longest=LONGEST_TICK) for step in axis.steps]
        name_ticks(drawn, axis.steps, texts)
        ax.margins(**{side: 0.15})


def _are_well_apart(places: Array) -> bool:
    """Whether each of these places along an axis has room for a label of its own."""
    return bool((np.diff(places) >= np.ptp(places) / MOST_POINTS).all())


def scalar_response(finding: Finding, sweeps: list[Sweep]) -> Any:
    """One panel an input, on one scale."""
    panels = _panels(len(sweeps), 2.7, min(WIDTH, 1 + 3.5 * len(sweeps)), sharey=True)
    for ax, sweep in zip(panels, sweeps, strict=True):
        x, mean, bar = sweep.axis.steps, sweep.mean[:, 0], Z_95 * sweep.std[:, 0]
        inside, outside = (np.where(sweep.is_inside == side, mean, np.nan) for side in (1, 0))
        if sweep.axis.is_discrete and (sweep.axis.levels or len(x) <= MOST_POINTS):
            ax.errorbar(x, inside, bar, fmt="o", color=COLOURS[0], ms=4, capsize=3)
            ax.plot(x, outside, "o", color="0.5", ms=4, fillstyle="none")
        else:
            ax.plot(x, inside, color=COLOURS[0])
            ax.plot(x, mean, ":", color="0.5", linewidth=1, zorder=1)
            ax.fill_between(x, inside - bar, inside + bar, color=COLOURS[0], alpha=0.2, lw=0)
        if sweep.answer is not None:
            ax.axvline(sweep.answer, color="0.4", linestyle="--", linewidth=0.8, zorder=0)
        _input_axis(ax, "x", sweep.axis)
    means = np.concatenate([sweep.mean[sweep.is_inside, 0] for sweep in sweeps])
    bars = Z_95 * np.concatenate([sweep.std[sweep.is_inside, 0] for sweep in sweeps])
    is_log = suits_log_axis(means)
    panels[0].set_ylabel(label(finding.name, finding.unit))
    number_ticks(panels[0].yaxis, is_log)
    if len(means) and np.ptp(means) > 1e-12 * np.abs(means).max():
        # A bar that is far wider than the rest may leave the picture.
        bars = np.nan_to_num(np.minimum(bars, np.ptp(means) + np.median(bars)))
        low, high = (means - bars).min(), (means + bars).max()
        margin = 0.05 * (high - low)
        on_log = max(low, means.min() / 3) / 1.2, 1.2 * high
        panels[0].set_ylim(on_log if is_log else (low - margin, high + margin))
    return panels[0].figure


def _low_middle_high(sweep: Sweep) -> Array:
    rows = np.flatnonzero(sweep.is_inside) if sweep.is_inside.any() else np.arange(len(sweep.mean))
    if sweep.axis.levels is not None:  # they have no order, so take those that differ the most
        rows = rows[np.argsort(sweep.mean[rows].mean(axis=1), kind="stable")]
    return rows[np.unique([0, len(rows) // 2, len(rows) - 1])]


def _title_and_legend(ax: Any, handles: list[Any], labels: list[str], title: str) -> None:
    ax.set_title(title, fontsize="medium")
    # A space keeps a label that begins with an underscore from being dropped.
    ax.legend(handles, [f" {text}" for text in labels], fontsize="small", handlelength=1.2)


def curve_response(finding: Finding, layout: Layout, sweeps: list[Sweep]) -> Any:
    """One panel an input, with the curve at its low, middle and high value."""
    panels = _panels(len(sweeps), 3, min(WIDTH, 1.5 + 4 * len(sweeps)), sharey=True)
    x, order = layout.in_order()
    for ax, sweep in zip(panels, sweeps, strict=True):
        rows = _low_middle_high(sweep)
        lines = []
        for row, colour, style in zip(rows, COLOURS, ("--", "-", "-."), strict=False):
            mean = sweep.mean[row, order]
            bar = Z_95 * sweep.std[row, order]
            lines += ax.plot(x, mean, style, color=colour, linewidth=1.2)
            ax.fill_between(x, mean - bar, mean + bar, color=colour, alpha=0.2, lw=0)
        values = [label(sweep.axis.format(sweep.axis.steps[row])) for row in rows]
        _title_and_legend(ax, lines, values, label(sweep.axis.name))
        curve_axis(ax.xaxis, layout.x_label, layout.x)
    panels[0].set_ylabel(label(finding.name, finding.unit))
    return panels[0].figure


def last_curves(finding: Finding, layout: Layout, kept: Array) -> Any:
    """The last runs beside their predictions, at the ``kept`` points of the curve."""
    rows = finding.checks[-SHOWN_CURVES:]
    x, order = layout.in_order(kept)
    panels = _panels(len(rows), 2.6, sharey=True)
    for ax, row in zip(panels, rows, strict=True):
        mean = finding.mean[row, order]
        bar = Z_95 * finding.std[row, order]
        lines = ax.plot(x, finding.results[row, order], color="black", linewidth=1)
        lines += ax.plot(x, mean, "--", color=COLOURS[2], linewidth=1.5)
        ax.fill_between(x, mean - bar, mean + bar, color=COLOURS[2], alpha=0.2, lw=0)
        ax.set_title(f"Successful run {row + 1}", fontsize="medium")
        curve_axis(ax.xaxis, layout.x_label, layout.x)
    panels[0].set_ylabel(label(finding.name, finding.unit))
    panels[-1].legend(lines, ["Result", "Predicted"], fontsize="small")
    return panels[0].figure


def _paint(ax: Any, plane: Array, title: str, **style: Any) -> Any:
    is_slender = max(plane.shape) > 3 * min(plane.shape)
    ax.set_title(title, fontsize="medium")
    ax.set(xlabel="Column", ylabel="Row")
    ax.locator_params(integer=True, nbins=5)
    return ax.imshow(plane, origin="lower", aspect="auto" if is_slender else "equal", **style)


def field(finding: Finding, layout: Layout, mean: Array, std: Array) -> Any:
    """One prediction, and its error bar."""
    views = [("Prediction", mean, {}), ("95% error bar, ±", Z_95 * std, {"cmap": "Oranges"})]
    views = views if np.isfinite(std).any() else views[:1]
    panels = _panels(len(views), 3.2, 4.2 * len(views))
    for ax, (title, values, style) in zip(panels, views, strict=True):
        picture = _paint(ax, layout.plane(values), title, **style)
        ax.figure.colorbar(picture, ax=ax, label=label(finding.name, finding.unit))
    return panels[0].figure


def field_response(finding: Finding, layout: Layout, sweeps: list[Sweep]) -> Any:
    """One panel an input, with the field's change from its low to its high value."""
    panels = _panels(len(sweeps), 3, min(WIDTH, 1.2 + 3 * len(sweeps)))
    ends = [_low_middle_high(sweep)[[0, -1]] for sweep in sweeps]
    changes = [np.diff(s.mean[rows], axis=0) for s, rows in zip(sweeps, ends, strict=True)]
    reach = np.abs(changes).max() or 1.0
    for ax, sweep, rows, change in zip(panels, sweeps, ends, changes, strict=True):
        low, high = (label(sweep.axis.format(value)) for value in sweep.axis.steps[rows])
        title = f"{label(sweep.axis.name)}\n{low} → {high}"
        picture = _paint(ax, layout.plane(change), title, cmap="RdBu_r", vmin=-reach, vmax=reach)
    text = f"Change of {label(finding.name, finding.unit)}"
    panels[0].figure.colorbar(picture, ax=panels, label=text, shrink=0.9)
    return panels[0].figure


def validation(finding: Finding) -> Any:
    left, right = _panels(2, 3)
    finding.validation.plot([left, right])
    left.set_xlabel(label(finding.name, finding.unit), parse_math=True)
    right.set_xlabel("Successful run")  # the journal numbers the failed ones too
    return left.figure


def error_by_round(runs: Array, errors: Array, subject: str) -> Any:
    (ax,) = _panels(1, 2.7, 6)
    ax.plot(runs, errors, marker="o", ms=4, color=COLOURS[0])
    ax.set(xlabel="Runs", ylabel=f"{subject},\nas a multiple of the last")
    number_ticks(ax.xaxis, is_whole=True)
    number_ticks(ax.yaxis, is_log=True)
    ax.set_ylim(errors.min() / 1.5, errors.max() * 1.5)
    return ax.figure


def failure_map(axes: list[InputAxis], worked: Array, failed: Array) -> Any:
    """The runs over one input or two, whose values are the columns."""
    (ax,) = _panels(1, 3.4 if len(axes) == 2 else 1.6, 6.5)
    kinds = (worked, "Worked", "o", "0.6"), (failed, "Failed", "x", COLOURS[2])
    for height, (points, word, marker, colour) in enumerate(kinds):
        y = points[:, 1] if len(axes) == 2 else np.full(len(points), height)
        ax.scatter(points[:, 0], y, s=22, marker=marker, color=colour, label=word)
    for side, axis in zip("xy", axes, strict=False):
        _input_axis(ax, side, axis)
    if len(axes) == 1:
        ax.set(yticks=[], ylim=(-1, 2))
    ax.figure.legend(loc="outside right upper", frameon=False)
    return ax.figure
