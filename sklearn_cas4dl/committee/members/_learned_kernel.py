"""A Gaussian process on the likeliest learned features, as older model files hold it."""

from dataclasses import dataclass
from functools import cached_property

from ..._core.typing import Array, Posterior
from ...gp import GaussianProcess, Trained
from ...storage import Check, Field, Record, floats, instance, integer, optional
from ...surrogate import Chain, Piece
from .._member import Model
from .._training_set import TrainingSet
from ._sampled_kernel import SampledKernel


@dataclass(frozen=True)
class LearnedKernel(Model):
    """It predicts as it did. Trained again, it becomes a `SampledKernel`."""

    seed: int
    theta: Array | None = None
    process: GaussianProcess | None = None
    recombination: Piece | None = None  # from the modes of a field to its outputs

    handicap = 0.3

    def fitted(self, data: TrainingSet, effort: float) -> Trained:
        return SampledKernel(self.seed).fitted(data, effort)

    @cached_property
    def piece(self) -> Piece:
        assert self.process is not None
        if self.recombination is None:
            return self.process.piece
        return Chain([self.process.piece, self.recombination])

    @cached_property
    def posterior(self) -> Posterior:
        assert self.process is not None
        return self.process.posterior

    @classmethod
    def records(cls) -> list[Record]:
        fields: dict[str, Field | Check] = dict(
            seed=integer,
            theta=optional(floats(None)),
            kriging=Field(optional(instance(GaussianProcess)), "process"),
            recombination=optional(instance(Piece)),
        )
        return [Record("member.learned", cls, fields)]
