"""A posterior, and its fit to the observations."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from ..._core.drawing import Display, Levels, axes_for, label_axis, literal
from ..._core.rows import input_names
from ..._core.typing import Array
from .._reporting import MOST_LISTED, goal_of, outputs_of, positions_of
from .answer import estimate
from .observations import ObservedData

# A corner plot shows this many inputs, unless more are asked for.
MOST_PANELS = 10
# Each of its panels is this many inches wide and high.
PANEL_SIZE = 2.0
PREDICTED_DRAWS = 256


class CalibrationDisplay(Display):
    """A corner plot: each input's posterior, and each pair's.

    Parameters
    ----------
    draws : ndarray of shape (n_draws, n_features)
        The draws.
    names : list of str
        The inputs.
    levels : list, optional
        For each input None, or a category's levels, whose positions are then in ``draws``.
    """

    def __init__(self, draws: Array, names: Sequence[str], levels: Levels = None) -> None:
        self.draws = draws
        self.names = names
        self.levels = levels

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
        if features is None:
            features = range(min(len(names), MOST_PANELS))
        shown = positions_of(features, names)
        return cls(draws[:, shown], [names[j] for j in shown], [levels[j] for j in shown]).plot(ax)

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
                label_axis(panel.yaxis, i, self.names, self.levels)
            label_axis(panel.xaxis, j, self.names, self.levels)
            panel.label_outer()
        return self

    def _marginal(self, ax: Any, j: int) -> None:
        values = self.draws[:, j]
        levels = self.levels[j] if self.levels else None
        if levels:
            ax.hist(values, bins=np.arange(len(levels) + 1) - 0.5)
        else:
            ax.hist(values, bins="sqrt")
            ax.set_title(estimate(values), fontsize="medium")
        ax.set_yticks([])


class CalibrationFitDisplay(Display):
    """The observations beside the predictions over the posterior, and what is left between them.

    Parameters
    ----------
    observed, noise : ndarray of shape (n_observed,)
        The observations, and the standard deviation of each.
    predicted : ndarray of shape (n_draws, n_observed)
        The prediction of them at each draw.
    positions : ndarray of shape (n_observed,)
        Their positions among the outputs.
    names : list of str, optional
        Their names.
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

    @classmethod
    def from_estimator(cls, model: Any, *, ax: Any = None) -> Self:
        """Predict at some of a study's draws, and plot the result."""
        goal = goal_of(model, "Calibration")
        outputs = outputs_of(model)
        answer = model.answer_
        seen = ObservedData(goal.observed, goal.noise, outputs)
        for level, (_, members) in enumerate(seen.unknown_levels()):
            seen.stds[members] = np.median(answer.noise_points[:, level])
        points = answer.points[:: max(1, len(answer.points) // PREDICTED_DRAWS)]
        predicted = np.reshape(model.predict(answer.columns.decode(points)), (len(points), -1))
        names = outputs.names and [outputs.names[k] for k in seen.positions]
        predicted = predicted[:, seen.positions]
        return cls(seen.values, seen.stds, predicted, seen.positions, names).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on two axes, or on a new figure."""
        values, residuals = np.ravel(self._use(axes_for(ax, 2, 1, (7, 2.6))))
        where = self.positions
        low, middle, high = np.quantile(self.predicted, [0.025, 0.5, 0.975], axis=0)
        values.errorbar(where, self.observed, 2 * self.noise, fmt="k.", label="Observed, ±2 noise")
        spread = [middle - low, high - middle]
        values.errorbar(where, middle, spread, fmt="C1_", label="Posterior, 95%", zorder=3)
        values.set(ylabel="Output")
        values.legend()

        residuals.axhspan(-2, 2, color="whitesmoke")
        residuals.plot(where, (self.observed - middle) / self.noise, "k.")
        residuals.set(xlabel="Output", ylabel="Residual / noise")
        for panel in (values, residuals):
            panel.locator_params(axis="x", integer=True)
            if self.names and len(self.names) <= MOST_LISTED:
                panel.set_xticks(where, [literal(name) for name in self.names], rotation=30)
        values.tick_params(labelbottom=False)
        return self
