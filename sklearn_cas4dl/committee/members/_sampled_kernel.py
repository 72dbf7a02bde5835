"""An average of Gaussian processes on learned features, drawn from their posterior.

The likeliest features fit chance as well as the function. Over plausible ones, chance cancels.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._core.caching import Caching
from ..._core.norms import TINY
from ..._core.typing import Array, Posterior
from ...gp import (
    TUNING_RUNS,
    Family,
    GaussianProcess,
    Hyperparameter,
    InputWarp,
    InSeries,
    Kernel,
    LearnedFeatures,
    Loss,
    Observations,
    Prior,
    Relevance,
    Scale,
    ScaledPosterior,
    ScatterPosterior,
    SideBySide,
    SumPosterior,
    Trained,
    Walker,
    sample_by_langevin,
    skewed_log,
)
from ...storage import Check, Field, Record, flag, instance, integer, list_of, number, optional
from ...surrogate import Chain, Layer, Map, Piece, Scaling, Sum
from ...transforms import decompose
from .._member import Member
from .._model import Model
from .._task import LearningTask
from .._training_set import TrainingSet

N_HIDDEN = 16
N_FEATURES = 6
LEAST_NUGGET = 1e-9
# A round takes so many steps, but down to half as many with few runs, which make an easy
# posterior, and with many runs, which make each step dear. A new chain takes half as many again.
N_STEPS = 400
FULL_STEP_RUNS = (50, 150)
# The share of a round's steps before its first draw.
BURN_IN = 0.3
# A draw costs the cube of its runs, so all draws together have about so many.
RUNS_IN_ALL_DRAWS = 3072
MOST_DRAWS = 6
MOST_MODES = 32
MODE_TOL = 1e-3
# A field's modes count as this many outputs at most, and none as more than one.
FIELD_COUNT = 5.0
# A skewed draw predicts a logarithm at most this far above its runs', by the range of those.
HEADROOM_BY_RANGE = (0.0, 5.0), (0.5, 2.0)


def sampled_family(n_inputs: int) -> Family:
    """Describe a Matérn process of the warped inputs, and beside them of learned features.

    Stored chains hold the hyperparameters in this order.
    """
    prior = {
        "log_nugget": Hyperparameter(-9.0, 3.5),
        "skew": Hyperparameter(0.0, 1.8),
        "log_direct_gain": Hyperparameter(-1.0, 1.0),
        "log_hidden_gain": Hyperparameter(0.5, 0.5),
        "log_feature_gain": Hyperparameter(-1.0, 1.0),
        "log_relevance": Hyperparameter(0.0, 0.6, (n_inputs,)),
        "log_rate": Hyperparameter(0.0, 0.7, (n_inputs,)),
        **InputWarp.prior(n_inputs),
        **LearnedFeatures.prior(n_inputs, N_HIDDEN, N_FEATURES),
    }
    direct = Scale(("log_direct_gain", "log_rate"))
    learned = InSeries(Scale(("log_hidden_gain",)), LearnedFeatures(), Scale(("log_feature_gain",)))
    embedding = InSeries(InputWarp(), Relevance(), SideBySide(direct, learned))
    return Family(embedding, Kernel("matern"), Prior(prior), LEAST_NUGGET)


@dataclass(frozen=True)
class Draw(Caching):
    """One process, of the outputs or of their log distance from a limit."""

    process: GaussianProcess
    amplitude: float  # of its variance, for all outputs together
    to_output: Map | None = None  # from that logarithm; its offset is the limit

    @classmethod
    def train(cls, family: Family, theta: Array, observations: Observations) -> Trained:
        process, residuals, variances = family.train(theta, observations)
        amplitude = float(np.mean(residuals**2 / variances, axis=0).sum())
        return Trained(cls(process, amplitude), residuals, amplitude * variances)

    @classmethod
    def train_skewed(cls, family: Family, theta: Array, observations: Observations) -> Trained:
        Y = observations.Y
        warp = skewed_log(float(family.prior.unpack(theta)["skew"]), Y.min(), np.ptp(Y))
        logs = warp(Y)
        draw, residuals, variances = cls.train(family, theta, replace(observations, Y=logs))

        noise = residuals * np.sqrt(draw.noise / (variances + TINY))
        shift = warp.mean_shift(logs.mean(), noise)
        ceiling = logs.max() + np.interp(np.ptp(logs), *HEADROOM_BY_RANGE)
        to_output = replace(warp.inverse_piece(), center=-shift, high=ceiling)
        left_out = to_output(logs - residuals)
        variances = variances * (left_out - warp.limit) ** 2
        return Trained(replace(draw, to_output=to_output), Y - left_out, variances)

    @cached_property
    def piece(self) -> Piece:
        if self.to_output is None:
            return self.process.piece
        return Chain([self.process.piece, self.to_output])

    @property
    def noise(self) -> float:
        """The variance of the noise in what the process learns."""
        return self.amplitude * self.process.nugget

    def gain(self, X: Array) -> Array:
        """Through a logarithm, errors and noise grow with the distance from the limit."""
        if self.to_output is None:
            return np.ones(len(X))
        return np.abs(self.piece(X)[:, 0] - self.to_output.offset)

    @property
    def posterior(self) -> Posterior:
        own = SumPosterior([(self.amplitude, self.process.posterior)])
        if self.to_output is None:
            return own
        typical = self.to_output(self.process.center[None])[0, 0] - self.to_output.offset
        return ScaledPosterior(own, self.gain, self.noise * float(typical) ** 2)


@dataclass(frozen=True)
class SampledKernel(Model):
    """The best single member on most real simulators, above all with few runs or with ridges.

    Its chain goes on from round to round, so the early, cheap rounds do the exploring. One that
    ``is_skewed`` also draws a limit of the output, and learns the log distance from it.
    """

    seed: int
    is_skewed: bool = False
    walker: Walker | None = None
    draws: Sequence[Draw] = ()
    recombination: Piece | None = None  # from the modes of a field to its outputs
    has_even_noise: bool = False  # as in files of 0.3, until it is fitted again

    learns = ("number", "field")
    cost = 4.0

    @classmethod
    def propose(cls, task: LearningTask) -> list[Member]:
        main = task.views.main
        members = [Member("sampled kernel", cls(task.seed()), main)]
        if task.subject == "number":
            members.append(Member("skewed sampled kernel", cls(task.seed(), is_skewed=True), main))
        if task.has_baseline and task.subject == "field":
            for corrects in True, False:
                model = cls(task.seed())
                members.append(task.with_baseline("sampled kernel", model, corrects, sees=True))
        return members

    def fit(self, data: TrainingSet, effort: float) -> Trained:
        """A field's leading modes share the draws, and count by their size."""
        if data.Y.shape[1] == 1:
            return self._fit_columns(data.observations, np.ones(1), effort)
        modes = decompose(data.Y, data.weights, data.gram, MODE_TOL).leading(MOST_MODES)
        coefficients = modes.coefficients(data.Y)
        counts = np.minimum(FIELD_COUNT * modes.sizes / (modes.sizes.sum() or 1.0), 1)
        observations = replace(data.observations, Y=coefficients)
        model, residuals, variances = self._fit_columns(observations, counts, effort)
        recombination = Layer(modes.shapes, modes.center)
        residuals = data.Y - recombination(coefficients - residuals)
        return Trained(replace(model, recombination=recombination), residuals, variances)

    def _fit_columns(self, observations: Observations, counts: Array, effort: float) -> Trained:
        n_runs, n_inputs = observations.X.shape
        family = sampled_family(n_inputs)
        few = observations.standardised().thinned(TUNING_RUNS)
        is_skewed = self.is_skewed and bool(np.ptp(few.Y))
        if is_skewed:
            from_0_to_1 = Scaling(observations.Y.min(axis=0), np.ptp(observations.Y, axis=0))
            few = observations.scaled_by(from_0_to_1).thinned(TUNING_RUNS)
        else:
            few = replace(few, Y=few.Y - few.Y.mean(axis=0))

        rng = np.random.default_rng([self.seed, n_runs])
        walker = self.walker or Walker.at(rng.normal(0, 0.5, len(family.prior.mean)))
        n_steps = self._count_steps(len(few.X), effort)
        loss = Loss(family, few, counts, is_skewed)
        path, walker = sample_by_langevin(loss, walker, n_steps, rng)

        n_draws = np.clip(round(RUNS_IN_ALL_DRAWS / n_runs), 1, MOST_DRAWS)
        last = n_steps - 1
        kept = np.linspace(last, BURN_IN * last, n_draws).astype(int)[::-1]
        train = Draw.train_skewed if is_skewed else Draw.train
        fits = [train(family, theta, observations) for theta in path[kept]]
        draws, residuals, variances = zip(*fits, strict=True)
        between_draws = np.var(residuals, axis=0).sum(axis=1, keepdims=True)
        variance = np.mean(variances, axis=0) + between_draws + TINY
        new = replace(self, walker=walker, draws=draws, has_even_noise=False)
        return Trained(new, np.mean(residuals, axis=0), variance)

    def _count_steps(self, n_runs: int, effort: float) -> int:
        fewest, most = FULL_STEP_RUNS
        share = np.clip(min(n_runs / fewest, most / n_runs), 1 / 2, 1)
        if self.walker is None:
            share += share / 2
        return math.ceil(N_STEPS * share * effort)

    @cached_property
    def piece(self) -> Piece:
        count = len(self.draws)
        mean = Sum([draw.piece for draw in self.draws], np.full(count, 1 / count))
        if self.recombination is None:
            return mean
        return Chain([mean, self.recombination])

    @cached_property
    def posterior(self) -> Posterior:
        """A variance costs far more than a mean, so one draw's stands for all of theirs."""
        within = self.draws[-1].posterior
        between = ScatterPosterior([draw.piece for draw in self.draws])
        return SumPosterior([(1.0, within), (1.0, between)])

    def noise_variance(self, X: Array) -> Array:
        if self.has_even_noise:
            return np.full((len(X), 1), self.posterior.noise)
        return np.mean([draw.noise * draw.gain(X) ** 2 for draw in self.draws], axis=0)[:, None]

    def run_variance(self, X: Array) -> Array:
        return self.posterior.variance(X)[:, None] + self.noise_variance(X)

    @classmethod
    def records(cls) -> list[Record]:
        draw = dict(
            process=instance(GaussianProcess), amplitude=number, to_output=optional(instance(Map))
        )
        own: dict[str, Field | Check] = dict(
            seed=integer,
            is_skewed=flag,
            walker=optional(instance(Walker)),
            draws=list_of(instance(Draw)),
            recombination=optional(instance(Piece)),
            has_even_noise=Field(flag, default=True),
        )
        return [Record("member.sampled", cls, own), Record("member.sampled.draw", Draw, draw)]
