"""The default network as a torch module."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from .._core.typing import Array
from ..surrogate._torch import FUNCTIONS
from ._activations import ACTIVATIONS
from ._architecture import Perceptron


class MLP(nn.Module):
    """A fully connected network with a linear last layer, built from given weights."""

    def __init__(
        self, layers: Sequence[Array], activation: str, output_bias: bool, dtype: torch.dtype
    ) -> None:
        super().__init__()
        self.activation = activation
        self.linears = nn.ModuleList()
        for index, layer in enumerate(layers):
            has_bias = output_bias or index < len(layers) - 1
            fan_in = len(layer) - has_bias
            self.linears.append(_empty_linear(fan_in, layer.shape[1], has_bias, dtype))
        self.set_layers([torch.tensor(layer, device="cpu") for layer in layers])

    def forward(self, X: Tensor) -> Tensor:
        *hidden, last = self.linears
        for linear in hidden:
            # torch's own forms of the activations, whose backward passes are fused.
            X = FUNCTIONS[self.activation](linear(X))
        return last(X)

    def slopes(self, X: Tensor) -> Tensor:
        """Return the outputs' derivatives by the inputs, of shape (points, outputs, inputs)."""
        activate = ACTIVATIONS[self.activation]
        linears: list[Any] = list(self.linears)
        *hidden, last = linears
        values = X
        tangents = torch.eye(X.shape[1], dtype=X.dtype, device=X.device)
        for linear in hidden:
            z = linear(values)
            values = activate(z)
            tangents = functional.linear(tangents, linear.weight)
            tangents = tangents * activate.slope(z, values)[:, None]
        return functional.linear(tangents, last.weight).mT

    def _weights_and_biases(self) -> list[tuple[Tensor, ...]]:
        return [tuple(p.detach() for p in linear.parameters()) for linear in self.linears]

    def get_layers(self) -> list[Tensor]:
        """Copy the weights out, shaped as in `layer_shapes`."""
        return [torch.vstack([weight.mT, *bias]) for weight, *bias in self._weights_and_biases()]

    def set_layers(self, layers: Sequence[Tensor]) -> None:
        for (weight, *bias), layer in zip(self._weights_and_biases(), layers, strict=True):
            weight.copy_(layer[: weight.shape[1]].mT)
            if bias:
                bias[0].copy_(layer[-1])

    def architecture(self) -> Perceptron:
        return Perceptron(self.activation)


def _empty_linear(fan_in: int, fan_out: int, has_bias: bool, dtype: torch.dtype) -> nn.Linear:
    """Make a layer without torch's own initialisation, which draws from the global generator."""
    return nn.utils.skip_init(nn.Linear, fan_in, fan_out, has_bias, device="cpu", dtype=dtype)
