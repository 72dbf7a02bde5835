"""An average of Gaussian processes on learned features, drawn from their posterior.

The likeliest features fit chance as well as the function. Over plausible ones, chance cancels.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._core.typing import Array, Posterior
from ...gp import (
    GaussianProcess,
    Likelihood,
    Observations,
    ScaledPosterior,
    SumPosterior,
    Trained,
    Walker,
    radial,
    walk,
)
from ...storage import Record, flag, floats, instance, integer, list_of, number, optional
from ...surrogate import Chain, Join, Layer, Map, Piece, Scaling, Sum
from .._member import TINY, LearningTask, Member, Model
from .._modes import decompose
from .._training_set import TrainingSet

N_HIDDEN, N_FEATURES = 16, 6
TUNING_ROWS = 300
# Few rows make an easy posterior, and many make each step dear.
STEPS_BY_ROWS = {25: 200, 50: 400, 150: 400, TUNING_ROWS: 200}
FRESH_EFFORT = 1.5
BURN_IN = 0.3  # of a round's steps
FEWEST_DRAWS, MOST_DRAWS = 2, 6
ROWS_IN_ALL_DRAWS = 2000  # a draw costs the cube of its rows
MOST_MODES, MODE_TOL = 32, 1e-3
FIELD_COUNT = 5.0  # a field's modes count as this many outputs at most, and none as more than one
LEAST_NUGGET = 1e-9
HEADROOM_BY_RANGE = (0.0, 5.0), (0.5, 2.0)  # of the logarithms; no draw predicts further above them
SKEW_RANGE = (0.02, 20.0)  # in size; a smaller one would put the limit too far off for float32


class Parameters(NamedTuple):
    """A skew s learns log(1 + (exp(s) - 1) y), for outputs y from 0 to 1.

    That is the log distance from a floor below the runs, or with s < 0 from a ceiling above them.
    """

    log_nugget: Array
    skew: Array
    log_gains: Array  # of the inputs themselves, the hidden layer and the features
    log_relevances: Array  # of each input, to both paths
    log_rates: Array  # of each input, as itself alone
    warp_centers: Array
    log_sharpnesses: Array
    first: Array
    bias: Array
    second: Array


# The mean and the standard deviation of each of the `Parameters`, in their order.
PRIORS = {
    "log_nugget": (-9.0, 3.5),
    "skew": (0.0, 1.8),
    "log_gains": ([-1.0, 0.5, -1.0], [1.0, 0.5, 1.0]),
    "log_relevances": (0.0, 0.6),
    "log_rates": (0.0, 0.7),
    "warp_centers": (0.0, 1.5),
    "log_sharpnesses": (-0.5, 1.0),
    "first": (0.0, 1.0),
    "bias": (0.0, 1.0),
    "second": (0.0, N_HIDDEN**-0.5),
}


class Prior:
    """Independent normal laws for the `Parameters`; a walker moves among their standard scores."""

    def __init__(self, n_inputs: int) -> None:
        sizes = [1, 1, 3, *[n_inputs] * 4, n_inputs * N_HIDDEN, N_HIDDEN, N_HIDDEN * N_FEATURES]
        means, stds = zip(*PRIORS.values(), strict=True)
        self.mean = np.concatenate([*map(np.broadcast_to, means, sizes)])
        self.std = np.concatenate([*map(np.broadcast_to, stds, sizes)])
        self.parts = [slice(end - n, end) for n, end in zip(sizes, np.cumsum(sizes), strict=True)]

    def parameters(self, scores: Array) -> Parameters:
        values = self.mean + self.std * scores
        *plain, first, bias, second = [values[part] for part in self.parts]
        first, second = first.reshape(-1, N_HIDDEN), second.reshape(N_HIDDEN, -1)
        return Parameters._make([*plain, first, bias, second])


def _skew(parameters: Parameters) -> float:
    least, most = SKEW_RANGE
    return math.copysign(min(max(abs(parameters.skew[0]), least), most), parameters.skew[0])


def _nugget(parameters: Parameters) -> float:
    return math.exp(min(parameters.log_nugget[0], 20.0)) + LEAST_NUGGET


def _relevances(parameters: Parameters) -> Array:
    """Their squares add up to 1, so the prior is as smooth with many inputs as with few."""
    relevances = np.exp(parameters.log_relevances)
    return relevances / math.sqrt(relevances @ relevances)


def _embedding(parameters: Parameters) -> Piece:
    """Warp each input, keeping -1 and 1 in place, then set the network's features beside them."""
    center, sharpness = parameters.warp_centers, np.exp(parameters.log_sharpnesses)
    low, high = (np.arcsinh((edge - center) * sharpness) for edge in (-1.0, 1.0))
    unit = _relevances(parameters) / (high - low)
    warp = Map(
        "asinh", center=center, factor=sharpness, scale=2 * unit, offset=-(high + low) * unit
    )
    direct_gain, hidden_gain, feature_gain = np.exp(parameters.log_gains)
    hidden = Layer(hidden_gain * parameters.first, parameters.bias, "tanh")
    features = Layer(feature_gain * parameters.second, np.zeros(N_FEATURES))
    direct = Map(factor=direct_gain * np.exp(parameters.log_rates))
    return Chain([warp, Join([direct, Chain([hidden, features])])])


