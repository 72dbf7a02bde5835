"""The uncertainty of a trained network, from its linearisation in its weights."""

from copy import copy
from dataclasses import replace
from functools import partial

import numpy as np

from .._core.linalg import sure_cholesky, whitener
from .._core.rows import in_chunks
from .._core.typing import Array, Posterior
from ..gp import FeaturePosterior, KernelPosterior, left_out_by_leverage
from ._architecture import Architecture
from ._jacobian import Jacobian, flatten, split_by_layer
from ._measurements import Measurements
from ._ridge import PrimalSystem, ridge_system


class Linearized:
    """The Laplace approximation of a network's posterior (MacKay, 1992), in its scaled units.

    Near its fitted weights, a network is a linear model whose features j(x) are its derivatives by
    the weights. With the training rows' weighted Jacobian J and the prior variances S,

        variance(x) = j(x)' (J' J / noise + S^-1)^-1 j(x).

    That is a Gaussian process with the tangent kernel j(x)' S j(x'). ``base`` holds it for the
    first output, in the dual or the primal form, whichever is smaller.

    Parameters
    ----------
    layers, architecture
        The trained network.
    X, weights : arrays of shape (n_points, n_features) and (n_points,)
        Its training points.
    noise : float
        The noise variance of a value with weight 1.
    priors : array of shape (n_layer_rows,), or None
        The variances that Gauss-Newton found. Other solvers find none, so only the last layer is
        then taken as uncertain, and j(x) is the last hidden layer.
    measurements, slope_weight
        The training rows, if they include derivatives, and the weight of those.
    shares_variance : bool
        Let the first output's variance stand for that of all. This saves most of the time where
        the outputs are the modes of one field.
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
        self.layers = layers
        self.architecture = architecture
        self.X = X
        self.weights = weights
        self.measurements = measurements
        self.is_last_layer_only = priors is None
        self.n_variances = 1
        self.base: KernelPosterior | FeaturePosterior

        if priors is None:
            last_hidden_layer = partial(architecture.hidden, layers)
            self.base = FeaturePosterior.given(last_hidden_layer, X, weights, noise)
            return

        n_outputs = architecture.forward(layers, X[:1]).shape[1]
        if not shares_variance:
            self.n_variances = n_outputs
        if measurements is None:
            self.row_scale = np.sqrt(weights).repeat(n_outputs)
        else:
            self.row_scale = measurements.row_scale(slope_weight)
        self.variances = split_by_layer(priors, layers)
        self.jacobian = architecture.jacobian(layers, X, self.row_scale, measurements)
        self.base = self._condition(noise)

    def posterior(self, output: int) -> Posterior:
        """Return one output's posterior. All of them share the factorisation."""
        if output == 0 or self.is_last_layer_only:
            return self.base
        if isinstance(self.base, FeaturePosterior):
            return replace(self.base, features=partial(self._features_at, output=output))
        other = copy(self.base)
        other.embed = partial(self._jacobian_at, output=output)
        return other

    def variances_at(self, X: Array) -> Array:
        """Return a column an output, or one column where all outputs share it."""
        return np.column_stack([self.posterior(k).variance(X) for k in range(self.n_variances)])

    def leave_one_out(self, Y: Array) -> tuple[Array, Array]:
        """Approximate each training value's residual, and its variance, had it been left out.

        These are exact for the linear model. ``Y`` has shape (n_points, n_outputs).
        """
        weights = self.weights[:, None]
        if self.measurements is not None and not self.is_last_layer_only:
            residuals, variances = self._leave_runs_out(self.measurements)
        else:
            misfit = Y - in_chunks(partial(self.architecture.forward, self.layers), self.X)
            if isinstance(self.base, FeaturePosterior):
                row_noise = self.base.noise / weights
                return left_out_by_leverage(misfit, self.variances_at(self.X), row_noise)
            targets = self._linear_targets(self.row_scale * misfit.ravel())
            residuals, variances = self.base.leave_one_out(targets)
        return residuals.reshape(Y.shape) / np.sqrt(weights), variances.reshape(Y.shape) / weights

    def _leave_runs_out(self, rows: Measurements) -> tuple[Array, Array]:
        """A run's derivatives would give its value away, so they are left out with it."""
        predicted = self.architecture.measure(self.layers, self.X, rows)
        residual = self.row_scale * (rows.targets - predicted)
        if isinstance(self.base, FeaturePosterior):
            features = partial(self.jacobian.features, self.variances)
            return self.base.leave_runs_out(features, residual[:, None], rows.points, rows.n_values)
        return self.base.leave_runs_out(self._linear_targets(residual), rows.points, rows.n_values)

    def _linear_targets(self, residual: Array) -> Array:
        """Return r + J theta as a column: the targets to which the linear model is fitted."""
        return (residual + self.jacobian.times(flatten(self.layers)))[:, None]

    def _condition(self, noise: float) -> KernelPosterior | FeaturePosterior:
        system = ridge_system(self.jacobian, self.variances)
        factor = sure_cholesky(system.matrix, noise)
        if isinstance(system, PrimalSystem):
            return FeaturePosterior(self._features_at, whitener(factor), noise)
        return KernelPosterior(
            self._jacobian_at,
            lambda points: self.jacobian.cross_kernel(points, self.variances),
            lambda points: points.gram(self.variances),
            lambda points: points.diagonal(self.variances),
            factor,
            noise,
        )

    def _jacobian_at(self, X: Array, output: int = 0) -> Jacobian:
        return self.architecture.jacobian(self.layers, X, output=output)

    def _features_at(self, X: Array, output: int = 0) -> Array:
        return self._jacobian_at(X, output).features(self.variances)
