"""Finding how far each curve has moved: curve registration, by one shift or stretch a run."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._core.norms import TINY
from ..._core.typing import Array
from ...surrogate import Chain, Layer, Map, Piece, Resample
from .._training_set import TrainingSet
from ._fields import predict_from_other_runs
from ._standard_kernel import MATERN, TRIAL_EFFORT, StandardKernel

# The largest log factor of a stretch, and the largest shift as a share of the curve's length.
REACH = {"stretch": 1.2, "shift": 0.5}
# So many amounts within that reach are tried, on at most so many of a curve's positions.
N_AMOUNTS = 97
SEARCH_POSITIONS = 160
# The common frame has at most so many positions. It leaves out this share of runs at each end.
MOST_GRID = 384
OUTER_SHARE = 0.03
# How often the curves are matched to their mean, and then to their neighbours.
N_PASSES = 5
# In matching to the mean, the largest amount costs this much, so a flat curve stays in place.
COST_OF_MOVING = 0.4
# Half the number of independent values that a curve is taken to hold.
CURVE_EVIDENCE = 5.0
# A squared misfit below this share of the mean one is rounding.
ROUNDING = 1e-9


@dataclass(frozen=True)
class Motion:
    """Moves positions s in [0, 1] to a common frame, by an amount a for each run.

    A ``"stretch"`` gives exp(a) s, and a ``"shift"`` gives a + s.
    """

    kind: str
    positions: Array  # increasing

    def move(self, amounts: Array, positions: Array) -> Array:
        if self.kind == "stretch":
            return np.exp(amounts)[:, None] * positions
        return amounts[:, None] + positions

    def piece(self, positions: Array) -> Piece:
        """Describe `move` as a function of the amount."""
        if self.kind == "stretch":
            reach = 2 * REACH[self.kind]
            factor = Map("exp", low=-reach, high=reach)
            return Chain([factor, Layer(positions[None], np.zeros(len(positions)))])
        return Layer(np.ones((1, len(positions))), positions)

    def grid(self, amounts: Array) -> Array:
        """Span the common frame about as finely as the curves are sampled."""
        extremes = np.quantile(amounts, [OUTER_SHARE, 1 - OUTER_SHARE])
        ends = self.move(extremes, np.array([0.0, 1.0]))
        return np.linspace(ends.min(), ends.max(), min(MOST_GRID, 2 * len(self.positions)))

    def align(self, Y: Array, amounts: Array, grid: Array) -> Array:
        """Resample each curve on the grid of the common frame; beyond its ends it stays level."""
        return Resample(self.positions)(np.hstack([Y, self.move(-amounts, grid)]))

    def match_to_the_mean(self, Y: Array) -> tuple[Array, float]:
        """Match each curve to the mean of the aligned ones, up to a factor and an offset.

        Return the amounts, and the mean log of what the match leaves over.
        """
        curves = Y[:, self._searched]
        curves = curves - curves.mean(axis=1, keepdims=True)
        squares = np.sum(curves**2, axis=1)
        of_moving = COST_OF_MOVING * (self._trials[:, None] / REACH[self.kind]) ** 2
        amounts = np.zeros(len(Y))
        for _ in range(N_PASSES):
            grid = self.grid(amounts)
            mean = self.align(Y, amounts, grid).mean(axis=0)
            templates = np.interp(self._tried_positions, grid, mean)
            templates = templates - templates.mean(axis=1, keepdims=True)
            templates /= np.linalg.norm(templates, axis=1, keepdims=True) + TINY
            left_over = np.abs(squares - (templates @ curves.T).clip(min=0) ** 2)
            costs = np.log(left_over + ROUNDING * squares.mean() + TINY)
            amounts = self._best(costs + of_moving)
            amounts -= np.median(amounts)
        return amounts, float(costs.min(axis=0).mean())

    def match_to_neighbours(
        self, Y: Array, templates: Array, grid: Array, expected: Array, std: float
    ) -> Array:
        """Match each curve to the template that the other runs predict for it.

        They also predict the ``expected`` amounts, to within ``std``. That settles curves which
        have no feature to go by.
        """
        squares = np.empty((N_AMOUNTS, len(Y)))
        for row, (curve, template) in enumerate(zip(Y, templates, strict=True)):
            misfits = np.interp(self._tried_positions, grid, template) - curve[self._searched]
            squares[:, row] = np.einsum("ij,ij->i", misfits, misfits)
        of_curves = CURVE_EVIDENCE * np.log(squares + ROUNDING * squares.mean() + TINY)
        of_amounts = ((self._trials[:, None] - expected) / std) ** 2 / 2
        return self._best(of_curves + of_amounts)

    @cached_property
    def _trials(self) -> Array:
        return np.linspace(-1, 1, N_AMOUNTS) * REACH[self.kind]

    @cached_property
    def _searched(self) -> slice:
        return slice(None, None, math.ceil(len(self.positions) / SEARCH_POSITIONS))

    @cached_property
    def _tried_positions(self) -> Array:
        """Where the searched positions lie in the frame: shape (trial amounts, positions)."""
        return self.move(self._trials, self.positions[self._searched])

    def _best(self, costs: Array) -> Array:
        """Minimise each column of costs over the trial amounts, and between them by a parabola."""
        best = costs.argmin(axis=0).clip(1, N_AMOUNTS - 2)
        before, at, after = (costs[best + k, np.arange(len(best))] for k in (-1, 0, 1))
        vertex = (before - after) / np.maximum(2 * (before - 2 * at + after), TINY)
        spacing = self._trials[1] - self._trials[0]
        return self._trials[best] + spacing * vertex.clip(-1, 1)


def find_motion(
    data: TrainingSet, Y: Array, positions: Array, effort: float
) -> tuple[Motion, Array]:
    """Return the motion of curves at increasing ``positions``, and each run's amount of it.

    The curves are matched to their mean, and then to what their neighbours predict. The amounts
    that are kept are those with which the other runs predict each run best.
    """
    motions = [Motion(kind, positions) for kind in REACH]
    matches = [motion.match_to_the_mean(Y) for motion in motions]
    choice = int(np.argmin([left_over for _, left_over in matches]))
    motion = motions[choice]
    amounts, _ = matches[choice]

    of_amounts = StandardKernel(MATERN)
    of_curves = None
    best_error = np.inf
    best = amounts
    for _ in range(math.ceil(N_PASSES * min(effort, 1))):
        grid = motion.grid(amounts)
        aligned = replace(data, Y=motion.align(Y, amounts, grid), gram=None)
        templates, of_curves = predict_from_other_runs(aligned, of_curves)
        of_amounts, residuals, _ = of_amounts.fit(data.of_scalar(amounts), TRIAL_EFFORT)
        expected = amounts - residuals[:, 0]

        predicted = Resample(grid)(np.hstack([templates, motion.move(expected, positions)]))
        error = np.mean((predicted - Y) ** 2)
        if error < best_error:
            best_error = error
            best = amounts
        std = np.sqrt(np.mean(residuals**2)) + ROUNDING
        amounts = motion.match_to_neighbours(Y, templates, grid, expected, std)
    return motion, best
