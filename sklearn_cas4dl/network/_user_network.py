"""A user's module, with the methods that the default network has."""

from collections.abc import Sequence
from copy import deepcopy

import torch
from torch import Tensor, nn

from ..surrogate import Chain, Piece, Scaling
from ..surrogate._torch import TorchFunction
from ._module_architecture import ModuleArchitecture
from ._modules import (
    convert_module,
    dtype_of,
    evaluating,
    linear_layers,
    prediction_of,
    trace,
    trial_points,
)


class UserNetwork:
    """Gives a user's module the methods of `MLP`. It is used whenever ``module`` is set.

    Each trainable parameter is a layer. The weights of a Linear that reads the inputs have a row
    for each input, so that each gets a prior of its own; any other parameter is one row.
    """

    def __init__(self, module: nn.Module, n_features: int, dictionary_layer: str | None) -> None:
        self.module = module
        self.n_features = n_features
        self.dictionary_layer = dictionary_layer

        X = trial_points(module, n_features)
        with evaluating(module):
            self.n_outputs = self(X).shape[1]

        calls = trace(module, X, linear_layers(module))
        trainable = {name: p for name, p in module.named_parameters() if p.requires_grad}
        input_weights = {id(call.layer.weight) for call in calls if call.inputs is X}
        self.reads_inputs = {name for name, p in trainable.items() if id(p) in input_weights}

        # Gauss-Newton caps the prior of the last layer, so the output's weights must come last.
        output_weight = calls[-1].layer.weight if calls else None
        self.names = sorted(trainable, key=lambda name: trainable[name] is output_weight)

    def __call__(self, X: Tensor) -> Tensor:
        return prediction_of(self.module(X)).reshape(len(X), -1)

    def slopes(self, X: Tensor) -> Tensor:
        """Return the outputs' derivatives by the inputs, of shape (points, outputs, inputs)."""
        X = X.detach().requires_grad_()
        with evaluating(self.module), torch.enable_grad():
            # Rows are independent, so the gradient of their sum holds the gradient of each.
            totals = self(X).sum(0)
            by_output = [torch.autograd.grad(total, X, create_graph=True)[0] for total in totals]
        return torch.stack(by_output, 1)

    def as_layer(self, name: str, values: Tensor) -> Tensor:
        """Reshape a parameter to a matrix in which each row has one prior."""
        if name in self.reads_inputs:
            return values.mT
        return values.reshape(1, -1)

    def as_parameter(self, name: str, layer: Tensor) -> Tensor:
        """Undo `as_layer`."""
        if name in self.reads_inputs:
            return layer.mT
        return layer.reshape(self.module.get_parameter(name).shape)

    def get_layers(self) -> list[Tensor]:
        parameters = dict(self.module.named_parameters())
        return [self.as_layer(name, parameters[name].detach()).clone() for name in self.names]

    def set_layers(self, layers: Sequence[Tensor]) -> None:
        for name, layer in zip(self.names, layers, strict=True):
            self.module.get_parameter(name).detach().copy_(self.as_parameter(name, layer))

    def architecture(self) -> ModuleArchitecture:
        return ModuleArchitecture(self)

    def has_jacobian(self) -> bool:
        """Say whether torch can give each row's gradient. Branching on the data prevents that."""
        X = trial_points(self.module, self.n_features)
        try:
            self.architecture().jacobian(self.get_layers(), X)
        except (RuntimeError, NotImplementedError):
            return False
        return True

    def piece(self, inputs: Scaling, outputs: Scaling) -> Piece:
        """Describe a copy of the module, on the CPU, as a function of unscaled units."""
        module = convert_module(deepcopy(self.module).cpu(), torch.float64, self.n_features)
        exported = InFloat64(module.requires_grad_(False)).eval()
        function = TorchFunction(exported, len(outputs.center))
        return Chain([inputs.apply_piece(), function, outputs.undo_piece()])


class InFloat64(nn.Module):
    """Takes and gives float64 tables, whatever the precision and the shape of ``module``'s."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def forward(self, X: Tensor) -> Tensor:
        rows = X.reshape(-1, X.shape[-1]).to(dtype_of(self.module))
        outputs = prediction_of(self.module(rows))
        return outputs.reshape(*X.shape[:-1], -1).to(X.dtype)
