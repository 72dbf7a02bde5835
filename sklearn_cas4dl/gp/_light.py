"""A light Gaussian process, for goals that refit every few runs and predict a million times."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import optimize

from .._core.linalg import cholesky, solve
from .._core.rows import in_chunks
from .._core.typing import Array
from ..surrogate import correlation
from ._kernels import radial
from ._likelihood import Likelihood
from ._posterior import CHUNK_ROWS, KernelPosterior

PROFILES = ("matern", "gaussian")
TUNING_ROWS = 160
LENGTH_PRIOR_STD = 1.5  # of a length scale's logarithm
LEAST_NUGGET = 1e-11
LEAST_VARIANCE = 1e-15
MOST_SLACK = 0.02  # any more, and calling every distant run noise can be the likeliest model


@dataclass
class TrendKernel:
    """A radial kernel, plus a constant and a linear trend.

    ``theta`` holds the logarithms of the length scales, trend, nugget and slack's weight.
    """

    theta: Array
    profile: str

    def __call__(self, A: Array, B: Array) -> Array:
        lengths, trend = np.exp(self.theta[:-3]), np.exp(self.theta[-3])
        return correlation(A / lengths, B / lengths, self.profile) + 1 + (trend * A) @ B.T

    def diagonal(self, A: Array) -> Array:
        return 2 + np.exp(self.theta[-3]) * np.square(A).sum(1)

    def noise(self, slack: Array) -> Array:
        return np.exp(self.theta[-2]) + np.exp(self.theta[-1]) * slack


def tuning_loss(
    theta: Array,
    profile: str,
    U: Array,
    slack: Array,
    likelihood_of: Callable[[Array, Array], Likelihood | None],
) -> tuple[float, Array]:
    """Return the negative log posterior and its gradient, given the likelihood of K and noise."""
    trend, nugget, weight = np.exp(theta[-3:])
    scaled, linear = U / np.exp(theta[:-3]), trend * U @ U.T
    K, slope = radial(scaled, profile)
    if (likelihood := likelihood_of(K + 1 + linear, nugget + weight * slack)) is None:
        return 1e6, -np.eye(len(theta))[-2]  # points towards a larger nugget
    penalty, by_length = length_prior(theta[:-3])
    by_length -= (likelihood.by_points(scaled, slope) * scaled).sum(0)
    by_rest = [
        likelihood.by_covariance(linear),
        likelihood.by_noise(np.full(len(U), nugget)),
        likelihood.by_noise(weight * slack),
    ]
    return likelihood.loss + penalty, np.append(by_length, by_rest)


def length_prior(log_lengths: Array) -> tuple[float, Array]:
    """Return the negative log prior and its gradient."""
    oddness = (log_lengths - np.log(len(log_lengths)) / 2) / LENGTH_PRIOR_STD
    return oddness @ oddness / 2, oddness / LENGTH_PRIOR_STD


def start_and_bounds(n_features: int) -> tuple[Array, Array]:
    """Return the ``theta`` that tuning starts from, and its bounds."""
    bounds = [(0.02, 300)] * n_features + [(1e-8, 1e2), (LEAST_NUGGET, 3), (1e-8, MOST_SLACK)]
    return np.log([n_features**0.5] * n_features + [1e-2, 1e-5, 1e-3]), np.log(bounds)


def _tune(U: Array, Y: Array, slack: Array, profiles: Sequence[str]) -> tuple[TrendKernel, float]:
    start, bounds = start_and_bounds(U.shape[1])
    likelihood_of = partial(Likelihood.of, Y=Y, counts=np.full(Y.shape[1], 1 / Y.shape[1]))
    options, fits = {"maxfun": 30, "ftol": 1e-4}, []
    for profile in profiles:
        given = profile, U, slack, likelihood_of
        fit = optimize.minimize(tuning_loss, start, given, jac=True, bounds=bounds, options=options)
        fits.append((TrendKernel(fit.x, profile), float(fit.fun)))
    return min(fits, key=lambda pair: pair[1])


class LightProcess:
    """Columns of ``Y`` share one kernel, and each has its own amplitude.

    ``embed`` gives coordinates of about unit spread. A row's ``slack`` scales extra noise, so that
    runs far from the goal need only be fitted roughly. As a `Posterior`, it has amplitude 1.
    """

    def __init__(
        self,
        embed: Callable[[Array], Array],
        X: Array,
        Y: Array,
        slack: Array | None = None,
        profiles: Sequence[str] = PROFILES,
    ) -> None:
        slack = np.zeros(len(X)) if slack is None else slack
        self._standardise(embed, X, Y)
        few = np.unique(np.linspace(0, len(X) - 1, TUNING_ROWS).round().astype(int))
        self.kernel, loss = _tune(self.U[few], self.Y[few], slack[few], profiles)
        self.loss = loss / len(few) + np.log(self.spread).mean()  # a row, in the units of Y
        self.counts: Array = np.ones(len(X))  # of each run's rows: its value, and any derivatives
        self._condition(self._among(self.U), self.Y, slack)
        self._find_amplitudes()

    def _standardise(self, embed: Callable[[Array], Array], X: Array, Y: Array) -> None:
        self.embed, self.U, self.center = embed, embed(X), Y.mean(0)
        self.spread = np.where(np.ptp(Y, axis=0) > 0, Y.std(0), np.maximum(abs(self.center), 1))
        self.Y = (Y - self.center) / self.spread

    def _find_amplitudes(self) -> None:
        # Equal results say nothing of the amplitude; they must not read as certainty.
        self.amplitudes = np.where(self.Y.any(0), np.mean(self._white_Y**2, 0), 1) * self.spread**2

    def _condition(
        self, K: Array, targets: Array, slack: Array, known_noise: Array | float = 0.0
    ) -> None:
        while (factor := cholesky(K, self.kernel.noise(slack) + known_noise)) is None:
            self.kernel.theta[-2] += 1
        self.noise = float(np.exp(self.kernel.theta[-2]))
        self._posterior = KernelPosterior(
            self.embed, self._with_seen, self._among, self.kernel.diagonal, factor, self.noise
        )
        self._alpha, self._white_Y = solve(factor, targets), self._posterior.whitened(targets)

    @property
    def leading(self) -> "LightProcess":
        """The process to choose a batch by, which a model of several processes also has."""
        return self

    def _with_seen(self, U: Array) -> Array:
        return self.kernel(U, self.U)

    def _among(self, U: Array) -> Array:
        return self.kernel(U, U)

    def explained(self, U: Array) -> Array:
        return self._posterior.explained(U)

    def _moments(self, U: Array) -> Array:
        explained = self.explained(U)
        left = np.maximum(self._posterior.variance_left(U, explained), LEAST_VARIANCE)
        return np.column_stack([explained @ self._white_Y, left])

    def predict(self, X: Array) -> tuple[Array, Array]:
        """Return each column's mean and variance, noise left out."""
        moments = in_chunks(self._moments, self.embed(X), CHUNK_ROWS)
        return self.center + self.spread * moments[:, :-1], moments[:, -1:] * self.amplitudes

    def mean(self, X: Array) -> Array:
        values = in_chunks(lambda U: self._with_seen(U) @ self._alpha, self.embed(X), CHUNK_ROWS)
        return self.center + self.spread * values

    def _leave_one_out(self) -> tuple[Array, Array]:
        return self._posterior.leave_one_out(self.Y)

    def left_out(self) -> tuple[Array, Array]:
        """Return each training row's mean and variance, noise included, had it been left out."""
        residuals, variances = self._leave_one_out()
        return self.center + self.spread * (self.Y - residuals), variances * self.amplitudes

    def widen_to_fit(self, rows: Array) -> None:
        """Raise the amplitudes until the error bars hold these rows' leave-one-out errors."""
        residuals, variances = self._leave_one_out()
        squared_scores = (residuals**2 / variances)[rows].mean(0)
        self.amplitudes = np.maximum(self.amplitudes, squared_scores * self.spread**2)

    def variance(self, X: Array) -> Array:
        return in_chunks(self._moments, self.embed(X), CHUNK_ROWS)[:, -1]

    def covariance(self, X: Array) -> Array:
        return self._posterior.covariance(X)
