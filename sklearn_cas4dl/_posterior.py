"""What a model that is linear in a dictionary has left to learn, given its training points.

The variance of such a model is its dictionary's regularised Christoffel function.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ._linalg import solve, sure_cholesky, whiten
from ._rows import in_chunks
from ._typing import Array, Posterior


@dataclass
class KernelPosterior:
    """The dual form, for dictionaries with more functions than there are training rows."""

    embed: Callable[[Array], Any]
    kernel: Callable[[Any, Any], Tensor]
    diagonal: Callable[[Any], Tensor]
    seen: Any  # the embedded training rows
    factor: Tensor  # of their kernel matrix, with the noise on its diagonal
    noise: float

    def _explained(self, points: Any) -> Tensor:
        return whiten(self.factor, self.kernel(points, self.seen).mT)

    def variance(self, X: Array) -> Array:
        def piece(rows: Array) -> Array:
            points = self.embed(rows)
            prior = self.diagonal(points)
            left = prior - self._explained(points).square_().sum(0)
            return torch.maximum(left, 1e-16 * prior).cpu().numpy()

        return in_chunks(piece, X, 256)

    def covariance(self, X: Array) -> Array:
        points = self.embed(X)
        explained = self._explained(points)
        return self.kernel(points, points).addmm_(explained.mT, explained, alpha=-1).cpu().numpy()

    def leave_one_out(self, targets: Tensor) -> tuple[Array, Array]:
        """Return each training row's residual, and its variance, had it been left out."""
        precision = torch.cholesky_inverse(self.factor).diagonal()
        residuals = solve(self.factor, targets) / precision
        return residuals.cpu().numpy(), (1 / precision).cpu().numpy()


@dataclass
class FeaturePosterior:
    """The primal form: the coefficients of ``features`` have prior variance 1."""

    features: Callable[[Array], Tensor]
    factor: Tensor  # of the weighted Gram matrix, with the noise on its diagonal
    noise: float

    @classmethod
    def given(
        cls, features: Callable[[Array], Tensor], X: Array, weights: Array, noise: float
    ) -> "FeaturePosterior":
        gram = torch.zeros((), device="cpu")
        for start in range(0, len(X), 2048):
            rows = features(X[start : start + 2048])
            gram = gram + (rows.mT * rows.new_tensor(weights[start : start + 2048])) @ rows
        return cls(features, sure_cholesky(gram, noise), noise)

    def _root(self, X: Array) -> Tensor:
        return whiten(self.factor, self.features(X).mT) * self.noise**0.5

    def variance(self, X: Array) -> Array:
        return in_chunks(lambda rows: self._root(rows).square_().sum(0).cpu().numpy(), X, 512)

    def covariance(self, X: Array) -> Array:
        root = self._root(X)
        return (root.mT @ root).cpu().numpy()


def left_out_by_leverage(
    residuals: Array, variances: Array, row_noise: Array
) -> tuple[Array, Array]:
    """Turn training residuals into leave-one-out residuals, with their variances."""
    slack = (1 - variances / row_noise).clip(min=1e-6)
    return residuals / slack, row_noise / slack


@dataclass
class SumPosterior:
    """The posterior of a sum of independent functions; each term has a multiplier."""

    terms: Sequence[tuple[float, Posterior]]
    prepare: Callable[[Array], Array] = lambda X: X

    @property
    def noise(self) -> float:
        return sum(share * term.noise for share, term in self.terms)

    def variance(self, X: Array) -> Array:
        X = self.prepare(X)
        return sum(share * term.variance(X) for share, term in self.terms)  # type: ignore[return-value]

    def covariance(self, X: Array) -> Array:
        X = self.prepare(X)
        return sum(share * term.covariance(X) for share, term in self.terms)  # type: ignore[return-value]
