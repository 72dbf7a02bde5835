"""A Gaussian process of log(distance from the likeliest limit), as older model files hold it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._core.typing import Array, Posterior
from ...gp import GaussianProcess, ScaledPosterior, Trained
from ...storage import Record, instance, number
from ...surrogate import Chain, Piece
from .._member import Model
from .._training_set import TrainingSet
from ._sampled_kernel import SampledKernel


@dataclass(frozen=True)
class ShiftedLogKernel(Model):
    """It predicts as it did. Trained again, it becomes a skewed `SampledKernel`."""

    process: GaussianProcess
    to_output: Piece  # from the logarithm
    ceiling: float  # of the logarithm
    typical_square: float  # converts the noise of the logarithm to that of the distance

    def fitted(self, data: TrainingSet, effort: float) -> Trained:
        return SampledKernel(0, is_skewed=True).fitted(data, effort)

    @cached_property
    def piece(self) -> Piece:
        return Chain([self.process.piece, self.to_output])

    def _distance(self, X: Array) -> Array:
        return np.exp(np.minimum(self.process.piece(X)[:, 0], self.ceiling))

    @cached_property
    def posterior(self) -> Posterior:
        inner = self.process.posterior
        return ScaledPosterior(inner, self._distance, inner.noise * self.typical_square)

    def run_variance(self, X: Array) -> Array:
        inner = self.process.posterior
        return ((inner.variance(X) + inner.noise) * self._distance(X) ** 2)[:, None]

    @classmethod
    def records(cls) -> list[Record]:
        fields = dict(
            process=instance(GaussianProcess),
            to_output=instance(Piece),
            ceiling=number,
            typical_square=number,
        )
        return [Record("member.shifted_log", cls, fields)]
