"""Variance-based sensitivity indices."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from .._core.dependence import InputDependence
from .._core.rows import input_names, with_columns
from .._core.typing import Array, Seed
from .._core.validation import check_count, draw_seed
from ..tables import Columns


@dataclass
class SobolIndices:
    """Shares of the output's variance.

    Attributes
    ----------
    first_order : ndarray of shape (..., n_features)
        What each input explains alone.
    total : ndarray of the same shape
        What it explains with all its interactions.
    names : list of str
        The inputs.
    output_names : list of str or None
        The outputs, if they have names.
    """

    first_order: Array
    total: Array
    names: list[str]
    output_names: list[str] | None = None


@dataclass
class _Marginal:
    ordered: Array

    def ppf(self, u: Array) -> Array:
        return self.ordered[np.minimum(u * len(self.ordered), len(self.ordered) - 1).astype(int)]


def sobol_indices(
    model: Any, X: ArrayLike, random_state: Seed = None, *, n_points: int = 8192
) -> SobolIndices:
    """Compute first-order and total Sobol indices with ``scipy.stats.sobol_indices``.

    Parameters
    ----------
    model : fitted regressor
        The surrogate.
    X : array-like of shape (n_rows, n_features)
        A sample of the inputs, such as the pool. They must be independent.
    random_state : int, Generator or RandomState, optional
        Seeds the design.
    n_points : int, default=8192
        A power of 2. The model is evaluated ``n_points * (n_features + 2)`` times.

    Returns
    -------
    SobolIndices

    Raises
    ------
    ValueError
        If inputs depend on each other in ``X``, as under a correlation or a constraint.
    """
    check_count(n_points, "n_points")
    columns = Columns.of(X)
    dependence = InputDependence(columns.encode(X))
    if dependence.inputs:
        names = columns.names or input_names(model, columns.n_features)
        raise ValueError(
            f"Sobol indices need independent inputs, but {dependence.name_inputs(names)} are "
            "dependent in X. Give a pool with no correlation or constraint, if the model holds "
            "all over it. Or fit the model to independent inputs from which these follow."
        )
    return indices_if_independent(model, X, random_state, n_points)


def indices_if_independent(
    model: Any, X: ArrayLike, random_state: Seed, n_points: int
) -> SobolIndices:
    """Compute the indices from each column's own distribution, whatever ties the columns."""
    columns = Columns.of(X)
    points, names = columns.encode(X), columns.names or input_names(model, columns.n_features)

    def as_given(rows: Array) -> Any:
        if columns.categories:
            return columns.decode(rows)
        return with_columns(rows, columns.names or getattr(model, "feature_names_in_", None))

    shape = (*model.predict(as_given(points[:1])).shape[1:], len(names))

    def predict(design: Array) -> Array:
        values = model.predict(as_given(design.T)).reshape(design.shape[1], -1).T
        return np.vstack([values, values[:1]])  # SciPy fails on one input with one output

    result = stats.sobol_indices(
        func=predict,
        n=n_points,
        dists=[_Marginal(column) for column in np.sort(points, axis=0).T],
        rng=draw_seed(random_state),
    )
    first_order, total = (
        part[:-1].reshape(shape) for part in (result.first_order, result.total_order)
    )
    return SobolIndices(first_order, total, names, getattr(model, "output_names_", None))
