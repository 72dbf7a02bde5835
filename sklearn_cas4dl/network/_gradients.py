"""Which of a user's gradients a network learns from."""

import numpy as np

from .._core.typing import Array
from .._core.validation import warn_user
from ..gp import screen_gradients
from ..surrogate import INPUT_STD, Scaling, numeric_columns
from ..tables import Columns, Outputs

MOST_CHECKED = 8  # outputs whose gradients are compared with their values


def trusted_gradients(
    points: Array, values: Array, dY: Array, columns: Columns, outputs: Outputs
) -> Array | None:
    """Return the gradients by the one-hot ``points``, but for those that the values contradict."""
    numbers = numeric_columns(columns)
    scaling = Scaling.of(points, None, INPUT_STD)
    gradients = np.full((*values.shape, points.shape[1]), np.nan)
    gradients[:, :, : len(numbers)] = dY[:, :, numbers]
    gradients[:, :, scaling.spread == 0] = np.nan
    gradients[:, np.ptp(values, axis=0) == 0] = np.nan

    X = scaling.apply(points)
    names = [columns.names[j] if columns.names else f"x{j}" for j in numbers]
    complaints = []
    # Among many outputs, each that is checked stands for its neighbours.
    for group in np.array_split(range(outputs.size), min(outputs.size, MOST_CHECKED)):
        k = group[values[:, group].std(0).argmax()]
        slopes = gradients[:, k] * scaling.spread
        distrusted, own = screen_gradients(X, values[:, k], slopes, outputs.labels[k], names)
        gradients[:, group] = np.where(distrusted[:, None], np.nan, gradients[:, group])
        complaints += own
    if complaints:
        warn_user(" ".join(complaints))
    return gradients if np.isfinite(gradients).any() else None
