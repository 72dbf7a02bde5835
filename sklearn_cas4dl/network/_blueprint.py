"""Building a network, and the skorch net that trains it."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import torch
from skorch.callbacks import LRScheduler, PrintLog
from torch import nn

from .._core.devices import seeded_torch
from .._core.typing import Array
from ._callbacks import name_first_of
from ._gauss_newton import GaussNewton
from ._layers import random_layers
from ._mlp import MLP
from ._modules import convert_module, instantiate, make_module
from ._net import AdamNet, AnyNetwork, GaussNewtonNet, LBFGSNet, WeightedNet
from ._user_network import UserNetwork

DTYPES = {"float32": torch.float32, "float64": torch.float64}
LBFGS_SETTINGS: dict[str, Any] = {
    "history_size": 25,
    "line_search_fn": "strong_wolfe",
    "tolerance_grad": 1e-14,
    "tolerance_change": 1e-20,
}


@dataclass(frozen=True)
class Blueprint:
    """The checked settings that one network was trained with, none of them left to "auto".

    The fields are the parameters of `DNNRegressor`, and are stored in a model file.
    """

    solver: str
    activation: str
    output_bias: bool
    dtype: str
    learning_rate: float
    tol: float
    initial_noise: float
    hidden_sizes: tuple[int, ...] = ()
    init_std: float | None = None
    max_iter: int | None = None
    batch_size: int | None = None
    final_learning_rate: float = 0.0
    decay_epochs: int | None = None
    module: Any = None
    criterion: Any = None
    optimizer: Any = None
    dictionary_layer: str | None = None
    settings: dict[str, Any] = field(default_factory=dict)  # such as module__width

    def settings_of(self, part: str) -> dict[str, Any]:
        """Return the arguments of the "module", the "criterion" or the "optimizer"."""
        prefix = f"{part}__"
        return {
            name.removeprefix(prefix): value
            for name, value in self.settings.items()
            if name.startswith(prefix)
        }

    def new_network(self, n_features: int, n_outputs: int, seed: int) -> AnyNetwork:
        """Draw a network's first weights. A user's module has its own number of outputs."""
        if self.module is not None:
            return self.new_user_network(n_features, seed)
        sizes = [n_features, *self.hidden_sizes, n_outputs]
        rng = np.random.default_rng(seed)
        return self.new_perceptron(random_layers(sizes, self.output_bias, self.init_std, rng))

    def new_user_network(self, n_features: int, seed: int) -> UserNetwork:
        with seeded_torch(seed), torch.device("cpu"):
            module = make_module(self.module, self.settings_of("module"), n_features)
        module = convert_module(module, DTYPES[self.dtype], n_features)
        return UserNetwork(module, n_features, self.dictionary_layer)

    def new_perceptron(self, layers: list[Array]) -> MLP:
        return MLP(layers, self.activation, self.output_bias, DTYPES[self.dtype])

    def new_net(self, network: AnyNetwork, device: str, callbacks: Any) -> WeightedNet:
        """Put the network itself, not a copy, in a skorch net on the device."""
        net_class, options = self._choose_net_class()
        net = net_class(
            network.module if isinstance(network, UserNetwork) else network,
            criterion=self._new_criterion(),
            train_split=None,
            callbacks=callbacks,
            device=device,
            verbose=int(name_first_of(callbacks, PrintLog) is not None),
            **options,
        ).initialize()
        net.module_.eval()
        if isinstance(network, UserNetwork):
            net.user_network = network
        if isinstance(net, LBFGSNet):
            net.tol = self.tol
        return net

    def schedule_learning_rate(self, net: AdamNet, epochs: int) -> None:
        """Make the rate fall exponentially to the final one, unless a callback schedules it."""
        if name_first_of(net.callbacks, LRScheduler):
            return
        decay_epochs = self.decay_epochs or epochs
        net.final_lr = min(self.final_learning_rate, self._first_rate)
        net.decay = (net.final_lr / self._first_rate) ** (1 / decay_epochs)

    @property
    def _first_rate(self) -> float:
        return self.settings.get("optimizer__lr", self.learning_rate)

    def _choose_net_class(self) -> tuple[type[WeightedNet], dict[str, Any]]:
        """Return the solver's skorch class, and the arguments that set its optimiser up."""
        if self.solver == "gauss-newton":
            solver = partial(GaussNewton, tol=self.tol, noise=self.initial_noise)
            return GaussNewtonNet, {"optimizer": solver, "lr": 1.0}
        if self.solver == "lbfgs":
            return LBFGSNet, {"optimizer": partial(torch.optim.LBFGS, **LBFGS_SETTINGS), "lr": 1.0}
        settings = {f"optimizer__{k}": v for k, v in self.settings_of("optimizer").items()}
        optimizer = self.optimizer or partial(torch.optim.Adam, fused=True)
        return AdamNet, {"optimizer": optimizer, "lr": self._first_rate, **settings}

    def _new_criterion(self) -> nn.Module:
        criterion = instantiate(self.criterion or nn.MSELoss, self.settings_of("criterion"))
        if hasattr(criterion, "reduction"):
            # The rows' losses are weighted before they are averaged.
            criterion.reduction = "none"
        return criterion
