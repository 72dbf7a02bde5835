"""Stretching or shifting curves until their features line up."""

from dataclasses import dataclass

import numpy as np

from ..._core.typing import Array
from ...surrogate import Chain, Layer, Map, Piece, Resample

FEWEST_POSITIONS = 12
ROUGHEST = 0.15  # a curve's mean squared step, over that between unrelated outputs
MOST_GRID, SEARCH_POSITIONS = 384, 160
N_AMOUNTS = 97
REACH = {"stretch": 1.2, "shift": 0.5}  # the largest log factor, or share of the curve's length
TEMPLATE_PASSES = 6
CURVE_EVIDENCE = 5.0  # half the number of independent values that a curve is taken to hold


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
