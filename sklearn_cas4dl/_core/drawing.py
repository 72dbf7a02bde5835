"""What all plots share: axes, their limits, and users' text. Matplotlib is imported late."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .typing import Array
from .validation import import_extra

FAR = 3  # widths of the bulk, beyond which a run is left off the scale
MARGIN = 0.06
LOG_SKEW = 0.15  # of the range: values whose median lies lower than this get a log axis

Levels = Sequence[Sequence[Any] | None] | None  # for each input, as in `Columns`


class Display:
    """After ``plot``, ``ax_`` holds the axes and ``figure_`` their figure."""

    def _use(self, ax: Any) -> Any:
        self.ax_, self.figure_ = ax, np.ravel(ax)[0].figure
        return ax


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


def label_axis(axis: Any, column: int, names: Sequence[str], levels: Levels) -> None:
    axis.set_label_text(literal(names[column]))
    if levels is not None and (own := levels[column]) is not None:
        axis.set_ticks(range(len(own)), [literal(level) for level in own])


def suits_log_axis(values: Array) -> bool:
    """Whether they are positive, crowd at their low end, and spread out in the logarithm."""
    values = values[np.isfinite(values)]
    if not values.size or values.min() <= 0:
        return False
    low, middle, high = np.quantile(values, [0.05, 0.5, 0.95], method="nearest")
    return bool(high > 10 * low and middle - low < LOG_SKEW * (high - low))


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
