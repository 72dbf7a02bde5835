"""A model that sees only the few inputs that matter among very many."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..._core.typing import Array, Posterior
from ...gp import SumPosterior, Trained
from ...storage import Record, instance, integers, optional
from ...surrogate import Chain, Map, Piece
from .._member import Member
from .._model import Model
from .._task import LearningTask, Tier
from .._training_set import TrainingSet
from ._network import ACTIVATIONS, Network
from ._polynomial import SparsePolynomial
from ._sampled_kernel import SampledKernel
from ._screening import find_relevant_inputs
from ._standard_kernel import StandardKernel

# Inputs are screened if there are more than this, and at most so many are kept.
MANY_INPUTS = 100
MOST_KEPT = 32


@dataclass(frozen=True)
class Screened(Model):
    """It predicts inner(x[columns]), for the columns that `find_relevant_inputs` picks.

    Each fit picks them again from its own rows, so held-out runs test the choice too. The members
    that see all inputs compete with it, and win where many inputs matter a little.
    """

    untrained: Model
    inner: Model | None = None
    columns: Array = field(default_factory=lambda: np.empty(0, dtype=np.int64))

    learns = ("number", "mode")
    cost = 2.0

    @classmethod
    def propose(cls, task: LearningTask) -> list[Member]:
        if task.data.n_main <= MANY_INPUTS:
            return []
        main = task.views.main
        kernel = StandardKernel.for_inputs(MOST_KEPT)
        members = [Member("screened kernel", cls(kernel), main, warp) for warp in task.warps]
        if task.tier < Tier.LARGE:
            return members
        for warp in task.warps:
            members.append(Member("screened polynomial", cls(SparsePolynomial()), main, warp))
        members.append(Member("screened sampled kernel", cls(SampledKernel(task.seed())), main))
        if task.n_networks:
            network = Network(ACTIVATIONS[0], task.seed())
            members.append(Member("screened network", cls(network), main))
        return members

    def fit(self, data: TrainingSet, effort: float) -> Trained:
        columns = find_relevant_inputs(data.observations, MOST_KEPT)
        start = self.untrained
        if self.inner is not None and np.array_equal(columns, self.columns):
            start = self.inner
        narrow = replace(data.through(Map(columns=columns), data.Y), n_main=len(columns))
        fit = start.fit(narrow, effort)
        return fit._replace(model=replace(self, inner=fit.model, columns=columns))

    @property
    def _trained(self) -> Model:
        assert self.inner is not None
        return self.inner

    @property
    def takes_directions(self) -> bool:
        return False

    @property
    def n_terms(self) -> float:
        return (self.inner or self.untrained).n_terms

    @cached_property
    def piece(self) -> Piece:
        return Chain([Map(columns=self.columns), self._trained.piece])

    @cached_property
    def posterior(self) -> Posterior:
        return SumPosterior([(1.0, self._trained.posterior)], Map(columns=self.columns))

    def run_variance(self, X: Array) -> Array:
        return self._trained.run_variance(X[:, self.columns])

    def noise_variance(self, X: Array) -> Array:
        return self._trained.noise_variance(X[:, self.columns])

    def dictionary(self, X: Array) -> Array | None:
        return self._trained.dictionary(X[:, self.columns])

    @classmethod
    def records(cls) -> list[Record]:
        fields = dict(
            untrained=instance(Model), inner=optional(instance(Model)), columns=integers(None)
        )
        return [Record("member.screened", cls, fields)]
