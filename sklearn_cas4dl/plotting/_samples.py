"""Where the samples fell."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from .._core.rows import input_names
from .._core.typing import Array
from ..tables import Columns
from ._axes import Display, axes_for
from ._labels import Levels, label_axis


class SampleDisplay(Display):
    """A histogram of the runs for one input, a scatter plot for two, and all pairs beyond.

    Parameters
    ----------
    X : ndarray of shape (n_runs, n_features)
        The runs, in order; later ones are drawn brighter.
    names : list of str
        The inputs.
    levels : list, optional
        For each input None, or a category's levels, whose positions are then in ``X``.
    """

    def __init__(self, X: Array, names: Sequence[str], levels: Levels = None) -> None:
        self.X, self.names, self.levels = X, names, levels

    @classmethod
    def from_estimator(
        cls, model: Any, features: Sequence[int | str] | None = None, *, ax: Any = None
    ) -> Self:
        """Plot a study's successful runs, for all inputs or those in ``features``."""
        names = input_names(model, model.n_features_in_)
        chosen = range(len(names)) if features is None else features
        columns = [names.index(f) if isinstance(f, str) else f for f in chosen]
        table = Columns.of(model.X_)
        points, levels = table.encode(model.X_)[:, columns], [table.levels[j] for j in columns]
        return cls(points, [names[j] for j in columns], levels).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on ``ax`` (a square array of axes beyond two inputs), or on a new figure."""
        dim = self.X.shape[1]
        if dim <= 2:
            ax = self._use(axes_for(ax))
            if dots := self._panel(ax, dim - 1, 0):
                ax.figure.colorbar(dots, ax=ax, label="Run")
            return self
        for (i, j), panel in np.ndenumerate(self._use(axes_for(ax, dim, dim, (1.9, 1.7)))):
            if j > i:
                panel.set_axis_off()
                continue
            self._panel(panel, i, j)
            panel.label_outer()
        return self

    def _panel(self, ax: Any, i: int, j: int) -> Any:
        label_axis(ax.xaxis, j, self.names, self.levels)
        if i == j:
            bins: Any = int(np.clip(np.sqrt(len(self.X)), 10, 60))
            if self.levels and (levels := self.levels[j]):
                bins = np.arange(len(levels) + 1) - 0.5
            ax.hist(self.X[:, j], bins=bins)
            ax.set(ylabel="Runs")
            return None
        label_axis(ax.yaxis, i, self.names, self.levels)
        size = np.clip(3000 / len(self.X), 2, 14)
        return ax.scatter(self.X[:, j], self.X[:, i], c=np.arange(len(self.X)), s=size)
