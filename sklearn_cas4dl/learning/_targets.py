"""The transformer of a TransformedTargetRegressor, used apart from the regressor inside it.

Its own ``fit`` would train a new clone in each round, and its ``predict`` has no error bars.
"""

from typing import Any

import numpy as np
from sklearn.dummy import DummyRegressor

from .._core.typing import Array

DEVIATIONS = 1.96  # the bars are carried over so that this interval stays inside them


def inner_regressor(wrapper: Any) -> Any:
    return getattr(wrapper, "regressor_", wrapper.regressor)


def fit_transform(wrapper: Any, X: Array, y: Array) -> Array:
    """Fit the wrapper around the regressor that it has, and return what that should learn."""
    inner = inner_regressor(wrapper)
    try:
        wrapper.set_params(regressor=DummyRegressor()).fit(X, y)
    finally:
        wrapper.regressor = wrapper.regressor_ = inner
    targets = np.asarray(wrapper.transformer_.transform(y.reshape(len(y), -1)), dtype=np.float64)
    return targets[:, 0] if y.ndim == 1 and targets.shape[1] == 1 else targets


def inverse(wrapper: Any, targets: Array) -> Array:
    """Return a column an output."""
    return np.asarray(wrapper.transformer_.inverse_transform(targets.reshape(len(targets), -1)))


def inverse_with_std(wrapper: Any, mean: Array, std: Array) -> tuple[Array, Array]:
    """Map a prediction back. Each target's error counts on the side where it matters more."""
    mean = mean.reshape(len(mean), -1)
    steps = DEVIATIONS * np.broadcast_to(std.reshape(len(mean), -1), mean.shape)
    outputs = inverse(wrapper, mean)

    def moved_by(step: Array) -> Array:
        with np.errstate(all="ignore"):  # one side may leave the inverse's domain
            below, above = inverse(wrapper, mean - step), inverse(wrapper, mean + step)
        return np.fmax(np.abs(below - outputs), np.abs(above - outputs)) / DEVIATIONS

    columns = np.arange(mean.shape[1])
    keeps_columns_apart = not moved_by(steps * (columns == 0))[:, 1:].any()
    if keeps_columns_apart and outputs.shape == mean.shape:
        return outputs, moved_by(steps)
    variance = sum(moved_by(steps * (columns == column)) ** 2 for column in columns)
    return outputs, np.sqrt(variance)
