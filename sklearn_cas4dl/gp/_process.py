"""A Gaussian process whose kernel is settled."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._core.caching import Caching
from .._core.linalg import solve, sure_cholesky
from .._core.typing import Array
from ..surrogate import Chain, KernelExpansion, Map, Piece, Scaling, correlation
from ._kernels import Kernel, table_of
from ._posterior import KernelPosterior

MOST_ROWS = 4096  # keeps its matrices under a gigabyte


class Observations(NamedTuple):
    """What a process is tuned and conditioned on. A row's noise is the nugget over its weight."""

    X: Array
    Y: Array
    weights: Array

    def for_tuning(self, most_rows: int) -> "Observations":
        """Standardise the outputs, and keep as many rows as tuning can afford."""
        rows = _thinned(len(self.X), most_rows)
        scaled = Scaling.of(self.Y, self.weights).apply(self.Y)
        return Observations(self.X[rows], scaled[rows], self.weights[rows])


class Trained(NamedTuple):
    model: Any
    residuals: Array  # of each training row, had it been left out; may be approximate
    variances: Array  # that the model claims for those, up to a factor


def _thinned(n_rows: int, most: int) -> Array:
    return np.sort(np.random.default_rng(0).permutation(n_rows)[:most])


@dataclass(frozen=True)
class GaussianProcess(Caching):
    """Has amplitude 1, and unit length scales once points have gone through ``embedding``."""

    embedding: Piece
    expansion: KernelExpansion
    center: Array
    nugget: float
    weights: Array  # of the rows at the expansion's centres

    @classmethod
    def of_kernel(cls, seen: Observations, kernel: Kernel, theta: Array) -> Trained:
        """Condition on the observations, with the parameters that `tune` found."""
        table, nugget = table_of(theta), math.exp(theta[-1])
        embedding, shares = kernel.embedding(table), kernel.shares(table)
        return cls.of_embedding(seen, embedding, nugget, kernel.profile, shares)

    @classmethod
    def of_embedding(
        cls,
        seen: Observations,
        embedding: Piece,
        nugget: float,
        profile: str,
        shares: Array | None = None,
    ) -> Trained:
        """Condition on the observations, with a kernel of any features of the points."""
        X, Y, weights = seen
        used, center = _thinned(len(X), MOST_ROWS), Y[0] + np.average(Y - Y[0], 0, weights)
        centers, Y = embedding(X[used]), Y - center
        blank = KernelExpansion(centers, np.empty((len(used), 0)), profile, shares)
        posterior = cls(embedding, blank, center, nugget, weights[used]).posterior
        expansion = replace(blank, coefficients=solve(posterior.factor, Y[used]))
        residuals, variances = np.empty_like(Y), np.empty((len(Y), 1))
        residuals[used], variances[used] = posterior.leave_one_out(Y[used])
        if len(unused := np.setdiff1d(np.arange(len(X)), used)):
            residuals[unused] = Y[unused] - expansion(embedding(X[unused]))
            variances[unused, 0] = posterior.variance(X[unused]) + nugget / weights[unused]
        process = cls(embedding, expansion, center, nugget, weights[used])
        return Trained(process, residuals, variances)

    @cached_property
    def piece(self) -> Piece:
        return Chain([self.embedding, self.expansion, Map(offset=self.center)])

    @cached_property
    def posterior(self) -> KernelPosterior:
        kernel = self.expansion
        return KernelPosterior(
            self.embedding,
            kernel.basis,
            lambda U: correlation(U, U, kernel.profile, kernel.shares),
            lambda U: 1.0,
            sure_cholesky(kernel.basis(kernel.centers), self.nugget / self.weights),
            self.nugget,
        )
