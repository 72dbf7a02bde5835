"""Curves with a moving feature: learn how far it has moved, and the curve with that undone."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._core.typing import Array, Posterior
from ...gp import GaussianProcess, Kernel, Observations, SumPosterior, Trained
from ...storage import Record, floats, instance, list_of, number, optional
from ...surrogate import Chain, Join, Piece, Resample, Sum
from .._member import LearningTask, Member, Model
from .._modes import decompose
from .._training_set import TrainingSet
from ._alignment import REACH, Warp, is_curve
from ._learned_kernel import LearnedKernel
from ._standard_kernel import StandardKernel

FEWEST_TO_ALIGN = 24  # distinct points
REFINEMENTS = 4
MATCHING_MODES = 24
NUDGE = 0.01  # of the amount, to see how the curve moves with it
MATERN = Kernel("matern", product=False, warped=False)


@dataclass(frozen=True)
class Frame:
    """The common frame of aligned curves, and the sizes of the errors made in it."""

    grid: Array
    placement: Piece  # from an amount to the outputs' positions in the frame
    shape_scale: Array  # on the grid; it multiplies the shape's variance
    amount_scale: float
    shares: Array  # of the two in the whole error, for sampling


@dataclass(frozen=True)
class Aligned(Model):
    shape: LearnedKernel
    amounts: tuple[Model, ...]  # averaged; the first is a plain process
    frame: Frame | None = None

    learns = ("field",)
    cost = 8.0

    @classmethod
    def standing(cls, task: LearningTask) -> list[Member]:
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
        amounts = StandardKernel(MATERN), LearnedKernel(seed + 1), LearnedKernel(seed + 2)
        return cls(LearnedKernel(seed), amounts)

    def fitted(self, data: TrainingSet, effort: float) -> Trained:
        assert data.coordinates is not None
        positions = (data.coordinates - data.coordinates.min()) / np.ptp(data.coordinates)
        order = np.argsort(positions)
        warp, amounts = _align(data, data.Y[:, order], positions[order], effort)
        grid = warp.grid(amounts)
        curves = warp.aligned(data.Y[:, order], amounts, grid)
        shape = self.shape.fitted(replace(data, Y=curves, gram=None), effort)
        fits = [model.fitted(data.of_scalar(amounts), effort) for model in self.amounts]
        placement, resample = warp.piece(positions), Resample(grid)

        def curves_at(amount: Array) -> Array:
            return resample(np.hstack([curves - shape.residuals, placement(amount)]))

        left_out = amounts[:, None] - np.mean([fit.residuals for fit in fits], axis=0)
        predicted = curves_at(left_out)
        slopes = (curves_at(left_out + NUDGE) - predicted) / NUDGE
        shape_scale = np.mean(shape.residuals**2 / shape.variances, axis=0)
        amount_scale = float(np.mean((amounts[:, None] - left_out) ** 2 / fits[0].variances))
        profiles = resample(
            np.hstack([np.tile(shape_scale, (len(curves), 1)), placement(left_out)])
        )
        parts = profiles, amount_scale * slopes**2
        shares = np.array([np.mean(part @ data.metric) for part in parts])
        frame = Frame(grid, placement, shape_scale, amount_scale, shares)
        variances = parts[0] * shape.variances + parts[1] * fits[0].variances
        new = Aligned(shape.model, tuple(fit.model for fit in fits), frame)
        return Trained(new, data.Y - predicted, variances)

    @cached_property
    def _amount(self) -> Piece:
        count = len(self.amounts)
        return Sum([model.piece for model in self.amounts], np.full(count, 1 / count))

    @cached_property
    def _resample(self) -> Piece:
        assert self.frame is not None
        return Resample(self.frame.grid)

    @cached_property
    def piece(self) -> Piece:
        assert self.frame is not None
        positions = Chain([self._amount, self.frame.placement])
        return Chain([Join([self.shape.piece, positions]), self._resample])

    @cached_property
    def posterior(self) -> Posterior:
        assert self.frame is not None
        parts = self.shape.posterior, self.amounts[0].posterior
        return SumPosterior(list(zip(self.frame.shares.tolist(), parts, strict=True)))

    def run_variance(self, X: Array) -> Array:
        assert self.frame is not None
        frame, curves, amount = self.frame, self.shape.piece(X), self._amount(X)
        here, ahead = frame.placement(amount), frame.placement(amount + NUDGE)
        change = self._resample(np.hstack([curves, ahead])) - self._resample(
            np.hstack([curves, here])
        )
        profiles = self._resample(np.hstack([np.tile(frame.shape_scale, (len(X), 1)), here]))
        by_amount = frame.amount_scale * self.amounts[0].run_variance(X) * (change / NUDGE) ** 2
        return profiles * self.shape.run_variance(X) + by_amount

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
            shape=instance(LearnedKernel),
            amounts=list_of(instance(Model)),
            frame=optional(instance(Frame)),
        )
        return [Record("member.aligned", cls, own), Record("member.aligned.frame", Frame, frame)]


def _align(data: TrainingSet, Y: Array, positions: Array, effort: float) -> tuple[Warp, Array]:
    """Match the curves to their mean, then to what their neighbours predict, while that helps."""
    warps = [Warp(kind, positions) for kind in REACH]
    matches = [warp.to_the_mean(Y) for warp in warps]
    choice = int(np.argmin([left_over for _, left_over in matches]))
    warp, amounts = warps[choice], matches[choice][0]
    mover, leader = StandardKernel(MATERN), StandardKernel(MATERN)
    best_error, best = np.inf, amounts
    for _ in range(1 + round(REFINEMENTS * min(effort, 1))):
        grid = warp.grid(amounts)
        curves = warp.aligned(Y, amounts, grid)
        mover, residuals, _ = mover.fitted(data.of_scalar(amounts), 0.6)
        leader, templates = _left_out_curves(leader, data, curves)
        expected = amounts - residuals[:, 0]
        predicted = Resample(grid)(np.hstack([templates, warp.moved(expected, positions)]))
        if (error := np.mean((predicted - Y) ** 2)) < best_error:
            best_error, best = error, amounts
        doubt = np.full(len(Y), np.sqrt(np.mean(residuals**2)) + 1e-9)
        amounts = warp.to_neighbours(Y, templates, grid, np.array([expected, doubt]))
    return warp, best


def _left_out_curves(
    leader: StandardKernel, data: TrainingSet, curves: Array
) -> tuple[StandardKernel, Array]:
    """Predict each aligned curve from the others, with a kernel tuned on their leading modes."""
    modes = decompose(curves, data.weights, None, 1e-3, None).leading(MATCHING_MODES)
    coefficients = modes.coefficients(curves)
    leader = leader.fitted(data.of_scalar(coefficients.sum(1)), 0.6).model
    assert leader.theta is not None
    seen = Observations(data.X, coefficients, data.weights)
    residuals = GaussianProcess.of_kernel(seen, MATERN, leader.theta).residuals
    return leader, modes.center + (coefficients - residuals) @ modes.shapes
