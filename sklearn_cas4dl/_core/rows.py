"""Working with the rows of a table: identity, merging, thinning, chunking and column names."""

from collections.abc import Callable, Sequence
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import numpy as np

from .typing import Array

CHUNK_ROWS = 2048
# A row is light if it has less than this share of an ordinary row's weight.
LIGHT_SHARE = 3e-3
# The weight of the row in this place from the top is ordinary, so a few heavy rows do not set it.
ORDINARY_PLACE = 10


def row_keys(X: Array) -> Array:
    """Hash each row to 64 bits; far quicker and smaller than sorting a large pool's rows."""
    keys = np.zeros(len(X), dtype=np.uint64)
    for column in X.T:
        keys ^= (column.astype(np.float64) + 0.0).view(np.uint64)  # + 0.0 makes -0.0 equal 0.0
        for shift, odd in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):  # SplitMix64
            keys ^= keys >> np.uint64(shift)
            keys *= np.uint64(odd)
        keys ^= keys >> np.uint64(31)
    return keys


def among(keys: Array, others: Array) -> Array:
    """Mark the keys found in ``others``. NumPy 2.0's table method overflows on large keys."""
    return np.isin(keys, others, kind="sort")


def find_keys(keys: Array, others: Array, preferred: Array | None = None) -> Array:
    """Return where each key first is in ``others``, among the ``preferred`` if it can; else -1."""
    rows = np.flatnonzero(among(others, keys))
    if preferred is not None:
        rows = rows[np.argsort(~preferred[rows], kind="stable")]
    place = dict(zip(others[rows[::-1]].tolist(), rows[::-1].tolist(), strict=True))
    return np.array([place.get(key, -1) for key in keys.tolist()], dtype=int)


def merge_rows(
    X: Array, Y: Array, weights: Array, dY: Array | None
) -> tuple[Array, Array, Array, Array | None]:
    """Drop weightless rows, sort, and merge equal rows; the weights get mean 1.

    A fit then depends on the weighted data alone, not on how its rows were listed. Gradients are
    averaged where they are known, and become None if none is.
    """
    kept = weights > 0
    table, groups = np.unique(np.hstack([X, Y])[kept], axis=0, return_inverse=True)
    groups, weights = groups.ravel(), weights[kept]
    merged, slopes = np.bincount(groups, weights), None
    if dY is not None and not np.isnan(dY[kept]).all():
        shares = weights[:, None, None] * ~np.isnan(dY[kept])
        sums, totals = np.zeros((2, len(table), *dY.shape[1:]))
        np.add.at(sums, groups, shares * np.nan_to_num(dY[kept]))
        np.add.at(totals, groups, shares)
        slopes = np.divide(sums, totals, out=np.full_like(sums, np.nan), where=totals > 0)
    X, Y = table[:, : X.shape[1]].copy(), table[:, X.shape[1] :].copy()
    return X, Y, merged / merged.mean(), slopes


def light_rows(weights: Array) -> Array:
    """Mark the rows that weigh next to nothing beside the others.

    A model learns from them as far as their weights say, and so need not fit them. They must not
    test it: a test has few rows, and takes the quantiles of their errors, each in full.
    """
    place = min(ORDINARY_PLACE, len(weights) // 2 + 1)
    ordinary = np.sort(weights)[-place]
    return weights < LIGHT_SHARE * ordinary


def priority_sample(mass: Array, size: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Pick distinct rows in proportion to ``mass``, with the chances that make sums unbiased.

    This is priority sampling (Duffield, Lund and Thorup, 2007).
    """
    rows = np.flatnonzero(mass)
    if len(rows) <= size:
        return rows, np.ones(len(rows))
    priority = mass[rows] / (1 - rng.random(len(rows)))
    order = np.argpartition(-priority, size)
    rows = rows[np.sort(order[:size])]
    return rows, np.minimum(1, mass[rows] / priority[order[size]])


def in_chunks(function: Callable[[Array], Array], X: Array, size: int = CHUNK_ROWS) -> Array:
    """Apply a row-wise function piece by piece, so that its temporaries stay small."""
    if len(X) <= size:
        return function(X)
    first = function(X[:size])
    result = np.empty((len(X), *first.shape[1:]), dtype=first.dtype)
    result[:size] = first
    for start in range(size, len(X), size):
        result[start : start + size] = function(X[start : start + size])
    return result


def with_columns(X: Array, names: Sequence[str] | None) -> Any:
    """Make a DataFrame of named columns, where pandas is installed."""
    if names is None or find_spec("pandas") is None:
        return X
    return import_module("pandas").DataFrame(X, columns=list(names))


def as_fitted(model: Any, X: Array) -> Any:
    """Give an array the column names that the model was fitted with, if any."""
    return with_columns(X, getattr(model, "feature_names_in_", None))


def input_names(model: Any, n_features: int) -> list[str]:
    return list(getattr(model, "feature_names_in_", [f"x{j}" for j in range(n_features)]))