class PosteriorLoss:
    """The negative log posterior of the standard scores, and its gradient."""

    def __init__(self, seen: Observations, counts: Array, is_skewed: bool) -> None:
        X, Y, self.weights = seen
        self.counts, self.is_skewed, self.prior = counts, is_skewed, Prior(X.shape[1])
        self.X_and_edges = np.vstack([X, -np.ones(X.shape[1]), np.ones(X.shape[1])])
        self.Y = Y if is_skewed else Y - Y.mean(0)

    def __call__(self, scores: Array) -> tuple[float, Array]:
        now = self.prior.parameters(scores)
        direct_gain, hidden_gain, feature_gain = np.exp(now.log_gains)
        sharpness, relevances = np.exp(now.log_sharpnesses), _relevances(now)
        rates = direct_gain * np.exp(now.log_rates)

        sharpened = (self.X_and_edges - now.warp_centers) * sharpness
        bent = np.arcsinh(sharpened)
        unit = relevances / (bent[-1] - bent[-2])
        inputs = (2 * bent[:-2] - (bent[-1] + bent[-2])) * unit
        drive = inputs @ now.first * hidden_gain
        hidden = np.tanh(drive + now.bias)
        direct, features = inputs * rates, hidden @ now.second * feature_gain
        U, noise = np.concatenate([direct, features], 1), _nugget(now) / self.weights
        K, slope = radial(U, "matern")
        Y, Y_by_skew, stretch, stretch_by_skew = self._targets(_skew(now))
        if (likelihood := Likelihood.of(K, noise, Y, self.counts)) is None:
            return np.inf, scores

        by_point = likelihood.by_points(U, slope)
        by_direct, by_features = by_point[:, : len(rates)], by_point[:, len(rates) :]
        by_drive = by_features @ now.second.T * (feature_gain * (1 - hidden**2))
        by_inputs = by_direct * rates + by_drive @ now.first.T * hidden_gain
        by_rates, by_size = (by_direct * direct).sum(0), (by_inputs * inputs).sum(0)
        by_shift, by_span = by_inputs.sum(0) * unit, by_size * unit / relevances
        by_bent = np.vstack([2 * unit * by_inputs, by_span - by_shift, -by_span - by_shift])
        by_sharpened = by_bent / np.sqrt(1 + sharpened**2)
        by_skew = np.vdot(likelihood.alpha, Y_by_skew) / likelihood.amplitudes[0] - stretch_by_skew
        gradient = [
            [likelihood.by_noise(noise - LEAST_NUGGET / self.weights), by_skew],
            [by_rates.sum(), np.vdot(by_drive, drive), np.vdot(by_features, features)],
            by_size - relevances**2 * by_size.sum(),
            by_rates,
            -sharpness * by_sharpened.sum(0),
            (by_sharpened * sharpened).sum(0),
            hidden_gain * (inputs.T @ by_drive).ravel(),
            by_drive.sum(0),
            feature_gain * (hidden.T @ by_features).ravel(),
        ]
        loss = likelihood.loss - stretch + scores @ scores / 2
        return float(loss), self.prior.std * np.concatenate(gradient) + scores

    def _targets(self, skew: float) -> tuple[Array, Array, float, float]:
        """Return what is learned, and the log Jacobian to it; each with its derivative by skew."""
        if not self.is_skewed:
            return self.Y, 0 * self.Y, 0.0, 0.0
        growth, n_rows = math.expm1(skew), len(self.Y)
        distances = 1 + growth * self.Y
        logs, logs_by_skew = np.log(distances), (1 + growth) * self.Y / distances
        total, total_by_skew = logs.sum(), logs_by_skew.sum()
        stretch = n_rows * math.log(abs(growth)) - total
        stretch_by_skew = n_rows * (1 + 1 / growth) - total_by_skew
        logs -= total / n_rows
        logs_by_skew -= total_by_skew / n_rows
        return logs, logs_by_skew, stretch, stretch_by_skew


