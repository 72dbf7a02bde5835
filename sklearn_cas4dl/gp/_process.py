"""A Gaussian process whose hyperparameters are settled, conditioned on observations."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from .._core.caching import Caching
from .._core.linalg import solve, sure_cholesky
from .._core.norms import TINY
from .._core.rows import in_chunks
from .._core.typing import Array
from ..surrogate import Chain, Map, Piece
from ._kernels import Kernel
from ._observations import Observations, Points
from ._posterior import CHUNK_ROWS, KernelPosterior


@dataclass(frozen=True)
class GaussianProcess(Caching):
    """The posterior of f ~ GP(center, k(e(x), e(x'))), for an embedding e and a kernel k.

    Let K be the covariance of the N observations, and k(x) their covariance with f(x). Then

        mean(x) = center + k(x)ᵀ coefficients,   coefficients = (K + diag(noise))⁻¹ (y - center),
        variance(x) = k(x, x) - k(x)ᵀ (K + diag(noise))⁻¹ k(x).

    That is algorithm 2.1 of Rasmussen and Williams. Variances are those of amplitude 1: whoever
    uses the process multiplies them by the size that its errors bear out.
    """

    kernel: Kernel
    embedding: Piece
    seen: Points  # already embedded
    noise: Array  # (N,)
    nugget: float  # the noise of a new run
    center: Array  # (k,)
    coefficients: Array  # (N, k)

    @classmethod
    def condition(
        cls,
        kernel: Kernel,
        embedding: Piece,
        observations: Observations,
        noise: Array,
        nugget: float,
        center: Array,
    ) -> "GaussianProcess":
        seen = observations.points.through(embedding)
        unsolved = cls(kernel, embedding, seen, noise, nugget, center, np.empty((len(noise), 0)))
        coefficients = solve(unsolved.posterior.factor, unsolved.centered(observations))
        process = replace(unsolved, coefficients=coefficients)
        # The factorisation does not depend on the coefficients, so it is kept.
        vars(process)["posterior"] = unsolved.posterior
        return process

    def centered(self, observations: Observations) -> Array:
        return replace(observations, Y=observations.Y - self.center).targets

    @cached_property
    def piece(self) -> Piece:
        """The mean."""
        expansion = self.kernel.expansion(self.seen, self.coefficients)
        return Chain([self.embedding, expansion, Map(offset=self.center)])

    @cached_property
    def posterior(self) -> KernelPosterior:
        factor = sure_cholesky(self.kernel.gram(self.seen).matrix, self.noise)
        with_seen = partial(self.kernel.between, seen=self.seen)
        return KernelPosterior(
            self.embedding, with_seen, self.kernel.among, self.kernel.diagonal, factor, self.nugget
        )

    def predict(self, X: Array) -> tuple[Array, Array]:
        """Return the mean (n, k) and its variance (n, 1), for one evaluation of the kernel."""

        def both(points: Array) -> Array:
            with_seen = self.kernel.between(points, self.seen)
            mean = self.center + with_seen @ self.coefficients
            explained = self.posterior.whiten(with_seen)
            return np.column_stack([mean, self.posterior.variance_left(points, explained)])

        moments = in_chunks(both, self.embedding(X), CHUNK_ROWS)
        return moments[:, :-1], moments[:, -1:]

    def mean(self, X: Array) -> Array:
        """Do as `piece` does, but share the kernel among outputs that have derivatives."""

        def deviation(points: Array) -> Array:
            return self.kernel.between(points, self.seen) @ self.coefficients

        return self.center + in_chunks(deviation, self.embedding(X), CHUNK_ROWS)

    def leave_one_out(self, observations: Observations) -> tuple[Array, Array]:
        """Return each run's residuals (n, k) and their variance (n, 1), had it been left out.

        A run's derivatives are left out with it.
        """
        targets = self.centered(observations)
        if self.seen.directions is None:
            return self.posterior.leave_one_out(targets)
        return self.posterior.leave_runs_out(targets, self.seen.runs, len(self.seen.values))


class Trained(NamedTuple):
    """A fitted model, and how it would have done on each training row had that been left out."""

    model: Any
    residuals: Array  # (n, k); they may be approximate
    variances: Array  # (n, 1) or (n, k): what the model claims for those, up to a factor

    @property
    def mean_squared_score(self) -> float:
        """The factor that makes the variances as large as the squared residuals."""
        return float(np.mean(self.residuals**2 / (self.variances + TINY)))
