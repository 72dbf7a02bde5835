"""A Gaussian process that has seen derivatives too: on warped inputs, with a trend in each."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import optimize

from ..._core.linalg import solve, sure_cholesky
from ..._core.typing import Array, Posterior
from ...gp import (
    Derivatives,
    HermiteKernel,
    KernelPosterior,
    Likelihood,
    SumPosterior,
    Trained,
    noise_shapes,
)
from ...storage import Check, Field, Record, choice, flag, floats, instance, integer, optional
from ...surrogate import Chain, HermiteExpansion, Join, Layer, Map, Piece, Scaling, Sum, correlation
from .._member import LearningTask, Member, Model, Tier
from .._training_set import TrainingSet

MOST_RUNS = 1000
DERIVATIVES_A_RUN, DERIVATIVES_RANGE = 16, (1600, 2400)
TUNING_RUNS, TUNING_DERIVATIVES = 100, 320
WARM_STEPS, FRESH_STEPS = 20, 30  # more steps let the learned features overfit
MEMORY = 0.5  # of the last fit in a warm start; one to fewer runs is often a poor local optimum
N_HIDDEN, N_FEATURES = 10, 4
RATE_POWER = 0.6  # an input's inverse length scale goes as this power of its derivative's size
RATE_STD = 0.7  # of its logarithm about that
CENTER_STD, LOG_SHARPNESS_MEAN, LOG_SHARPNESS_STD = 1.5, -0.5, 1.0  # of the warps
INPUT_PENALTY, OUTPUT_PENALTY = 5.0, 8.0  # of each input's weights, and of the features'


class Hyperparameters(NamedTuple):
    log_noises: Array  # of the values, and then for each of the derivatives' `noise_shapes`
    log_trends: Array  # the variances of the constant, the linear and the square terms
    log_rate: Array
    log_excess: Array  # of each input's rate, over what its derivatives suggest
    centers: Array  # of the warps
    log_sharpness: Array
    first: Array
    bias: Array
    second: Array

    @classmethod
    def first_guess(cls, sizes: Array, n_hidden: int, seed: int) -> "Hyperparameters":
        rng, zeros = np.random.default_rng(seed), np.zeros(len(sizes))
        return cls(
            log_noises=np.array([-7.0, -6.0, -5.0]),
            log_trends=np.array([0.0, -1.0, -4.0]),
            log_rate=-np.log([np.linalg.norm(sizes**RATE_POWER)]),
            log_excess=zeros,
            centers=zeros,
            log_sharpness=zeros + LOG_SHARPNESS_MEAN,
            first=rng.normal(0, 1, (len(sizes), n_hidden)) * sizes[:, None],
            bias=rng.normal(0, 0.3, n_hidden),
            second=rng.normal(0, 0.7, (n_hidden, N_FEATURES)) / max(n_hidden, 1) ** 0.5,
        )

    def flat(self) -> Array:
        return np.concatenate([part.ravel() for part in self])

    def like(self, theta: Array) -> "Hyperparameters":
        parts = np.split(theta, np.cumsum([part.size for part in self])[:-1])
        pairs = zip(parts, self, strict=True)
        return Hyperparameters(*(part.reshape(own.shape) for part, own in pairs))

    def each(self, *numbers: float) -> Array:
        """Make a flat vector that has one of these numbers throughout each part."""
        return np.repeat(numbers, [part.size for part in self])

    def warp(self) -> Map:
        """Map each input through asinh, with value 0 and slope 1 at 0."""
        sharpness = np.exp(self.log_sharpness)
        scale = np.hypot(1 / sharpness, self.centers)
        offset = scale * np.arcsinh(sharpness * self.centers)
        return Map("asinh", center=self.centers, factor=sharpness, scale=scale, offset=offset)

    def rates(self, sizes: Array) -> Array:
        return np.exp(self.log_rate + self.log_excess) * sizes**RATE_POWER

    def embedding(self, sizes: Array) -> Piece:
        """From the warped inputs to the kernel's."""
        direct = Map(factor=self.rates(sizes))
        if not len(self.bias):
            return direct
        layers = Layer(self.first, self.bias, "tanh"), Layer(self.second, np.zeros(N_FEATURES))
        return Join([direct, Chain(layers)])

    def trend(self, sizes: Array) -> Piece:
        """From the warped inputs to the trend's terms, each at its prior size."""
        constant, linear, square = np.exp(self.log_trends / 2)
        level = Map(columns=[0], factor=0.0, offset=constant)
        return Join([level, Map(scale=linear * sizes), Map("square", scale=square * sizes)])

    def noise(self, weights: Array, seen: Derivatives) -> Array:
        """Return each kind of noise as a row, with a column an observation."""
        table = np.zeros((len(self.log_noises), len(weights) + len(seen)))
        table[0, : len(weights)] = 1 / weights
        table[1:, len(weights) :] = noise_shapes(seen) / weights[seen.rows]
        return np.exp(self.log_noises)[:, None] * table


