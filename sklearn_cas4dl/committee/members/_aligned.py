"""Curves with a moving feature: learn how far it has moved, and the curve with that undone."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._core.typing import Array, Posterior
from ...gp import GaussianProcess, Kernel, Observations, SumPosterior, Trained
from ...storage import Record, floats, instance, list_of, number, optional
from ...surrogate import Chain, Join, Layer, Map, Piece, Resample, Sum
from .._member import LearningTask, Member, Model
from .._modes import decompose
from .._training_set import TrainingSet
from ._sampled_kernel import SampledKernel
from ._standard_kernel import StandardKernel

FEWEST_POSITIONS = 12
ROUGHEST = 0.15  # a curve's mean squared step, over that between unrelated outputs
MOST_GRID, SEARCH_POSITIONS = 384, 160
N_AMOUNTS = 97
REACH = {"stretch": 1.2, "shift": 0.5}  # the largest log factor, or share of the curve's length
TEMPLATE_PASSES = 6
CURVE_EVIDENCE = 5.0  # half the number of independent values that a curve is taken to hold

FEWEST_TO_ALIGN = 24  # distinct points
REFINEMENTS = 4
MATCHING_MODES = 24
NUDGE = 0.01  # of the amount, to see how the curve moves with it
MATERN = Kernel("matern", product=False, warped=False)


def is_curve(Y: Array, coordinates: Array | None) -> bool:
    """Say whether neighbouring outputs vary together, as samples of a curve do."""
    if coordinates is None or len(coordinates) < FEWEST_POSITIONS:
        return False
    varying = (Y - Y.mean(0))[:, np.argsort(coordinates)]
    return bool(np.mean(np.diff(varying) ** 2) < ROUGHEST * 2 * np.mean(varying**2))


@dataclass(frozen=True)
class Warp:
    """Moves positions in [0, 1] to a common frame, by an amount a run."""

    kind: str  # "stretch" or "shift"
    positions: Array  # increasing

    def moved(self, amounts: Array, positions: Array) -> Array:
        if self.kind == "stretch":
            return np.exp(amounts)[:, None] * positions
        return amounts[:, None] + positions

    def piece(self, positions: Array) -> Piece:
        """Describe `moved` as a function of the amount."""
        reach = 2 * REACH[self.kind]
        if self.kind == "stretch":
            factor = Map("exp", low=-reach, high=reach)
            return Chain([factor, Layer(positions[None], np.zeros(len(positions)))])
        return Layer(np.ones((1, len(positions))), positions)

    def grid(self, amounts: Array) -> Array:
        """Span the common frame about as finely as the curves are sampled."""
        ends = self.moved(np.quantile(amounts, [0.03, 0.97]), np.array([0.0, 1.0]))
        size = min(MOST_GRID, 2 * len(self.positions))
        return np.linspace(ends[:, 0].min(), ends[:, 1].max(), size)

    def aligned(self, Y: Array, amounts: Array, grid: Array) -> Array:
        """Resample each curve on the grid of the common frame; beyond its ends it stays level."""
        return Resample(self.positions)(np.hstack([Y, self.moved(-amounts, grid)]))

    def _trials(self) -> tuple[Array, slice]:
        step = -(-len(self.positions) // SEARCH_POSITIONS)
        return np.linspace(-1, 1, N_AMOUNTS) * REACH[self.kind], slice(None, None, step)

    def _tried(self, templates: Array, grid: Array) -> Array:
        """Return each template under each trial amount: shape (amounts, templates, positions)."""
        trials, some = self._trials()
        index = np.interp(self.moved(trials, self.positions[some]), grid, np.arange(len(grid)))
        left = np.minimum(index.astype(int), len(grid) - 2)
        share, by_position = (index - left)[:, :, None], np.ascontiguousarray(templates.T)
        return (by_position[left] * (1 - share) + by_position[left + 1] * share).mT

    def _best(self, costs: Array) -> Array:
        """Minimise each column of costs over the trial amounts, and between them by a parabola."""
        trials = self._trials()[0]
        best = costs.argmin(0).clip(1, len(trials) - 2)
        before, at, after = (costs[best + k, np.arange(len(best))] for k in (-1, 0, 1))
        offset = (before - after) / np.maximum(2 * (before - 2 * at + after), 1e-300)
        return trials[best] + (trials[1] - trials[0]) * offset.clip(-1, 1)

    def to_the_mean(self, Y: Array) -> tuple[Array, float]:
        """Match each curve to the mean of the aligned ones, up to a factor and an offset.

        Returns the amounts, and the mean log of what the match leaves over.
        """
        (trials, some), amounts = self._trials(), np.zeros(len(Y))
        curves = Y[:, some] - Y[:, some].mean(1, keepdims=True)
        squares = (curves**2).sum(1)
        for _ in range(TEMPLATE_PASSES):
            grid = self.grid(amounts)
            mean = self._tried(self.aligned(Y, amounts, grid).mean(0)[None], grid)[:, 0]
            mean = mean - mean.mean(1, keepdims=True)
            mean /= np.linalg.norm(mean, axis=1, keepdims=True) + 1e-150
            left = np.abs(squares - (mean @ curves.T).clip(min=0) ** 2)
            costs = np.log(left + 1e-9 * squares.mean() + 1e-300)
            amounts = self._best(costs + 0.4 * (trials[:, None] / trials[-1]) ** 2)
            amounts -= np.median(amounts)
        return amounts, float(costs.min(0).mean())

    def to_neighbours(self, Y: Array, templates: Array, grid: Array, expected: Array) -> Array:
        """Match each curve to what the other runs predict for it.

        ``expected`` holds their guess at each amount and its standard deviation, which settle
        curves that have no feature to go by.
        """
        trials, some = self._trials()
        costs = np.empty((len(trials), len(Y)))
        for start in range(0, len(Y), 64):
            rows = slice(start, start + 64)
            misfit = self._tried(templates[rows], grid) - Y[rows, some]
            costs[:, rows] = np.einsum("ijk,ijk->ij", misfit, misfit)
        costs = CURVE_EVIDENCE * np.log(costs + 1e-9 * costs.mean() + 1e-300)
        return self._best(costs + ((trials[:, None] - expected[0]) / expected[1]) ** 2 / 2)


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
    shape: Model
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
        amounts = StandardKernel(MATERN), SampledKernel(seed + 1)
        return cls(SampledKernel(seed), amounts)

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
            shape=instance(Model),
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
