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

# A module keeps its units until a column outgrows them, or falls short of them, by this factor.
MOST_DRIFT = 4.0


@dataclass(frozen=True)
class Units:
    """The scalings between the user's units and a network's."""

    inputs: Scaling
    outputs: Scaling

    def scale(
        self, points: Array, values: Array, weights: Array, gradients: Array | None = None
    ) -> Examples:
        """Express training rows in the network's units."""
        if gradients is not None:
            gradients = gradients * self.outputs.factor[:, None] * self.inputs.spread
        return Examples(self.inputs.apply(points), self.outputs.apply(values), weights, gradients)


def keep_usable_units(old: Units, new: Units) -> Units:
    """Keep a module's units while they serve, as its weights cannot be converted to others."""
    return Units(_keep_usable(old.inputs, new.inputs), _keep_usable(old.outputs, new.outputs))


def _keep_usable(old: Scaling, new: Scaling) -> Scaling:
    spread_about_old_center = np.hypot(new.spread, new.center - old.center)
    has_grown = spread_about_old_center > MOST_DRIFT * old.spread
    has_shrunk = old.spread > MOST_DRIFT * new.spread
    has_drifted = has_grown | has_shrunk
    center = np.where(has_drifted, new.center, old.center)
    spread = np.where(has_drifted, new.spread, old.spread)
    return Scaling(center, spread)


def continue_network(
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

    *hidden, last = rescale_layers(
        trained.layers_to_outputs, (old.inputs, old.outputs), (new.inputs, new.outputs)
    )
    network = blueprint.new_perceptron([*hidden, examples.to_targets(last)])
    # A callback may have frozen some of the parameters.
    old_parameters = trained.net.module_.parameters()
    for parameter, old_parameter in zip(network.parameters(), old_parameters, strict=True):
        parameter.requires_grad_(old_parameter.requires_grad)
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
