"""One network with the rows that it was trained on: training it, and what it then knows."""

from contextlib import nullcontext
from copy import deepcopy
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from skorch.callbacks import LRScheduler

from .._core.caching import Caching
from .._core.devices import as_array, as_tensor, seeded_torch
from .._core.rows import in_chunks
from .._core.typing import Array
from ..surrogate import Scaling
from ._architecture import Architecture
from ._blueprint import Blueprint
from ._callbacks import first_of
from ._examples import Examples
from ._linearized import Linearized
from ._modules import dtype_of
from ._net import AdamNet, AnyNetwork, Rows, WeightedNet
from ._solvers import default_epochs


@dataclass
class Start:
    """Where training sets out from. A warm start has the ``earlier`` net, whose solver goes on."""

    blueprint: Blueprint
    network: AnyNetwork
    seed: int
    earlier: WeightedNet | None = None
    epochs: int | None = None  # in place of the blueprint's

    def train(self, examples: Examples, device: str, callbacks: Any = None) -> "TrainedNetwork":
        """Train a copy of the network."""
        blueprint = self.blueprint
        with torch.inference_mode(False), torch.enable_grad():
            net = blueprint.new_net(deepcopy(self.network), device, callbacks)
            if self.earlier is not None:
                _carry_on(self.earlier, net, blueprint)
            usual = default_epochs(blueprint.solver, blueprint.batch_size, len(examples.X))
            epochs = self.epochs or blueprint.max_iter or usual
            if isinstance(net, AdamNet):
                blueprint.schedule_learning_rate(net, epochs)
            seed = self.seed + len(net.history)
            may_draw = net.user_network is not None or callbacks
            with seeded_torch(seed, device) if may_draw else nullcontext():
                n_epochs = net.train(_rows_for(net, blueprint, examples, seed), epochs)
        return TrainedNetwork(net, blueprint, examples, n_epochs)


def _carry_on(earlier: WeightedNet, net: WeightedNet, blueprint: Blueprint) -> None:
    net.history = deepcopy(earlier.history) if net.callbacks else type(net.history)(earlier.history)
    is_same_solver = type(net.optimizer_) is type(earlier.optimizer_)
    # The curvature pairs of L-BFGS do not hold for new rows.
    if not is_same_solver or isinstance(net.optimizer_, torch.optim.LBFGS):
        return
    state = deepcopy(earlier.optimizer_.state_dict())
    if isinstance(net, AdamNet):
        # The settings are this fit's. Only a schedule over several fits keeps its last rate.
        goes_on = blueprint.decay_epochs is not None or first_of(net.callbacks, LRScheduler)
        groups = net.optimizer_.state_dict()["param_groups"]
        for group, new in zip(state["param_groups"], groups, strict=True):
            group |= {key: value for key, value in new.items() if key != "lr" or not goes_on}
    net.optimizer_.load_state_dict(state)


def _rows_for(net: WeightedNet, blueprint: Blueprint, examples: Examples, seed: int) -> Rows:
    is_gauss_newton = blueprint.solver == "gauss-newton"
    dtype = torch.float64 if is_gauss_newton else dtype_of(net.module_)

    def tensor(values: Array) -> torch.Tensor:
        return as_tensor(values, net.device).to(dtype)

    X, targets, weights = map(tensor, (examples.X, examples.targets, examples.weights))
    rows = Rows(X, targets, weights, blueprint.batch_size, seed)
    if is_gauss_newton:
        rows.measurements = examples.measurements
    elif examples.slopes is not None:
        rows.add_slopes(tensor(examples.slopes))
    return rows


@dataclass
class TrainedNetwork(Caching):
    """Its methods take and give scaled units, with a column for each output."""

    net: WeightedNet
    blueprint: Blueprint
    examples: Examples
    n_epochs: int = 0
    shrinkage: Array | None = None  # each output's factor on its departure from the mean

    @cached_property
    def layers(self) -> list[Array]:
        return [as_array(layer.double()) for layer in self.net.network.get_layers()]

    @cached_property
    def architecture(self) -> Architecture:
        return self.net.network.architecture()

    def predict(self, X: Array) -> Array:
        targets = in_chunks(partial(self.architecture.forward, self.layers), X)
        outputs = self.examples.to_outputs(targets)
        return outputs if self.shrinkage is None else self._towards_mean.undo(outputs)

    def followed_by(self, scaling: Scaling) -> Scaling:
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
        examples, solver = self.examples, self.net.optimizer_
        rows = self.layers, self.architecture, examples.X, examples.weights
        if self.blueprint.solver != "gauss-newton":
            return Linearized(*rows, noise=self.loss + 1e-30, priors=None)
        return Linearized(
            *rows,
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
        """Return the variance of the error against a new run, sized by leave-one-out errors."""
        residuals, expected = self.left_out
        variances = self.linearized.variances_at(X) + self.linearized.base.noise
        size = np.mean(residuals**2 / np.where(expected > 0, expected, np.inf), axis=0)
        return size * self.examples.to_output_variances(variances)
