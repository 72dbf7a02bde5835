"""A curve or field as an amplitude times a shape, which may also move along the axes of a grid."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain, combinations

import numpy as np
from scipy import sparse

from ..._core.typing import Array, Posterior
from ...gp import GaussianProcess, Observations, ScaledPosterior, SumPosterior, Trained
from ...storage import Record, flag, floats, instance, list_of, optional
from ...surrogate import Chain, Join, Map, Piece, Product, Shift
from .._member import MOST_HEADROOM, TINY, LearningTask, Member, Model
from .._training_set import TrainingSet
from ._aligned import FEWEST_POSITIONS, MATERN
from ._sampled_kernel import SampledKernel
from ._standard_kernel import PRODUCT, PRODUCT_INPUTS, StandardKernel

FEWEST_RUNS = 8
LEAST_LOG_SPREAD = 0.15  # of the amplitudes; below it, dividing by them changes little
FEWEST_CELLS = 4  # along an axis of a grid
MOST_MOVED = 2**23  # numbers in all runs together; moving them takes a dozen copies
PEAK_LEVEL = 0.5  # of a run's highest value; what lies above it is the peak
LEAST_TRAVEL = 0.25  # cells, as a standard deviation
SHIFT_MUST_LEAVE = 0.8  # of the squared error without it
TRIAL_EFFORT = 0.4
NUDGE = 0.01  # of a log amplitude or a position, to see how the field changes with it


def grid_of(Y: Array) -> tuple[int, ...]:
    """Find the shape of flat fields: on a grid, a cell is like the one a whole row further on."""

    def unlikeness(lag: int) -> float:
        return float(np.mean((Y[:, lag:] - Y[:, :-lag]) ** 2))

    size = Y.shape[1]
    widths = [w for w in range(FEWEST_CELLS, size // FEWEST_CELLS + 1) if size % w == 0]
    widths = [w for w in widths if unlikeness(w) < unlikeness(w // 2) / 2]
    if not widths:
        return (size,)
    rows = Y.reshape(len(Y), -1, min(widths, key=unlikeness))
    return grid_of(rows.mT.reshape(-1, rows.shape[1])) + grid_of(rows.reshape(-1, rows.shape[2]))


def _grid(data: TrainingSet) -> tuple[int, ...]:
    some = data.Y[:: -(-len(data.Y) // 16)]
    return grid_of(some - some.mean(0))


def _less_rest(data: TrainingSet) -> tuple[TrainingSet, Array]:
    """Take off the outputs that never move. If they agree, as a wall's do, all start from them."""
    first, is_fixed = data.Y[0], np.ptp(data.Y, axis=0) == 0
    levels, has_one_unit = np.unique(first[is_fixed]), (data.metric > 0).all()
    rest = np.where(is_fixed, first, levels[0] if len(levels) == 1 and has_one_unit else 0.0)
    return replace(data, Y=data.Y - rest), rest


def _log_amplitudes(data: TrainingSet) -> Array | None:
    """Return the log of each run's norm, if the runs differ in size and none is turned over."""
    if not (data.Y @ (data.metric * data.Y.mean(0)) > TINY).all():
        return None
    logs = np.log(data.Y**2 @ data.metric + TINY) / 2
    return logs if logs.std() > LEAST_LOG_SPREAD else None


def _peak_positions(Y: Array, grid: tuple[int, ...]) -> Array:
    """Return, in cells along each axis, the centroid of where each run stands out most."""
    heights = np.abs(Y - np.median(Y, axis=1, keepdims=True))
    masses = (heights - PEAK_LEVEL * heights.max(1, keepdims=True)).clip(min=0) ** 2 + TINY
    return masses @ np.indices(grid).reshape(len(grid), -1).T / masses.sum(1, keepdims=True)


class Factoring:
    """The runs as shapes on a common grid, and as numbers: any log amplitude, then positions.

    The numbers are taken out as they were learned, so the shapes keep what that smooths away.
    """

    def __init__(
        self,
        data: TrainingSet,
        grid: tuple[int, ...],
        amplitude: Trained | None,
        positions: dict[int, Trained],
    ) -> None:
        self.fields, self.numbers = (
            data.Y,
            [*([amplitude] if amplitude else []), *positions.values()],
        )
        none = np.empty((len(data.Y), 0))
        self.values = np.hstack([none, *(fit.model.piece(data.X) for fit in self.numbers)])
        self.left_out_values = self.values - np.hstack([none, *(f.residuals for f in self.numbers)])
        self.amplitudes = np.exp(self.values[:, :1]) if amplitude else np.ones((len(data.Y), 1))

        frame, size, shares = list(grid), data.Y.shape[1], np.ones(1)
        self.moves: list[tuple[Shift, Array]] = []  # each with its offset for each run
        returns = []
        for k, axis in enumerate(positions, bool(amplitude)):
            last, travel = self.values[:, k].max(), math.ceil(np.ptp(self.values[:, k]))
            move, offsets = Shift(frame, axis, grid[axis] + travel), self.values[:, k] - last
            frame[axis], size = move.length, move.width(size + 1)
            self.moves.append((move, offsets))
            returns.append((k, last, Shift(frame, axis, grid[axis])))
            shares = shares * _shares_in_view(move, offsets)

        self.assembly: Piece = Map(columns=np.arange(size))  # from a shape and numbers to a field
        for k, last, back in reversed(returns):
            offset = Map(columns=[size + k], center=last, factor=-1.0)
            self.assembly = Chain([Join([self.assembly, offset]), back])
        if amplitude:
            ceiling = self.values[:, 0].max() + MOST_HEADROOM
            self.assembly = Product([self.assembly, Map("exp", [size], high=ceiling)])

        gram = data.gram
        if positions:
            gram = sparse.diags_array(np.broadcast_to(shares, frame).ravel()).tocsr()
        self.shapes = replace(data, Y=self.as_shapes(data.Y), gram=gram)

    def as_shapes(self, fields: Array) -> Array:
        shapes = fields / self.amplitudes
        for move, offsets in self.moves:
            shapes = move(np.column_stack([shapes, offsets]))
        return shapes

    def left_out(self, shape_residuals: Array) -> Array:
        """Return what `assembly` takes, as the other runs predict it for each run."""
        return np.hstack([self.shapes.Y - shape_residuals, self.left_out_values])

    def errors_by_cell(self, shape: Trained) -> Array:
        """Size the shape's errors at unit variance, with what interpolating there and back adds."""
        predicted = self.assembly(np.hstack([self.shapes.Y - shape.residuals, self.values]))
        errors = self.as_shapes(np.abs(self.fields - predicted))
        return np.sqrt(np.mean(errors**2 / (shape.variances + TINY), axis=0))


