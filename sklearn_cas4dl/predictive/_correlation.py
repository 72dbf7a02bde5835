"""Standard normal scores at many points, with the correlations of a posterior."""

from collections.abc import Callable

import numpy as np

from .._core.norms import TINY, squared_norms
from .._core.typing import Array

# Up to twice as many points as this are drawn exactly. More go through so many anchors.
N_ANCHORS = 256
# Eigenvalues below this share of the largest are rounding.
ROUNDING = 1e-9

# Takes the numbers of some points, and returns the covariance among those.
Covariance = Callable[[Array], Array]


def choose_anchors(n_points: int, rng: np.random.Generator) -> Array:
    if n_points <= 2 * N_ANCHORS:
        return np.arange(n_points)
    return rng.choice(n_points, N_ANCHORS, replace=False)


def correlation_root(covariance: Covariance, n_points: int, anchors: Array) -> Array:
    """Return R (points, anchors), for which R Rᵀ is the correlation that the anchors explain.

    With C for correlations and a for the anchors, R = C(x, a) C(a, a)^(-1/2). This is Nyström's
    approximation, so time and memory grow as the points do. It is exact at the anchors. The root
    is the symmetric one, so that equal white noise gives like draws under like posteriors.
    """
    values, vectors = np.linalg.eigh(_correlation(covariance(anchors)))
    # A negative eigenvalue shows how large the rounding errors are.
    is_kept = values > max(ROUNDING * values[-1], -2 * values[0])
    values = values[is_kept]
    vectors = vectors[:, is_kept]
    if len(anchors) == n_points:
        return _at_most_unit((vectors * np.sqrt(values)) @ vectors.T)

    inverse_root = (vectors / np.sqrt(values)) @ vectors.T
    root = np.empty((n_points, len(anchors)), dtype=np.float32)
    for start in range(0, n_points, N_ANCHORS):
        rows = np.arange(start, min(start + N_ANCHORS, n_points))
        joint = _correlation(covariance(np.append(rows, anchors)))
        root[rows] = _at_most_unit(joint[: len(rows), len(rows) :] @ inverse_root)
    return root


def _correlation(covariance: Array) -> Array:
    stds = np.sqrt(np.abs(covariance.diagonal())) + TINY**0.5
    correlation = np.nan_to_num(covariance / stds / stds[:, None]).clip(-1, 1)
    np.fill_diagonal(correlation, 1)
    return correlation


def _at_most_unit(rows: Array) -> Array:
    return rows / np.sqrt(np.maximum(squared_norms(rows), 1))[:, None]
