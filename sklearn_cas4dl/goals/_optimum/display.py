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
    suits_log_axis,
)
from ..._core.typing import Array
from .._base import goal_of, outputs_of
from .._quantity import Quantity
from .criteria import costs_of, read_limits

BREAKS_A_LIMIT = {"marker": "x", "color": "0.6", "s": 14, "lw": 0.8, "label": "Breaks a limit"}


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
        self.y, self.maximize, self.name = y, maximize, name
        self.feasible, self.mean = feasible, mean

    @classmethod
    def from_estimator(cls, model: Any, *, ax: Any = None) -> Self:
        """Plot a study's successful runs."""
        goal, answer = goal_of(model, "Optimum"), model.answer_
        quantity, feasible = Quantity.in_study(goal.output, model), _meet_limits(model)
        y, mean = quantity.of(model.y_), answer.mean if answer.std else None
        is_better = y > answer.value if goal.maximize else y < answer.value
        if mean is None:  # a better run is then outside the goal's inputs or constraint
            y = np.where(feasible & (is_better | (not answer.feasible)), np.nan, y)
        name = quantity.label
        return cls(y, maximize=goal.maximize, name=name, feasible=feasible, mean=mean).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on two axes, or on a new figure."""
        values, gaps = self._use(axes_for(ax, 1, 2))[0]
        numbers = np.arange(1, len(self.y) + 1)
        feasible = np.full(len(self.y), True) if self.feasible is None else self.feasible
        y, label = np.where(feasible, self.y, np.nan), "Best so far"
        best = (np.fmax if self.maximize else np.fmin).accumulate(y)
        title = f"Best value {best[-1]:.6g}" if np.isfinite(best[-1]) else "No feasible run"
        if self.mean is not None:
            best, label = np.full(len(y), self.mean), "Mean of the chosen run"
            title = f"Mean of the chosen run {self.mean:.4g}"
        values.scatter(numbers, y, s=12, label="Run")
        if not feasible.all():
            values.scatter(numbers[~feasible], self.y[~feasible], **BREAKS_A_LIMIT)
        values.step(numbers, best, "C1", where="post", label=label)
        values.set(xlabel="Run", ylabel=literal(self.name), title=title)
        fit_to_bulk(values, numbers, self.y, *best[-1:][np.isfinite(best[-1:])])
        values.legend()
        each, so_far = (np.where(v == best[-1], np.nan, abs(v - best[-1])) for v in (y, best))
        gaps.scatter(numbers, each, s=12)
        gaps.step(numbers, so_far, "C1", where="post")
        scale = "log" if np.isfinite(each).any() else "linear"
        gaps.set(xlabel="Run", ylabel="Distance from the best value", yscale=scale)
        gaps.set_xlim(values.get_xlim())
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
        self.Y, self.front, self.names, self.feasible = Y, front, names, feasible

    @classmethod
    def from_estimator(cls, model: Any, *, ax: Any = None) -> Self:
        """Plot a study's successful runs. With noise, the front is at its predicted means."""
        goal, answer = goal_of(model, "Pareto"), model.answer_
        Y = np.column_stack([Quantity.in_study(each, model).of(model.y_) for each in goal.outputs])
        return cls(Y, answer.mean, answer.names, feasible=_meet_limits(model)).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on one axes for two objectives, on three or six for more, or on a new figure."""
        pairs = list(combinations(range(len(self.names)), 2))
        n_columns = min(len(pairs), 3)
        size = (6, 4.2) if len(pairs) == 1 else (3.6, 3.2)
        axes = np.ravel(self._use(axes_for(ax, len(pairs) // n_columns, n_columns, size)))
        feasible = np.full(len(self.Y), True) if self.feasible is None else self.feasible
        for panel, (i, j) in zip(axes, pairs, strict=True):
            x, y = self.Y[:, i], self.Y[:, j]
            panel.scatter(x[feasible], y[feasible], s=12, label="Run")
            if not feasible.all():
                panel.scatter(x[~feasible], y[~feasible], **BREAKS_A_LIMIT)
            panel.scatter(self.front[:, i], self.front[:, j], s=22, color="C1", label="Front")
            panel.set(**self._axis("x", i))
            panel.set(**self._axis("y", j))
            mark_off_scale(panel, x, y)
        axes[0].legend()
        return self

    def _axis(self, axis: str, j: int) -> dict[str, Any]:
        """Show the whole front, and the bulk of the other runs."""
        is_log = suits_log_axis(np.append(self.Y[:, j], self.front[:, j]))
        settings: dict[str, Any] = {"label": literal(self.names[j])}
        settings["scale"] = "log" if is_log else "linear"
        if limits := bulk_limits(self.Y[:, j], is_log):
            shown = np.append(limits, self.front[:, j])
            settings["lim"] = shown.min(), shown.max()
        return {axis + key: value for key, value in settings.items()}
