"""The uncertainty of a trained network, from its linearisation in its parameters."""

from copy import copy
from dataclasses import replace
from functools import partial

import numpy as np

from .._core.linalg import sure_cholesky, whitener
from .._core.rows import in_chunks
from .._core.typing import Array, Posterior
from ..gp import FeaturePosterior, KernelPosterior, left_out_by_leverage
from ._architecture import Architecture
from ._gauss_newton import PrimalSystem, ridge_system
from ._slopes import Measurements
from ._tangent import Jacobian, by_layer, flatten


class Linearized:
    """Works in the network's scaled units.

    Gauss-Newton supplies ``priors`` for all parameters. Other solvers do not, so only their last
    layer is taken as uncertain. With ``shares_variance``, the first output's variance stands for
    that of all, which saves most of the time where they are the modes of one field.
    """

    def __init__(
        self,
        layers: list[Array],
        architecture: Architecture,
        X: Array,
        weights: Array,
        noise: float,
        priors: Array | None,
        measurements: Measurements | None = None,
        slope_weight: float = 1.0,
        shares_variance: bool = False,
    ) -> None:
        self.measurements, self.slope_weight = measurements, slope_weight
        self.layers, self.architecture = layers, architecture
        self.X, self.weights = X, weights
        self.n_outputs = architecture.forward(layers, X[:1]).shape[1]
        self.tangent_based = priors is not None
        self.n_variances = self.n_outputs if self.tangent_based and not shares_variance else 1
        self.base: KernelPosterior | FeaturePosterior
        if priors is None:
            last_layer = partial(architecture.hidden, layers)
            self.base = FeaturePosterior.given(last_layer, X, weights, noise)
        else:
            self.variances = by_layer(priors, layers)
            self.base = self._tangent_posterior(noise)

    def _tangent(self, X: Array, output: int = 0) -> Jacobian:
        return self.architecture.jacobian(self.layers, X, output=output)

    def _features(self, X: Array, output: int = 0) -> Array:
        return self._tangent(X, output).features(self.variances)

    def _tangent_posterior(self, noise: float) -> KernelPosterior | FeaturePosterior:
        self.row_scale = np.sqrt(self.weights).repeat(self.n_outputs)
        if self.measurements is not None:
            self.row_scale = self.measurements.row_scale(self.slope_weight)
        self.seen = self.architecture.jacobian(
            self.layers, self.X, self.row_scale, self.measurements
        )
        system = ridge_system(self.seen, self.variances)
        factor = sure_cholesky(system.matrix, noise)
        if isinstance(system, PrimalSystem):
            return FeaturePosterior(self._features, whitener(factor), noise)
        return KernelPosterior(
            self._tangent,
            lambda points: self.seen.seen_from(points, self.variances),
            lambda points: points.gram(self.variances),
            lambda points: points.diagonal(self.variances),
            factor,
            noise,
        )

    def posterior(self, output: int) -> Posterior:
        if output == 0 or not self.tangent_based:
            return self.base
        if isinstance(self.base, FeaturePosterior):
            return replace(self.base, features=partial(self._features, output=output))
        other = copy(self.base)  # shares what it has factored
        other.embed = partial(self._tangent, output=output)
        return other

    def variances_at(self, X: Array) -> Array:
        """Return a column an output, or one column where all outputs share it."""
        return np.column_stack([self.posterior(k).variance(X) for k in range(self.n_variances)])

    def leave_one_out(self, Y: Array) -> tuple[Array, Array]:
        """Approximate each training value's residual, and its variance, had it been left out."""
        residuals = Y - in_chunks(partial(self.architecture.forward, self.layers), self.X)
        weights = self.weights[:, None]
        if self.measurements is not None and self.tangent_based:
            residuals, variances = (part.reshape(Y.shape) for part in self._leave_runs_out())
            return residuals / np.sqrt(weights), variances / weights
        if isinstance(self.base, FeaturePosterior):
            variances = self.variances_at(self.X)
            return left_out_by_leverage(residuals, variances, self.base.noise / weights)
        targets = self.row_scale * residuals.ravel() + self.seen.times(flatten(self.layers))
        residuals, variances = self.base.leave_one_out(targets[:, None])
        return residuals.reshape(Y.shape) / np.sqrt(weights), variances.reshape(Y.shape) / weights

    def _leave_runs_out(self) -> tuple[Array, Array]:
        """A run's derivatives would give its value away, so they are left out with it."""
        rows = self.measurements
        assert rows is not None
        misses = rows.targets - self.architecture.measured(self.layers, self.X, rows)
        misses = (self.row_scale * misses)[:, None]
        if isinstance(self.base, FeaturePosterior):
            features = partial(self.seen.features, self.variances)
            return self.base.leave_runs_out(features, misses, rows.points, rows.n_values)
        targets = misses + self.seen.times(flatten(self.layers))[:, None]
        return self.base.leave_runs_out(targets, rows.points, rows.n_values)
