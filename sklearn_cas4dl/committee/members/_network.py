"""A small network trained by Gauss-Newton steps."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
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
from .._member import Member
from .._model import Model
from .._task import LearningTask, Tier
from .._training_set import MANY_ROWS, TrainingSet

HIDDEN_SIZES = (24, 24, 24)
ACTIVATIONS = ("silu", "tanh")
# A fresh network's guess at the noise, as a share of the output's variance.
FIRST_NOISE = 0.01

# A round takes at most this many steps, from a random start and from the last round's network.
FRESH_STEPS = 60
WARM_STEPS = 45
# Many rows make each step dear, so there are fewer, but enough to tune the noise a few times.
FEWEST_STEPS = 12
# A step then costs the square of the weights for each row, so it takes at most so many inputs.
MOST_INPUTS = 32
# It ends early once the log evidence a row gains less than this.
LEAST_GAIN = 0.02
# Less important modes of a field get at most this many networks.
MOST_BY_TIER = {Tier.MEDIUM: 2, Tier.SMALL: 0}
# A step costs the square of the derivatives, so they are thinned to this many, within a range.
DERIVATIVES_A_RUN = 2
DERIVATIVES_RANGE = (360, 1200)


@dataclass(frozen=True)
class NetworkState:
    """A trained network in its scaled units, with the rows that its uncertainty rests on."""

    layers: list[Array]
    priors: Array | None  # the prior variance of each row of each layer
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
    """A perceptron trained by `GaussNewton`, whose uncertainty is that of its linearisation.

    It learns its own features, so it leads on ridges, fronts and kinks, and with many runs. Fits
    differ much from one random start to the next, so a committee keeps several and restarts the
    worst. It learns from derivatives too, and is the only member that can train on a GPU.
    """

    activation: str
    seed: int
    noise: float = FIRST_NOISE  # as a share of the output's variance; at first a guess
    state: NetworkState | None = None

    learns = ("number", "mode")
    cost = 3.0
    needs_hybrid = False
    uses_derivatives = True

    @classmethod
    def n_starts(cls, task: LearningTask) -> int:
        if task.data.has_many_rows:
            # One is proposed instead, which must earn its place in a trial.
            return 0
        return cls._count_wanted(task)

    @classmethod
    def _count_wanted(cls, task: LearningTask) -> int:
        if task.subject == "mode" and task.hybrid and not task.data.derivatives:
            # Networks would take most of the time, and other members of the field beat the modes.
            return 0
        count = MOST_BY_TIER.get(task.tier, task.n_networks)
        derivatives = task.data.derivatives
        if derivatives:
            # Training then costs ten times more, and networks lag once derivatives are thinned.
            is_thinned = len(derivatives) > _most_derivatives(task.data)
            thirds = 1 if is_thinned else 2
            count = math.ceil(count * thirds / 3)
        if not task.hybrid:
            # There is no other kind of member to learn this function.
            count = max(count, 1)
        return min(count, task.n_networks)

    @classmethod
    def start(cls, task: LearningTask, others: list[Member]) -> Member:
        if any(member.is_trained for member in others):
            activation = str(task.rng.choice(ACTIVATIONS))
            warp = task.warps[task.rng.integers(len(task.warps))]
        else:
            # The first networks take the activations in turn, and each pair another warp.
            activation = ACTIVATIONS[len(others) % 2]
            warp = task.warps[len(others) // 2 % len(task.warps)]
        model = cls(activation, task.seed())
        return Member(f"{activation} network", model, task.views.main, warp)

    @classmethod
    def propose(cls, task: LearningTask) -> list[Member]:
        if task.data.has_many_rows and task.data.n_main > MOST_INPUTS:
            return []
        members = []
        if task.data.has_many_rows and cls._count_wanted(task):
            members.append(cls.start(task, []))
        if task.has_baseline and task.n_networks:
            model = cls(ACTIVATIONS[0], task.seed())
            name = f"{ACTIVATIONS[0]} network"
            members.append(task.with_baseline(name, model, corrects=True, sees=True))
        return members

    def fit(self, data: TrainingSet, effort: float) -> Trained:
        inputs = Scaling.of(data.X, data.weights, INPUT_STD)
        outputs = Scaling.of(data.Y, data.weights)
        state = self._make_start(data, inputs, outputs)

        Y = outputs.apply(data.Y)
        n_steps = FRESH_STEPS
        if self.state is not None:
            n_steps = int(np.clip(WARM_STEPS * MANY_ROWS // len(Y), FEWEST_STEPS, WARM_STEPS))
        if data.derivatives:
            derivatives = data.derivatives.thinned(_most_derivatives(data))
            derivatives = derivatives.through(inputs.apply_piece(), data.X)
            derivatives = derivatives.with_slopes(derivatives.slopes * outputs.factor)
            state = replace(state, Y=Y, derivatives=derivatives)
            # Each step then costs more.
            n_steps = 2 * n_steps // 3

        solver = self._start_solver(state, Y, data.device)
        for _ in range(round(n_steps * effort)):
            solver.step()
            if solver.converged:
                break

        state = replace(
            state,
            layers=[_to_array(layer) for layer in solver.layers],
            priors=_to_array(solver.variances),
            slope_weight=solver.slope_weight,
        )
        network = replace(self, noise=solver.noise, state=state)
        residuals, variances = network._linearized.leave_one_out(Y)
        return Trained(network, residuals * outputs.spread, variances * outputs.spread**2)

    def _make_start(self, data: TrainingSet, inputs: Scaling, outputs: Scaling) -> NetworkState:
        """Return the last network in the new scalings, with its priors, or else a random one."""
        X = inputs.apply(data.X)
        old = self.state
        if old is None:
            sizes = [X.shape[1], *HIDDEN_SIZES, 1]
            rng = np.random.default_rng(self.seed)
            layers = random_layers(sizes, output_bias=True, std=None, rng=rng)
            return NetworkState(layers, None, inputs, outputs, X, data.weights)
        layers = rescale_layers(old.layers, (old.inputs, old.outputs), (inputs, outputs))
        return NetworkState(layers, old.priors, inputs, outputs, X, data.weights)

    def _start_solver(self, start: NetworkState, Y: Array, device: str) -> GaussNewton:
        solver = GaussNewton(tol=LEAST_GAIN, noise=self.noise)
        solver.variances = start.priors
        if self.state and self.state.derivatives:
            solver.slope_weight = self.state.slope_weight

        to_device = partial(_to_device, device=device)
        measurements = start.measurements
        solver.start(
            [to_device(layer) for layer in start.layers],
            Perceptron(self.activation),
            to_device(start.X),
            to_device(Y),
            to_device(start.weights),
            measurements and measurements.converted(to_device),
        )
        return solver

    @cached_property
    def _linearized(self) -> Linearized:
        state = self.state
        assert state is not None
        return Linearized(
            state.layers,
            Perceptron(self.activation),
            state.X,
            state.weights,
            self.noise,
            state.priors,
            state.measurements,
            state.slope_weight,
        )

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


def _to_device(array: Array, device: str) -> Any:
    """On a CPU the solver works on arrays, so that a helper process need not import torch."""
    if device == "cpu":
        return array
    from ..._core.devices import as_tensor

    return as_tensor(array, device)


def _to_array(values: Any) -> Array:
    if isinstance(values, np.ndarray):
        return values.copy()
    return values.cpu().numpy()
