"""A Gaussian process on learned combinations of the inputs, for one output or a whole field."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import optimize

from ..._core.typing import Array, Posterior
from ...gp import GaussianProcess, Likelihood, Observations, Trained, radial
from ...storage import Check, Field, Record, floats, instance, integer, optional
from ...surrogate import Chain, Join, Layer, Map, Piece
from .._member import LearningTask, Member, Model
from .._modes import decompose
from .._thinness import thinness
from .._training_set import TrainingSet

STARTS_FOR_NUMBER, STARTS_FOR_FIELD = 2, 3
TUNING_ROWS = 300
WARM_STEPS, FRESH_STEPS = 60, 100
MOST_MODES, MODE_TOL = 32, 1e-3
FIELD_COUNT = 10.0  # a field's modes together count as this many outputs against the prior
N_HIDDEN, N_FEATURES = 10, 4
LOG_NUGGET_RANGE, LOG_RATE_RANGE = (-25.0, 4.0), (-12.0, 6.0)
LOG_RATE_MEAN, LOG_RATE_STD = -2.0, 2.0  # so the inputs themselves start with little effect
INPUT_PENALTY = 5.0  # on the norm of each input's weights, which prunes idle inputs
THIN_INPUT_PENALTY = 12.0  # for one output and few runs, which chance features can fit exactly
OUTPUT_PENALTY = 8.0  # the prior precision of the weights that form the features


@dataclass(frozen=True)
class LearnedKernel(Model):
    """A small network bends the inputs until the outputs vary smoothly in them.

    A field's modes share the features, so the small ones learn where to look from the large ones.
    """

    seed: int
    theta: Array | None = None
    process: GaussianProcess | None = None
    recombination: Piece | None = None  # from the modes of a field to its outputs

    learns = ("number", "field")
    cost = 2.0
    handicap = 0.3

    @classmethod
    def n_starts(cls, task: LearningTask) -> int:
        return STARTS_FOR_FIELD if task.subject == "field" else STARTS_FOR_NUMBER

    @classmethod
    def start(cls, task: LearningTask, others: list[Member]) -> Member:
        is_restart = task.subject == "number" and any(member.is_trained for member in others)
        takes_log = int(task.rng.integers(2)) if is_restart else len(others) % 2
        return Member("learned kernel", cls(task.seed()), task.views.main, task.sign * takes_log)

    @classmethod
    def standing(cls, task: LearningTask) -> list[Member]:
        if not (task.has_baseline and task.subject == "field"):
            return []
        return [
            task.with_baseline("learned kernel", cls(task.seed()), corrects, sees=True)
            for corrects in (True, False)
        ]

    def fitted(self, data: TrainingSet, effort: float) -> Trained:
        if data.Y.shape[1] == 1:
            return self._fitted(data, data.Y, np.ones(1), effort)
        modes = decompose(data.Y, data.weights, data.gram, MODE_TOL, None).leading(MOST_MODES)
        coefficients = modes.coefficients(data.Y)
        counts = FIELD_COUNT * modes.sizes / (modes.sizes.sum() or 1.0)
        model, residuals, variances = self._fitted(data, coefficients, counts, effort)
        recombination = Layer(modes.shapes, modes.center)
        residuals = data.Y - recombination(coefficients - residuals)
        return Trained(replace(model, recombination=recombination), residuals, variances)

    def _fitted(self, data: TrainingSet, Y: Array, counts: Array, effort: float) -> Trained:
        seen, n_inputs = Observations(data.X, Y, data.weights), data.X.shape[1]
        theta, steps = self.theta, WARM_STEPS
        if theta is None:
            theta = Parameters.random(n_inputs, np.random.default_rng(self.seed)).flat()
            steps = FRESH_STEPS
        caution = thinness(data) if data.Y.shape[1] == 1 else 0.0
        penalty = INPUT_PENALTY + caution * (THIN_INPUT_PENALTY - INPUT_PENALTY)
        search = FeatureSearch(seen.for_tuning(TUNING_ROWS), counts, penalty)
        theta = search.minimize(theta, max(1, round(steps * effort)))
        embedding = Parameters.of(theta, n_inputs).embedding()
        fit = GaussianProcess.of_embedding(seen, embedding, math.exp(theta[0]), "matern")
        return fit._replace(model=replace(self, theta=theta, process=fit.model))

    @cached_property
    def piece(self) -> Piece:
        assert self.process is not None
        if self.recombination is None:
            return self.process.piece
        return Chain([self.process.piece, self.recombination])

    @cached_property
    def posterior(self) -> Posterior:
        assert self.process is not None
        return self.process.posterior

    @classmethod
    def records(cls) -> list[Record]:
        fields: dict[str, Field | Check] = dict(
            seed=integer,
            theta=optional(floats(None)),
            kriging=Field(optional(instance(GaussianProcess)), "process"),
            recombination=optional(instance(Piece)),
        )
        return [Record("member.learned", cls, fields)]


class Parameters(NamedTuple):
    log_nugget: Array
    log_rates: Array  # inverse length scales of the inputs themselves
    first: Array
    bias: Array
    second: Array

    @classmethod
    def of(cls, theta: Array, n_inputs: int) -> "Parameters":
        ends = np.cumsum([1, n_inputs, n_inputs * N_HIDDEN, N_HIDDEN])
        log_nugget, log_rates, first, bias, second = np.split(theta, ends)
        first, second = first.reshape(n_inputs, -1), second.reshape(N_HIDDEN, -1)
        return cls(log_nugget, log_rates, first, bias, second)

    @classmethod
    def random(cls, n_inputs: int, rng: np.random.Generator) -> "Parameters":
        return cls(
            np.array([-5.0]),
            np.full(n_inputs, -1 - math.log(n_inputs) / 2),
            rng.normal(0, n_inputs**-0.5, (n_inputs, N_HIDDEN)),
            rng.normal(0, 0.3, N_HIDDEN),
            rng.normal(0, 0.7 * N_HIDDEN**-0.5, (N_HIDDEN, N_FEATURES)),
        )

    def flat(self) -> Array:
        return np.concatenate([part.ravel() for part in self])

    def embedding(self) -> Piece:
        hidden, features = (
            Layer(self.first, self.bias, "tanh"),
            Layer(self.second, np.zeros(N_FEATURES)),
        )
        return Join([Map(factor=np.exp(self.log_rates)), Chain([hidden, features])])


class FeatureSearch:
    """Minimises the negative log posterior of the `Parameters`, which all outputs share."""

    def __init__(self, seen: Observations, counts: Array, penalty: float = INPUT_PENALTY) -> None:
        (self.X, self.Y, self.weights), self.counts = seen, counts
        self.input_penalty = penalty

    def __call__(self, theta: Array) -> tuple[float, Array]:
        """Return the negative log posterior and its gradient."""
        n_inputs = self.X.shape[1]
        log_nugget, log_rates, first, bias, second = Parameters.of(theta, n_inputs)
        direct, hidden = self.X * np.exp(log_rates), np.tanh(self.X @ first + bias)
        U, noise = np.hstack([direct, hidden @ second]), math.exp(log_nugget[0]) / self.weights
        K, slope = radial(U, "matern")
        likelihood = Likelihood.of(K, noise, self.Y, self.counts)
        del K  # the gradient then reuses its memory, which saves a sixth of the time
        if likelihood is None:
            return 1e12, -np.eye(1, len(theta))[0]  # points towards a larger nugget
        loss, by_point = likelihood.loss, likelihood.by_points(U, slope)
        by_feature = by_point[:, n_inputs:]
        by_hidden = by_feature @ second.T * (1 - hidden**2)
        norms = np.sqrt((first**2).sum(1) + 1e-4)
        excess = (log_rates - LOG_RATE_MEAN) / LOG_RATE_STD
        loss += self.input_penalty * norms.sum() + OUTPUT_PENALTY * np.vdot(second, second) / 2
        loss += (excess @ excess + bias @ bias) / 2
        gradient = Parameters(
            np.array([likelihood.by_noise(noise)]),
            (by_point[:, :n_inputs] * direct).sum(0) + excess / LOG_RATE_STD,
            self.X.T @ by_hidden + self.input_penalty * first / norms[:, None],
            by_hidden.sum(0) + bias,
            hidden.T @ by_feature + OUTPUT_PENALTY * second,
        )
        return float(loss), gradient.flat()

    def minimize(self, theta: Array, n_steps: int) -> Array:
        low, high = np.full((2, len(theta)), [[-np.inf], [np.inf]])
        low[0], high[0] = LOG_NUGGET_RANGE
        rates = slice(1, 1 + self.X.shape[1])
        low[rates], high[rates] = LOG_RATE_RANGE
        options = {"maxfun": n_steps, "maxiter": n_steps, "ftol": 1e-6}
        limits = optimize.Bounds(low, high)
        return optimize.minimize(self, theta, jac=True, bounds=limits, options=options).x