@dataclass(frozen=True)
class Draw:
    """One process, of the outputs or of their log distance from a limit."""

    process: GaussianProcess
    amplitude: float  # of its variance, for all outputs together
    to_output: Map | None = None  # from that logarithm; its offset is the limit

    @classmethod
    def of(cls, seen: Observations, parameters: Parameters, is_skewed: bool) -> Trained:
        Y, to_output = seen.Y, None
        if is_skewed:
            growth = math.expm1(_skew(parameters))
            seen = seen._replace(Y=np.log1p(growth * (Y - Y.min()) / np.ptp(Y)))
            ceiling = seen.Y.max() + np.interp(np.ptp(seen.Y), *HEADROOM_BY_RANGE)
            gap = np.ptp(Y) / growth
            to_output = Map("exp", high=ceiling, scale=gap, offset=Y.min() - gap)
        embedding, nugget = _embedding(parameters), _nugget(parameters)
        fit = GaussianProcess.of_embedding(seen, embedding, nugget, "matern")
        process, residuals, variances = fit
        amplitude = float(np.mean(residuals**2 / variances, axis=0).sum())
        if to_output is not None:
            left_out = to_output(seen.Y - residuals)
            residuals, variances = Y - left_out, variances * (left_out - to_output.offset) ** 2
        return Trained(cls(process, amplitude, to_output), residuals, amplitude * variances)

    @property
    def piece(self) -> Piece:
        mean = self.process.piece
        return mean if self.to_output is None else Chain([mean, self.to_output])

    def gain(self, X: Array) -> Array:
        """Return what the process's standard deviation is multiplied by in the outputs."""
        if self.to_output is None:
            return np.full(len(X), self.amplitude**0.5)
        return self.amplitude**0.5 * np.abs(self.piece(X)[:, 0] - self.to_output.offset)

    @property
    def posterior(self) -> Posterior:
        noise = self.amplitude * self.process.nugget
        if self.to_output is not None:  # at the runs' typical distance from the limit
            noise *= float(self.to_output.scale * np.exp(self.process.center[0])) ** 2
        return ScaledPosterior(self.process.posterior, self.gain, noise)


@dataclass
class ScatterPosterior:
    """The covariance of several predictions about their mean, summed over the outputs."""

    pieces: Sequence[Piece]
    noise: float = 0.0

    def _root(self, X: Array) -> Array:
        means = np.stack([piece(X) for piece in self.pieces], 1)
        return (means - means.mean(1, keepdims=True)).reshape(len(X), -1) / len(self.pieces) ** 0.5

    def variance(self, X: Array) -> Array:
        return np.square(self._root(X)).sum(1)

    def covariance(self, X: Array) -> Array:
        root = self._root(X)
        return root @ root.T


