"""Getting axes to draw on; matplotlib is imported only then."""

from typing import Any

import numpy as np

from .._core.validation import import_extra


def axes_for(
    ax: Any, n_rows: int = 1, n_columns: int = 1, size: tuple[float, float] = (5, 3.6)
) -> Any:
    """Return the given axes or new ones; several come as an array of this shape."""
    if ax is None:
        pyplot = import_extra("matplotlib.pyplot", "plot")
        figure_size = size[0] * n_columns, size[1] * n_rows
        ax = pyplot.subplots(n_rows, n_columns, figsize=figure_size, layout="constrained")[1]
    if np.size(ax) != n_rows * n_columns:
        raise ValueError(f"This plot needs {n_rows * n_columns} axes; got {np.size(ax)}.")
    return np.reshape(ax, (n_rows, n_columns)) if n_rows * n_columns > 1 else np.ravel(ax)[0]


class Display:
    """After ``plot``, ``ax_`` holds the axes and ``figure_`` their figure."""

    def _use(self, ax: Any) -> Any:
        self.ax_, self.figure_ = ax, np.ravel(ax)[0].figure
        return ax