@dataclass(frozen=True)
class HermiteRows:
    """What the process of a standardised output is conditioned on."""

    X: Array
    y: Array
    weights: Array
    seen: Derivatives
    sizes: Array  # of the derivatives by each input, with norm 1
    outputs: Scaling

    @classmethod
    def of(cls, data: TrainingSet) -> "HermiteRows":
        outputs, seen = Scaling.of(data.Y, data.weights), data.derivatives
        if seen is None:  # only the held-out rows have any; one along no direction stands in
            none = np.zeros(1, dtype=np.int64)
            seen = Derivatives(none, none, 0 * data.X[:1], np.zeros((1, 1)))
        seen = seen.with_slopes(seen.slopes * outputs.factor)
        gradients = seen.sum_by_row(seen.slopes * seen.directions, len(data.X))
        counts = np.square(seen.directions).sum(0)
        sizes = np.sqrt(np.square(gradients).sum(0) / np.where(counts > 0, counts, np.inf))
        sizes = np.where(counts > 0, sizes, sizes.max() / 2) + 1e-3 * sizes.max() + 1e-100
        y = outputs.apply(data.Y)[:, 0]
        return cls(data.X, y, data.weights, seen, sizes / np.linalg.norm(sizes), outputs)

    def thinned(self, most_runs: int, most_derivatives: int) -> "HermiteRows":
        """Keep first the runs that have derivatives."""
        order = np.random.default_rng(0).permutation(len(self.X))
        order = order[np.argsort(~np.isin(order, self.seen.rows), kind="stable")]
        kept = np.isin(np.arange(len(self.X)), order[:most_runs])
        seen = self.seen.of_rows(kept)
        assert seen is not None
        X, y, weights = self.X[kept], self.y[kept], self.weights[kept]
        return replace(self, X=X, y=y, weights=weights, seen=seen.thinned(most_derivatives))

    @property
    def targets(self) -> Array:
        return np.append(self.y, self.seen.slopes)[:, None]


class Covariance:
    """That of the observations under some `Hyperparameters`, and the steps that lead to it."""

    def __init__(self, rows: HermiteRows, at: Hyperparameters, profile: str) -> None:
        self.warp, seen = at.warp(), rows.seen
        self.embedding, self.trend = at.embedding(rows.sizes), at.trend(rows.sizes)
        self.Z, self.stretch = _values_and_slopes(self.warp, rows.X)
        self.warped = replace(seen, directions=seen.directions * self.stretch[seen.rows])
        embedded = self.warped.through(self.embedding, self.Z)
        self.kernel = HermiteKernel(self.embedding(self.Z), embedded, profile)
        self.terms = np.vstack([self.trend(self.Z), self.warped.along(self.trend, self.Z)])
        self.noise = at.noise(rows.weights, seen)

    def matrix(self) -> Array:
        """Leave out the noise."""
        K = self.kernel.matrix()
        K += self.terms @ (self.terms + 0).T  # a copy, as BLAS's symmetric product is slower here
        return K


def _values_and_slopes(warp: Map, X: Array) -> tuple[Array, Array]:
    values, slopes = warp.differentiate(X, np.ones_like(X)[:, None])
    return values, slopes[:, 0]


