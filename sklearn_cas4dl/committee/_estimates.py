"""From each ensemble's squared errors to the relative error that the user is told."""

import numpy as np

from .._core.norms import TINY, squared_norms
from .._core.typing import Array
from ._committee import Block
from ._training import Settings
from ._training_set import TrainingSet


def error_shares(
    blocks: list[Block], sets: list[TrainingSet], settings: Settings, measure: str
) -> Array:
    """Return what each block adds to the squared error, of shape (n_blocks,).

    With means over the pool, the squared error of one output or field is, by ``measure``::

        "l2"          mean |error|^2 / mean |y|^2
        "spread"      mean |error|^2 / mean |y - mean y|^2
        "relative"    mean (error / y)^2

    The whole is the mean of those. A field counts as one, and so does each other output.
    """
    counts = np.array([1 if block.is_field else len(block.positions) for block in blocks])
    pairs = zip(blocks, sets, strict=True)
    squares = [_squared_error(block, data, settings, measure) for block, data in pairs]
    return counts / counts.sum() * squares


def _squared_error(block: Block, data: TrainingSet, settings: Settings, measure: str) -> float:
    ensemble = block.ensemble
    squares = ensemble.squared_errors
    if measure == "relative":  # An error in the logarithm is a relative one.
        weights = None if settings.gram is None else data.metric
        return float(np.average(squares * block.unit**2, weights=weights))

    # The outputs over the pool are the predictions at the reference points, and then the runs.
    values = data.Y
    if len(data.reference):
        values = np.vstack([ensemble.piece(data.reference), values])
    if settings.is_relative:
        squares, values = _from_logarithms(block, data, values)
    if measure == "spread":
        values = values - values[0]  # This makes a constant output exactly 0.
        values -= data.measure @ values

    if not block.is_field:
        sizes = data.measure @ values**2
        return float(np.mean(squares / np.where(sizes > 0, sizes, np.inf)))
    error = data.metric @ squares * _off_diagonal_factor(ensemble.left_out, data)
    size = data.measure @ squared_norms(values, settings.gram)
    return float(abs(error / (size or np.inf)))


def _from_logarithms(block: Block, data: TrainingSet, learned: Array) -> tuple[Array, Array]:
    """Return each output's mean squared error, and its values, in a unit that cannot overflow.

    An error e in log y is an error y e in y, so it matters where in the pool the errors lie.
    """
    ensemble = block.ensemble
    logs = learned * block.unit
    largest = logs.max() if block.is_field else logs.max(0)
    values = np.exp(logs - largest)

    # Share out the estimated error in proportion to the variance at each point.
    variances = ensemble.left_out**2
    if len(data.reference):
        variances = np.vstack([ensemble.mean_and_variance(data.reference)[1], variances])
    variances = variances * ensemble.squared_errors / (data.measure @ variances + TINY)
    return data.measure @ (variances * (values * block.unit) ** 2), values


def _off_diagonal_factor(residuals: Array, data: TrainingSet) -> float:
    """Compare the residuals' norm with what the inner product's diagonal alone would give."""
    if data.gram is None:
        return 1.0
    by_diagonal = (residuals**2 @ data.metric).sum()
    return squared_norms(residuals, data.gram).sum() / (by_diagonal or 1.0)
