"""The best run so far, and the front of several objectives."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any, Self

import numpy as np

from ..._core.drawing import (
    Display,
    axes_for,
    bulk_limits,
    fit_to_bulk,
    literal,
    mark_off_scale,
    number_ticks,
    suits_log_axis,
)
from ..._core.typing import Array
from .._quantity import Quantity
from .._reporting import goal_of, outputs_of
from .criteria import costs_of, read_limits

# Each of several panels is this many inches wide and high.
PANEL_SIZE = 3.6


def _scatter_runs(ax: Any, x: Array, y: Array, feasible: Array | None) -> Array:
    """Draw the runs, and cross out those that break a limit. Return ``y`` with NaN for those."""
    if feasible is None:
        feasible = np.full(len(y), True)
    kept = np.where(feasible, y, np.nan)
    ax.scatter(x, kept, marker=".", label="Run")
    if not feasible.all():
        style = {"marker": "x", "color": "darkgrey", "linewidths": 1}
        ax.scatter(x[~feasible], y[~feasible], label="Breaks a limit", **style)
    return kept


def _meet_limits(model: Any) -> Array:
    limits = read_limits(model.goal.limits, outputs_of(model))
    return np.asarray((costs_of(limits, model.y_) <= 0).all(1))


class OptimumDisplay(Display):
    """Each run's result with the best so far, and how far they are from the final best.

    Parameters
    ----------
    y : ndarray of shape (n_runs,)
        The results in order; NaN for one that does not count.
    maximize : bool, default=False
        Whether the greatest is the best.
    name : str, default="y"
        The output.
    feasible : ndarray of shape (n_runs,), optional
        Marks the runs that meet the limits.
    mean : float, optional
        With noise, the chosen run's predicted mean. It replaces the best so far, which is luck.
    """

    def __init__(
        self,
        y: Array,
        *,
        maximize: bool = False,
        name: str = "y",
        feasible: Array | None = None,
        mean: float | None = None,
    ) -> None:
        self.y = y
        self.maximize = maximize
        self.name = name
        self.feasible = feasible
        self.mean = mean

    @classmethod
    def from_estimator(cls, model: Any, *, ax: Any = None) -> Self:
        """Plot a study's successful runs."""
        goal = goal_of(model, "Optimum")
        answer = model.answer_
        quantity = Quantity.in_study(goal.output, model)
        feasible = _meet_limits(model)
        y = quantity.of(model.y_)
        mean = None
        if answer.std:
            mean = answer.mean
        else:  # A run that beats the answer must be outside the goal's inputs or constraint.
            is_better = y > answer.value if goal.maximize else y < answer.value
            y = np.where(feasible & (is_better | (not answer.feasible)), np.nan, y)
        name = quantity.label
        return cls(y, maximize=goal.maximize, name=name, feasible=feasible, mean=mean).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on two axes, or on a new figure."""
        values, gaps = self._use(axes_for(ax, 1, 2))[0]
        numbers = np.arange(1, len(self.y) + 1)
        y = _scatter_runs(values, numbers, self.y, self.feasible)
        if self.mean is None:
            better = np.fmax if self.maximize else np.fmin
            best = better.accumulate(y)
            label = "Best so far"
            title = f"Best value {best[-1]:.6g}" if np.isfinite(best[-1]) else "No feasible run"
        else:
            best = np.full(len(y), self.mean)
            label = "Mean of the chosen run"
            title = f"{label} {self.mean:.4g}"
        values.step(numbers, best, "C1", where="post", label=label)
        values.set(xlabel="Run", ylabel=literal(self.name), title=title)
        final = best[-1:]
        fit_to_bulk(values, numbers, self.y, *final[np.isfinite(final)])
        values.legend()

        def distances(results: Array) -> Array:
            """A logarithmic axis has no place for a distance of 0."""
            return np.where(results == final, np.nan, abs(results - final))

        gaps.scatter(numbers, distances(y), marker=".")
        gaps.step(numbers, distances(best), "C1", where="post")
        if np.isfinite(distances(y)).any():
            number_ticks(gaps.yaxis, is_log=True)
        gaps.set(xlabel="Run", ylabel="Distance from the best value", xlim=values.get_xlim())
        number_ticks(values.yaxis)
        for panel in values, gaps:
            number_ticks(panel.xaxis, is_whole=True)
        return self


class ParetoDisplay(Display):
    """The runs on the front among the others, for each pair of objectives.

    Parameters
    ----------
    Y : ndarray of shape (n_runs, n_objectives)
        Every run's objectives.
    front : ndarray of shape (n_front, n_objectives)
        Those of the front.
    names : sequence of str
        The objectives.
    feasible : ndarray of shape (n_runs,), optional
        Marks the runs that meet the limits.
    """

    def __init__(
        self, Y: Array, front: Array, names: Sequence[str], *, feasible: Array | None = None
    ) -> None:
        self.Y = Y
        self.front = front
        self.names = names
        self.feasible = feasible

    @classmethod
    def from_estimator(cls, model: Any, *, ax: Any = None) -> Self:
        """Plot a study's successful runs. With noise, the front is at its predicted means."""
        goal = goal_of(model, "Pareto")
        answer = model.answer_
        Y = np.column_stack([Quantity.in_study(each, model).of(model.y_) for each in goal.outputs])
        return cls(Y, answer.mean, answer.names, feasible=_meet_limits(model)).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on one axes for two objectives, on three or six for more, or on a new figure."""
        pairs = list(combinations(range(len(self.names)), 2))
        n_columns = min(len(pairs), 3)
        if len(pairs) == 1:
            ax = axes_for(ax)
        else:
            ax = axes_for(ax, len(pairs) // n_columns, n_columns, (PANEL_SIZE, PANEL_SIZE))
        axes = np.ravel(self._use(ax))
        for panel, (i, j) in zip(axes, pairs, strict=True):
            x, y = self.Y[:, [i, j]].T
            _scatter_runs(panel, x, y, self.feasible)
            panel.scatter(self.front[:, i], self.front[:, j], color="C1", label="Front")
            self._mark_axis(panel.xaxis, i)
            self._mark_axis(panel.yaxis, j)
            mark_off_scale(panel, x, y)
        axes[0].legend()
        return self

    def _mark_axis(self, axis: Any, j: int) -> None:
        """Show the whole front, and the bulk of the other runs."""
        is_log = suits_log_axis(np.append(self.Y[:, j], self.front[:, j]))
        axis.set_label_text(literal(self.names[j]))
        number_ticks(axis, is_log)
        limits = bulk_limits(self.Y[:, j], is_log)
        if limits:
            shown = np.append(limits, self.front[:, j])
            axis.axes.set(**{f"{axis.axis_name}lim": (shown.min(), shown.max())})
