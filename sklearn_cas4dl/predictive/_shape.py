"""What the runs say of the errors beyond their size: skew, sign, bounds and common causes."""

from dataclasses import dataclass

import numpy as np
import scipy

from .._core.norms import TINY
from .._core.typing import Array
from ..storage import Record, floats, instance, number, optional
from ..surrogate import Piece
from ..transforms import common_sign, rank_for

# The skew of a window of m runs is multiplied by m / (m + this), since part of it is chance.
SKEW_PRIOR_RUNS = 8
# The outputs' errors are made from as many common causes as leave out this share of their size.
CAUSES_TOL = 0.05


@dataclass(frozen=True)
class ErrorShape:
    """Arrays have a column for each of the k outputs."""

    levels: Array  # (3, k): a low, a middle and a high prediction
    skews: Array  # (3, k): of the noise at those levels, as `skewed_scores` takes it
    nearest_zero: Array  # (k,): the result nearest 0, if all have one sign, and otherwise 0
    bounds: Array  # (2, k)
    loadings: Array  # (causes, k), with columns of length 1: their Gram matrix is the correlation
    common_share: float  # of the model's variance that is one bias, the same at all points
    level_factor: Piece | None = None  # from a noisy field's prediction to a factor on its bars

    @classmethod
    def unknown(cls, n_outputs: int, common_share: float = 0.0) -> "ErrorShape":
        """Take errors to be normal and unbounded, and all outputs to err together."""
        zeros = np.zeros((3, n_outputs))
        bounds = np.outer([-np.inf, np.inf], np.ones(n_outputs))
        return cls(zeros, zeros, zeros[0], bounds, np.ones((1, n_outputs)), common_share)

    @classmethod
    def of(cls, Y: Array, residuals: Array, stds: Array, bounds: Array) -> "ErrorShape":
        """Learn from results, their leave-one-out residuals and their error bars, each (n, k)."""
        levels, skews = _skew_by_level(Y - residuals, residuals / (stds + TINY))
        signs = np.array([common_sign(column) for column in Y.T])
        nearest_zero = signs * np.abs(Y).min(axis=0)
        # The mean of n errors is uncertain by at least 1 / √n of their size.
        common_share = 1 / len(Y)
        return cls(levels, skews, nearest_zero, bounds, _loadings(residuals), common_share)

    def skew_at(self, mean: Array) -> Array:
        """Interpolate each output's skew at its predicted level, in the shape of ``mean``."""
        skews = np.empty_like(mean)
        for k in range(mean.shape[1]):
            skews[:, k] = np.interp(mean[:, k], self.levels[:, k], self.skews[:, k])
        return skews


def _skew_by_level(predictions: Array, scores: Array) -> tuple[Array, Array]:
    """Measure the skew of the lower, the middle and the upper half of the runs, by prediction.

    The measure is the L-skewness, which one wild run cannot decide. For a log-normal law it is
    about half the standard deviation of the logarithm (Hosking, 1990).
    """
    order = np.argsort(predictions, axis=0, kind="stable")
    predictions = np.take_along_axis(predictions, order, axis=0)
    scores = np.take_along_axis(scores, order, axis=0)
    size = len(order) // 2
    levels = np.zeros((3, order.shape[1]))
    skews = np.zeros_like(levels)
    if size < 3:
        return levels, skews
    for k, start in enumerate([0, size // 2, len(order) - size]):
        window = slice(start, start + size)
        levels[k] = np.median(predictions[window], axis=0)
        scale, third = scipy.stats.lmoment(scores[window], [2, 3], standardize=False)
        l_skewness = (third / np.maximum(scale, TINY)).clip(-1, 1)
        skews[k] = 2 * l_skewness * size / (size + SKEW_PRIOR_RUNS)
    return levels, np.nan_to_num(skews)


def _loadings(residuals: Array) -> Array:
    """Factor the correlation of the outputs' residuals, by their principal components."""
    columns = _unit_columns(residuals)
    _, sizes, components = np.linalg.svd(columns, full_matrices=False)
    # The tolerance is for one output, and each has the length 1.
    rank = rank_for(sizes, CAUSES_TOL * np.sqrt(columns.shape[1]))
    return _unit_columns(sizes[:rank, None] * components[:rank])


def _unit_columns(table: Array) -> Array:
    """A column of zeros, as of an output that is fitted exactly, becomes one of equal numbers."""
    largest = np.abs(table).max(axis=0)
    table = np.where(largest > 0, table / np.where(largest > 0, largest, 1), 1.0)
    return table / np.linalg.norm(table, axis=0)


SHAPE_RECORD = Record(
    "error_shape",
    ErrorShape,
    dict(
        levels=floats(3, "outputs"),
        skews=floats(3, "outputs"),
        nearest_zero=floats("outputs"),
        bounds=floats(2, "outputs"),
        loadings=floats(None, "outputs"),
        common_share=number,
        level_factor=optional(instance(Piece)),
    ),
)
