"""Statistics of a simulator's output over a sample of its inputs."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from .._core.typing import Array
from ._intervals import margins, tail_of
from ._population import CELLS_AT_ONCE, RunPopulation, Statistic

# So few rows beyond a threshold do not show how often that happens.
FEW_ROWS = 10
# A quantile needs all rows at once. It takes as many outputs at a time as fit in so many numbers.
MOST_HELD = 2**25


@dataclass
class Estimate:
    """A statistic, with an entry an output where the model has several.

    Attributes
    ----------
    value : float or ndarray
        The surrogate's statistic.
    low, high : float or ndarray
        An interval for the simulator's statistic over the same ``X``, at the given confidence. It
        comes from joint draws of what the model does not know, and always holds ``value``.
    sampling_std : float or ndarray
        The standard error that comes from the finite ``X``, judged from blocks of its rows.
        A larger ``X`` lowers it, and costs no runs.
    running_share : float
        The estimated share of ``X`` where runs succeed. The statistic is over that part.
    output_names : list of str or None
        The entries' outputs, if they have names.
    """

    value: Any
    low: Any
    high: Any
    sampling_std: Any
    running_share: float = 1.0
    output_names: list[str] | None = None


def mean(
    model: Any,
    X: ArrayLike,
    *,
    output: int | str | None = None,
    sample_weight: ArrayLike | None = None,
    confidence: float = 0.95,
) -> Estimate:
    """Estimate the mean of the output, over the part of ``X`` where runs succeed.

    Parameters
    ----------
    model : fitted regressor
        Its ``predict`` must take ``return_std``.
    X : array-like of shape (n_points, n_features)
        A sample of the inputs, such as the pool.
    output : int or str, optional
        The position or name of one output, or the name of a curve. By default, all outputs.
    sample_weight : array-like of shape (n_points,), optional
        The sample's measure.
    confidence : float, default=0.95
        The level of the interval from ``low`` to ``high``.

    Returns
    -------
    Estimate
    """
    tail = tail_of(confidence)
    population = RunPopulation(model, X, sample_weight, output, noise=False)
    by_block, shares = _by_block(population, _average)
    value = _average(by_block, shares)
    below, above = margins(population.changes(_average), tail)
    return _estimate(population, value, value - below, value + above, by_block)


def variance(
    model: Any,
    X: ArrayLike,
    *,
    output: int | str | None = None,
    noise: bool = True,
    sample_weight: ArrayLike | None = None,
    confidence: float = 0.95,
) -> Estimate:
    """Estimate the variance of a new run's output; see `mean` for the arguments.

    With ``noise=False`` it is that of the simulator's mean, without its noise.
    """

    def moments(values: Array, weights: Array) -> Array:
        return np.array([_average(values, weights), _variance(values, weights)])

    tail = tail_of(confidence)
    population = RunPopulation(model, X, sample_weight, output, noise)
    by_block, shares = _by_block(population, moments)
    means, variances = by_block.swapaxes(0, 1)
    value = _average(variances, shares) + _variance(means, shares)
    change = population.worst_spread_change(tail)
    if change is None:
        below, above = margins(population.changes(_variance), tail)
    else:
        spread = np.sqrt(value)
        least_change = np.minimum(change, spread)
        below = least_change * (2 * spread - least_change)
        above = change * (2 * spread + change)
    return _estimate(population, value, np.maximum(value - below, 0), value + above, variances)


def quantile(
    model: Any,
    X: ArrayLike,
    q: ArrayLike,
    *,
    output: int | str | None = None,
    noise: bool = True,
    sample_weight: ArrayLike | None = None,
    confidence: float = 0.95,
) -> Estimate:
    """Estimate quantiles of a new run, at one or more levels ``q`` in [0, 1]; see `mean`.

    With ``noise=False`` they are those of the simulator's mean, without its noise.
    """
    tail = tail_of(confidence)
    levels = np.asarray(q, dtype=np.float64)
    if not np.all((levels >= 0) & (levels <= 1)):
        raise ValueError(f"q must be levels between 0 and 1, such as 0.9; got {q!r:.80}.")

    def statistic(values: Array, weights: Array) -> Array:
        return _quantiles(values, weights, levels)

    population = RunPopulation(model, X, sample_weight, output, noise)
    n_outputs = len(population.outputs.positions)
    step = max(1, MOST_HELD // len(population.points))
    passes = [
        _pooled(population, statistic, np.arange(start, min(start + step, n_outputs)))
        for start in range(0, n_outputs, step)
    ]
    value, by_block = (np.concatenate(parts, axis=-1) for parts in zip(*passes, strict=True))
    below, above = margins(population.changes(statistic, limits=value), tail)
    return _estimate(population, value, value - below, value + above, by_block)


def exceedance_probability(
    model: Any,
    X: ArrayLike,
    threshold: ArrayLike,
    *,
    output: int | str | None = None,
    noise: bool = True,
    sample_weight: ArrayLike | None = None,
    confidence: float = 0.95,
) -> Estimate:
    """Estimate P(output > threshold) for a new run, with one threshold or one an output.

    The other arguments are those of `mean`. With ``noise=False``, the event is that the
    simulator's mean passes the threshold. For rare events, use `~sklearn_cas4dl.goals.Exceedance`.

    The value is that among the runs which succeed. Solvers often fail just where the event
    happens, so the bounds allow for it in all of the failing part, and in none. Where only a few
    rows of ``X`` lie on one side, or none, they also hold what a sample of that size can miss.
    """
    tail = tail_of(confidence)
    population = RunPopulation(model, X, sample_weight, output, noise)
    limits = _check_threshold(threshold, population.outputs.shape)

    def statistic(values: Array, weights: Array) -> Array:
        return _average(values > limits, weights)

    # A row counts by the share of its runs that pass.
    by_block = []
    shares = []
    rows_above = np.zeros(len(limits))
    for rows, values, weights in population.blocks():
        by_block.append(statistic(values, weights))
        shares.append(weights.sum())
        rows_above += len(rows) * np.mean(values > limits, axis=0)
    value = _average(np.array(by_block), np.array(shares)).clip(0, 1)
    rows_below = np.count_nonzero(population.weights) - rows_above

    below, above = margins(population.changes(statistic, limits), tail)
    one_row = np.sum(population.weights**2)
    fewer, more = _margins_of_few(value, rows_above, one_row, tail)
    fewer_below, more_below = _margins_of_few(1 - value, rows_below, one_row, tail)
    low = np.maximum(value - np.max([below, fewer, more_below], axis=0), 0)
    high = np.minimum(value + np.max([above, more, fewer_below], axis=0), 1)

    running = population.failing.least_running_share(population.measure, tail)
    high += (1 - running) * (1 - high)
    return _estimate(population, value, running * low, high, np.array(by_block))


def _check_threshold(threshold: ArrayLike, shape: tuple[int, ...]) -> Array:
    """Return a threshold for each output, flat."""
    try:
        limits = np.asarray(threshold, dtype=np.float64)
    except (TypeError, ValueError):
        limits = np.array(np.nan)
    if limits.shape not in ((), shape) or np.isnan(limits).any():
        raise ValueError(f"threshold must be one number, or one an output; got {threshold!r}.")
    return np.broadcast_to(limits, shape).ravel()


def _margins_of_few(share: Array, count: Array, one_row: float, tail: float) -> tuple[Array, Array]:
    """Return how far below and above a share of few rows the truth may lie, by Poisson's interval.

    With more rows the upper end stays where it was at `FEW_ROWS`, until the share overtakes it.
    """
    each = np.where(count >= 1, share / np.maximum(count, 1), one_row)
    least = each * np.nan_to_num(stats.gamma.ppf(tail, count))
    most = each * stats.gamma.ppf(1 - tail, np.minimum(count, FEW_ROWS) + 1)
    return np.where(count < FEW_ROWS, share - least, 0), most - share


def _average(values: Array, weights: Array) -> Array:
    return weights @ values / weights.sum()


def _variance(values: Array, weights: Array) -> Array:
    return _average((values - _average(values, weights)) ** 2, weights)


def _quantiles(values: Array, weights: Array, levels: Array) -> Array:
    """Invert each column's weighted distribution function; the shape is (*levels.shape, k).

    NumPy's weighted quantile loops over the columns, which is too slow for draws of a field.
    """
    columns = values[weights > 0].T
    order = np.argsort(columns, axis=1)
    totals = np.cumsum(weights[weights > 0][order], axis=1)
    totals /= totals[:, -1:]
    each = np.arange(len(columns))
    found = [columns[each, order[each, np.argmax(totals >= q, axis=1)]] for q in levels.flat]
    return np.reshape(found, (*levels.shape, len(columns)))


def _by_block(population: RunPopulation, statistic: Statistic) -> tuple[Array, Array]:
    """Return each block's statistic, and its share of the weight."""
    results = []
    shares = []
    for _, values, weights in population.blocks():
        results.append(statistic(values, weights))
        shares.append(weights.sum())
    return np.array(results), np.array(shares)


def _pooled(population: RunPopulation, statistic: Statistic, outputs: Array) -> tuple[Array, Array]:
    """Return the statistic of these outputs over all blocks together, and that of each block."""
    blocks = [(values[:, outputs], weights) for _, values, weights in population.blocks()]
    all_weights = np.concatenate([weights for _, weights in blocks])
    step = max(1, CELLS_AT_ONCE // len(all_weights))
    pooled = []
    for start in range(0, len(outputs), step):
        columns = np.vstack([values[:, start : start + step] for values, _ in blocks])
        pooled.append(statistic(columns, all_weights))
    return np.concatenate(pooled, axis=-1), np.array([statistic(*block) for block in blocks])


def _estimate(
    population: RunPopulation, value: Array, low: Array, high: Array, by_block: Array
) -> Estimate:
    outputs = population.outputs
    sampling_std = by_block.std(axis=0) / np.sqrt(max(len(by_block) - 1, 1))
    return Estimate(
        outputs.shaped(value),
        outputs.shaped(low),
        outputs.shaped(high),
        outputs.shaped(sampling_std),
        population.failing.running_share(population.measure),
        outputs.names,
    )