@dataclass(frozen=True)
class GradientKernel(Model):
    """With ``n_hidden`` units it also learns features: the likeliest ones."""

    profile: str
    n_hidden: int = 0
    seed: int = 0
    theta: Array | None = None
    rows: HermiteRows | None = None
    function: Piece | None = None
    ignores_directions: bool = False  # they rule its length scales, even where there is no ridge

    learns = ("number", "mode")
    cost = 4.0
    uses_derivatives = True

    @classmethod
    def standing(cls, task: LearningTask) -> list[Member]:
        if not task.data.derivatives or len(task.data.X) > MOST_RUNS:
            return []
        main, signs = task.views.main, task.signs
        members = [Member("gradient kernel", cls("matern"), main, sign) for sign in signs]
        if task.tier == Tier.LARGE:
            model = cls("gaussian", N_HIDDEN, task.seed())
            members += [Member("learned gradient kernel", model, main, sign) for sign in signs]
        # Where derivatives are thinned, each kernel is too dear for a further pair.
        if task.tier == Tier.LARGE and len(task.data.derivatives) <= DERIVATIVES_RANGE[0]:
            model = cls("matern", ignores_directions=True)
            members += [Member("plain gradient kernel", model, main, sign) for sign in signs]
        if task.has_baseline:
            members.append(task.with_baseline("gradient kernel", cls("matern"), True, sees=True))
        return members

    @property
    def takes_directions(self) -> bool:
        return not self.ignores_directions

    def fitted(self, data: TrainingSet, effort: float) -> Trained:
        whole = HermiteRows.of(data)
        few = whole.thinned(TUNING_RUNS, TUNING_DERIVATIVES)
        steps = FRESH_STEPS if self.theta is None else WARM_STEPS
        guess = Hyperparameters.first_guess(whole.sizes, self.n_hidden, self.seed)
        start = MEMORY * self._hyperparameters(whole).flat() + (1 - MEMORY) * guess.flat()
        search = HermiteSearch(few, self.profile, guess.like(start))
        most = int(np.clip(DERIVATIVES_A_RUN * len(whole.X), *DERIVATIVES_RANGE))
        rows = whole.thinned(MOST_RUNS, most)
        new = replace(self, theta=search.minimize(max(2, round(steps * effort))), rows=rows)
        runs = np.append(np.arange(len(rows.X)), rows.seen.rows)
        residuals, variances = new._posterior.leave_runs_out(rows.targets, runs, len(rows.X))
        spread = rows.outputs.spread
        new = replace(new, function=new._mean())
        return Trained(new, residuals * spread, variances * spread**2)

    def _hyperparameters(self, rows: HermiteRows) -> Hyperparameters:
        guess = Hyperparameters.first_guess(rows.sizes, self.n_hidden, self.seed)
        return guess if self.theta is None else guess.like(self.theta)

    @cached_property
    def _covariance(self) -> Covariance:
        assert self.rows is not None
        return Covariance(self.rows, self._hyperparameters(self.rows), self.profile)

    @cached_property
    def _posterior(self) -> KernelPosterior:
        assert self.rows is not None and self.theta is not None
        own, profile = self._covariance, self.profile
        whole = Covariance(self.rows, self._hyperparameters(self.rows), profile)  # freed after use
        return KernelPosterior(
            lambda X: (own.embedding(Z := own.warp(X)), own.trend(Z)),
            lambda both: own.kernel.with_values_at(both[0]) + both[1] @ own.terms.T,
            lambda both: correlation(both[0], both[0], profile) + both[1] @ both[1].T,
            lambda both: 1 + np.square(both[1]).sum(1),
            sure_cholesky(whole.matrix(), whole.noise.sum(0)),
            float(np.exp(self.theta[0])),
        )

    def _mean(self) -> Piece:
        assert self.rows is not None
        own, n = self._covariance, len(self.rows.X)
        alpha, seen = solve(self._posterior.factor, self.rows.targets), own.kernel.seen
        slopes = seen.sum_by_row(alpha[n:] * seen.directions, n)
        expansion = HermiteExpansion(own.kernel.U, slopes, alpha[:n, 0], self.profile)
        trend = Chain([own.trend, Layer(own.terms.T @ alpha, np.zeros(1))])
        both = Sum([Chain([own.embedding, expansion]), trend], [1.0, 1.0])
        return Chain([own.warp, both, self.rows.outputs.undo_piece()])

    @cached_property
    def piece(self) -> Piece:
        assert self.function is not None
        return self.function

    @cached_property
    def posterior(self) -> Posterior:
        assert self.rows is not None
        return SumPosterior([(float(self.rows.outputs.spread[0]) ** 2, self._posterior)])

    @classmethod
    def records(cls) -> list[Record]:
        rows = dict(
            X=floats("rows", "inputs"),
            y=floats("rows"),
            weights=floats("rows"),
            seen=instance(Derivatives),
            sizes=floats("inputs"),
            outputs=instance(Scaling),
        )
        own: dict[str, Field | Check] = dict(
            profile=choice("gaussian", "matern"),
            n_hidden=integer,
            seed=integer,
            theta=optional(floats(None)),
            rows=optional(instance(HermiteRows)),
            function=optional(instance(Piece)),
            ignores_directions=Field(flag, default=False),
        )
        return [
            Record("member.gradient_kernel", cls, own),
            Record("member.gradient_kernel.rows", HermiteRows, rows),
        ]


