"""Turning derivatives by a study's inputs into derivatives by a Pipeline's features."""

import numpy as np

from .._core.typing import Array
from ..surrogate import Piece
from ..tables import Columns

# A feature does not depend on an input if its slope, with both over their ranges, is below this.
NEGLIGIBLE_SLOPE = 1e-7


def convert_gradients(transform: Piece, X: Array, columns: Columns, dy: Array) -> Array:
    """Solve the chain rule, dy/dx = J dy/dz, for the derivatives by the features z = transform(x).

    Here J[i, k] = dz_k/dx_i. Inputs that no feature depends on are left out of it, and so are
    features that depend on no input, such as those of categories. What remains must be square.

    Parameters
    ----------
    X : array of shape (n_runs, n_inputs)
    dy : array of shape (n_runs, n_outputs, n_inputs)
        NaN where unknown.

    Returns
    -------
    array of shape (n_runs, n_outputs, n_features)
        NaN for the features left out, for those that need an unknown derivative, and at runs
        where J is singular, as that of a square is at 0.
    """
    # Inputs and features are measured in their ranges, so that one threshold suits them all.
    input_range = np.ptp(X, axis=0)
    input_range[columns.categories] = 0
    directions = np.tile(np.diag(input_range), (len(X), 1, 1))
    features, slopes = transform.differentiate(X, directions)
    feature_range = np.ptp(features, axis=0)
    slopes = slopes / np.where(feature_range > 0, feature_range, np.inf)
    slopes = np.nan_to_num(slopes, posinf=0)

    depends = np.abs(slopes).max(axis=0) > NEGLIGIBLE_SLOPE  # (n_inputs, n_features)
    used_inputs = np.flatnonzero(depends.any(axis=1))
    used_features = np.flatnonzero(depends.any(axis=0))
    if len(used_inputs) != len(used_features):
        raise TypeError(f"{len(used_inputs)} numeric inputs become {len(used_features)} features")

    converted = np.full((*dy.shape[:2], features.shape[1]), np.nan)
    if not len(used_inputs):
        return converted
    jacobians = slopes[:, used_inputs][:, :, used_features]
    by_inputs = dy[:, :, used_inputs] * input_range[used_inputs]
    for run, jacobian in enumerate(jacobians):
        if np.linalg.cond(jacobian) < 1 / NEGLIGIBLE_SLOPE:
            by_features = _solve_with_unknowns(jacobian, by_inputs[run])
            converted[run][:, used_features] = by_features / feature_range[used_features]
    return converted


def _solve_with_unknowns(jacobian: Array, by_inputs: Array) -> Array:
    """Solve for a row an output. A NaN spreads only to the features that need it."""
    inverse = np.linalg.inv(jacobian).T
    is_needed = np.abs(inverse) > NEGLIGIBLE_SLOPE * np.abs(inverse).max(axis=0)
    is_unknown = np.isnan(by_inputs) @ is_needed
    by_features = np.nan_to_num(by_inputs) @ inverse
    return np.where(is_unknown, np.nan, by_features)
