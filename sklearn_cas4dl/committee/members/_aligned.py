"""Curves with a moving feature: learn how far it has moved, and the curve with that undone."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._core.typing import Array, Posterior
from ...gp import SumPosterior, Trained
from ...storage import Record, floats, instance, list_of, number, optional
from ...surrogate import Chain, Join, Piece, Resample, Sum
from .._member import Member
from .._model import Model
from .._task import LearningTask
from .._training_set import TrainingSet
from ._alignment import find_motion
from ._fields import NUDGE, is_curve
from ._sampled_kernel import SampledKernel
from ._standard_kernel import MATERN, StandardKernel

# With fewer distinct points than this, the amounts cannot be learned.
FEWEST_TO_ALIGN = 24


@dataclass(frozen=True)
class Frame:
    """The common frame of aligned curves, and the sizes of the errors made in it."""

    grid: Array
    placement: Piece  # from an amount to the outputs' positions in the frame
    shape_scale: Array  # on the grid; it multiplies the shape's variance
    amount_scale: float  # likewise for the amount's
    shares: Array  # of the two in the whole error, for sampling

    def place(self, shapes: Array, amounts: Array) -> Array:
        """Turn shapes on the grid into curves at the outputs' positions."""
        return Resample(self.grid)(np.hstack([shapes, self.placement(amounts)]))

    def variance_factors(self, shapes: Array, amounts: Array) -> tuple[Array, Array]:
        """Return what the variances of the shape and of the amount count for, at each output."""
        of_shape = self.place(np.tile(self.shape_scale, (len(shapes), 1)), amounts)
        slopes = (self.place(shapes, amounts + NUDGE) - self.place(shapes, amounts)) / NUDGE
        return of_shape, self.amount_scale * slopes**2


@dataclass(frozen=True)
class Aligned(Model):
    """It predicts y(x, s) = shape(x, move(s, amount(x))), for a shift or a stretch of positions s.

    A front or a phase that moves takes many linear modes, and only a few once it is aligned.
    """

    shape: Model
    amounts: tuple[Model, ...]  # averaged; the first gives the variance
    frame: Frame | None = None

    learns = ("field",)
    cost = 8.0

    @classmethod
    def propose(cls, task: LearningTask) -> list[Member]:
        data = task.data
        if data.n_points < FEWEST_TO_ALIGN or not is_curve(data.Y, data.coordinates):
            return []
        members = [Member("aligned", cls.fresh(task.seed()), task.views.main)]
        if task.has_baseline:
            model = cls.fresh(task.seed())
            members.append(task.with_baseline("aligned", model, corrects=False, sees=True))
        return members

    @classmethod
    def fresh(cls, seed: int) -> "Aligned":
        return cls(SampledKernel(seed), (StandardKernel(MATERN), SampledKernel(seed + 1)))

    def fit(self, data: TrainingSet, effort: float) -> Trained:
        assert data.coordinates is not None
        positions = (data.coordinates - data.coordinates.min()) / np.ptp(data.coordinates)
        order = np.argsort(positions)
        motion, amounts = find_motion(data, data.Y[:, order], positions[order], effort)
        grid = motion.grid(amounts)
        shapes = motion.align(data.Y[:, order], amounts, grid)

        shape = self.shape.fit(replace(data, Y=shapes, gram=None), effort)
        fits = [model.fit(data.of_scalar(amounts), effort) for model in self.amounts]
        amount_residuals = np.mean([fit.residuals for fit in fits], axis=0)
        amount_variances = fits[0].variances
        frame = Frame(
            grid,
            motion.piece(positions),
            shape_scale=np.mean(shape.residuals**2 / shape.variances, axis=0),
            amount_scale=float(np.mean(amount_residuals**2 / amount_variances)),
            shares=np.ones(2),
        )

        left_out = shapes - shape.residuals, amounts[:, None] - amount_residuals
        of_shape, of_amount = frame.variance_factors(*left_out)
        variances = of_shape * shape.variances + of_amount * amount_variances
        shares = np.mean([of_shape @ data.metric, of_amount @ data.metric], axis=1)
        new = Aligned(shape.model, tuple(fit.model for fit in fits), replace(frame, shares=shares))
        return Trained(new, data.Y - frame.place(*left_out), variances)

    @cached_property
    def _amount(self) -> Piece:
        count = len(self.amounts)
        return Sum([model.piece for model in self.amounts], np.full(count, 1 / count))

    @cached_property
    def piece(self) -> Piece:
        assert self.frame is not None
        positions = Chain([self._amount, self.frame.placement])
        return Chain([Join([self.shape.piece, positions]), Resample(self.frame.grid)])

    @cached_property
    def posterior(self) -> Posterior:
        assert self.frame is not None
        of_shape, of_amount = self.frame.shares.tolist()
        amount = self.amounts[0]
        return SumPosterior([(of_shape, self.shape.posterior), (of_amount, amount.posterior)])

    def run_variance(self, X: Array) -> Array:
        assert self.frame is not None
        of_shape, of_amount = self.frame.variance_factors(self.shape.piece(X), self._amount(X))
        return of_shape * self.shape.run_variance(X) + of_amount * self.amounts[0].run_variance(X)

    @classmethod
    def records(cls) -> list[Record]:
        frame = dict(
            grid=floats("grid"),
            placement=instance(Piece),
            shape_scale=floats("grid"),
            amount_scale=number,
            shares=floats(2),
        )
        own = dict(
            shape=instance(Model),
            amounts=list_of(instance(Model)),
            frame=optional(instance(Frame)),
        )
        return [Record("member.aligned", cls, own), Record("member.aligned.frame", Frame, frame)]
