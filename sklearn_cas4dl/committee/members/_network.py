"""A small network trained by Gauss-Newton steps, as a member of the committee."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._core.typing import Array, Posterior
from ...gp import SumPosterior
from ...network import (
    GaussNewton,
    Linearized,
    as_piece,
    hidden_values,
    random_layers,
    rescale_layers,
)
from ...surrogate import INPUT_STD, Piece, Scaling
from .._lesson import Lesson
from ._model import Fit, Model

HIDDEN_SIZES = (24, 24, 24)
WARM_STEPS, FRESH_STEPS = 45, 60
STALLED = 0.02  # the gain in log evidence a row that ends training


@dataclass(frozen=True)
class Weights:
    """A trained network in its scaled units, with the rows that its uncertainty rests on."""

    layers: list[Array]
    priors: Array | None
    inputs: Scaling
    outputs: Scaling
    X: Array
    weights: Array


@dataclass(frozen=True)
class Network(Model):
    activation: str
    seed: int
    noise: float  # as a share of the output's variance; at first a guess
    state: Weights | None = None

    def fitted(self, lesson: Lesson, effort: float) -> Fit:
        inputs = Scaling.of(lesson.X, lesson.weights, INPUT_STD)
        outputs = Scaling.of(lesson.Y, lesson.weights)
        X, Y = inputs.apply(lesson.X), outputs.apply(lesson.Y)
        solver = GaussNewton(tol=STALLED, noise=self.noise)
        if (old := self.state) is None:
            sizes, steps = [X.shape[1], *HIDDEN_SIZES, 1], FRESH_STEPS
            layers = random_layers(sizes, True, None, np.random.default_rng(self.seed))
        else:
            layers = rescale_layers(old.layers, (old.inputs, old.outputs), (inputs, outputs))
            solver.variances, steps = old.priors, WARM_STEPS
        *layers, X_there, Y_there, weights = _on(lesson.device, *layers, X, Y, lesson.weights)
        solver.start(layers, self.activation, X_there, Y_there, weights)
        for _ in range(round(steps * effort)):
            solver.step()
            if solver.converged:
                break
        *layers, priors = (_as_array(part) for part in (*solver.layers, solver.variances))
        state = Weights(layers, priors, inputs, outputs, X, lesson.weights)
        new = replace(self, noise=solver.noise, state=state)
        residuals, variances = new._linearized.leave_one_out(Y)
        return Fit(new, residuals * outputs.spread, variances * outputs.spread**2)

    @cached_property
    def _linearized(self) -> Linearized:
        state = self.state
        assert state is not None
        rows = state.X, state.weights
        return Linearized(state.layers, self.activation, *rows, self.noise, state.priors)

    @cached_property
    def piece(self) -> Piece:
        assert self.state is not None
        return as_piece(self.state.layers, self.activation, self.state.inputs, self.state.outputs)

    @cached_property
    def posterior(self) -> Posterior:
        assert self.state is not None
        terms = [(float(self.state.outputs.spread[0]) ** 2, self._linearized.base)]
        return SumPosterior(terms, self.state.inputs.apply_piece())

    def last_layer(self, X: Array) -> Array:
        assert self.state is not None
        return hidden_values(self.state.layers, self.activation, self.state.inputs.apply(X))


def _on(device: str, *arrays: Array) -> list[Any]:
    if device == "cpu":
        return list(arrays)
    from ..._core.devices import as_tensor  # imports torch, which training on a CPU does without

    return [as_tensor(array, device) for array in arrays]


def _as_array(values: Any) -> Array:
    return values.copy() if isinstance(values, np.ndarray) else values.cpu().numpy()
