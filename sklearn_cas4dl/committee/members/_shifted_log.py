"""A Gaussian process of log(distance from a limit), for a skewed output of any sign."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._core.typing import Array, Posterior
from ...gp import GaussianProcess, Kernel, Likelihood, Observations, ScaledPosterior, Trained, tune
from ...storage import Record, instance, number, optional
from ...surrogate import Chain, Map, Piece, Scaling
from .._member import LearningTask, Member, Model
from .._thinness import AMPLE_RUNS
from .._training_set import TrainingSet

KERNEL = Kernel("matern", product=False, warped=False)
GAPS = (3.0, 1.0, 0.3, 0.1)  # from the limit to the nearest run, in standard deviations
GAP_PRIOR = 0.5  # the power of the gap; the likelihood alone would put the limit on that run
RETUNING_EFFORT = 0.5
HEADROOM = 0.25  # above the largest logarithm, as a share of their range


class LimitFit(NamedTuple):
    loss: float
    theta: Array
    logs: Array
    fit: Trained
    side: float
    gap: float


@dataclass(frozen=True)
class ShiftedLogKernel(Model):
    """Finds a floor or a ceiling beyond the runs by likelihood, and learns the distance's log.

    One parameter thus takes up a curvature that other members need many runs to learn. They have
    done so by `AMPLE_RUNS`, where this one retires.
    """

    process: GaussianProcess | None = None
    to_output: Piece | None = None  # from the logarithm
    ceiling: float = 0.0  # of the logarithm
    typical_square: float = 1.0  # converts the noise of the logarithm to that of the distance

    @classmethod
    def standing(cls, task: LearningTask) -> list[Member]:
        if len(task.data.X) >= AMPLE_RUNS or not np.ptp(task.data.Y):
            return []
        return [Member("shifted-log kernel", cls(), task.views.main)]

    def fitted(self, data: TrainingSet, effort: float) -> Trained:
        outputs = Scaling.of(data.Y, data.weights)
        seen = Observations(data.X, outputs.apply(data.Y), data.weights)
        theta = tune(seen, KERNEL, None, effort)
        trials = [_best_on_side(seen, theta, side) for side in (1.0, -1.0)]
        _, _, logs, fit, side, gap = min(trials, key=lambda trial: trial.loss)
        ceiling = float(logs.max() + HEADROOM * np.ptp(logs))
        limit = side * ((side * seen.Y).min() - gap)
        standardised = Map("exp", high=ceiling, scale=side, offset=limit)
        to_output = Chain([standardised, outputs.undo_piece()])
        new = ShiftedLogKernel(fit.model, to_output, ceiling, math.exp(2 * logs.mean()))
        left_out = np.minimum(logs - fit.residuals, ceiling)
        return Trained(new, data.Y - to_output(left_out), fit.variances * np.exp(2 * left_out))

    @cached_property
    def piece(self) -> Piece:
        assert self.process is not None and self.to_output is not None
        return Chain([self.process.piece, self.to_output])

    def _distance(self, X: Array) -> Array:
        assert self.process is not None
        return np.exp(np.minimum(self.process.piece(X)[:, 0], self.ceiling))

    @cached_property
    def posterior(self) -> Posterior:
        assert self.process is not None
        inner = self.process.posterior
        return ScaledPosterior(inner, self._distance, inner.noise * self.typical_square)

    def run_variance(self, X: Array) -> Array:
        assert self.process is not None
        inner = self.process.posterior
        return ((inner.variance(X) + inner.noise) * self._distance(X) ** 2)[:, None]

    @classmethod
    def records(cls) -> list[Record]:
        fields = dict(
            process=optional(instance(GaussianProcess)),
            to_output=optional(instance(Piece)),
            ceiling=number,
            typical_square=number,
        )
        return [Record("member.shifted_log", cls, fields)]


def _best_on_side(seen: Observations, theta: Array, side: float) -> LimitFit:
    """Move a floor (``side`` 1) or a ceiling (-1) towards the runs while that gains."""
    best = _try_limit(seen, theta, side, GAPS[0])
    for gap in GAPS[1:]:
        if not (trial := _try_limit(seen, best.theta, side, gap)).loss < best.loss:
            break
        best = trial
    return best


def _try_limit(seen: Observations, theta: Array, side: float, gap: float) -> LimitFit:
    logs = np.log(side * seen.Y - (side * seen.Y).min() + gap)
    seen = seen._replace(Y=logs)
    theta = tune(seen, KERNEL, theta, RETUNING_EFFORT)
    fit = GaussianProcess.of_kernel(seen, KERNEL, theta)
    process = fit.model
    K, noise = process.expansion.basis(process.expansion.centers), process.nugget / seen.weights
    likelihood = Likelihood.of(K, noise, logs - process.center, np.ones(1))
    # The logs' sum is the Jacobian, which makes each a likelihood of the same outputs.
    loss = likelihood.loss + logs.sum() - GAP_PRIOR * math.log(gap) if likelihood else np.inf
    return LimitFit(float(loss), theta, logs, fit, side, gap)
