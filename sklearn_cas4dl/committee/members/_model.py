"""What every kind of model provides."""

from functools import cached_property
from typing import Any, NamedTuple

from ..._core.caching import Caching
from ..._core.typing import Array, Posterior
from ...surrogate import Piece
from .._lesson import Lesson


class Fit(NamedTuple):
    model: Any
    residuals: Array  # of each training row, had it been left out; approximate
    variances: Array  # of those, as `Model.run_variance` gives them


class Model(Caching):
    """A function that never changes: training gives a new one, which may start from this one."""

    def fitted(self, lesson: Lesson, effort: float) -> Fit:
        """Train. An ``effort`` of 1 is the usual number of steps."""
        raise NotImplementedError

    @cached_property
    def piece(self) -> Piece:
        raise NotImplementedError

    @cached_property
    def posterior(self) -> Posterior:
        """The uncertainty of one output up to a factor, or of all together."""
        raise NotImplementedError

    def run_variance(self, X: Array) -> Array:
        """Return the variance of a new run: one column up to a factor an output, or them all."""
        return (self.posterior.variance(X) + self.posterior.noise)[:, None]
