"""A curve or field as an amplitude times a shape, which may also move along the axes of a grid."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..._core.typing import Array, Posterior
from ...gp import ScaledPosterior, SumPosterior, Trained
from ...storage import Record, flag, floats, instance, list_of, optional
from ...surrogate import Chain, Join, Map, Piece
from .._member import Member
from .._model import Model
from .._task import LearningTask
from .._training_set import TrainingSet
from ._factoring import factor, find_grid, log_amplitudes, without_rest
from ._fields import NUDGE
from ._sampled_kernel import SampledKernel
from ._standard_kernel import StandardKernel

FEWEST_RUNS = 8


@dataclass(frozen=True)
class Factored(Model):
    """It predicts y(x, s) = rest(s) + amplitude(x) · shape(x, s - position(x)), for cells s.

    It suits a spot or a plume whose height varies manyfold, and which moves over a grid.
    """

    shape: Model
    numbers: Sequence[StandardKernel] = ()
    has_amplitude: bool = False  # then its logarithm is the first number
    assembly: Piece | None = None
    rest: Array = field(default_factory=lambda: np.empty(0))  # added to what that gives
    shape_errors: Array = field(default_factory=lambda: np.empty(0))  # by cell, at unit variance
    number_errors: Array = field(default_factory=lambda: np.empty(0))  # likewise
    shares: Array = field(default_factory=lambda: np.empty(0))  # of them all in the whole error

    learns = ("field",)
    cost = 5.0

    @classmethod
    def propose(cls, task: LearningTask) -> list[Member]:
        if task.data.n_points < FEWEST_RUNS:
            return []
        data, _ = without_rest(task.data)
        if log_amplitudes(data) is None and len(find_grid(data.Y)) < 2:
            return []
        return [Member("factored", cls(SampledKernel(task.seed())), task.views.main)]

    def fit(self, data: TrainingSet, effort: float) -> Trained:
        data, rest = without_rest(data)
        amplitude = self._fit_amplitude(data, effort)
        factoring = factor(data, amplitude)
        shape = self.shape.fit(factoring.shapes, effort)
        numbers = factoring.numbers
        new = Factored(
            shape.model,
            [fit.model for fit in numbers],
            has_amplitude=amplitude is not None,
            assembly=factoring.assembly,
            rest=rest,
            shape_errors=factoring.errors_by_cell(shape),
            number_errors=np.sqrt([fit.mean_squared_score for fit in numbers]),
        )

        left_out = np.hstack([factoring.shapes.Y - shape.residuals, factoring.left_out_values])
        variances = np.zeros_like(data.Y)
        shares = []
        for effect, fit in zip(new._effects(left_out), [shape, *numbers], strict=True):
            variances += effect**2 * fit.variances
            shares.append(np.mean((effect / factoring.amplitudes) ** 2 @ data.metric))
        residuals = data.Y - factoring.assembly(left_out)
        return Trained(replace(new, shares=np.array(shares)), residuals, variances)

    def _fit_amplitude(self, data: TrainingSet, effort: float) -> Trained | None:
        logs = log_amplitudes(data)
        if logs is None:
            return None
        start = StandardKernel.for_inputs(data.n_main)
        if self.has_amplitude:
            start = self.numbers[0]
        return start.fit(data.of_scalar(logs), effort)

    @property
    def _models(self) -> list[Model]:
        return [self.shape, *self.numbers]

    def _effects(self, parts: Array) -> Iterator[Array]:
        """Yield what errors of unit variance do to the fields: the shape's, then each number's."""
        assert self.assembly is not None
        size = len(self.shape_errors)
        fields = self.assembly(parts)
        profiles = np.tile(self.shape_errors, (len(parts), 1))
        yield self.assembly(np.hstack([profiles, parts[:, size:]]))
        for k, error in enumerate(self.number_errors):
            nudged = parts.copy()
            nudged[:, size + k] += NUDGE
            yield error * (self.assembly(nudged) - fields) / NUDGE

    @cached_property
    def _parts(self) -> Piece:
        return Join([model.piece for model in self._models])

    @cached_property
    def piece(self) -> Piece:
        assert self.assembly is not None
        return Chain([self._parts, self.assembly, Map(offset=self.rest)])

    @cached_property
    def posterior(self) -> Posterior:
        posteriors = [model.posterior for model in self._models]
        total = SumPosterior(list(zip(self.shares.tolist(), posteriors, strict=True)))
        if not self.has_amplitude:
            return total
        logs = self.numbers[0].process
        assert logs is not None
        noise = total.noise * np.exp(2 * logs.center[0])
        return ScaledPosterior(total, lambda X: np.exp(logs.piece(X)[:, 0]), noise)

    def run_variance(self, X: Array) -> Array:
        pairs = zip(self._effects(self._parts(X)), self._models, strict=True)
        return sum(effect**2 * model.run_variance(X) for effect, model in pairs)  # type: ignore[return-value]

    @classmethod
    def records(cls) -> list[Record]:
        fields = dict(
            shape=instance(Model),
            numbers=list_of(instance(StandardKernel), "numbers"),
            has_amplitude=flag,
            assembly=optional(instance(Piece)),
            rest=floats(None),
            shape_errors=floats(None),
            number_errors=floats("numbers"),
            shares=floats(None),
        )
        return [Record("member.factored", cls, fields)]
