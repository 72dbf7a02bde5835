"""How a member leans on a cheaper model."""

from dataclasses import dataclass, replace

import numpy as np

from .._core.linalg import solve, sure_cholesky
from .._core.typing import Array
from ..surrogate import Piece, correlation
from ._lesson import Lesson

MOST_ROWS = 512
DIFFERENCE_LENGTH = 2.0  # in features that span about 2, and times the root of their number
DIFFERENCE_NUGGET = 1e-4


@dataclass(frozen=True)
class Correction:
    """The outputs are ``factor`` times the baseline's, plus a difference.

    All three pieces take the features, which end with the baseline's prediction and its error bar.
    """

    inputs: Piece  # the main features
    values: Piece
    stds: Piece
    subtracts: bool  # else the member has the baseline only as an input
    factor: float = 0.0

    def fitted(self, lesson: Lesson) -> "Correction":
        """Find the factor that leaves the smoothest difference, by generalised least squares."""
        rows = slice(None, None, -(-len(lesson.X) // MOST_ROWS))
        U, B, Y = self.inputs(lesson.X[rows]), self.values(lesson.X[rows]), lesson.Y[rows]
        U = U / (DIFFERENCE_LENGTH * U.shape[1] ** 0.5)
        kernel = correlation(U, U, "matern") + 1 + U @ U.T
        B, Y = B - B.mean(0), Y - Y.mean(0)
        weighted = solve(sure_cholesky(kernel, DIFFERENCE_NUGGET), B) * lesson.metric
        return replace(self, factor=float(np.vdot(weighted, Y) / (np.vdot(weighted, B) or np.inf)))

    def remainder(self, lesson: Lesson) -> Array:
        return lesson.Y - self.factor * self.values(lesson.X) if self.subtracts else lesson.Y

    def variance(self, X: Array) -> Array:
        """Return what the baseline's own error adds."""
        return (self.factor * self.stds(X)) ** 2
