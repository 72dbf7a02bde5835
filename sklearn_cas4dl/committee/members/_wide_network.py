"""A wider network, trained on batches of rows."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ..._core.norms import TINY
from ..._core.rows import in_chunks
from ..._core.typing import Array, Posterior
from ...gp import FeaturePosterior, Observations, SumPosterior, Trained
from ...network import as_piece, hidden_values, random_layers, rescale_layers, train_by_batches
from ...storage import Record, floats, instance, integer, list_of, number, optional
from ...surrogate import INPUT_STD, Chain, Layer, Piece, Scaling
from ...transforms import decompose
from .._member import Member
from .._model import Model
from .._task import LearningTask
from .._training_set import TrainingSet

# It joins the committee beyond so many rows.
FEWEST_ROWS = 500
HIDDEN_SIZES = (64, 64, 64)
ACTIVATION = "silu"
# The networks take these widths of the prior in turn. Narrow ones suit noise, and wide ones detail.
PRIOR_WIDTHS = (4.0, 1.0, 16.0)
# A fit takes this many steps for each square root of its rows.
STEPS_A_ROOT_ROW = 40
# One row in so many is never trained on, and shows how far the others' residuals are too small.
CHECK_EVERY = 32
# A field is learned through at most so many modes, which leave out at most this share of it.
MOST_MODES = HIDDEN_SIZES[-1]
MODE_TOL = 1e-4


@dataclass(frozen=True)
class WideState:
    """A trained network in its scaled units, with the uncertainty of its last layer."""

    layers: list[Array]
    inputs: Scaling
    outputs: Scaling
    inverse_factor: Array  # that of a `FeaturePosterior` of the last hidden layer
    gain: float  # multiplies that posterior's variance, which is for a noise of 1
    noise: float  # in the units of the outputs, and summed over them


@dataclass(frozen=True)
class WideNetwork(Model):
    """A perceptron trained by `train_by_batches`. It leads on hard functions with many rows.

    A step costs the same however many rows there are. It is less precise than `Network` where the
    function is smooth enough for four digits. A field's modes are the outputs of one network.
    """

    seed: int
    prior_width: float
    state: WideState | None = None
    recombination: Piece | None = None  # from the modes of a field to its outputs

    learns = ("number", "mode", "field")
    cost = 6.0
    needs_hybrid = False

    @classmethod
    def n_starts(cls, task: LearningTask) -> int:
        if task.subject == "mode":
            # Others learn the whole field. A mode gets one only if it may have no other member.
            return int(task.data.has_many_rows and not task.hybrid)
        return task.n_networks if len(task.data.X) > FEWEST_ROWS else 0

    @classmethod
    def start(cls, task: LearningTask, others: list[Member]) -> Member:
        if any(member.is_trained for member in others):
            prior_width = float(task.rng.choice(PRIOR_WIDTHS))
            warp = task.warps[task.rng.integers(len(task.warps))]
        else:
            # As with the small networks, each pair takes another warp.
            prior_width = PRIOR_WIDTHS[len(others) % len(PRIOR_WIDTHS)]
            warp = task.warps[len(others) // 2 % len(task.warps)]
        model = cls(task.seed(), prior_width)
        if task.has_baseline and all(member.correction is None for member in others):
            return task.with_baseline("wide network", model, corrects=True, sees=True)
        return Member("wide network", model, task.views.main, warp)

    def fit(self, data: TrainingSet, effort: float) -> Trained:
        if data.Y.shape[1] == 1:
            return self._fit_columns(data, data.Y, effort)
        modes = decompose(data.Y, data.weights, data.gram, MODE_TOL).leading(MOST_MODES)
        coefficients = modes.coefficients(data.Y)
        model, residuals, variances = self._fit_columns(data, coefficients, effort)
        recombination = Layer(modes.shapes, modes.center)
        residuals = data.Y - recombination(coefficients - residuals)
        return Trained(replace(model, recombination=recombination), residuals, variances)

    def _fit_columns(self, data: TrainingSet, Y: Array, effort: float) -> Trained:
        inputs = Scaling.of(data.X, data.weights, INPUT_STD)
        # The modes of a field share one unit, so that each counts by its size.
        outputs = Scaling.of(Y, data.weights)
        outputs = replace(outputs, spread=np.full(Y.shape[1], outputs.spread.max()))
        X = inputs.apply(data.X)

        is_checked = self._mark_checked_rows(data)
        rows = Observations(
            X[~is_checked], outputs.apply(Y)[~is_checked], data.weights[~is_checked]
        )
        rng = np.random.default_rng([self.seed, len(X)])
        start = self._start_layers(inputs, outputs, rng)
        n_steps = math.ceil(STEPS_A_ROOT_ROW * math.sqrt(len(X)) * effort)
        layers = train_by_batches(start, ACTIVATION, rows, n_steps, self.prior_width, rng)

        # Let a fit take the share h of each row's freedom. Then the mean square is noise (1 - h)
        # at its own rows, and noise / (1 - h) at others. The excess there is the fit's own error.
        residuals = Y - in_chunks(as_piece(layers, ACTIVATION, inputs, outputs), data.X)
        squares = data.weights * np.sum(residuals**2, axis=1) + TINY
        at_own_rows = squares[~is_checked].mean()
        at_others = at_own_rows
        if is_checked.any():
            at_others = max(squares[is_checked].mean(), at_own_rows)
        residuals[~is_checked] *= math.sqrt(at_others / at_own_rows)
        noise = math.sqrt(at_own_rows) * math.sqrt(at_others)

        last_layer = FeaturePosterior.given(_features_of(layers), rows.X, rows.weights, noise=1.0)
        leverages = last_layer.variance(X)
        gain = max((at_others - noise) / (leverages.mean() + TINY), noise)
        state = WideState(layers, inputs, outputs, last_layer.inverse_factor, gain, noise)
        variances = gain * leverages + noise / data.weights
        return Trained(replace(self, state=state), residuals, variances[:, None])

    def _mark_checked_rows(self, data: TrainingSet) -> Array:
        """The keys pick the same rows in every round, and the seed others for each network."""
        return (data.keys % CHECK_EVERY == self.seed % CHECK_EVERY) & data.is_ranked

    def _start_layers(
        self, inputs: Scaling, outputs: Scaling, rng: np.random.Generator
    ) -> list[Array]:
        """Return the last network in the new scalings, or else a random one."""
        sizes = [len(inputs.center), *HIDDEN_SIZES, len(outputs.center)]
        fresh = random_layers(sizes, output_bias=True, std=None, rng=rng)
        old = self.state
        if old is None:
            return fresh
        if self.recombination is None:
            return rescale_layers(old.layers, (old.inputs, old.outputs), (inputs, outputs))
        # A field's modes have changed with its runs, so only the hidden layers carry over.
        layers = rescale_layers(old.layers, (old.inputs, old.outputs), (inputs, old.outputs))
        return [*layers[:-1], fresh[-1]]

    @property
    def takes_directions(self) -> bool:
        return False

    @cached_property
    def piece(self) -> Piece:
        assert self.state is not None
        network = as_piece(self.state.layers, ACTIVATION, self.state.inputs, self.state.outputs)
        if self.recombination is None:
            return network
        return Chain([network, self.recombination])

    @cached_property
    def posterior(self) -> Posterior:
        state = self.state
        assert state is not None
        # The same variance at another level of noise, which a sum then multiplies along with it.
        noise = state.noise / state.gain
        inverse_factor = state.inverse_factor / math.sqrt(noise)
        last_layer = FeaturePosterior(_features_of(state.layers), inverse_factor, noise)
        return SumPosterior([(state.gain, last_layer)], state.inputs.apply_piece())

    def dictionary(self, X: Array) -> Array:
        """The last hidden layer."""
        assert self.state is not None
        return hidden_values(self.state.layers, ACTIVATION, self.state.inputs.apply(X))

    @classmethod
    def records(cls) -> list[Record]:
        state = dict(
            layers=list_of(floats(None, None)),
            inputs=instance(Scaling),
            outputs=instance(Scaling),
            inverse_factor=floats("units", "units"),
            gain=number,
            noise=number,
        )
        own = dict(
            seed=integer,
            prior_width=number,
            state=optional(instance(WideState)),
            recombination=optional(instance(Piece)),
        )
        return [Record("member.wide", cls, own), Record("member.wide.weights", WideState, state)]


def _features_of(layers: list[Array]) -> Callable[[Array], Array]:
    return partial(hidden_values, layers, ACTIVATION)
