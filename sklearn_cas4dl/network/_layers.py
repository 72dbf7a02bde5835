"""A perceptron as plain matrices, and its values, for NumPy arrays and tensors alike.

A layer is one matrix of shape (fan_in + 1, fan_out): a row an input, then a row of biases. Only
the last layer may lack that row.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from .._core.typing import Array
from ..surrogate import Chain, Layer, Piece, Scaling
from ._activations import ACTIVATIONS

# The variance with which biases are drawn, and at which their prior starts.
BIAS_VARIANCE = 0.25


def layer_shapes(sizes: Sequence[int], output_bias: bool) -> list[tuple[int, int]]:
    """Return each layer's shape. ``sizes`` run from the inputs to the outputs."""
    shapes = [(fan_in + 1, fan_out) for fan_in, fan_out in pairwise(sizes)]
    if not output_bias:
        shapes[-1] = (sizes[-2], sizes[-1])
    return shapes


def random_layers(
    sizes: Sequence[int], output_bias: bool, std: float | None, rng: np.random.Generator
) -> list[Array]:
    """Draw normal layers: with one ``std``, or with variance 1 / fan-in and `BIAS_VARIANCE`."""
    layers = [rng.standard_normal(shape) for shape in layer_shapes(sizes, output_bias)]
    for layer, fan_in in zip(layers, sizes[:-1], strict=True):
        layer[:fan_in] *= std or fan_in**-0.5
        layer[fan_in:] *= std or BIAS_VARIANCE**0.5
    return layers


def rescale_layers(
    layers: list[Array], old: tuple[Scaling, Scaling], new: tuple[Scaling, Scaling]
) -> list[Array]:
    """Express the same function under new scalings of the inputs and the outputs.

    Scalings are affine, so the first and the last layer absorb the change.
    """
    old_inputs, old_outputs = old
    new_inputs, new_outputs = new
    first, *middle, last = (layer.copy() for layer in layers)

    first[-1] += old_inputs.apply(new_inputs.center) @ first[:-1]
    first[:-1] *= (new_inputs.spread * old_inputs.factor)[:, None]

    last *= old_outputs.spread * new_outputs.factor
    has_output_bias = len(last) > layers[-2].shape[1]
    if has_output_bias:
        last[-1] += new_outputs.apply(old_outputs.center)
    return [first, *middle, last]


def as_piece(layers: Sequence[Array], activation: str, inputs: Scaling, outputs: Scaling) -> Piece:
    """Describe a network that works in scaled units as a function of unscaled ones."""
    *hidden, last = layers
    weights, bias = split_layer(last, fan_in=hidden[-1].shape[1])
    hidden_pieces = [Layer(layer[:-1], layer[-1], activation) for layer in hidden]
    last_piece = Layer(weights * outputs.spread, outputs.undo(bias))
    return Chain([inputs.apply_piece(), *hidden_pieces, last_piece])


def split_layer(layer: Any, fan_in: int) -> tuple[Any, Any]:
    """Return a layer's weights and its biases, which are zeros if it has none."""
    return layer[:fan_in], layer[fan_in:].sum(0)


def apply_layer(layer: Any, inputs: Any) -> Any:
    """Return the pre-activations, of shape (n_points, fan_out)."""
    if len(layer) == inputs.shape[1]:
        return inputs @ layer
    result = inputs @ layer[:-1]
    result += layer[-1]
    return result


def hidden_values(layers: Sequence[Any], activation: str, X: Any) -> Any:
    """Evaluate the last hidden layer, as an array of shape (n_points, width)."""
    activate = ACTIVATIONS[activation]
    values = X
    for layer in layers[:-1]:
        values = activate(apply_layer(layer, values))
    return values


def forward(layers: Sequence[Any], activation: str, X: Any) -> Any:
    """Evaluate the network, as an array of shape (n_points, n_outputs)."""
    return apply_layer(layers[-1], hidden_values(layers, activation, X))
