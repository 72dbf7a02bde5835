"""The uncertainty of a trained network, from its linearisation in its parameters."""

from dataclasses import replace
from functools import partial

import numpy as np
from torch import Tensor

from .._linalg import sure_cholesky
from .._posterior import FeaturePosterior, KernelPosterior, left_out_by_leverage
from .._rows import in_chunks
from .._scaling import as_tensor
from .._typing import Array, Posterior
from ._gauss_newton import GaussNewton
from ._net import WeightedNet
from ._systems import PrimalSystem, ridge_system
from ._tangent import Tangent, flatten, forward, hidden_values


class Linearized:
    """Works in the network's scaled units.

    Gauss-Newton supplies priors for all parameters. Other solvers do not, so only their last
    layer is taken as uncertain.
    """

    def __init__(self, net: WeightedNet, X: Array, Y: Array, weights: Array) -> None:
        self.layers = [layer.double() for layer in net.module_.get_layers()]
        self.activation, self.device = net.module_.activation, net.device
        self.X, self.weights = X, weights
        self.residuals = Y - in_chunks(self._outputs, X)
        self.tangent_based = isinstance(net.optimizer_, GaussNewton)
        self.base: KernelPosterior | FeaturePosterior
        if self.tangent_based:
            self.base = self._tangent_posterior(net.optimizer_)
        else:
            noise = float(np.mean(weights[:, None] * self.residuals**2)) + 1e-30
            self.base = FeaturePosterior.given(self._last_layer, X, weights, noise)

    def _outputs(self, X: Array) -> Array:
        return forward(self.layers, self.activation, as_tensor(X, self.device)).cpu().numpy()

    def _last_layer(self, X: Array) -> Tensor:
        return hidden_values(self.layers, self.activation, as_tensor(X, self.device))

    def _tangent(self, X: Array, output: int = 0) -> Tangent:
        return Tangent(self.layers, self.activation, as_tensor(X, self.device), output=output)

    def _features(self, X: Array, output: int = 0) -> Tensor:
        return self._tangent(X, output).features(self.variances)

    def _tangent_posterior(self, solver: GaussNewton) -> KernelPosterior | FeaturePosterior:
        assert solver.variances is not None
        self.variances = solver.variances.to(self.device).split([len(w) for w in self.layers])
        self.row_scale = as_tensor(
            np.sqrt(self.weights).repeat(self.residuals.shape[1]), self.device
        )
        seen = Tangent(self.layers, self.activation, as_tensor(self.X, self.device), self.row_scale)
        system = ridge_system(seen, self.variances)
        factor = sure_cholesky(system.matrix, solver.noise)
        if isinstance(system, PrimalSystem):
            return FeaturePosterior(self._features, factor, solver.noise)
        kernel = partial(Tangent.kernel, variances=self.variances)
        diagonal = partial(Tangent.diagonal, variances=self.variances)
        return KernelPosterior(self._tangent, kernel, diagonal, seen, factor, solver.noise)

    def posterior(self, output: int) -> Posterior:
        if isinstance(self.base, KernelPosterior):
            return replace(self.base, embed=partial(self._tangent, output=output))
        if self.tangent_based:
            return replace(self.base, features=partial(self._features, output=output))
        return self.base

    def variances_at(self, X: Array) -> Array:
        """Return a column an output, or one column where all outputs share it."""
        n_columns = self.residuals.shape[1] if self.tangent_based else 1
        return np.column_stack([self.posterior(k).variance(X) for k in range(n_columns)])

    def leave_one_out(self) -> tuple[Array, Array]:
        """Approximate each training value's residual, and its variance, had it been left out."""
        weights = self.weights[:, None]
        if isinstance(self.base, FeaturePosterior):
            variances = self.variances_at(self.X)
            return left_out_by_leverage(self.residuals, variances, self.base.noise / weights)
        targets = self.row_scale * as_tensor(self.residuals.ravel(), self.device)
        targets += self.base.seen.times(flatten(self.layers))
        residuals, variances = self.base.leave_one_out(targets)
        shape = self.residuals.shape
        return residuals.reshape(shape) / np.sqrt(weights), variances.reshape(shape) / weights
