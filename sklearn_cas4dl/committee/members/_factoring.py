"""Taking fields apart into an amplitude, the positions of a peak, and the shape that is left."""

import math
from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy import sparse

from ..._core.norms import TINY
from ..._core.typing import Array
from ...gp import Trained
from ...surrogate import Chain, Join, Map, Piece, Product, Shift
from .._member import MOST_HEADROOM
from .._training_set import TrainingSet
from ._fields import FEWEST_POSITIONS, grid_of, predict_from_other_runs
from ._standard_kernel import StandardKernel

# If the log amplitudes vary by less than this, dividing by them changes little.
LEAST_LOG_SPREAD = 0.15
# About so many runs are enough to find the grid.
GRID_RUNS = 16
# Moving fields takes a dozen copies of them, so all runs together may hold only so many numbers.
MOST_MOVED = 2**23
# A peak must travel this far to count as moving, in cells, as a standard deviation.
LEAST_TRAVEL = 0.25
# Each shift must leave at most this share of the squared error without it.
SHIFT_MUST_LEAVE = 0.8


def find_grid(Y: Array) -> tuple[int, ...]:
    some = Y[:: math.ceil(len(Y) / GRID_RUNS)]
    return grid_of(some - some.mean(axis=0))


def without_rest(data: TrainingSet) -> tuple[TrainingSet, Array]:
    """Take off the outputs that never move. If they agree, as a wall's do, all start from them."""
    is_fixed = np.ptp(data.Y, axis=0) == 0
    levels = np.unique(data.Y[0, is_fixed])
    has_one_unit = (data.metric > 0).all()
    rest = np.where(is_fixed, data.Y[0], 0.0)
    if len(levels) == 1 and has_one_unit:
        rest[:] = levels[0]
    return replace(data, Y=data.Y - rest), rest


def log_amplitudes(data: TrainingSet) -> Array | None:
    """Return the log of each run's norm, if the runs differ in size and none is turned over."""
    overlaps = data.Y @ (data.metric * data.Y.mean(axis=0))
    if not (overlaps > TINY).all():
        return None
    logs = np.log(data.Y**2 @ data.metric + TINY) / 2
    if logs.std() <= LEAST_LOG_SPREAD:
        return None
    return logs


def _peak_positions(Y: Array, grid: tuple[int, ...]) -> Array:
    """Return, in cells along each axis, the centroid of what lies above half a run's peak."""
    heights = np.abs(Y - np.median(Y, axis=1, keepdims=True))
    above_half = heights - heights.max(axis=1, keepdims=True) / 2
    masses = above_half.clip(min=0) ** 2 + TINY
    cells = np.indices(grid).reshape(len(grid), -1).T
    return masses @ cells / masses.sum(axis=1, keepdims=True)


