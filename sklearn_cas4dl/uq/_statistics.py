"""Statistics of a surrogate's output over a sample of its inputs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from .._core.typing import Array
from .._core.validation import check_weights

FEW_ROWS = 10  # beyond a threshold: so few do not show how often that happens

Statistic = Callable[[Array, Array], Any]


@dataclass
class Estimate:
    """A statistic, with an entry an output where the model has several.

    Attributes
    ----------
    value : float or ndarray
        The surrogate's statistic.
    low, high : float or ndarray
        Its range if the surrogate errs by its whole error bar everywhere, in the worst direction.
        Errors that cancel make this cautious. For a noisy simulator the bars include the noise.
    sampling_std : float or ndarray
        The standard error that comes from the finite ``X``, judged from 16 blocks of its rows.
        A larger ``X`` lowers it, and costs no runs.
    """

    value: Any
    low: Any
    high: Any
    sampling_std: Any


def _predict(
    model: Any, X: ArrayLike, sample_weight: ArrayLike | None, confidence: float
) -> tuple[Array, Array, Array]:
    if not 0 < confidence < 1:
        raise ValueError(f"confidence must lie between 0 and 1, such as 0.95; got {confidence!r}.")
    values, std = model.predict(X, return_std=True)
    weights = check_weights(sample_weight, len(values))
    used = weights > 0
    return values[used], stats.norm.ppf((1 + confidence) / 2) * std[used], weights[used]


def _average(values: Array, weights: Array) -> Any:
    return np.average(values, axis=0, weights=weights)


def _sampling_std(statistic: Statistic, values: Array, weights: Array) -> Any:
    blocks = np.array_split(np.arange(len(values)), min(16, len(values)))
    results = [statistic(values[rows], weights[rows]) for rows in blocks]
    return np.std(results, axis=0) / np.sqrt(max(len(blocks) - 1, 1))


def _monotone(statistic: Statistic, values: Array, margin: Array, weights: Array) -> Estimate:
    value, low, high = (statistic(values + sign * margin, weights) for sign in (0, -1, 1))
    return Estimate(value, low, high, _sampling_std(statistic, values, weights))


def mean(
    model: Any, X: ArrayLike, *, sample_weight: ArrayLike | None = None, confidence: float = 0.95
) -> Estimate:
    """Estimate the mean of the output.

    Parameters
    ----------
    model : fitted regressor
        Its ``predict`` must take ``return_std``.
    X : array-like of shape (n_points, n_features)
        A sample of the inputs, such as the pool.
    sample_weight : array-like of shape (n_points,), optional
        The sample's measure.
    confidence : float, default=0.95
        Level of the error bars behind ``low`` and ``high``.

    Returns
    -------
    Estimate
    """
    return _monotone(_average, *_predict(model, X, sample_weight, confidence))


def variance(
    model: Any, X: ArrayLike, *, sample_weight: ArrayLike | None = None, confidence: float = 0.95
) -> Estimate:
    """Estimate the variance of the output; the arguments are those of `mean`."""

    def statistic(values: Array, weights: Array) -> Any:
        return _average((values - _average(values, weights)) ** 2, weights)

    values, margin, weights = _predict(model, X, sample_weight, confidence)
    value, slack = statistic(values, weights), np.sqrt(_average(margin**2, weights))
    # By the triangle inequality, a standard deviation moves no further than the error's norm.
    low, high = np.maximum(np.sqrt(value) - slack, 0) ** 2, (np.sqrt(value) + slack) ** 2
    return Estimate(value, low, high, _sampling_std(statistic, values, weights))


def quantile(
    model: Any,
    X: ArrayLike,
    q: ArrayLike,
    *,
    sample_weight: ArrayLike | None = None,
    confidence: float = 0.95,
) -> Estimate:
    """Estimate the quantiles at one or more levels ``q`` in [0, 1]; see `mean` for the rest."""

    def statistic(values: Array, weights: Array) -> Any:
        levels = np.asarray(q, dtype=np.float64)
        return np.quantile(values, levels, axis=0, weights=weights, method="inverted_cdf")

    return _monotone(statistic, *_predict(model, X, sample_weight, confidence))


def exceedance_probability(
    model: Any,
    X: ArrayLike,
    threshold: ArrayLike,
    *,
    sample_weight: ArrayLike | None = None,
    confidence: float = 0.95,
) -> Estimate:
    """Estimate P(output > threshold), for one threshold or one an output; see `mean`.

    Where only a few rows of ``X`` lie on one side, or none, the bounds also hold what a sample
    of that size can miss. For rare events, use `~sklearn_cas4dl.goals.Exceedance`.
    """
    values, margin, weights = _predict(model, X, sample_weight, confidence)
    limit = np.asarray(threshold, dtype=np.float64)
    if limit.shape not in ((), values.shape[1:]) or np.isnan(limit).any():
        raise ValueError(f"threshold must be one number, or one an output; got {threshold!r}.")
    estimate = _monotone(lambda v, w: _average(v > limit, w), values, margin, weights)
    surely, possibly = values - margin > limit, values + margin > limit
    above = _allow_for_few(surely, possibly, weights, confidence)
    below = _allow_for_few(~possibly, ~surely, weights, confidence)
    estimate.low = np.where(surely.mean(0) < 0.5, above[0], 1 - below[1])[()]
    estimate.high = np.where(possibly.mean(0) < 0.5, above[1], 1 - below[0])[()]
    return estimate


def _allow_for_few(
    surely: Array, possibly: Array, weights: Array, confidence: float
) -> tuple[Array, Array]:
    """Bound the share of rows with a mark, by Poisson's interval where they are few."""
    tail, one_row = (1 - confidence) / 2, np.sum((weights / weights.sum()) ** 2)
    low, count = _average(surely, weights), np.maximum(surely.sum(0), 1)
    low = np.where(count < FEW_ROWS, low * stats.gamma.ppf(tail, count) / count, low)
    high, count = _average(possibly, weights), possibly.sum(0)
    each = np.where(count > 0, high / np.maximum(count, 1), one_row)
    unseen = each * stats.gamma.ppf(1 - tail, np.minimum(count, FEW_ROWS) + 1)
    return low, np.minimum(np.maximum(high, unseen), 1)