@dataclass
class HermiteSearch:
    """Minimises the negative log posterior of the `Hyperparameters`."""

    rows: HermiteRows
    profile: str
    start: Hyperparameters

    def __call__(self, theta: Array) -> tuple[float, Array]:
        """Return the negative log posterior and its gradient."""
        at = self.start.like(theta)
        own = Covariance(self.rows, at, self.profile)
        likelihood = Likelihood.of(own.matrix(), own.noise.sum(0), self.rows.targets, np.ones(1))
        if likelihood is None:
            return 1e12, -(np.arange(len(theta)) < len(own.noise)).astype(float)  # more noise
        penalty, by_penalty = _penalty(at)
        return likelihood.loss + penalty, self._gradient(at, own, likelihood).flat() + by_penalty

    def _gradient(
        self, at: Hyperparameters, own: Covariance, likelihood: Likelihood
    ) -> Hyperparameters:
        """Go back through the steps. ``Z`` are the warped inputs, ``T`` the directions there."""
        Z, seen, sizes = own.Z, own.warped, self.rows.sizes
        T, rows, n = seen.directions, seen.rows, len(Z)

        # The kernel's inputs: first the warped ones at their rates, and then the learned features.
        by_points, by_directions = own.kernel.by_points(likelihood.sensitivity)
        by_U, by_feature = np.hsplit(by_points, [len(sizes)])
        by_V, by_feature_move = np.hsplit(by_directions, [len(sizes)])
        rates, second = at.rates(sizes), at.second[:, : by_feature.shape[1]]
        by_rate = rates * ((by_U * Z).sum(0) + (by_V * T).sum(0))
        hidden, moves = np.tanh(Z @ at.first + at.bias), T @ at.first
        gates, by_gated = 1 - hidden**2, by_feature_move @ second.T
        by_gate, by_move = seen.sum_by_row(by_gated * moves, n), by_gated * gates[rows]
        by_hidden = (by_feature @ second.T - 2 * hidden * by_gate) * gates
        by_Z, by_T = by_U * rates + by_hidden @ at.first.T, by_V * rates + by_move @ at.first.T

        # The trend.
        by_terms = likelihood.sensitivity @ own.terms
        by_trend = np.add.reduceat((by_terms * own.terms).sum(0) / 2, [0, 1, 1 + len(sizes)])
        by_linear, by_square = np.hsplit(by_terms[:, 1:], 2)
        _, linear, square = np.exp(at.log_trends / 2)[:, None] * sizes
        by_Z += linear * by_linear[:n] + 2 * square * by_square[:n] * Z
        by_Z += 2 * square * seen.sum_by_row(by_square[n:] * T, n)
        by_T += linear * by_linear[n:] + 2 * square * by_square[n:] * Z[rows]

        # The warps, each of which moves one column, by central differences.
        by_warp = np.array([by_Z, seen.sum_by_row(by_T * self.rows.seen.directions, n)])

        def by_warps(name: str, step: float = 1e-5) -> Array:
            moved = (at._replace(**{name: getattr(at, name) + s}).warp() for s in (step, -step))
            ahead, behind = (np.array(_values_and_slopes(warp, self.rows.X)) for warp in moved)
            return (by_warp * (ahead - behind)).sum((0, 1)) / (2 * step)

        return Hyperparameters(
            log_noises=np.array([likelihood.by_noise(kind) for kind in own.noise]),
            log_trends=by_trend,
            log_rate=by_rate.sum(keepdims=True),
            log_excess=by_rate,
            centers=by_warps("centers"),
            log_sharpness=by_warps("log_sharpness"),
            first=Z.T @ by_hidden + T.T @ by_move,
            bias=by_hidden.sum(0),
            second=hidden.T @ by_feature + (moves * gates[rows]).T @ by_feature_move,
        )

    def minimize(self, n_steps: int) -> Array:
        """Search in units in which steps of one size suit all parts."""
        units = self.start.each(5, 5, 0.5, 1, 2, 2, 0.5, 0.5, 0.5)
        # With no bound missing, the first step would not be normalised, and may end in pure noise.
        low = self.start.each(-28, -12, -8, -np.inf, -8, -5, -np.inf, -np.inf, -np.inf)
        high = self.start.each(0, 6, 4, 8, 8, 4, np.inf, np.inf, np.inf)
        count = len(self.rows.targets)

        def loss(scaled: Array) -> tuple[float, Array]:
            value, gradient = self(scaled * units)
            return value / count, gradient * units / count

        options = {"maxfun": n_steps, "maxiter": n_steps, "ftol": 1e-4, "maxcor": 30}
        start, limits = self.start.flat() / units, optimize.Bounds(low / units, high / units)
        return units * optimize.minimize(loss, start, jac=True, bounds=limits, options=options).x


def _penalty(at: Hyperparameters) -> tuple[float, Array]:
    """Return the negative log prior and its gradient."""
    stds = RATE_STD, CENTER_STD, LOG_SHARPNESS_STD
    precision = at.each(0, 0, 0, *np.power(stds, -2), 0, 1, OUTPUT_PENALTY)
    excess = at._replace(log_sharpness=at.log_sharpness - LOG_SHARPNESS_MEAN).flat()
    norms = np.sqrt((at.first**2).sum(1, keepdims=True) + 1e-4)
    by_norms = at.like(0 * excess)._replace(first=INPUT_PENALTY * at.first / norms).flat()
    return precision @ excess**2 / 2 + INPUT_PENALTY * norms.sum(), precision * excess + by_norms