class Factoring:
    """The runs as shapes on a common grid, and as numbers: any log amplitude, then positions.

    The numbers are taken out as they were learned, so the shapes keep what that smooths away.
    `assembly` puts a field together again, from a shape followed by the numbers.
    """

    def __init__(
        self,
        data: TrainingSet,
        grid: tuple[int, ...],
        amplitude: Trained | None,
        positions: dict[int, Trained],  # by axis
    ) -> None:
        self.fields = data.Y
        self.numbers = list(positions.values())
        if amplitude:
            self.numbers.insert(0, amplitude)
        self.values = np.empty((len(data.Y), len(self.numbers)))
        self.left_out_values = np.empty_like(self.values)
        for k, fit in enumerate(self.numbers):
            self.values[:, k] = fit.model.piece(data.X)[:, 0]
            self.left_out_values[:, k] = self.values[:, k] - fit.residuals[:, 0]
        self.amplitudes = np.ones((len(data.Y), 1))
        if amplitude:
            self.amplitudes = np.exp(self.values[:, :1])

        # Each shift lengthens its axis by the distance that the peak travels.
        frame = list(grid)
        self.moves: list[tuple[Shift, Array]] = []  # each with its offset for each run
        moves_back = []
        shares_in_view = np.ones(1)
        for k, axis in enumerate(positions, start=bool(amplitude)):
            peaks = self.values[:, k]
            move = Shift(frame, axis, grid[axis] + math.ceil(np.ptp(peaks)))
            offsets = peaks - peaks.max()
            frame[axis] = move.length
            self.moves.append((move, offsets))
            moves_back.append((k, Shift(frame, axis, grid[axis])))
            shares_in_view = shares_in_view * _shares_in_view(move, offsets)
        self.assembly = self._assemble(math.prod(frame), moves_back, bool(amplitude))

        gram = data.gram
        if positions:
            gram = sparse.diags_array(np.broadcast_to(shares_in_view, frame).ravel()).tocsr()
        self.shapes = replace(data, Y=self.as_shapes(data.Y), gram=gram)

    def _assemble(
        self, size: int, moves_back: list[tuple[int, Shift]], has_amplitude: bool
    ) -> Piece:
        assembly: Piece = Map(columns=np.arange(size))
        for k, move_back in reversed(moves_back):
            offset = Map(columns=[size + k], center=self.values[:, k].max(), factor=-1.0)
            assembly = Chain([Join([assembly, offset]), move_back])
        if not has_amplitude:
            return assembly
        ceiling = self.values[:, 0].max() + MOST_HEADROOM
        return Product([assembly, Map("exp", [size], high=ceiling)])

    def as_shapes(self, fields: Array) -> Array:
        shapes = fields / self.amplitudes
        for move, offsets in self.moves:
            shapes = move(np.column_stack([shapes, offsets]))
        return shapes

    def errors_by_cell(self, shape: Trained) -> Array:
        """Size the shape's errors at unit variance, with what interpolating there and back adds."""
        predicted = self.assembly(np.hstack([self.shapes.Y - shape.residuals, self.values]))
        errors = self.as_shapes(np.abs(self.fields - predicted))
        return np.sqrt(np.mean(errors**2 / (shape.variances + TINY), axis=0))


def _shares_in_view(move: Shift, offsets: Array) -> Array:
    """Say how often each cell along the axis lies within a run; elsewhere it is made up."""
    cells = np.arange(move.length) + offsets[:, None]
    in_view = ((cells > -1) & (cells < move.shape[move.axis])).mean(axis=0)
    n_later_axes = len(move.shape) - 1 - move.axis
    return in_view.reshape(-1, *[1] * n_later_axes)


def factor(data: TrainingSet, amplitude: Trained | None) -> Factoring:
    """Take out the amplitude, and shift along the axes that runs which are left out gain by."""
    grid = find_grid(data.Y)
    unmoved = Factoring(data, grid, amplitude, {})
    if data.Y.size > MOST_MOVED or data.Y.shape[1] < FEWEST_POSITIONS:
        return unmoved

    candidates = {}
    for axis, peaks in enumerate(_peak_positions(data.Y, grid).T):
        if peaks.std() > LEAST_TRAVEL:
            fit = StandardKernel.for_inputs(data.n_main).fit(data.of_scalar(peaks), 1.0)
            if fit.residuals.std() < peaks.std() / 2:
                candidates[axis] = fit
    if not candidates:
        return unmoved

    # A spot that moves along two axes gains little from either shift alone, so every set is tried.
    best = unmoved
    least_error = _left_out_error(data, unmoved)
    for n_axes in range(1, len(candidates) + 1):
        for axes in combinations(candidates, n_axes):
            trial = Factoring(data, grid, amplitude, {axis: candidates[axis] for axis in axes})
            error = _left_out_error(data, trial) / SHIFT_MUST_LEAVE**n_axes
            if error < least_error:
                best = trial
                least_error = error
    return best


def _left_out_error(data: TrainingSet, factoring: Factoring) -> float:
    """Errors are taken over their runs' amplitudes, or the largest run would decide alone."""
    shapes, _ = predict_from_other_runs(factoring.shapes)
    errors = data.Y - factoring.assembly(np.hstack([shapes, factoring.left_out_values]))
    return float(data.weights @ (errors / factoring.amplitudes) ** 2 @ data.metric)
