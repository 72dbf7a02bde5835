"""A threshold and the runs."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
from scipy import stats

from ..._core.drawing import Display, Levels, axes_for, fit_to_bulk, label_axis, literal
from ..._core.rows import as_fitted, input_names
from ..._core.typing import Array
from ...tables import Columns
from .._base import goal_of, outputs_of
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
        surface: tuple[Array, ...] | None = None,
        title: str = "",
    ) -> None:
        self.X, self.y, self.threshold, self.names = X, y, threshold, names
        self.below, self.levels, self.surface, self.title = below, levels, surface, title

    @classmethod
    def from_estimator(
        cls, model: Any, features: Sequence[int | str] | None = None, *, ax: Any = None
    ) -> Self:
        """Plot a study over two ``features``: by default, those most correlated with the result.

        Of several thresholds, each run shows the one that it passes most, or comes nearest to.
        """
        goal, names = goal_of(model, "Exceedance"), input_names(model, model.n_features_in_)
        first, *others = events = events_of(goal, outputs_of(model))
        result_of: Callable[[Any], Array] = first.quantity.of
        label, threshold, below = first.quantity.label, first.threshold, first.sign < 0
        if others:
            (result_of, label), threshold, below = _greatest_excess(events, model.y_), 0.0, False
        y = result_of(model.y_)
        columns = Columns.of(model.X_)
        X, y = columns.encode(model.X_)[np.isfinite(y)], y[np.isfinite(y)]
        if features is None:
            relevance = abs(stats.rankdata(y) @ (X - X.mean(0))) / (X.std(0) + 1e-300)
            features = sorted(np.argsort(-relevance)[:2].tolist())
        if not 1 <= len(features) <= 2:
            raise ValueError(f"features must name one input or two; got {features!r}.")
        shown, surface = [names.index(f) if isinstance(f, str) else f for f in features], None
        if len(shown) == X.shape[1] == 2 and columns.kinds == ["float", "float"]:
            grid = np.meshgrid(*np.linspace(X.min(0), X.max(0), GRID_SIZE).T)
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
            surface=surface,
            title=str(model.answer_).capitalize(),
        ).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on two axes, or on a new figure."""
        in_order, in_space = self._use(axes_for(ax, 1, 2))[0]
        is_event = self.y < self.threshold if self.below else self.y > self.threshold
        numbers, plane = np.arange(1, len(self.y) + 1), np.column_stack([self.X, self.y])
        words = ("Above", "Below") if self.below else ("Below", "Above")
        if (self.y == self.threshold).any():
            words = f"{words[0]} or equal", words[1]
        for rows, word, color, marker in zip(
            (~is_event, is_event), words, ("C0", "C3"), "ox", strict=True
        ):
            style = {"s": 16, "color": color, "marker": marker, "zorder": 2}
            in_order.scatter(numbers[rows], self.y[rows], label=word, **style)
            in_space.scatter(plane[rows, 0], plane[rows, 1], **style)
        line = {"color": "black", "linewidth": 1, "zorder": 1}
        in_order.axhline(self.threshold, label="Threshold", **line)
        in_order.set(xlabel="Run", ylabel=literal(self.names[-1]), title=literal(self.title))
        fit_to_bulk(in_order, numbers, self.y, self.threshold)
        in_order.legend()
        label_axis(in_space.xaxis, 0, self.names, self.levels)
        label_axis(in_space.yaxis, 1, self.names, self.levels)
        if self.X.shape[1] == 1:
            in_space.axhline(self.threshold, **line)
        elif self.surface and self.surface[2].min() < self.threshold < self.surface[2].max():
            in_space.contour(*self.surface, [self.threshold], colors="black", linewidths=1)
            in_space.set(title="The predicted boundary")
        in_space.use_sticky_edges = False
        in_space.autoscale_view()
        return self


def _greatest_excess(events: list[Event], runs: Any) -> tuple[Callable[[Any], Array], str]:
    """Put several outputs' margins on one scale, and name it."""
    scales, unit = np.abs([event.threshold for event in events]), "over its threshold"
    if not scales.all():
        spreads = np.nanmedian(abs(margins_of(events, runs)), axis=0)
        scales, unit = np.where(spreads > 0, spreads, 1), "over its median size"
    return lambda Y: (margins_of(events, Y) / scales).max(1), f"Greatest excess, {unit}"
