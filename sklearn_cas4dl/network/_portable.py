"""A net as plain arrays, so that a pickle or a model file opens on any device."""

from copy import deepcopy
from typing import Any

import numpy as np
import torch

from .._core.devices import as_array
from ._blueprint import Blueprint
from ._net import WeightedNet


def pack(net: WeightedNet) -> dict[str, Any]:
    """Return the solver's state, the losses and the weights. A user's module stays a module."""
    # The curvature pairs of L-BFGS are large, and a warm start does not use them.
    is_lbfgs = isinstance(net.optimizer_, torch.optim.LBFGS)
    solver = {} if is_lbfgs else net.optimizer_.state_dict()
    if solver.get("variances") is not None:
        solver["variances"] = np.array(solver["variances"])
    packed = {
        "solver": _convert_leaves(solver, torch.Tensor, as_array),
        "losses": np.array([epoch.get("train_loss", np.nan) for epoch in net.history]),
    }
    if net.user_network is None:
        packed["layers"] = [as_array(layer.double()) for layer in net.network.get_layers()]
    else:
        packed["network"] = deepcopy(net.user_network)
        packed["network"].module.cpu()
    return packed


def unpack(
    packed: dict[str, Any], blueprint: Blueprint, device: str, callbacks: Any
) -> WeightedNet:
    """Undo `pack`, on this device."""
    network = packed.get("network") or blueprint.new_perceptron(packed["layers"])
    net = blueprint.new_net(network, device, callbacks)
    solver = packed["solver"]
    if solver:
        if isinstance(net.optimizer_, torch.optim.Optimizer):
            solver = _convert_leaves(solver, np.ndarray, torch.tensor)
        net.optimizer_.load_state_dict(solver)
    for epoch, loss in enumerate(packed["losses"].tolist(), start=1):
        net.history.append({"batches": [], "epoch": epoch, "train_loss": loss})
    return net


def _convert_leaves(state: Any, kind: type, convert: Any) -> Any:
    """Copy an optimiser's nested state, converting the leaves of one kind."""
    if isinstance(state, dict):
        return {key: _convert_leaves(value, kind, convert) for key, value in state.items()}
    if isinstance(state, list):
        return [_convert_leaves(value, kind, convert) for value in state]
    if isinstance(state, kind):
        return convert(state)
    return state
