"""The runs that a sample of inputs would give: as the surrogate has them, and as they may be."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.special import ndtri

from .._core.typing import Array
from .._core.validation import check_weights
from ..predictive import JointDraws, Predictive, past_transformers, predictive_of
from ..tables import Columns
from ..tables._numbers import plain_array
from ._failures import FailingPart
from ._intervals import worst_spread_change
from ._outputs import ChosenOutputs

# The rows are taken in at least so many blocks, whose scatter gives the sampling error.
N_BLOCKS = 16
# About so many numbers are predicted or drawn at a time, which bounds the memory.
CELLS_AT_ONCE = 2**20
# Rows are repeated with other noise until they give about so many numbers.
NOISY_CELLS = 2**19
# The draws hold about so many numbers in all, within the limits on their rows and their count.
DRAWN_CELLS = 2**24
DRAWN_ROWS = (128, 2048)
N_DRAWS = (100, 400)

# Takes values (runs, k) and their weights (runs,), and returns an array (..., k).
Statistic = Callable[[Array, Array], Array]


class RunPopulation:
    """New runs at the rows of X, weighted by the rows' measure, where they succeed.

    Its random numbers are fixed, so that the same question always gets the same answer.
    """

    def __init__(
        self,
        model: Any,
        X: ArrayLike,
        sample_weight: ArrayLike | None,
        output: int | str | None,
        noise: bool,
    ) -> None:
        # The transformers come first, since they may be what fills the gaps in X.
        model, X = past_transformers(model, X)
        if sparse.issparse(X):
            X = plain_array(X)
        self.model = model
        self.noise = noise
        self.columns = Columns.of(X)
        points = self.columns.encode(X)
        weights = check_weights(sample_weight, len(points))
        self.points = points[weights > 0]
        self.measure = weights[weights > 0] / weights.sum()

        first = self._predictive(np.arange(1))
        self.n_all_outputs = first.mean.size
        self.outputs = ChosenOutputs.of(model, first.run_shape, output)
        self.failing = FailingPart.of(model, self.columns.decode(self.points))
        self.weights = self.measure * self.failing.runs_at()
        self.weights /= self.weights.sum()

    def _predictive(self, rows: Array) -> Predictive:
        return predictive_of(self.model, self.columns.decode(self.points[rows]))

    def blocks(self) -> Iterator[tuple[Array, Array, Array]]:
        """Yield the rows of each block, the surrogate's runs there (runs, k) and their weights.

        A row with noise gives several runs, which lie side by side.
        """
        rng = np.random.default_rng(0)
        running = np.flatnonzero(self.weights)
        n_cells = len(running) * self.n_all_outputs
        n_repeats = max(1, NOISY_CELLS // n_cells)
        n_blocks = min(max(N_BLOCKS, n_cells // CELLS_AT_ONCE), len(running))
        for rows in np.array_split(running, n_blocks):
            yield rows, *self._runs(self._predictive(rows), self.weights[rows], n_repeats, rng)

    def _runs(
        self, predictive: Predictive, weights: Array, n_repeats: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Return the runs that would come if the surrogate were right, and their weights."""
        chosen = self.outputs.positions
        if not (self.noise and predictive.noise_share.any()):
            return predictive.value.reshape(len(weights), -1)[:, chosen], weights

        # Each repeat of a row takes its noise from another of so many equally likely ranges.
        offsets = rng.uniform(np.finfo(float).eps, 1, len(weights))
        levels = (np.arange(n_repeats)[:, None] + offsets) / n_repeats
        noise_alone = replace(predictive, std=predictive.std * np.sqrt(predictive.noise_share))
        values = noise_alone.from_scores(ndtri(levels)[..., None], noise=True)[:, chosen]
        runs = values.swapaxes(1, 2).reshape(-1, len(chosen))
        return runs, np.repeat(weights / n_repeats, n_repeats)

    def changes(self, statistic: Statistic, limits: Array | None = None) -> Array:
        """Return how the statistic differs from the surrogate's in each draw: (draws, ..., k).

        Both are taken at the same sample of the rows, so that the sample's own error cancels.
        A statistic that depends on which rows pass some ``limits`` (..., k) should give those.
        """
        rng = np.random.default_rng(0)
        n_rows = int(np.clip(DRAWN_CELLS // (N_DRAWS[1] * self.n_all_outputs), *DRAWN_ROWS))
        n_cells = n_rows * self.n_all_outputs
        n_draws = int(np.clip(DRAWN_CELLS // n_cells, *N_DRAWS))
        rows, measure = self._sample_rows(n_rows, limits, rng)
        predictive = self._predictive(rows)
        weights = measure * self.failing.runs_at()[rows]
        reference = statistic(*self._runs(predictive, weights, max(1, NOISY_CELLS // n_cells), rng))

        joint = JointDraws(predictive, rng)
        results = []
        for draw in each_draw(joint, n_draws, self.noise):
            weights = measure * self.failing.runs_at(self.failing.draw_level(rng), rows)
            results.append(statistic(draw[:, self.outputs.positions], weights))
        return np.array(results) - reference

    def worst_spread_change(self, tail: float) -> Array | None:
        rows, measure = self._sample_rows(DRAWN_ROWS[0], None, np.random.default_rng(0))
        weights = measure * self.failing.runs_at()[rows]
        change = worst_spread_change(self._predictive(rows), weights, tail)
        return None if change is None else change[self.outputs.positions]

    def _sample_rows(
        self, n_rows: int, limits: Array | None, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Pick rows by systematic sampling, with the weights that keep the measure.

        A row may come several times, each with its own noise. Up to half of the sample goes to
        the rows that may fall on either side of a limit, however few of X these are.
        """
        chances = self.measure + self.weights
        if limits is not None:
            chances += 2 * self._near(limits)
        # A shuffle keeps the steps from falling in with a pattern in the rows, as of a grid.
        order = rng.permutation(len(chances))
        steps = (np.arange(n_rows) + rng.random()) / n_rows * chances.sum()
        places = np.searchsorted(np.cumsum(chances[order]), steps)
        rows = order[np.minimum(places, len(order) - 1)]
        return rows, self.measure[rows] / chances[rows]

    def _near(self, limits: Array) -> Array:
        """Share out a mass of at most 1 among the rows whose 99.8% band holds one of the limits."""
        limits = limits.reshape(-1, 1, len(self.outputs.positions))
        counts = np.zeros(len(self.points))
        step = max(1, CELLS_AT_ONCE // self.n_all_outputs)
        for start in range(0, len(counts), step):
            rows = np.arange(start, min(start + step, len(counts)))
            band = self._predictive(rows).quantiles(np.array([0.001, 0.999]), self.noise)
            band = band.reshape(len(rows), -1, 2)[:, self.outputs.positions]
            for limit in limits:
                counts[rows] += np.sum((band[..., 0] <= limit) & (limit <= band[..., 1]), axis=1)
        mass = counts * self.weights
        return mass / (mass.sum() or 1.0)


def each_draw(joint: JointDraws, n_draws: int, noise: bool) -> Iterator[Array]:
    """Yield draws of shape (rows, outputs), of which only a few are in memory at a time."""
    step = max(1, CELLS_AT_ONCE // joint.predictive.mean.size)
    for start in range(0, n_draws, step):
        draws = joint.draw(min(step, n_draws - start), noise)
        yield from np.moveaxis(draws.reshape(len(draws), -1, draws.shape[-1]), -1, 0)
