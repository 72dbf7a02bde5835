"""An output that jumps between two regimes: a fit of each, blended by the chance of either."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from ..._core.typing import Array, Posterior
from ...gp import GaussianProcess, ScaledPosterior, SumPosterior, Trained
from ...storage import Record, floats, instance, list_of, number, optional
from ...surrogate import INPUT_STD, Chain, Join, Map, Piece, Product, Scaling, Sum
from ...transforms import upper_side
from .._member import Member
from .._model import Model
from .._task import LearningTask
from .._training_set import MANY_ROWS, TrainingSet, thinned
from ._boundary import Boundary, SidePosterior
from ._standard_kernel import TRIAL_EFFORT, StandardKernel

# One run on the wrong side must not scale all the bars, so it counts for at most so many
# standard deviations.
MOST_DEVIATIONS = 3.0


def _above_jump(data: TrainingSet, y: Array) -> Array | None:
    return upper_side(data.X[:, : data.n_main], y, data.ranks)


def _fit_side(start: Model, data: TrainingSet, y: Array, rows: Array, effort: float) -> Trained:
    side = replace(data.of_scalar(y[rows]), X=data.X[rows], weights=data.weights[rows])
    return start.fit(side, effort)


def _clues(data: TrainingSet, above: Array, sides: list[Trained]) -> list[Piece]:
    """A side's trend often foretells the jump, and so may that of an output that jumps with it."""
    fits = list(sides)
    if data.companions is not None:
        fresh = StandardKernel.for_inputs(data.n_main)
        for y in data.companions.T:
            theirs = _above_jump(data, y)
            if theirs is not None and len(np.unique(theirs == above)) == 1:
                fits += [_fit_side(fresh, data, y, rows, TRIAL_EFFORT) for rows in (~above, above)]
    clues: list[Piece] = []
    for fit in fits:
        trend = fit.model.piece
        scaling = Scaling.of(trend(data.X), None, INPUT_STD)
        clues.append(Chain([trend, scaling.apply_piece()]))
    return clues


def _mixture_variance(chances: Array, means: Array, variances: Array, center: Array) -> Array:
    """Return Σ p (variance + (mean - center)²) over the sides, which are the columns."""
    return np.sum(chances * (variances + (means - center) ** 2), axis=1, keepdims=True)


@dataclass(frozen=True)
class Regimes(Model):
    """It predicts (1 - p) lower(x) + p upper(x), where p is the chance of the upper side.

    It is proposed only where the runs show a jump, which a smooth model would ring around.
    """

    sides: Sequence[Model] = ()  # the lower and the upper; or one, if its rows show no jump
    scales: Array = field(default_factory=lambda: np.empty(0))  # of the sides' variances
    boundary: Boundary | None = None

    cost = 2.5

    @classmethod
    def propose(cls, task: LearningTask) -> list[Member]:
        data = task.data
        rows = thinned(len(data.X), MANY_ROWS)
        if upper_side(data.X[rows, : data.n_main], data.Y[rows, 0], data.ranks[rows]) is None:
            return []
        return [Member("two regimes", cls(), task.views.main)]

    def fit(self, data: TrainingSet, effort: float) -> Trained:
        y = data.Y[:, 0]
        above = _above_jump(data, y)
        masks = [np.ones(len(y), dtype=bool)]
        if above is not None:
            masks = [~above, above]
        starts = self.sides
        if len(starts) != len(masks):
            starts = [StandardKernel.for_inputs(data.n_main)] * len(masks)
        pairs = zip(starts, masks, strict=True)
        fits = [_fit_side(start, data, y, rows, effort) for start, rows in pairs]
        scales = np.array([fit.mean_squared_score for fit in fits])
        new = Regimes([fit.model for fit in fits], scales)
        if above is None:
            return Trained(new, fits[0].residuals, scales * fits[0].variances)

        # Each run is left out of its own side's fit, and of the boundary's.
        boundary, chance = Boundary.fit(data.X, above, _clues(data, above, fits))
        means, variances = new._by_side(data.X)
        for side, (fit, rows) in enumerate(zip(fits, masks, strict=True)):
            means[rows, side] = y[rows] - fit.residuals[:, 0]
            variances[rows, side] = scales[side] * fit.variances[:, 0]
        chances = np.column_stack([1 - chance, chance])
        mean = np.sum(chances * means, axis=1, keepdims=True)
        residuals = data.Y - mean
        variance = _mixture_variance(chances, means, variances, mean)
        variance = np.maximum(variance, (residuals / MOST_DEVIATIONS) ** 2)
        return Trained(replace(new, boundary=boundary), residuals, variance)

    def _by_side(self, X: Array) -> tuple[Array, Array]:
        """Return the means and the variances of a new run, a column a side."""
        means = np.hstack([side.piece(X) for side in self.sides])
        variances = np.hstack([side.run_variance(X) for side in self.sides])
        return means, self.scales * variances

    @cached_property
    def piece(self) -> Piece:
        if self.boundary is None:
            return self.sides[0].piece
        parts = Join([*(side.piece for side in self.sides), self.boundary.chance()])
        lower, upper, chance = (Map(columns=[k]) for k in range(3))
        jump = Product([chance, Sum([upper, lower], [1.0, -1.0])])
        return Chain([parts, Sum([lower, jump], [1.0, 1.0])])

    def run_variance(self, X: Array) -> Array:
        means, variances = self._by_side(X)
        if self.boundary is None:
            return variances
        scores, _ = self.boundary.scores(X)
        chances = ndtr(scores[:, None] * [-1, 1])
        return _mixture_variance(chances, means, variances, self.piece(X))

    @cached_property
    def posterior(self) -> Posterior:
        """Each side counts where it is likely, and the boundary where the side is in doubt."""
        boundary = self.boundary
        if boundary is None:
            return SumPosterior([(self.scales[0], self.sides[0].posterior)])

        def on_side(side: Model, sign: int) -> Posterior:
            own = side.posterior
            return ScaledPosterior(own, lambda X: ndtr(sign * boundary.scores(X)[0]), own.noise)

        lower, upper = self.sides
        jump = Sum([lower.piece, upper.piece], [-1.0, 1.0])
        terms = [
            (self.scales[0], on_side(lower, -1)),
            (self.scales[1], on_side(upper, 1)),
            (1.0, SidePosterior(boundary, jump)),
        ]
        return SumPosterior(terms)

    @classmethod
    def records(cls) -> list[Record]:
        boundary = dict(inputs=instance(Piece), process=instance(GaussianProcess), width=number)
        own = dict(
            sides=list_of(instance(Model), "sides"),
            scales=floats("sides"),
            boundary=optional(instance(Boundary)),
        )
        return [
            Record("member.regimes", cls, own),
            Record("member.regimes.boundary", Boundary, boundary),
        ]
