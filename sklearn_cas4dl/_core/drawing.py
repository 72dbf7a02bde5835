"""What all plots share: axes, their limits, and users' text. Matplotlib is imported late."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .typing import Array
from .validation import import_extra

FAR = 3  # widths of the bulk, beyond which a run is left off the scale
MARGIN = 0.06
LOG_SKEW = 0.15  # of the range: values whose median lies lower than this get a log axis
LONGEST_LABEL = 28  # characters
MOST_NAMED_TICKS = 12

Levels = Sequence[Sequence[Any] | None] | None  # for each input, as in `Columns`


class Display:
    """After ``plot``, ``ax_`` holds the axes and ``figure_`` their figure."""

    def _use(self, ax: Any) -> Any:
        self.ax_, self.figure_ = ax, np.ravel(ax)[0].figure
        return ax

    @classmethod
    def _for_report(
        cls, model: Any, figure: Any, units: Mapping[str, str], grids: Mapping[str, Any]
    ) -> None:
        """Draw on an empty figure, and give its unit to each axis that names an input or output."""
        cls.from_estimator(model, ax=figure)  # type: ignore[attr-defined]
        with_units = {literal(name): label(name, str(unit)) for name, unit in units.items()}
        for ax in figure.axes:
            for axis in ax.xaxis, ax.yaxis:
                text = axis.get_label_text()
                axis.set_label_text(with_units.get(text, text))


def axes_for(
    ax: Any, n_rows: int = 1, n_columns: int = 1, size: tuple[float, float] = (5, 3.6)
) -> Any:
    """Return the given axes, or new ones on an empty figure; several come in this shape."""
    figure_size = size[0] * n_columns, size[1] * n_rows
    if ax is None:
        pyplot = import_extra("matplotlib.pyplot", "plot")
        ax = pyplot.subplots(n_rows, n_columns, figsize=figure_size, layout="constrained")[1]
    elif isinstance(ax, import_extra("matplotlib.figure", "plot").Figure):
        ax.set_size_inches(figure_size)
        ax = ax.subplots(n_rows, n_columns)
    if np.size(ax) != n_rows * n_columns:
        raise ValueError(f"This plot needs {n_rows * n_columns} axes; got {np.size(ax)}.")
    return np.reshape(ax, (n_rows, n_columns)) if n_rows * n_columns > 1 else np.ravel(ax)[0]


def literal(text: Any) -> str:
    """Keep Matplotlib from reading a name such as "$ per $" as mathematics."""
    return str(text).replace("$", r"\$")


def label(name: str, unit: str = "", longest: int = LONGEST_LABEL) -> str:
    """Write a name and its unit. A long name loses its middle, as such names differ at the ends."""
    if len(name) > longest:
        name = f"{name[: longest // 2]}…{name[1 - longest // 2 :]}"
    return literal(name if unit in ("", "1") else f"{name} [{unit}]")


def label_axis(
    axis: Any, column: int, names: Sequence[str], levels: Levels, logarithmic: Sequence[bool] = ()
) -> None:
    """Name an axis after one column of a table, and mark it with that one's levels or numbers."""
    axis.set_label_text(literal(names[column]))
    own = levels[column] if levels else None
    if own is None:
        number_ticks(axis, is_log=bool(logarithmic) and logarithmic[column])
    else:
        name_ticks(axis, range(len(own)), [literal(level) for level in own])


def number_ticks(axis: Any, is_log: bool = False, is_whole: bool = False) -> None:
    """Set an axis's scale, and give it round numbers whose labels do not collide."""
    from .ticks import RoomyLocator, ShortFormatter

    if is_log:
        axis.axes.set(**{f"{axis.axis_name}scale": "log"})
        axis.set_minor_formatter("")
    axis.set_major_locator(RoomyLocator(is_log, is_whole))
    axis.set_major_formatter(ShortFormatter())


