"""Turning gradients by the user's inputs into derivatives along a model's coordinates."""

from collections.abc import Callable

import numpy as np

from .._core.typing import Array
from ._consistency import wrong_inputs
from ._derivatives import Derivatives

# The step of a finite difference is this share of the input's size, as its logarithm may be taken.
STEP = 1e-5
# An input that is nearly 0 is taken to have this share of its greatest size.
LEAST_SIZE = 1e-4


def derivatives_along_coordinates(
    coordinates: Callable[[Array], Array], X: Array, Y: Array, dY: Array
) -> Derivatives | None:
    """List ``dY`` (runs, outputs, inputs) along directions of length 1 in the coordinates.

    Inputs whose derivatives the first output's values contradict are left out.
    """
    U = coordinates(X)
    tangents = np.zeros((*X.shape, U.shape[1]))
    for j in np.flatnonzero(np.isfinite(dY).any(axis=(0, 1))):
        sizes = abs(X[:, j])
        step = np.zeros(X.shape)
        step[:, j] = STEP * np.maximum(sizes, LEAST_SIZE * (sizes.max() or 1.0))
        tangents[:, j] = (coordinates(X + step) - coordinates(X - step)) / (2 * step[:, [j]])

    # A category has no speed, and nor has an input that is held fixed.
    speeds = np.linalg.norm(tangents, axis=2)
    speeds[speeds == 0] = np.nan
    slopes = dY / speeds[:, None]

    inputs, columns = np.nonzero(tangents.any(axis=0))
    by_coordinate = np.full(U.shape, np.nan)
    by_coordinate[:, columns] = slopes[:, 0, inputs]
    is_wrong = wrong_inputs(U, Y[:, 0], by_coordinate)
    slopes[:, :, inputs[is_wrong[columns]]] = np.nan
    return Derivatives.of(slopes, np.nan_to_num(tangents / speeds[..., None]))
