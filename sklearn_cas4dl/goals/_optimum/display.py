"""The best run so far."""

from typing import Any, Self

import numpy as np

from ..._core.drawing import Display, axes_for, fit_to_bulk, literal
from ..._core.typing import Array
from .._base import goal_of
from .._quantity import Quantity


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
    """

    def __init__(self, y: Array, *, maximize: bool = False, name: str = "y") -> None:
        self.y, self.maximize, self.name = y, maximize, name

    @classmethod
    def from_estimator(cls, model: Any, *, ax: Any = None) -> Self:
        """Plot a study's successful runs."""
        goal, best = goal_of(model, "Optimum"), model.answer_.value
        quantity = Quantity.in_study(goal.output, model)
        y, name = quantity.of(model.y_), quantity.label
        is_outside = y > best if goal.maximize else y < best  # of the goal's inputs or constraint
        return cls(np.where(is_outside, np.nan, y), maximize=goal.maximize, name=name).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on two axes, or on a new figure."""
        values, gaps = self._use(axes_for(ax, 1, 2))[0]
        numbers = np.arange(1, len(self.y) + 1)
        best = (np.fmax if self.maximize else np.fmin).accumulate(self.y)
        values.scatter(numbers, self.y, s=12, label="Run")
        values.step(numbers, best, "C1", where="post", label="Best so far")
        values.set(xlabel="Run", ylabel=literal(self.name), title=f"Best value {best[-1]:.6g}")
        fit_to_bulk(values, numbers, self.y, best[-1])
        values.legend()
        each, so_far = (np.where(v == best[-1], np.nan, abs(v - best[-1])) for v in (self.y, best))
        gaps.scatter(numbers, each, s=12)
        gaps.step(numbers, so_far, "C1", where="post")
        scale = "log" if np.isfinite(each).any() else "linear"
        gaps.set(xlabel="Run", ylabel="Distance from the best value", yscale=scale)
        return self
