"""The learned dictionary and its Christoffel function."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._core.rows import input_names
from .._core.typing import Array
from ..tables import Columns
from ._axes import Display, axes_for
from ._labels import Levels, label_axis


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
        label_axis(ax.xaxis, 0, self.names, self.levels)
        if self.X.shape[1] == 1:
            order = np.argsort(self.X[:, 0])
            ax.plot(self.X[order, 0], values[order], label=label)
            return
        order = np.argsort(np.abs(values))  # the peaks go on top
        dots = ax.scatter(*self.X[order, :2].T, c=values[order], s=8, linewidths=0)
        ax.figure.colorbar(dots, ax=ax, label=label)
        label_axis(ax.yaxis, 1, self.names, self.levels)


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
