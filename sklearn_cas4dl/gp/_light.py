"""A light model, for goals that refit every few runs and predict a million times.

It is one process with a length scale for each coordinate, a constant and a linear trend, tuned
from scratch by a few steps of L-BFGS.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._core.typing import Array
from ..surrogate import PROFILES, Scaling
from ._derivatives import Derivatives
from ._intervals import Intervals
from ._light_family import LOG_AMPLITUDE, LOG_RELATIVE_NOISE, light_family
from ._loss import Loss
from ._observations import Observations, Points
from ._process import GaussianProcess
from ._quasi_newton import minimize_by_lbfgs
from ._unit_derivatives import derivatives_along_coordinates

Embed = Callable[[Array], Array]

TUNING_RUNS = 160
TUNING_DERIVATIVES = 240
MOST_DERIVATIVES = 800
N_EVALUATIONS = 30
# Sites are less exact than results, so a process of intervals has this nugget at least.
NUGGET_OF_SITES = 1e-8
# Derivatives are dropped if they make the leave-one-out error this many times larger.
HARMFUL = 2


@dataclass
class LightProcess:
    """A fitted process, in the units of the outputs. As a `Posterior`, it has amplitude 1."""

    coordinates: Embed
    process: GaussianProcess  # of the standardised outputs
    observations: Observations  # likewise
    scaling: Scaling
    amplitudes: Array  # by output
    slack_weight: float
    loss: float  # of one observation, in the units of the outputs
    counts: Array  # of each run's observations: its value, and any derivatives

    @property
    def profile(self) -> str:
        return self.process.kernel.profile

    @property
    def noise(self) -> float:
        return self.process.nugget

    def noise_at(self, slack: Array) -> Array:
        return self.noise + self.slack_weight * slack

    @property
    def leading(self) -> "LightProcess":
        """The process to choose a batch by, which a model of several processes also has."""
        return self

    def mean(self, X: Array) -> Array:
        return self.scaling.undo(self.process.mean(self.coordinates(X)))

    def predict(self, X: Array) -> tuple[Array, Array]:
        """Return each output's mean and variance, noise left out."""
        mean, variance = self.process.predict(self.coordinates(X))
        return self.scaling.undo(mean), variance * self.amplitudes

    def left_out(self) -> tuple[Array, Array]:
        """Return each run's mean and variance, noise included, had it been left out."""
        residuals, variances = self.process.leave_one_out(self.observations)
        return self.scaling.undo(self.observations.Y - residuals), variances * self.amplitudes

    def variance(self, X: Array) -> Array:
        return self.process.posterior.variance(self.coordinates(X))

    def covariance(self, X: Array) -> Array:
        return self.process.posterior.covariance(self.coordinates(X))

    def covariance_by_column(self, X: Array) -> Callable[[int], Array]:
        """Return a function that gives one column of `covariance`, for too many rows to hold it."""
        points = self.process.embedding(self.coordinates(X))
        explained = self.process.posterior.explained(points)

        def column(row: int) -> Array:
            prior = self.process.kernel.between(points[[row]], Points(points))[0]
            return prior - explained @ explained[row]

        return column


def light_process(
    coordinates: Embed,
    X: Array,
    Y: Array,
    slack: Array | None = None,
    profiles: Sequence[str] = tuple(PROFILES),
    dY: Array | None = None,
) -> LightProcess:
    """Fit the columns of ``Y`` with one kernel, of the likeliest among the ``profiles``.

    ``coordinates`` should have about unit spread. A run's ``slack`` scales extra noise, so that
    runs far from the goal need only be fitted roughly. ``dY`` (runs, outputs, inputs) has NaN
    where a derivative is unknown.
    """
    if slack is None:
        slack = np.zeros(len(X))
    values = Observations(coordinates(X), Y, np.ones(len(X)), slack=slack)
    plain = _fit(coordinates, values, profiles)
    derivatives: Derivatives | None = None
    if dY is not None:
        derivatives = derivatives_along_coordinates(coordinates, X, Y, dY)
    if not derivatives:
        return plain

    # Derivatives outnumber the values, so the likelihood would side with wrong ones.
    helped = _fit(coordinates, replace(values, derivatives=derivatives), profiles)
    if _left_out_error(helped, Y) > HARMFUL * _left_out_error(plain, Y):
        return plain
    return helped


def _left_out_error(model: LightProcess, Y: Array) -> float:
    means, _ = model.left_out()
    return float(np.mean(abs(means - Y) / model.scaling.spread))


def _fit(coordinates: Embed, observations: Observations, profiles: Sequence[str]) -> LightProcess:
    Y = observations.Y
    is_varying = np.ptp(Y, axis=0) > 0
    scaling = Scaling(Y.mean(0), np.where(is_varying, Y.std(0), np.maximum(abs(Y[0]), 1)))
    standard = observations.scaled_by(scaling)

    further = {}
    if observations.derivatives:
        further["log_relative_noise"] = LOG_RELATIVE_NOISE
    few = standard.thinned(TUNING_RUNS, TUNING_DERIVATIVES)
    fits = []
    for profile in profiles:
        family = light_family(standard.X.shape[1], profile, **further)
        theta, loss = minimize_by_lbfgs(Loss(family, few), family.prior.mean, N_EVALUATIONS)
        fits.append((loss, theta, family))
    loss, theta, family = min(fits, key=lambda fit: fit[0])

    used = standard.thinned(len(Y), MOST_DERIVATIVES)
    process = family.condition(theta, used, np.zeros(Y.shape[1]))
    likeliest = np.mean(process.posterior.whiten(used.targets.T.copy()) ** 2, axis=1)
    return LightProcess(
        coordinates,
        process,
        used,
        scaling,
        # Equal results say nothing of the amplitude, and must not read as certainty.
        amplitudes=np.where(is_varying, likeliest, 1) * scaling.spread**2,
        slack_weight=math.exp(family.prior.unpack(theta)["log_slack"]),
        loss=loss / len(few.targets) + np.log(scaling.spread).mean(),
        counts=np.bincount(observations.points.runs),
    )


def interval_process(
    coordinates: Embed, X: Array, low: Array, high: Array, slack: Array
) -> LightProcess:
    """Fit one output whose results lie from ``low`` to ``high``, which are equal if it is exact."""
    U = coordinates(X)
    middles = Intervals(U, low, high).middles
    center = middles.mean()
    spread = middles.std() or 1.0
    intervals = Intervals(U, (low - center) / spread, (high - center) / spread, slack)

    family = light_family(U.shape[1], "matern", log_amplitude=LOG_AMPLITUDE)
    family = replace(family, least_nugget=NUGGET_OF_SITES)
    theta, loss, settled = intervals.tune(family, family.prior.mean)
    parameters = family.prior.unpack(theta)
    return LightProcess(
        coordinates,
        family.condition(theta, settled.sites, np.zeros(1)),
        settled.sites,
        Scaling(np.array([center]), np.array([spread])),
        amplitudes=np.array([math.exp(parameters["log_amplitude"]) * spread**2]),
        slack_weight=math.exp(parameters["log_slack"]),
        # Only an exact result has a density, which the units change.
        loss=loss / len(X) + np.mean(low == high) * math.log(spread),
        counts=np.ones(len(X)),
    )
