"""An MLP as plain matrices, and its values, for NumPy arrays and tensors alike.

A layer has a row an input, then a row of biases if it has them.
"""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import special

from .._core.linalg import namespace
from .._core.typing import Array
from ..surrogate import Chain, Layer, Piece, Scaling

BIAS_VARIANCE = 0.25  # of the first biases, and of their prior


def _special(z: Any) -> Any:
    return special if isinstance(z, np.ndarray) else namespace(z).special


def _sigmoid(z: Any) -> Any:
    return 0.5 + 0.5 * namespace(z).tanh(0.5 * z)


def _elu(z: Any) -> Any:
    xp = namespace(z)
    return xp.where(z > 0, z, xp.expm1(z.clip(max=0)))


def _gelu_slope(z: Any, value: Any) -> Any:
    return _special(z).ndtr(z) + z * namespace(z).exp(-0.5 * z * z) / math.sqrt(2 * math.pi)


# Each activation, and its derivative in terms of its argument and its value.
ACTIVATIONS: dict[str, tuple[Callable[[Any], Any], Callable[[Any, Any], Any]]] = {
    "relu": (lambda z: z.clip(min=0), lambda z, value: namespace(z).sign(value)),
    "tanh": (lambda z: namespace(z).tanh(z), lambda z, value: 1 - value * value),
    "elu": (_elu, lambda z, value: value.clip(max=0) + 1),
    "silu": (lambda z: z * _sigmoid(z), lambda z, value: value + _sigmoid(z) * (1 - value)),
    "gelu": (lambda z: z * _special(z).ndtr(z), _gelu_slope),
}


def _silu_curvature(z: Any, value: Any) -> Any:
    gate = _sigmoid(z)
    return gate * (1 - gate) * (2 + z * (1 - 2 * gate))


def _gelu_curvature(z: Any, value: Any) -> Any:
    return (2 - z * z) * namespace(z).exp(-0.5 * z * z) / math.sqrt(2 * math.pi)


# Second derivatives, in the same terms.
CURVATURES: dict[str, Callable[[Any, Any], Any]] = {
    "relu": lambda z, value: 0 * z,
    "tanh": lambda z, value: -2 * value * (1 - value * value),
    "elu": lambda z, value: (value + 1) * (z < 0),
    "silu": _silu_curvature,
    "gelu": _gelu_curvature,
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
        layer[fan_in:] *= std or BIAS_VARIANCE**0.5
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


def as_piece(layers: Sequence[Array], activation: str, inputs: Scaling, outputs: Scaling) -> Piece:
    """Describe a network that works in scaled units as a function of unscaled ones."""
    *hidden, last = layers
    fan_in = hidden[-1].shape[1]
    bias = last[-1] if len(last) > fan_in else np.zeros(last.shape[1])
    pieces = [Layer(layer[:-1], layer[-1], activation) for layer in hidden]
    ending = Layer(last[:fan_in] * outputs.spread, outputs.undo(bias))
    return Chain([inputs.apply_piece(), *pieces, ending])


def _affine(inputs: Any, layer: Any) -> Any:
    if len(layer) == inputs.shape[1]:
        return inputs @ layer
    result = inputs @ layer[:-1]
    result += layer[-1]
    return result


def hidden_values(layers: Sequence[Any], activation: str, X: Any) -> Any:
    """Evaluate the penultimate layer."""
    for layer in layers[:-1]:
        X = ACTIVATIONS[activation][0](_affine(X, layer))
    return X


def forward(layers: Sequence[Any], activation: str, X: Any) -> Any:
    return _affine(hidden_values(layers, activation, X), layers[-1])