def name_ticks(axis: Any, positions: Sequence[float] | Array, texts: Sequence[str]) -> None:
    """Put words on an axis: some of them if they are many, and slanted if they lack room."""
    stride = math.ceil(len(texts) / MOST_NAMED_TICKS)
    texts = texts[::stride]
    inches = axis.axes.bbox.width / axis.figure.dpi
    # A character is about a tenth of an inch wide.
    is_crowded = len(texts) * (max(map(len, texts)) + 1) > 10 * inches
    slant = {}
    if axis.axis_name == "x" and is_crowded:
        slant = {"rotation": 60, "ha": "right", "va": "center", "rotation_mode": "anchor"}
    axis.set_ticks(positions[::stride], texts, **slant)


def curve_axis(axis: Any, name: str, x: Array) -> None:
    """Name and mark the axis along which a curve runs. ``x`` has numbers or dates."""
    axis.set_label_text(label(name or "Point of the curve"))
    if np.issubdtype(x.dtype, np.datetime64):
        dates = import_extra("matplotlib.dates", "plot")
        locator = dates.AutoDateLocator(minticks=2, maxticks=5)
        axis.set_major_locator(locator)
        axis.set_major_formatter(dates.ConciseDateFormatter(locator))
    else:
        number_ticks(axis, suits_log_axis(x), is_whole=not (x % 1).any())


def suits_log_axis(values: Array) -> bool:
    """Whether they are positive, crowd at their low end, and spread out in the logarithm."""
    values = values[np.isfinite(values)]
    if not values.size or values.min() <= 0:
        return False
    low, middle, high = np.quantile(values, [0.05, 0.5, 0.95], method="nearest")
    return bool(high > 10 * low and middle - low < LOG_SKEW * (high - low))


def histogram_edges(values: Array, n_bins: int, is_log: bool) -> Array:
    """Return the edges of bins that are equally wide on the axis."""
    if not is_log:
        return np.histogram_bin_edges(values, n_bins)
    edges = np.exp(np.histogram_bin_edges(np.log(values), n_bins))
    # Rounding must not put the least or the greatest value outside.
    edges[0] = min(edges[0], values.min())
    edges[-1] = max(edges[-1], values.max())
    return edges


def bulk_limits(values: ArrayLike, log: bool = False) -> tuple[float, float] | None:
    """Return an axis's limits for all the runs but the far outliers; None if they do not vary.

    A run is a row, so the peak that every curve has is no outlier.
    """
    rows = np.asarray(values, dtype=np.float64)
    rows = rows[:, None] if rows.ndim == 1 else rows
    if log:
        rows = np.log(np.where(rows > 0, rows, np.nan))
    rows = np.where(np.isfinite(rows), rows, np.nan)[np.isfinite(rows).any(axis=1)]
    if not rows.size:
        return None
    low = np.quantile(np.nanmin(rows, axis=1), 0.1, method="higher")
    high = np.quantile(np.nanmax(rows, axis=1), 0.9, method="lower")
    reach = FAR * (high - low) if high > low else np.inf
    kept = rows[(rows >= low - reach) & (rows <= high + reach)]
    margin = MARGIN * np.ptp(kept)
    if margin <= 1e-14 * np.abs(kept).max():
        return None
    ends = np.array([kept.min() - margin, kept.max() + margin])
    first, last = np.exp(ends) if log else ends
    return float(first), float(last)


def fit_to_bulk(ax: Any, x: Array, y: Array, *shown: float) -> None:
    """Limit the y axis to the points but the far outliers, and to the ``shown`` values."""
    if limits := bulk_limits(y):
        low, high = min([*limits, *shown]), max([*limits, *shown])
        margin = MARGIN * (high - low) / 2
        ax.set_ylim(low - margin, high + margin)
        mark_off_scale(ax, x, y)


def mark_off_scale(ax: Any, x: Array, y: Array) -> None:
    """Show the points beyond the axes' limits as arrowheads on the edge, and count them."""
    (left, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()
    sides = np.select([y > top, y < bottom, x > right, x < left], list("^v><"), "")
    for side in sorted(set(sides) - {""}):
        edge = np.clip(x[sides == side], left, right), np.clip(y[sides == side], bottom, top)
        ax.plot(*edge, side, color="C3", ms=6, clip_on=False, scalex=False, scaley=False, zorder=4)
    if count := np.count_nonzero(sides != ""):
        place = {"xy": (0.98, 0.03), "xycoords": "axes fraction", "ha": "right"}
        ax.annotate(f"{count} off the scale", color="C3", fontsize="small", **place)
