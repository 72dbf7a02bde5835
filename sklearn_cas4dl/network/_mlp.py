"""The default network as a torch module."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from .._core.typing import Array
from ..surrogate._torch import FUNCTIONS
from ._architecture import Perceptron
from ._layers import ACTIVATIONS


class MLP(nn.Module):
    """A fully connected network with a linear last layer, built from given weights."""

    def __init__(
        self, layers: Sequence[Array], activation: str, output_bias: bool, dtype: torch.dtype
    ) -> None:
        super().__init__()
        self.activation = activation
        self.linears = nn.ModuleList()
        for index, layer in enumerate(layers):
            bias = output_bias or index < len(layers) - 1
            # The meta device skips torch's own initialisation, which uses the global generator.
            linear = nn.Linear(len(layer) - bias, layer.shape[1], bias, device="meta")
            linear.weight = nn.Parameter(
                torch.empty(linear.weight.shape, dtype=dtype, device="cpu")
            )
            if bias:
                linear.bias = nn.Parameter(torch.empty(layer.shape[1], dtype=dtype, device="cpu"))
            self.linears.append(linear)
        self.set_layers([torch.tensor(layer, device="cpu") for layer in layers])

    def forward(self, X: Tensor) -> Tensor:
        *hidden, last = self.linears
        for linear in hidden:
            # torch's own forms of the activations, whose backward passes are fused.
            X = FUNCTIONS[self.activation](linear(X))
        return last(X)

    def slopes(self, X: Tensor) -> Tensor:
        """Return the outputs' derivatives by the inputs, of shape (points, outputs, inputs)."""
        (function, derivative), (*hidden, last) = ACTIVATIONS[self.activation], self.linears
        moves = torch.eye(X.shape[1], dtype=X.dtype, device=X.device)
        for linear in hidden:
            X = function(z := linear(X))
            moves = functional.linear(moves, linear.weight) * derivative(z, X)[:, None]  # type: ignore[arg-type]
        return functional.linear(moves, last.weight).mT  # type: ignore[arg-type]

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
