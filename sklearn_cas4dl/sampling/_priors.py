"""Posteriors that need no trained model."""

from collections.abc import Callable

import numpy as np
from scipy.spatial.distance import cdist

from .._core.typing import Array
from ._christoffel import ChristoffelSampler


class SmoothPrior:
    """A generic smooth function of the inputs; reducing its variance fills the space."""

    noise = 1e-6

    def __init__(self, pool: Array) -> None:
        spread = (pool - pool[0]).std(axis=0)
        self.center, self.length = pool[0], np.where(spread > 0, spread, np.inf)
        self.length = self.length * 1.5 * np.sqrt(np.count_nonzero(spread) or 1)

    def variance(self, X: Array) -> Array:
        return np.ones(len(X))

    def covariance(self, X: Array) -> Array:
        U = (X - self.center) / self.length
        r = 3**0.5 * cdist(U, U)
        return (1 + r) * np.exp(-r)


class DictionaryPosterior:
    """What a least-squares fit in a fixed dictionary has left to learn after the runs at ``X``."""

    noise = 1.0

    def __init__(self, dictionary: Callable[[Array], Array], pool: Array, X: Array) -> None:
        to_basis = ChristoffelSampler().fit(dictionary(pool)).components_.T
        seen = dictionary(X) @ to_basis if len(X) else np.zeros((0, to_basis.shape[1]))
        gram = seen.T @ seen + 1e-3 * np.eye(seen.shape[1])
        self.dictionary, self.root = (
            dictionary,
            to_basis @ np.linalg.inv(np.linalg.cholesky(gram)).T,
        )

    def variance(self, X: Array) -> Array:
        return np.square(self.dictionary(X) @ self.root).sum(1)

    def covariance(self, X: Array) -> Array:
        features = self.dictionary(X) @ self.root
        return features @ features.T
