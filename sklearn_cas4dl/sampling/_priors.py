"""Posteriors for tangent sampling that need no trained model."""

from collections.abc import Callable

import numpy as np
from scipy.spatial.distance import cdist

from .._core.typing import Array
from ._christoffel import ChristoffelSampler

# The length scale of `SmoothPrior`, over the root mean square radius of the standardised pool.
LENGTH_SCALE = 1.5
# The prior precision of each coefficient of `DictionaryPosterior`, where one run gives about 1.
RIDGE = 1e-3


class SmoothPrior:
    """A generic smooth function of the inputs, for choosing runs where no model has a posterior.

    Its kernel is the Matern 3/2, (1 + r) exp(-r), with r = sqrt(3) |x - x'| / length. Reducing its
    variance fills the space.
    """

    noise = 1e-6

    def __init__(self, pool: Array) -> None:
        # Shifting first gives a constant input a spread of exactly 0. Such an input is ignored.
        self.center = pool[0]
        spread = (pool - self.center).std(axis=0)
        radius = np.sqrt(np.count_nonzero(spread) or 1)
        self.length = np.where(spread > 0, spread, np.inf) * LENGTH_SCALE * radius

    def variance(self, X: Array) -> Array:
        return np.ones(len(X))

    def covariance(self, X: Array) -> Array:
        scaled = (X - self.center) / self.length
        r = 3**0.5 * cdist(scaled, scaled)
        return (1 + r) * np.exp(-r)


class DictionaryPosterior:
    """What a least-squares fit in a fixed dictionary has left to learn after the runs at ``X``.

    It gives a dictionary of the user's a say in tangent sampling. With phi a basis of it that is
    orthonormal over the pool, and Phi its values at the runs, the covariance is

        phi(x)' (Phi' Phi + RIDGE I)^-1 phi(x').
    """

    noise = 1.0

    def __init__(self, dictionary: Callable[[Array], Array], pool: Array, X: Array) -> None:
        to_basis = ChristoffelSampler().fit(dictionary(pool)).components_.T
        gram = RIDGE * np.eye(to_basis.shape[1])
        if len(X):
            at_runs = dictionary(X) @ to_basis
            gram += at_runs.T @ at_runs
        self.dictionary = dictionary
        self.root = to_basis @ np.linalg.inv(np.linalg.cholesky(gram)).T

    def variance(self, X: Array) -> Array:
        return np.square(self.dictionary(X) @ self.root).sum(1)

    def covariance(self, X: Array) -> Array:
        features = self.dictionary(X) @ self.root
        return features @ features.T
