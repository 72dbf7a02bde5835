"""A Gaussian process of one output, as a member of the committee."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

from ..._core.typing import Array, Posterior
from ...surrogate import Piece, Scaling
from .._lesson import Lesson
from ._kernels import Kernel
from ._kriging import Kriging, thinned
from ._likelihood import Likelihood, table_of
from ._model import Fit, Model

TUNING_ROWS = 512
RESTART_ROWS = 160  # restarts are cheap below this, and the likelihood has more local optima
SMOOTH_START, ROUGH_START = (1.0, 1e-4), (0.4, 1e-2)  # a length scale and a nugget
WARM_STEPS, FRESH_STEPS = 8, 20


@dataclass(frozen=True)
class Process(Model):
    """Interpolates or smooths with a `Kernel` whose parameters carry over between fits."""

    kernel: Kernel
    theta: Array | None = None
    kriging: Kriging | None = None

    def fitted(self, lesson: Lesson, effort: float) -> Fit:
        X, weights, rows = lesson.X, lesson.weights, thinned(len(lesson.X), TUNING_ROWS)
        y = Scaling.of(lesson.Y, weights).apply(lesson.Y)[:, 0]
        tuning = Likelihood(self.kernel, X[rows], y[rows], weights[rows])
        if self.theta is None:
            starts = [(tuning.start(*start), FRESH_STEPS) for start in (SMOOTH_START, ROUGH_START)]
        else:
            starts = [(self.theta, WARM_STEPS)]
            if len(X) <= RESTART_ROWS and effort >= 1:
                starts += [
                    (tuning.start(*(SMOOTH_START if len(X) % 2 else ROUGH_START)), FRESH_STEPS)
                ]
        trials = [tuning.minimize(theta, max(2, round(n * effort))) for theta, n in starts]
        theta = min(trials, key=lambda trial: trial.loss).theta
        kernel, table = self.kernel, table_of(theta)
        settled = kernel.embedding(table), kernel.profile, kernel.shares(table), math.exp(theta[-1])
        fit = Kriging.given(*settled, (X, lesson.Y, weights))
        return fit._replace(model=replace(self, theta=theta, kriging=fit.model))

    @cached_property
    def piece(self) -> Piece:
        assert self.kriging is not None
        return self.kriging.piece

    @cached_property
    def posterior(self) -> Posterior:
        assert self.kriging is not None
        return self.kriging.posterior