def _shares_in_view(move: Shift, offsets: Array) -> Array:
    """Say how often each cell along the axis lies within a run; elsewhere it is made up."""
    cells = np.arange(move.length) + offsets[:, None]
    in_view = ((cells > -1) & (cells < move.shape[move.axis])).mean(0)
    return in_view.reshape(-1, *[1] * (len(move.shape) - 1 - move.axis))


def _left_out_error(data: TrainingSet, factoring: Factoring) -> float:
    """Try a factoring with a plain kernel for the shapes, tuned on their leading modes."""
    shapes = factoring.shapes
    varying = (shapes.Y - shapes.Y.mean(0)) * np.sqrt(shapes.metric)
    squares, vectors = np.linalg.eigh(varying @ varying.T)
    summary = data.of_scalar(vectors @ np.sqrt(squares.clip(min=0)))
    theta = StandardKernel(MATERN).fitted(summary, TRIAL_EFFORT).model.theta
    fit = GaussianProcess.of_kernel(Observations(data.X, shapes.Y, data.weights), MATERN, theta)
    errors = data.Y - factoring.assembly(factoring.left_out(fit.residuals))
    # Over their amplitudes, or the largest run would decide alone.
    return float(data.weights @ (errors / factoring.amplitudes) ** 2 @ data.metric)


def _kernel_for_number(data: TrainingSet) -> StandardKernel:
    return StandardKernel(PRODUCT if data.n_main <= PRODUCT_INPUTS else MATERN)


def _factor(data: TrainingSet, amplitude: Trained | None) -> Factoring:
    """Shift along the axes that runs which are left out gain by."""
    grid, candidates = _grid(data), {}
    unmoved = Factoring(data, grid, amplitude, {})
    if data.Y.size > MOST_MOVED or data.Y.shape[1] < FEWEST_POSITIONS:
        return unmoved
    for axis, peaks in enumerate(_peak_positions(data.Y, grid).T):
        if peaks.std() > LEAST_TRAVEL:
            fit = _kernel_for_number(data).fitted(data.of_scalar(peaks), 1.0)
            if fit.residuals.std() < peaks.std() / 2:
                candidates[axis] = fit
    if not candidates:
        return unmoved
    # A spot that moves along two axes gains little from either shift alone, so try every set.
    sets = chain.from_iterable(combinations(candidates, k + 1) for k in range(len(candidates)))
    moved = (Factoring(data, grid, amplitude, {j: candidates[j] for j in axes}) for axes in sets)
    return min(
        chain([unmoved], moved),
        key=lambda trial: _left_out_error(data, trial) / SHIFT_MUST_LEAVE ** len(trial.moves),
    )


@dataclass(frozen=True)
class Factored(Model):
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
    def standing(cls, task: LearningTask) -> list[Member]:
        data = _less_rest(task.data)[0]
        if data.n_points < FEWEST_RUNS or (_log_amplitudes(data) is None and len(_grid(data)) < 2):
            return []
        return [Member("factored", cls(SampledKernel(task.seed())), task.views.main)]

    def fitted(self, data: TrainingSet, effort: float) -> Trained:
        (data, rest), amplitude = _less_rest(data), None
        if (logs := _log_amplitudes(data)) is not None:
            start = self.numbers[0] if self.has_amplitude else _kernel_for_number(data)
            amplitude = start.fitted(data.of_scalar(logs), effort)
        factoring = _factor(data, amplitude)
        fits = [self.shape.fitted(factoring.shapes, effort), *factoring.numbers]
        shape, *numbers = (fit.model for fit in fits)
        squares = [np.mean(fit.residuals**2 / (fit.variances + TINY)) for fit in factoring.numbers]
        new = Factored(shape, numbers, bool(amplitude), factoring.assembly, rest)
        new = replace(
            new, shape_errors=factoring.errors_by_cell(fits[0]), number_errors=np.sqrt(squares)
        )

        left_out = factoring.left_out(fits[0].residuals)
        variances, shares = np.zeros_like(data.Y), []
        for effect, fit in zip(new._effects(left_out), fits, strict=True):
            variances += effect**2 * fit.variances
            shares.append(np.mean((effect / factoring.amplitudes) ** 2 @ data.metric))
        residuals = data.Y - factoring.assembly(left_out)
        return Trained(replace(new, shares=np.array(shares)), residuals, variances)

    @property
    def _models(self) -> list[Model]:
        return [self.shape, *self.numbers]

    def _effects(self, parts: Array) -> Iterator[Array]:
        """Yield what errors of unit variance do to the fields: the shape's, then each number's."""
        assert self.assembly is not None
        size, fields = len(self.shape_errors), self.assembly(parts)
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
