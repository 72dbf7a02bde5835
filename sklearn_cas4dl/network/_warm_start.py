"""Carrying a trained network over to new rows, whose scalings differ."""

import re
from dataclasses import dataclass

import numpy as np

from .._core.typing import Array
from ..surrogate import Scaling
from ._blueprint import Blueprint
from ._examples import Examples
from ._layers import layer_shapes, rescale_layers
from ._net import AnyNetwork
from ._trained import TrainedNetwork

MOST_DRIFT = 4.0  # the factor by which a column may outgrow or fall short of a module's units


@dataclass(frozen=True)
class Units:
    """The scalings between the user's units and a network's."""

    inputs: Scaling
    outputs: Scaling

    def examples(
        self, points: Array, values: Array, weights: Array, gradients: Array | None = None
    ) -> Examples:
        if gradients is not None:
            gradients = gradients * self.outputs.factor[:, None] * self.inputs.spread
        return Examples(self.inputs.apply(points), self.outputs.apply(values), weights, gradients)


def steady_units(old: Units, new: Units) -> Units:
    """Keep a module's units while they serve, as its weights cannot be converted to others."""
    return Units(_steady(old.inputs, new.inputs), _steady(old.outputs, new.outputs))


def _steady(old: Scaling, new: Scaling) -> Scaling:
    reach = np.hypot(new.spread, new.center - old.center)
    serves = (reach <= MOST_DRIFT * old.spread) & (old.spread <= MOST_DRIFT * new.spread)
    return Scaling(
        np.where(serves, old.center, new.center), np.where(serves, old.spread, new.spread)
    )


def continued_network(
    trained: TrainedNetwork, old: Units, blueprint: Blueprint, examples: Examples, new: Units
) -> AnyNetwork:
    """Return the trained network as a start for these examples. A perceptron keeps its function."""
    if not _has_same_form(trained, blueprint, examples):
        raise ValueError(
            "The module or the layer sizes differ from the fitted network's. Set warm_start=False "
            "to start again."
        )
    if trained.net.user_network is not None:
        return trained.net.user_network

    *hidden, last = trained.layers
    layers = [*hidden, trained.examples.to_outputs(last)]
    *hidden, last = rescale_layers(layers, (old.inputs, old.outputs), (new.inputs, new.outputs))
    network = blueprint.perceptron([*hidden, examples.to_targets(last)])
    for parameter, was in zip(network.parameters(), trained.net.module_.parameters(), strict=True):
        parameter.requires_grad_(was.requires_grad)  # a callback may have frozen it
    return network


def _has_same_form(trained: TrainedNetwork, blueprint: Blueprint, examples: Examples) -> bool:
    if blueprint.module is not None or trained.blueprint.module is not None:
        return _describe_module(blueprint) == _describe_module(trained.blueprint)
    sizes = [examples.X.shape[1], *blueprint.hidden_sizes, trained.layers[-1].shape[1]]
    return [layer.shape for layer in trained.layers] == layer_shapes(sizes, blueprint.output_bias)


def _describe_module(blueprint: Blueprint) -> str:
    """Addresses are left out, as those of a factory and of its arguments change in a pickle."""
    text = repr((blueprint.module, blueprint.settings_of("module"), blueprint.dictionary_layer))
    return re.sub("0x[0-9a-f]+", "", text)