@dataclass(frozen=True)
class SampledKernel(Model):
    """Its chain goes on from round to round, so the early, cheap rounds do the exploring."""

    seed: int
    is_skewed: bool = False
    walker: Walker | None = None
    draws: Sequence[Draw] = ()
    recombination: Piece | None = None  # from the modes of a field to its outputs

    learns = ("number", "field")
    cost = 4.0

    @classmethod
    def standing(cls, task: LearningTask) -> list[Member]:
        members = [Member("sampled kernel", cls(task.seed()), task.views.main)]
        if task.subject == "number":
            members.append(Member("skewed sampled kernel", cls(task.seed(), True), task.views.main))
        if task.has_baseline and task.subject == "field":
            members += [
                task.with_baseline("sampled kernel", cls(task.seed()), corrects, sees=True)
                for corrects in (True, False)
            ]
        return members

    def fitted(self, data: TrainingSet, effort: float) -> Trained:
        if data.Y.shape[1] == 1:
            return self._fitted(data.observations, np.ones(1), effort)
        modes = decompose(data.Y, data.weights, data.gram, MODE_TOL, None).leading(MOST_MODES)
        coefficients = modes.coefficients(data.Y)
        counts = np.minimum(FIELD_COUNT * modes.sizes / (modes.sizes.sum() or 1.0), 1)
        seen = Observations(data.X, coefficients, data.weights)
        model, residuals, variances = self._fitted(seen, counts, effort)
        recombination = Layer(modes.shapes, modes.center)
        residuals = data.Y - recombination(coefficients - residuals)
        return Trained(replace(model, recombination=recombination), residuals, variances)

    def _fitted(self, seen: Observations, counts: Array, effort: float) -> Trained:
        rng = np.random.default_rng([self.seed, len(seen.X)])
        tuning = seen.for_tuning(TUNING_ROWS)
        is_skewed = self.is_skewed and bool(np.ptp(tuning.Y))
        if is_skewed:  # from 0 to 1 over all rows, as the draws will have it
            standard = Scaling.of(seen.Y, seen.weights).apply(seen.Y)
            tuning = tuning._replace(Y=(tuning.Y - standard.min()) / np.ptp(standard))
        loss = PosteriorLoss(tuning, counts, is_skewed)
        walker = self.walker or Walker.at(rng.normal(0, 0.5, len(loss.prior.mean)))
        usual_steps = np.interp(len(tuning.X), list(STEPS_BY_ROWS), list(STEPS_BY_ROWS.values()))
        n_steps = math.ceil(usual_steps * effort * (1 if self.walker else FRESH_EFFORT))
        path, walker = walk(loss, walker, n_steps, rng)

        n_draws = np.clip(ROWS_IN_ALL_DRAWS // len(seen.X), FEWEST_DRAWS, MOST_DRAWS)
        kept = np.linspace(BURN_IN * (n_steps - 1), n_steps - 1, n_draws).astype(int)
        fits = [Draw.of(seen, loss.prior.parameters(path[k]), is_skewed) for k in kept]
        draws, residuals, variances = zip(*fits, strict=True)
        variance = np.mean(variances, 0) + np.var(residuals, 0).sum(1, keepdims=True) + TINY
        return Trained(replace(self, walker=walker, draws=draws), np.mean(residuals, 0), variance)

    @cached_property
    def piece(self) -> Piece:
        count = len(self.draws)
        mean = Sum([draw.piece for draw in self.draws], np.full(count, 1 / count))
        return mean if self.recombination is None else Chain([mean, self.recombination])

    @cached_property
    def posterior(self) -> Posterior:
        """A variance costs far more than a mean, so one draw's stands for all of theirs."""
        within = self.draws[-1].posterior
        between = ScatterPosterior([draw.piece for draw in self.draws])
        return SumPosterior([(1.0, within), (1.0, between)])

    @classmethod
    def records(cls) -> list[Record]:
        walker = dict(position=floats("parameters"), stiffness=floats("parameters"), step=number)
        draw = dict(
            process=instance(GaussianProcess), amplitude=number, to_output=optional(instance(Map))
        )
        own = dict(
            seed=integer,
            is_skewed=flag,
            walker=optional(instance(Walker)),
            draws=list_of(instance(Draw)),
            recombination=optional(instance(Piece)),
        )
        return [
            Record("member.sampled", cls, own),
            Record("member.sampled.draw", Draw, draw),
            Record("member.sampled.walker", Walker, walker),
        ]
