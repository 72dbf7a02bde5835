"""Where the runs fell, and the functions that chose them."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._core.drawing import Display, Levels, axes_for, histogram_edges, label_axis
from .._core.rows import input_names
from .._core.typing import Array
from ..goals._reporting import is_logarithmic, logarithmic_inputs
from ..tables import Columns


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
    logarithmic : list of bool, optional
        Marks the inputs that get a logarithmic axis.
    """

    def __init__(
        self,
        X: Array,
        names: Sequence[str],
        levels: Levels = None,
        logarithmic: Sequence[bool] = (),
    ) -> None:
        self.X = X
        self.names = names
        self.levels = levels
        self.logarithmic = list(logarithmic) or [False] * len(names)

    @classmethod
    def from_estimator(
        cls, model: Any, features: Sequence[int | str] | None = None, *, ax: Any = None
    ) -> Self:
        """Plot a study's successful runs, for all inputs or those in ``features``."""
        names = input_names(model, model.n_features_in_)
        chosen = range(len(names)) if features is None else features
        columns = [names.index(f) if isinstance(f, str) else f for f in chosen]
        table = Columns.of(model.X_)
        points = table.encode(model.X_)[:, columns]
        levels = [table.levels[j] for j in columns]
        logarithmic = np.take(logarithmic_inputs(model), columns).tolist()
        return cls(points, [names[j] for j in columns], levels, logarithmic).plot(ax)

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
        label_axis(ax.xaxis, j, self.names, self.levels, self.logarithmic)
        if i == j:
            n_bins = int(np.clip(np.sqrt(len(self.X)), 10, 60))
            bins = histogram_edges(self.X[:, j], n_bins, self.logarithmic[j])
            if self.levels and (levels := self.levels[j]):
                bins = np.arange(len(levels) + 1) - 0.5
            ax.hist(self.X[:, j], bins=bins)
            ax.set(ylabel="Runs")
            return None
        label_axis(ax.yaxis, i, self.names, self.levels, self.logarithmic)
        size = np.clip(3000 / len(self.X), 2, 14)
        return ax.scatter(self.X[:, j], self.X[:, i], c=np.arange(len(self.X)), s=size)


class _FunctionDisplay(Display):
    def __init__(
        self, X: Array, values: Array, names: Sequence[str], levels: Levels = None
    ) -> None:
        self.X, self.values, self.names, self.levels = X, values, names, levels

    @classmethod
    def _of(cls, model: Any, X: ArrayLike, values: Array, ax: Any) -> Self:
        columns = Columns.of(X)
        names = input_names(model, columns.n_features)
        return cls(columns.encode(X), values, names, columns.levels).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        raise NotImplementedError

    def _draw(self, ax: Any, values: Array, label: str) -> None:
        logarithmic = [is_logarithmic(column) for column in self.X.T[:2]]
        label_axis(ax.xaxis, 0, self.names, self.levels, logarithmic)
        if self.X.shape[1] == 1:
            order = np.argsort(self.X[:, 0])
            ax.plot(self.X[order, 0], values[order], label=label)
            return
        order = np.argsort(np.abs(values))  # the peaks go on top
        dots = ax.scatter(*self.X[order, :2].T, c=values[order], s=8, linewidths=0)
        ax.figure.colorbar(dots, ax=ax, label=label)
        label_axis(ax.yaxis, 1, self.names, self.levels, logarithmic)


class ChristoffelDisplay(_FunctionDisplay):
    """The reciprocal Christoffel function: a curve, or colours over the first two inputs.

    Parameters
    ----------
    X : ndarray of shape (n_points, n_features)
        Points.
    values : ndarray of shape (n_points,)
        The function there, which is the sampling density relative to the pool's.
    names : list of str
        The inputs.
    levels : list, optional
        For each input None, or a category's levels, whose positions are then in ``X``.
    """

    @classmethod
    def from_estimator(cls, model: Any, X: ArrayLike, *, ax: Any = None) -> Self:
        """Plot a fitted study's function at ``X``, such as its pool."""
        return cls._of(model, X, model.christoffel(X), ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on ``ax``, or on a new figure."""
        ax, label = self._use(axes_for(ax)), "Reciprocal Christoffel function"
        self._draw(ax, self.values, label)
        if self.X.shape[1] == 1:
            ax.set(ylabel=label, yscale="log")
        return self


class DictionaryDisplay(_FunctionDisplay):
    """Dictionary functions: curves for one input, else a panel each over the first two.

    Parameters
    ----------
    X : ndarray of shape (n_points, n_features)
        Points.
    values : ndarray of shape (n_points, n_functions)
        The functions there.
    names : list of str
        The inputs.
    levels : list, optional
        For each input None, or a category's levels, whose positions are then in ``X``.
    """

    @classmethod
    def from_estimator(
        cls,
        model: Any,
        X: ArrayLike,
        n_functions: int = 6,
        *,
        orthonormal: bool = False,
        ax: Any = None,
    ) -> Self:
        """Plot the first functions, or with ``orthonormal`` a study's leading basis functions."""
        values = model.dictionary(X)
        if orthonormal:
            values = model.sampler_.transform(values)
        return cls._of(model, X, values[:, :n_functions], ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on ``ax`` (rows of three axes beyond one input), or on a new figure."""
        count = self.values.shape[1]
        if self.X.shape[1] == 1:
            panels = [self._use(axes_for(ax))] * count
        else:
            grid = axes_for(ax, -(-count // 3), min(count, 3), (3.6, 2.8))
            panels = list(np.ravel(self._use(grid)))
        for j, values in enumerate(self.values.T):
            self._draw(panels[j], values, rf"$\psi_{{{j + 1}}}$")
        for spare in panels[count:]:
            spare.set_axis_off()
        if self.X.shape[1] == 1:
            self.ax_.legend(ncols=3)
        return self
