"""The transformer of a TransformedTargetRegressor, used apart from the regressor inside it.

Its own ``fit`` would train a new clone in each round, and its ``predict`` has no error bars.
"""

from typing import Any

import numpy as np
from sklearn.dummy import DummyRegressor

from .._core.typing import Array
from ..predictive import Z_95


def inner_regressor(wrapper: Any) -> Any:
    return getattr(wrapper, "regressor_", wrapper.regressor)


def fit_transform(wrapper: Any, X: Array, y: Array) -> Array:
    """Fit the wrapper around the regressor that it has, and return what that should learn."""
    inner = inner_regressor(wrapper)
    try:
        wrapper.set_params(regressor=DummyRegressor()).fit(X, y)
    finally:
        wrapper.regressor = inner
        wrapper.regressor_ = inner
    targets = np.asarray(wrapper.transformer_.transform(y.reshape(len(y), -1)), dtype=np.float64)
    if y.ndim == 1 and targets.shape[1] == 1:
        return targets[:, 0]
    return targets


def inverse(wrapper: Any, targets: Array) -> Array:
    """Map targets back to the outputs; shape (n_points, n_outputs)."""
    return np.asarray(wrapper.transformer_.inverse_transform(targets.reshape(len(targets), -1)))


def inverse_with_std(wrapper: Any, mean: Array, std: Array) -> tuple[Array, Array]:
    """Map a prediction and its error bars back to the outputs.

    Each target is moved to either end of its 95% interval, and the larger change of an output
    counts. The changes that different targets cause add in squares.
    """
    mean = mean.reshape(len(mean), -1)
    steps = Z_95 * np.broadcast_to(std.reshape(len(mean), -1), mean.shape)
    outputs = inverse(wrapper, mean)

    def std_caused_by(step: Array) -> Array:
        with np.errstate(all="ignore"):  # one side may leave the inverse's domain
            below = inverse(wrapper, mean - step)
            above = inverse(wrapper, mean + step)
        return np.fmax(np.abs(below - outputs), np.abs(above - outputs)) / Z_95

    # If the first target moves only the first output, all the targets can be moved at once.
    targets = np.arange(mean.shape[1])
    caused_by_first = std_caused_by(steps * (targets == 0))
    if outputs.shape == mean.shape and not caused_by_first[:, 1:].any():
        return outputs, std_caused_by(steps)
    variance = sum(std_caused_by(steps * (targets == target)) ** 2 for target in targets)
    return outputs, np.sqrt(variance)
