"""A Gaussian process whose noise is louder in some places than in others."""

from dataclasses import dataclass, replace

import numpy as np

from ..._core.typing import Array
from ...gp import GaussianProcess, Observations, StandardProcess, Trained
from ...storage import Record, flag, instance, optional
from ...surrogate import Chain, Map, Piece
from .._member import Member
from .._model import Model
from .._noise import NoisePattern, fit_pattern, log_level
from .._task import LearningTask
from .._training_set import FEW_RUNS, MOST_AUXILIARY_ROWS, TrainingSet, thinned
from ._one_process import OneProcess
from ._standard_kernel import GAUSSIAN, MATERN, TRIAL_EFFORT

# The noise is learned from the residuals, and the process is fitted again, so many times.
N_PASSES = 2
# Runs look noisy if a smooth process puts this share of its leave-one-out variance down to noise,
LEAST_NOISE_SHARE = 0.5
# and if its errors have at least this share of the output's variance.
LEAST_UNEXPLAINED = 0.01


@dataclass(frozen=True)
class NoisyKernel(OneProcess, Model):
    """The member for stochastic simulators. It is proposed only where noise looks uneven.

    A process with even noise takes the loudest runs for detail, and follows them. This one learns
    the noise's size from its leave-one-out errors, and fits again with each run weighted by the
    inverse of its variance, as in Kersting, Plagemann, Pfaff and Burgard (2007).
    """

    kind: StandardProcess
    is_warped: bool = False  # then what it learns is already a logarithm of the level
    process: GaussianProcess | None = None
    pattern: Piece | None = None  # multiplies the noise; takes the inputs, then the prediction

    cost = 3.0

    @classmethod
    def propose(cls, task: LearningTask) -> list[Member]:
        if not cls(GAUSSIAN)._sees_uneven_noise(task.data):
            return []
        return [
            Member(f"noisy {kind.profile} kernel", cls(kind, bool(warp)), task.views.main, warp)
            for kind in (MATERN, GAUSSIAN)
            for warp in task.warps
        ]

    def _sees_uneven_noise(self, data: TrainingSet) -> bool:
        if data.n_points <= FEW_RUNS or not data.variation:
            return False
        data = data.of_rows(data.is_ranked)
        rows = thinned(len(data.X), MOST_AUXILIARY_ROWS)
        seen = Observations(data.X[rows, : data.n_main], data.Y[rows], data.weights[rows])
        process, residuals, variances = self._train(seen)
        noise_share = np.mean(process.nugget / seen.weights / variances[:, 0])
        unexplained = np.mean(residuals**2) / data.variation
        if noise_share < LEAST_NOISE_SHARE or unexplained < LEAST_UNEXPLAINED:
            return False
        return self._pattern_of(residuals, seen) is not None

    def fit(self, data: TrainingSet, effort: float) -> Trained:
        observations = data.observations
        pattern = None
        fit = self._train(observations)
        for _ in range(N_PASSES):
            found = self._pattern_of(fit.residuals, observations)
            if found is None:
                break
            observations = replace(observations, weights=data.weights / found.left_out[:, 0])
            try:
                fit = self._train(observations)
            except FloatingPointError:
                # Exact runs that crowd together seem so quiet that the matrix becomes singular.
                break
            pattern = found.piece
        return fit._replace(model=replace(self, process=fit.model, pattern=pattern))

    def _train(self, observations: Observations) -> Trained:
        """It starts afresh, since a start that took the noise for detail tends to stay there."""
        return self.kind.train(self.kind.tune(observations, None, TRIAL_EFFORT), observations)

    def _pattern_of(self, residuals: Array, seen: Observations) -> NoisePattern | None:
        predictions = seen.Y - residuals
        n_inputs = seen.X.shape[1]
        level: Piece = Map(columns=[n_inputs])
        if not self.is_warped:
            level = Chain([level, log_level(predictions)])
        rows = np.hstack([seen.X, predictions])
        return fit_pattern(np.abs(residuals[:, 0]), rows, Map(columns=np.arange(n_inputs)), level)

    def noise_variance(self, X: Array) -> Array:
        if self.pattern is None:
            return np.full((len(X), 1), self.posterior.noise)
        return self.posterior.noise * self.pattern(np.hstack([X, self.piece(X)]))

    def run_variance(self, X: Array) -> Array:
        return self.posterior.variance(X)[:, None] + self.noise_variance(X)

    @classmethod
    def records(cls) -> list[Record]:
        fields = dict(
            kind=instance(StandardProcess),
            is_warped=flag,
            process=optional(instance(GaussianProcess)),
            pattern=optional(instance(Piece)),
        )
        return [Record("member.noisy", cls, fields)]
