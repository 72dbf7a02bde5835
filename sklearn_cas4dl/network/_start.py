"""Training one network from one set of first weights."""

from contextlib import nullcontext
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import torch
from skorch.callbacks import LRScheduler
from skorch.history import History

from .._core.devices import as_tensor, seeded_torch
from .._core.typing import Array
from ._blueprint import Blueprint
from ._callbacks import name_first_of
from ._examples import Examples
from ._modules import dtype_of
from ._net import AdamNet, AnyNetwork, WeightedNet
from ._rows import Rows
from ._solvers import default_epochs
from ._trained import TrainedNetwork


@dataclass
class Start:
    """Where training sets out from. A warm start has the ``earlier`` net, whose solver goes on."""

    blueprint: Blueprint
    network: AnyNetwork
    seed: int
    earlier: WeightedNet | None = None
    epochs: int | None = None  # in place of the blueprint's

    def train(self, examples: Examples, device: str, callbacks: Any = None) -> TrainedNetwork:
        """Train a copy of the network."""
        blueprint = self.blueprint
        usual_epochs = default_epochs(blueprint.solver, blueprint.batch_size, len(examples.X))
        epochs = self.epochs or blueprint.max_iter or usual_epochs

        # The caller may have switched autograd off.
        with torch.inference_mode(False), torch.enable_grad():
            net = blueprint.new_net(deepcopy(self.network), device, callbacks)
            if self.earlier is not None:
                _continue_history(self.earlier, net)
                self._continue_solver(self.earlier, net)
            if isinstance(net, AdamNet):
                blueprint.schedule_learning_rate(net, epochs)

            # Each warm start gets batches and dropout masks of its own.
            seed = self.seed + len(net.history)
            rows = self._make_rows(net, examples, seed)
            may_draw = net.user_network is not None or callbacks
            with seeded_torch(seed, device) if may_draw else nullcontext():
                n_epochs = net.train(rows, epochs)
        return TrainedNetwork(net, blueprint, examples, n_epochs)

    def _continue_solver(self, earlier: WeightedNet, net: WeightedNet) -> None:
        """Hand on Gauss-Newton's priors and noise, or Adam's moments."""
        if type(net.optimizer_) is not type(earlier.optimizer_):
            return
        if isinstance(net.optimizer_, torch.optim.LBFGS):
            # Its curvature pairs do not hold for new rows.
            return

        state = deepcopy(earlier.optimizer_.state_dict())
        if isinstance(net, AdamNet):
            # The settings are this fit's. Only a schedule over several fits keeps its last rate.
            has_scheduler = name_first_of(net.callbacks, LRScheduler) is not None
            keeps_rate = has_scheduler or self.blueprint.decay_epochs is not None
            new_groups = net.optimizer_.state_dict()["param_groups"]
            for group, settings in zip(state["param_groups"], new_groups, strict=True):
                if keeps_rate:
                    settings.pop("lr", None)
                group.update(settings)
        net.optimizer_.load_state_dict(state)

    def _make_rows(self, net: WeightedNet, examples: Examples, seed: int) -> Rows:
        is_gauss_newton = self.blueprint.solver == "gauss-newton"
        dtype = torch.float64 if is_gauss_newton else dtype_of(net.module_)

        def to_tensor(values: Array) -> torch.Tensor:
            return as_tensor(values, net.device).to(dtype)

        rows = Rows(
            to_tensor(examples.X),
            to_tensor(examples.targets),
            to_tensor(examples.weights),
            self.blueprint.batch_size,
            seed,
        )
        if is_gauss_newton:
            rows.measurements = examples.measurements
        elif examples.slopes is not None:
            rows.add_slopes(to_tensor(examples.slopes))
        return rows


def _continue_history(earlier: WeightedNet, net: WeightedNet) -> None:
    if net.callbacks:
        # A callback may write into past epochs, which must stay as they are in the earlier net.
        net.history = deepcopy(earlier.history)
    else:
        net.history = History(earlier.history)
