"""A posterior's draws, as a corner plot."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from ..._core.drawing import Display, Levels, axes_for, histogram_edges, label, label_axis
from ..._core.rows import input_names
from ..._core.typing import Array
from .._reporting import goal_of, is_logarithmic, logarithmic_inputs, positions_of
from .answer import estimate
from .comparison import noise_units

# A corner plot shows this many inputs, unless more are asked for.
MOST_PANELS = 10
# Each of its panels is this many inches wide and high.
PANEL_SIZE = 2.2


class CalibrationDisplay(Display):
    """A corner plot: each input's posterior with its mean ± one deviation, and each pair's.

    Parameters
    ----------
    draws : ndarray of shape (n_draws, n_features)
        The draws.
    names : list of str
        The inputs.
    levels : list, optional
        For each input None, or a category's levels, whose positions are then in ``draws``.
    logarithmic : list of bool, optional
        Marks the inputs that get a logarithmic axis.
    """

    def __init__(
        self,
        draws: Array,
        names: Sequence[str],
        levels: Levels = None,
        logarithmic: Sequence[bool] = (),
    ) -> None:
        self.draws = draws
        self.names = names
        self.levels = levels
        self.logarithmic = list(logarithmic) or [False] * len(names)

    @classmethod
    def from_estimator(
        cls, model: Any, features: Sequence[int | str] | None = None, *, ax: Any = None
    ) -> Self:
        """Plot a study's draws, for ``features``, or the first ten inputs and noise levels."""
        goal_of(model, "Calibration")
        answer = model.answer_
        noise = answer._noise_by_label()
        draws = np.column_stack([answer.points, *noise.values()])
        names = [*input_names(model, model.n_features_in_), *noise]
        levels = answer._levels() + [None] * len(noise)
        logarithmic = np.array([*logarithmic_inputs(model), *map(is_logarithmic, noise.values())])
        logarithmic &= (draws > 0).all(axis=0)
        if features is None:
            features = range(min(len(names), MOST_PANELS))
        shown = positions_of(features, names)
        return cls(
            draws[:, shown],
            [names[j] for j in shown],
            [levels[j] for j in shown],
            logarithmic[shown].tolist(),
        ).plot(ax)

    @classmethod
    def _for_report(
        cls, model: Any, figure: Any, units: Mapping[str, str], grids: Mapping[str, Any]
    ) -> None:
        super()._for_report(model, figure, {**noise_units(model.answer_, units), **units}, grids)

    def plot(self, ax: Any = None) -> Self:
        """Draw on a square array of axes, or on a new figure."""
        dim = self.draws.shape[1]
        if dim == 1:
            axes = self._use(axes_for(ax))
        else:
            axes = self._use(axes_for(ax, dim, dim, (PANEL_SIZE, PANEL_SIZE)))
        for (i, j), panel in np.ndenumerate(np.reshape(axes, (dim, dim))):
            if j > i:
                panel.set_axis_off()
                continue
            if i == j:
                self._marginal(panel, j)
            else:
                panel.scatter(self.draws[:, j], self.draws[:, i], s=2, alpha=0.2)
                label_axis(panel.yaxis, i, self.names, self.levels, self.logarithmic)
            label_axis(panel.xaxis, j, self.names, self.levels, self.logarithmic)
            panel.label_outer()
        return self

    def _marginal(self, ax: Any, j: int) -> None:
        values = self.draws[:, j]
        levels = self.levels[j] if self.levels else None
        if levels:
            ax.hist(values, bins=np.arange(len(levels) + 1) - 0.5)
        else:
            n_bins = int(np.ceil(np.sqrt(len(values))))
            ax.hist(values, bins=histogram_edges(values, n_bins, self.logarithmic[j]))
            ax.set_title(f"{label(self.names[j])}\n{estimate(values)}", fontsize="medium")
        ax.set_yticks([])
