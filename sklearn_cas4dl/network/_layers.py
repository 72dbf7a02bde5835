"""An MLP's weights as plain matrices: a row an input, then a row of biases if it has them."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from .._core.typing import Array
from ..surrogate import Chain, Layer, Piece, Scaling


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


def as_piece(layers: Sequence[Array], activation: str, inputs: Scaling, outputs: Scaling) -> Piece:
    """Describe a network that works in scaled units as a function of unscaled ones."""
    *hidden, last = layers
    fan_in = hidden[-1].shape[1]
    bias = last[-1] if len(last) > fan_in else np.zeros(last.shape[1])
    pieces = [Layer(layer[:-1], layer[-1], activation) for layer in hidden]
    ending = Layer(last[:fan_in] * outputs.spread, outputs.undo(bias))
    return Chain([inputs.apply_piece(), *pieces, ending])
