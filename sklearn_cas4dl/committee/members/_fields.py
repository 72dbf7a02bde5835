"""What the members that take a curve or field apart have in common."""

import numpy as np

from ..._core.typing import Array
from ...transforms import decompose
from .._training_set import TrainingSet
from ._sampled_kernel import MODE_TOL
from ._standard_kernel import MATERN, TRIAL_EFFORT, StandardKernel

# With fewer outputs than this, nothing can be seen to move.
FEWEST_POSITIONS = 12
# The step of a finite difference in a log amplitude or a position, to see the field change with it.
NUDGE = 0.01
# In a curve, the mean squared step is below this share of that between unrelated outputs.
ROUGHEST = 0.15
# An axis of a grid has at least so many cells.
FEWEST_CELLS = 4


def is_curve(Y: Array, coordinates: Array | None) -> bool:
    """Say whether neighbouring outputs vary together, as samples of a curve do."""
    if coordinates is None or len(coordinates) < FEWEST_POSITIONS:
        return False
    varying = (Y - Y.mean(axis=0))[:, np.argsort(coordinates)]
    between_unrelated = 2 * np.mean(varying**2)
    return bool(np.mean(np.diff(varying) ** 2) < ROUGHEST * between_unrelated)


def grid_of(Y: Array) -> tuple[int, ...]:
    """Find the shape of flat fields: on a grid, a cell is like the one a whole row further on."""

    def difference(lag: int) -> float:
        return float(np.mean((Y[:, lag:] - Y[:, :-lag]) ** 2))

    size = Y.shape[1]
    divisors = [w for w in range(FEWEST_CELLS, size // FEWEST_CELLS + 1) if size % w == 0]
    widths = [w for w in divisors if difference(w) < difference(w // 2) / 2]
    if not widths:
        return (size,)
    rows = Y.reshape(len(Y), -1, min(widths, key=difference))
    down_columns = rows.mT.reshape(-1, rows.shape[1])
    along_rows = rows.reshape(-1, rows.shape[2])
    return grid_of(down_columns) + grid_of(along_rows)


def predict_from_other_runs(
    data: TrainingSet, start: StandardKernel | None = None
) -> tuple[Array, StandardKernel]:
    """Predict each run's field from the others, quickly, to judge a way of taking fields apart.

    One kernel is tuned on the sum of the modes' coefficients. It is returned for a warm ``start``.
    """
    modes = decompose(data.Y, data.weights, data.gram, MODE_TOL)
    coefficients = modes.coefficients(data.Y)
    summary = data.of_scalar(coefficients.sum(axis=1))
    kernel = (start or StandardKernel(MATERN)).fit(summary, TRIAL_EFFORT).model
    residuals = MATERN.train(kernel.theta, data.observations).residuals
    return data.Y - residuals, kernel
