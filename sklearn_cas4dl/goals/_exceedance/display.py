"""A threshold and the runs."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
from scipy import stats

from ..._core.drawing import Display, Levels, axes_for, fit_to_bulk, label_axis, literal
from ..._core.rows import as_fitted, input_names
from ..._core.typing import Array
from ...surrogate import Scaling
from ...tables import Columns
from .._reporting import goal_of, logarithmic_inputs, outputs_of, positions_of
from .events import Event, events_of, margins_of

GRID_SIZE = 120


class ExceedanceDisplay(Display):
    """The runs on either side of a threshold: in order, and over two inputs.

    Parameters
    ----------
    X : ndarray of shape (n_runs, 1 or 2)
        The inputs to show.
    y : ndarray of shape (n_runs,)
        The results.
    threshold : float
        The threshold.
    names : list of str
        The inputs, and then the output.
    below : bool, default=False
        Whether the event is a result below the threshold.
    levels : list, optional
        For each input None, or a category's levels.
    logarithmic : list of bool, optional
        For each of ``names``, whether it gets a logarithmic axis.
    surface : tuple of ndarray, optional
        Both inputs and the prediction on a grid, from which the predicted boundary is drawn.
    title : str, optional
        The answer.
    """

    def __init__(
        self,
        X: Array,
        y: Array,
        threshold: float,
        names: Sequence[str],
        *,
        below: bool = False,
        levels: Levels = None,
        logarithmic: Sequence[bool] = (),
        surface: tuple[Array, ...] | None = None,
        title: str = "",
    ) -> None:
        self.X = X
        self.y = y
        self.threshold = threshold
        self.names = names
        self.below = below
        self.levels = levels
        self.logarithmic = logarithmic
        self.surface = surface
        self.title = title

    @classmethod
    def from_estimator(
        cls, model: Any, features: Sequence[int | str] | None = None, *, ax: Any = None
    ) -> Self:
        """Plot a study over two ``features``: by default, those most correlated with the result.

        Of several thresholds, each run shows the one that it passes most, or comes nearest to.
        """
        events = events_of(goal_of(model, "Exceedance"), outputs_of(model))
        result_of: Callable[[Any], Array]
        if len(events) == 1:
            result_of = events[0].quantity.of
            label = events[0].quantity.label
            threshold = events[0].threshold
            below = events[0].sign < 0
        else:
            result_of, label = _greatest_excess(events, model.y_)
            threshold = 0.0
            below = False

        columns = Columns.of(model.X_)
        names = input_names(model, model.n_features_in_)
        y = result_of(model.y_)
        X = columns.encode(model.X_)[np.isfinite(y)]
        y = y[np.isfinite(y)]
        if features is None:
            relevance = abs(stats.rankdata(y) @ Scaling.of(X).apply(X))
            features = sorted(np.argsort(-relevance)[:2].tolist())
        if not 1 <= len(features) <= 2:
            raise ValueError(f"features must name one input or two; got {features!r}.")
        shown = positions_of(features, names)
        logarithmic = logarithmic_inputs(model)

        surface = None
        if len(shown) == 2 and columns.kinds == ["float", "float"]:
            grid = np.meshgrid(*map(_steps_across, X.T, logarithmic))
            predicted = model.predict(as_fitted(model, np.reshape(grid, (2, -1)).T))
            heights = result_of(predicted).reshape(GRID_SIZE, GRID_SIZE)
            surface = grid[shown[0]], grid[shown[1]], heights
        return cls(
            X[:, shown],
            y,
            threshold,
            [*(names[j] for j in shown), label],
            below=below,
            levels=[*(columns.levels[j] for j in shown), None],
            logarithmic=[*(logarithmic[j] for j in shown), False],
            surface=surface,
            title=str(model.answer_).capitalize(),
        ).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on two axes, or on a new figure."""
        in_order, in_space = self._use(axes_for(ax, 1, 2))[0]
        numbers = np.arange(1, len(self.y) + 1)
        # With one input, the second axis is the result.
        plane = np.column_stack([self.X, self.y])
        for rows, label, style in self._sides():
            in_order.scatter(numbers[rows], self.y[rows], label=label, **style)
            in_space.scatter(plane[rows, 0], plane[rows, 1], **style)

        line = {"color": "black", "linewidth": 1, "zorder": 1}
        in_order.axhline(self.threshold, label="Threshold", **line)
        in_order.set(xlabel="Run", ylabel=literal(self.names[-1]), title=literal(self.title))
        fit_to_bulk(in_order, numbers, self.y, self.threshold)
        in_order.legend()
        label_axis(in_space.xaxis, 0, self.names, self.levels, self.logarithmic)
        label_axis(in_space.yaxis, 1, self.names, self.levels, self.logarithmic)
        if self.X.shape[1] == 1:
            in_space.axhline(self.threshold, **line)
        elif self.surface and self.surface[2].min() < self.threshold < self.surface[2].max():
            in_space.contour(*self.surface, [self.threshold], colors="black", linewidths=1)
            in_space.set(title="The predicted boundary")
        in_space.use_sticky_edges = False
        in_space.autoscale_view()
        return self

    def _sides(self) -> list[tuple[Array, str, dict[str, Any]]]:
        """Return the rows, label and style of the safe runs, and of those in the event."""
        is_event = self.y < self.threshold if self.below else self.y > self.threshold
        safe, event = ("Above", "Below") if self.below else ("Below", "Above")
        if (self.y == self.threshold).any():
            safe += " or equal"
        return [
            (~is_event, safe, {"color": "C0", "marker": ".", "zorder": 2}),
            (is_event, event, {"color": "C3", "marker": "x", "zorder": 2}),
        ]


def _steps_across(values: Array, is_log: bool) -> Array:
    space = np.geomspace if is_log else np.linspace
    return space(values.min(), values.max(), GRID_SIZE)


def _greatest_excess(events: list[Event], runs: Any) -> tuple[Callable[[Any], Array], str]:
    """Put several outputs' margins on one scale, and name it."""
    scales = np.abs([event.threshold for event in events])
    unit = "over its threshold"
    if not scales.all():
        spreads = np.nanmedian(abs(margins_of(events, runs)), axis=0)
        scales = np.where(spreads > 0, spreads, 1)
        unit = "over its median size"
    return lambda Y: (margins_of(events, Y) / scales).max(1), f"Greatest excess, {unit}"
