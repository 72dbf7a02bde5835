"""The general form in which a member of a retired kind is held."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._core.typing import Array, Posterior
from ...gp import GaussianProcess, ScaledPosterior, SumPosterior, Trained
from ...storage import Record, instance, number, optional
from ...surrogate import Piece
from .._model import Model
from .._training_set import TrainingSet
from ._sampled_kernel import SampledKernel


@dataclass(frozen=True)
class Retired(Model):
    """It predicts ``function``, with the variance amplitude · gain(x)² · that of ``process``.

    It proposes no members, so the next round drops it. As a part of another member, it gives way
    to a `SampledKernel`.
    """

    function: Piece
    process: GaussianProcess
    amplitude: float = 1.0
    gain: Piece | None = None
    typical_square: float = 1.0  # of the gain, for the noise that sampling expects

    def fit(self, data: TrainingSet, effort: float) -> Trained:
        return SampledKernel(0).fit(data, effort)

    @cached_property
    def piece(self) -> Piece:
        return self.function

    def _gain(self, X: Array) -> Array:
        if self.gain is None:
            return np.ones(len(X))
        return self.gain(X)[:, 0]

    @cached_property
    def posterior(self) -> Posterior:
        own = SumPosterior([(self.amplitude, self.process.posterior)])
        return ScaledPosterior(own, self._gain, own.noise * self.typical_square)

    def run_variance(self, X: Array) -> Array:
        own = self.process.posterior.variance(X) + self.process.nugget
        return (self.amplitude * own * self._gain(X) ** 2)[:, None]

    @classmethod
    def records(cls) -> list[Record]:
        fields = dict(
            function=instance(Piece),
            process=instance(GaussianProcess),
            amplitude=number,
            gain=optional(instance(Piece)),
            typical_square=number,
        )
        return [Record("member.retired", cls, fields)]
