"""The multilayer perceptron and its activations."""

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from .._scaling import Scaling
from .._typing import Array


def _silu_slope(z: Tensor, value: Tensor) -> Tensor:
    return torch.lerp(value, torch.ones_like(z), torch.sigmoid(z))


def _gelu_slope(z: Tensor, value: Tensor) -> Tensor:
    return torch.special.ndtr(z) + z * torch.exp(-0.5 * z * z) / (2 * np.pi) ** 0.5


# Each activation, and its derivative in terms of its argument and its value.
ACTIVATIONS: dict[str, tuple[Callable[[Tensor], Tensor], Callable[[Tensor, Tensor], Tensor]]] = {
    "relu": (torch.relu, lambda z, value: (z > 0).to(z.dtype)),
    "tanh": (torch.tanh, lambda z, value: 1 - value * value),
    "elu": (functional.elu, lambda z, value: value.clamp(max=0) + 1),
    "silu": (functional.silu, _silu_slope),
    "gelu": (functional.gelu, _gelu_slope),
}


def layer_shapes(sizes: Sequence[int], output_bias: bool) -> list[tuple[int, int]]:
    """Shape of each layer as one matrix: a row an input, then a row of biases if it has them."""
    shapes = [(fan_in + 1, fan_out) for fan_in, fan_out in pairwise(sizes)]
    shapes[-1] = (sizes[-2] + output_bias, sizes[-1])
    return shapes


def random_layers(
    sizes: Sequence[int], output_bias: bool, std: float | None, rng: np.random.Generator
) -> list[Array]:
    """Draw the layers: with one ``std``, or with variance 1 / fan-in and 0.25 for biases."""
    layers = [rng.standard_normal(shape) for shape in layer_shapes(sizes, output_bias)]
    for layer, fan_in in zip(layers, sizes, strict=False):
        layer[:fan_in] *= std or fan_in**-0.5
        layer[fan_in:] *= std or 0.5
    return layers


def rescale_layers(
    layers: list[Array], old: tuple[Scaling, Scaling], new: tuple[Scaling, Scaling]
) -> list[Array]:
    """Express the same function under new scalings of the inputs and the outputs."""
    (old_x, old_y), (new_x, new_y) = old, new
    first, *middle, last = (layer.copy() for layer in layers)
    first[-1] += old_x.apply(new_x.center) @ first[:-1]
    first[:-1] *= (new_x.spread * old_x.factor)[:, None]
    last *= old_y.spread * new_y.factor
    if len(last) > layers[-2].shape[1]:
        last[-1] += new_y.apply(old_y.center)
    return [first, *middle, last]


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
            X = ACTIVATIONS[self.activation][0](linear(X))
        return last(X)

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
