"""A small network trained by Gauss-Newton steps."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._core.typing import Array, Posterior
from ...gp import Derivatives, SumPosterior, Trained
from ...network import (
    GaussNewton,
    Linearized,
    Measurements,
    Perceptron,
    as_piece,
    hidden_values,
    random_layers,
    rescale_layers,
)
from ...storage import (
    Check,
    Field,
    Record,
    floats,
    instance,
    integer,
    list_of,
    number,
    optional,
    text,
)
from ...surrogate import INPUT_STD, Piece, Scaling
from .._member import LearningTask, Member, Model, Tier
from .._thinness import FEW_RUNS
from .._training_set import TrainingSet

HIDDEN_SIZES = (24, 24, 24)
WARM_STEPS, FRESH_STEPS = 45, 60
STALLED = 0.02  # the gain in log evidence a row that ends training
ACTIVATIONS = ("silu", "tanh")
MOST_BY_TIER = {Tier.MEDIUM: 2, Tier.SMALL: 0}
FIRST_NOISE = 0.01  # a fresh network's guess, over the variance
DERIVATIVES_A_RUN, DERIVATIVES_RANGE = 2, (360, 1200)  # a step costs their square


@dataclass(frozen=True)
class NetworkState:
    """A trained network in its scaled units, with the rows that its uncertainty rests on."""

    layers: list[Array]
    priors: Array | None
    inputs: Scaling
    outputs: Scaling
    X: Array
    weights: Array
    Y: Array | None = None  # kept only with the derivatives
    derivatives: Derivatives | None = None
    slope_weight: float = 1.0

    @property
    def measurements(self) -> Measurements | None:
        if self.Y is None:
            return None
        return Measurements.of(self.Y, self.weights, [self.derivatives])


@dataclass(frozen=True)
class Network(Model):
    activation: str
    seed: int
    noise: float = FIRST_NOISE  # as a share of the output's variance; at first a guess
    state: NetworkState | None = None

    learns = ("number", "mode")
    cost = 3.0
    needs_hybrid = False
    can_leap = True
    uses_derivatives = True
    handicap = 0.3

    @classmethod
    def n_starts(cls, task: LearningTask) -> int:
        most = MOST_BY_TIER.get(task.tier, task.n_networks)
        if seen := task.data.derivatives:  # they cost ten times more, and lag once thinned
            thirds = 1 if len(seen) > _most_derivatives(task.data) else 2
            most = math.ceil(most * thirds / 3)
        if task.subject == "mode" and task.hybrid and task.data.n_points <= FEW_RUNS:
            return 0  # they would take most of the time, and the modes seldom lead so early
        return min(task.n_networks, most if task.hybrid else max(most, 1))

    @classmethod
    def start(cls, task: LearningTask, others: list[Member]) -> Member:
        if any(member.is_trained for member in others):
            activation, takes_log = str(task.rng.choice(ACTIVATIONS)), bool(task.rng.integers(2))
        else:
            activation, takes_log = ACTIVATIONS[len(others) % 2], len(others) == 2
        model = cls(activation, task.seed())
        return Member(f"{activation} network", model, task.views.main, task.sign * takes_log)

    @classmethod
    def standing(cls, task: LearningTask) -> list[Member]:
        if not (task.has_baseline and task.n_networks):
            return []
        model = cls(ACTIVATIONS[0], task.seed())
        return [task.with_baseline(f"{ACTIVATIONS[0]} network", model, corrects=True, sees=True)]

    def fitted(self, data: TrainingSet, effort: float) -> Trained:
        inputs = Scaling.of(data.X, data.weights, INPUT_STD)
        outputs = Scaling.of(data.Y, data.weights)
        X, Y = inputs.apply(data.X), outputs.apply(data.Y)
        solver = GaussNewton(tol=STALLED, noise=self.noise)
        if (old := self.state) is None:
            sizes, steps = [X.shape[1], *HIDDEN_SIZES, 1], FRESH_STEPS
            layers = random_layers(sizes, True, None, np.random.default_rng(self.seed))
        else:
            layers = rescale_layers(old.layers, (old.inputs, old.outputs), (inputs, outputs))
            solver.variances, steps = old.priors, WARM_STEPS
            if old.derivatives:
                solver.slope_weight = old.slope_weight
        state, rows = NetworkState(layers, None, inputs, outputs, X, data.weights), None
        if data.derivatives:
            seen = data.derivatives.thinned(_most_derivatives(data))
            seen, steps = seen.through(inputs.apply_piece(), data.X), 2 * steps // 3
            seen = seen.with_slopes(seen.slopes * outputs.factor)
            state = replace(state, Y=Y, derivatives=seen)
            rows = Measurements.of(Y, data.weights, [seen])
            rows = rows.converted(lambda part: _on(data.device, part)[0])
        *layers, X_there, Y_there, weights = _on(data.device, *layers, X, Y, data.weights)
        solver.start(layers, Perceptron(self.activation), X_there, Y_there, weights, rows)
        for _ in range(round(steps * effort)):
            solver.step()
            if solver.converged:
                break
        *layers, priors = (_as_array(part) for part in (*solver.layers, solver.variances))
        state = replace(state, layers=layers, priors=priors, slope_weight=solver.slope_weight)
        new = replace(self, noise=solver.noise, state=state)
        residuals, variances = new._linearized.leave_one_out(Y)
        return Trained(new, residuals * outputs.spread, variances * outputs.spread**2)

    @cached_property
    def _linearized(self) -> Linearized:
        state = self.state
        assert state is not None
        rows, slopes = (state.X, state.weights), (state.measurements, state.slope_weight)
        architecture = Perceptron(self.activation)
        return Linearized(state.layers, architecture, *rows, self.noise, state.priors, *slopes)

    @cached_property
    def piece(self) -> Piece:
        assert self.state is not None
        return as_piece(self.state.layers, self.activation, self.state.inputs, self.state.outputs)

    @cached_property
    def posterior(self) -> Posterior:
        assert self.state is not None
        terms = [(float(self.state.outputs.spread[0]) ** 2, self._linearized.base)]
        return SumPosterior(terms, self.state.inputs.apply_piece())

    def dictionary(self, X: Array) -> Array:
        """The last hidden layer."""
        assert self.state is not None
        return hidden_values(self.state.layers, self.activation, self.state.inputs.apply(X))

    @classmethod
    def records(cls) -> list[Record]:
        state: dict[str, Field | Check] = dict(
            layers=list_of(floats(None, None)),
            priors=optional(floats(None)),
            inputs=instance(Scaling),
            outputs=instance(Scaling),
            X=floats("rows", None),
            weights=floats("rows"),
            Y=Field(optional(floats("rows", 1)), default=None),
            derivatives=Field(optional(instance(Derivatives)), default=None),
            slope_weight=Field(number, default=1.0),
        )
        own = dict(
            activation=text, seed=integer, noise=number, state=optional(instance(NetworkState))
        )
        return [
            Record("member.network", cls, own),
            Record("member.network.weights", NetworkState, state),
        ]


def _most_derivatives(data: TrainingSet) -> int:
    return int(np.clip(DERIVATIVES_A_RUN * len(data.X), *DERIVATIVES_RANGE))


def _on(device: str, *arrays: Array) -> list[Any]:
    if device == "cpu":
        return list(arrays)
    from ..._core.devices import as_tensor  # imports torch, which training on a CPU does without

    return [as_tensor(array, device) for array in arrays]


def _as_array(values: Any) -> Array:
    return values.copy() if isinstance(values, np.ndarray) else values.cpu().numpy()
