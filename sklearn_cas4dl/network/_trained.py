"""A trained network with its training rows: its predictions and their variances."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from .._core.caching import Caching
from .._core.devices import as_array
from .._core.rows import in_chunks
from .._core.typing import Array
from ..surrogate import Scaling
from ._architecture import Architecture
from ._blueprint import Blueprint
from ._examples import Examples
from ._linearized import Linearized
from ._net import WeightedNet


@dataclass
class TrainedNetwork(Caching):
    """The result of training. It works in scaled units, with a column for each output."""

    net: WeightedNet
    blueprint: Blueprint
    examples: Examples
    n_epochs: int = 0
    shrinkage: Array | None = None  # each output's factor on its departure from the mean

    @cached_property
    def layers(self) -> list[Array]:
        return [as_array(layer.double()) for layer in self.net.network.get_layers()]

    @property
    def layers_to_outputs(self) -> list[Array]:
        """A perceptron's layers, with any modes multiplied into the last."""
        *hidden, last = self.layers
        return [*hidden, self.examples.to_outputs(last)]

    @cached_property
    def architecture(self) -> Architecture:
        return self.net.network.architecture()

    def predict(self, X: Array) -> Array:
        targets = in_chunks(partial(self.architecture.forward, self.layers), X)
        outputs = self.examples.to_outputs(targets)
        if self.shrinkage is None:
            return outputs
        return self._towards_mean.undo(outputs)

    def fold_shrinkage_into(self, scaling: Scaling) -> Scaling:
        """Return the scaling that takes the network's own outputs to the user's units."""
        if self.shrinkage is None:
            return scaling
        return Scaling(scaling.undo(self._towards_mean.center), scaling.spread * self.shrinkage)

    @property
    def _towards_mean(self) -> Scaling:
        assert self.shrinkage is not None
        return Scaling((1 - self.shrinkage) * self.examples.mean, self.shrinkage)

    @cached_property
    def loss(self) -> float:
        """The weighted mean squared error on the training rows."""
        squares = (self.predict(self.examples.X) - self.examples.Y) ** 2
        return float(np.mean(self.examples.weights[:, None] * squares))

    @cached_property
    def linearized(self) -> Linearized:
        examples = self.examples
        linearize = partial(
            Linearized, self.layers, self.architecture, examples.X, examples.weights
        )
        if self.blueprint.solver != "gauss-newton":
            return linearize(noise=self.loss + 1e-30, priors=None)
        solver = self.net.optimizer_
        return linearize(
            noise=solver.noise,
            priors=as_array(solver.variances),
            measurements=examples.measurements,
            slope_weight=solver.slope_weight,
            shares_variance=examples.modes is not None,
        )

    @cached_property
    def left_out(self) -> tuple[Array, Array]:
        """The leave-one-out residuals of the linearised network, and their variances."""
        examples = self.examples
        residuals, variances = self.linearized.leave_one_out(examples.targets)
        beyond_modes = examples.Y - examples.to_outputs(examples.targets)
        residuals = examples.to_outputs(residuals) + beyond_modes
        return residuals, examples.to_output_variances(variances)

    def variance(self, X: Array) -> Array:
        """Return the variance of the error against a new run, of shape (n_points, n_outputs).

        It is c (posterior variance + noise). Each output's factor c is the mean, over the training
        rows, of the squared leave-one-out residual divided by its predicted variance.
        """
        variances = self.linearized.variances_at(X) + self.linearized.base.noise
        return self._factors * self.examples.to_output_variances(variances)

    @property
    def noise_variance(self) -> Array:
        """The part of `variance` that is noise, of shape (1, n_outputs)."""
        noise = np.full_like(
            self.linearized.variances_at(self.examples.X[:1]), self.linearized.base.noise
        )
        return self._factors * self.examples.to_output_variances(noise)

    @cached_property
    def _factors(self) -> Array:
        residuals, expected = self.left_out
        return np.mean(residuals**2 / np.where(expected > 0, expected, np.inf), axis=0)
