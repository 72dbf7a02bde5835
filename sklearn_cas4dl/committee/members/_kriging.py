"""A Gaussian process whose kernel is settled."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._core.caching import Caching
from ..._core.linalg import solve, sure_cholesky
from ..._core.typing import Array
from ...gp import KernelPosterior
from ...surrogate import Chain, KernelExpansion, Map, Piece, correlation
from ._model import Fit

MOST_ROWS = 4096  # keeps its matrices under a gigabyte


def thinned(n_rows: int, most: int) -> Array:
    """Pick rows for what is too costly to do with all."""
    return np.sort(np.random.default_rng(0).permutation(n_rows)[:most])


@dataclass(frozen=True)
class Kriging(Caching):
    """Has amplitude 1, and unit length scales once points have gone through ``embedding``."""

    embedding: Piece
    expansion: KernelExpansion
    center: Array
    nugget: float
    weights: Array  # of the rows at the expansion's centres

    @classmethod
    def given(
        cls,
        embedding: Piece,
        profile: str,
        shares: Array | None,
        nugget: float,
        rows: tuple[Array, Array, Array],
    ) -> Fit:
        """Condition on ``rows``: points, outputs and weights."""
        X, Y, weights = rows
        used, center = thinned(len(X), MOST_ROWS), Y[0] + np.average(Y - Y[0], 0, weights)
        centers, Y = embedding(X[used]), Y - center
        blank = KernelExpansion(centers, np.empty((len(used), 0)), profile, shares)
        posterior = cls(embedding, blank, center, nugget, weights[used]).posterior
        expansion = replace(blank, coefficients=solve(posterior.factor, Y[used]))
        residuals, variances = np.empty_like(Y), np.empty((len(Y), 1))
        residuals[used], variances[used] = posterior.leave_one_out(Y[used])
        if len(unused := np.setdiff1d(np.arange(len(X)), used)):
            residuals[unused] = Y[unused] - expansion(embedding(X[unused]))
            variances[unused, 0] = posterior.variance(X[unused]) + nugget / weights[unused]
        return Fit(cls(embedding, expansion, center, nugget, weights[used]), residuals, variances)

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
