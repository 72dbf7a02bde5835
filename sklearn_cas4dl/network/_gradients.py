"""Which of a user's gradients a network learns from."""

import numpy as np

from .._core.rows import light_rows
from .._core.typing import Array
from .._core.validation import warn_user
from ..gp import screen_gradients
from ..surrogate import INPUT_STD, Scaling, numeric_columns
from ..tables import Columns, Outputs

# The gradients of at most this many outputs are compared with their values.
MOST_CHECKED = 8


def trusted_gradients(
    points: Array, values: Array, weights: Array, dY: Array, columns: Columns, outputs: Outputs
) -> Array | None:
    """Return the gradients by the one-hot ``points``, but for those that the values contradict.

    The result has shape (n_points, n_outputs, n_features), with NaN for what is not to be used.
    """
    # One-hot encoding puts the numeric inputs first. The categories' columns have no derivative.
    numeric = numeric_columns(columns)
    gradients = np.full((*values.shape, points.shape[1]), np.nan)
    gradients[:, :, : len(numeric)] = dY[:, :, numeric]

    # A constant input or output has no scale in which to express a derivative.
    scaling = Scaling.of(points, None, INPUT_STD)
    gradients[:, :, scaling.spread == 0] = np.nan
    gradients[:, np.ptp(values, axis=0) == 0] = np.nan

    X = scaling.apply(points)
    names = [columns.names[j] if columns.names else f"x{j}" for j in numeric]
    complaints = []
    # Among many outputs, the one that varies most in each group stands for the group.
    for group in np.array_split(range(outputs.size), min(outputs.size, MOST_CHECKED)):
        checked = group[values[:, group].std(0).argmax()]
        slopes = gradients[:, checked] * scaling.spread
        label = outputs.labels[checked]
        is_distrusted, messages = screen_gradients(
            X, values[:, checked], slopes, label, names, light_rows(weights)
        )
        gradients[:, group] = np.where(is_distrusted[:, None], np.nan, gradients[:, group])
        complaints += messages
    if complaints:
        warn_user(" ".join(complaints))
    return gradients if np.isfinite(gradients).any() else None
