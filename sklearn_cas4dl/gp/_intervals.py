"""Results that are known only to lie in intervals: clipped ones, rounded ones, and signs.

Expectation propagation (Minka, 2001) puts a normal observation, a *site*, in each interval's place.
The *cavity* of a run is what all other runs predict for it. Each site is moved until the cavity
times the site has the mean and variance of the cavity cut down to the interval.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from .._core.typing import Array
from ._family import Family
from ._loss import Loss
from ._observations import Observations
from ._quasi_newton import minimize_by_lbfgs

# Moving the sites and tuning take so many turns. Each has as many sweeps, and twice as many
# evaluations of the loss.
N_TURNS = 4
# All sites move at once, so a whole step towards their new places would overshoot.
STEP = 0.6
# A site's variance stays within this factor of the cavity's, or of what rounding leaves of it.
MOST_RATIO = 1e4
# The normal density is 0 to rounding beyond so many standard deviations.
FAR = 40.0


class Propagated(NamedTuple):
    sites: Observations  # their means are ``Y``, and their variances the known noise
    means: Array  # of each run's cavity, noise included
    variances: Array
    excess: float  # the intervals' negative log likelihood, less that of the sites


@dataclass(frozen=True)
class Intervals:
    """Each result, noise included, lies from ``low`` to ``high``. They are equal if it is exact.

    The results should have about mean 0 and variance 1.
    """

    X: Array
    low: Array
    high: Array
    slack: Array | None = None

    @property
    def middles(self) -> Array:
        """The middle of each interval, or its one finite end."""
        low = np.where(np.isinf(self.low), self.high, self.low)
        high = np.where(np.isinf(self.high), self.low, self.high)
        return (low + high) / 2

    def first_sites(self) -> Observations:
        """Start from the variance of a uniform law, and at most from that of the prior."""
        variances = np.minimum(_uniform_variance(self.low, self.high), 1)
        weights = np.ones(len(self.X))
        return Observations(self.X, self.middles[:, None], weights, None, self.slack, variances)

    def tune(self, family: Family, theta: Array) -> tuple[Array, float, Propagated]:
        """Return the likeliest ``theta``, its loss, and the sites that go with it."""
        sites = self.first_sites()
        for _ in range(N_TURNS):
            sites = self.propagate(family, theta, sites, N_TURNS).sites
            theta, _ = minimize_by_lbfgs(Loss(family, sites), theta, 2 * N_TURNS)
        settled = self.propagate(family, theta, sites, 2 * N_TURNS)
        return theta, self.score(family, theta, settled), settled

    def score(self, family: Family, theta: Array, settled: Propagated) -> float:
        """Return the negative log posterior of ``theta``, given the intervals themselves."""
        at = Loss(family, settled.sites).evaluate(theta)
        if at is None:
            return np.inf
        return at.value + settled.excess

    def propagate(
        self, family: Family, theta: Array, sites: Observations, n_sweeps: int
    ) -> Propagated:
        amplitude = np.exp(family.prior.unpack(theta)["log_amplitude"])
        is_vague = self.low < self.high
        for sweep in range(n_sweeps + 1):
            assert sites.known_noise is not None
            process = family.condition(theta, sites, np.zeros(1))
            residuals, totals = (column[:, 0] for column in process.leave_one_out(sites))
            totals = amplitude * totals
            means = sites.Y[:, 0] - residuals
            variances = np.maximum(totals - sites.known_noise, totals / MOST_RATIO**2)

            stds = np.sqrt(variances[is_vague])
            low = (self.low - means)[is_vague] / stds
            high = (self.high - means)[is_vague] / stds
            log_masses, shifts, shares = truncated_normal(low, high)
            if sweep < n_sweeps:
                ratios = np.minimum(shares / (1 - shares), MOST_RATIO)
                new_means = means[is_vague] + stds * shifts * (1 + ratios)
                sites = _step_towards(sites, is_vague, new_means, stds**2 * ratios)

        of_sites = (residuals**2 / totals + np.log(totals))[is_vague] / 2
        return Propagated(sites, means, variances, -float(np.sum(log_masses + of_sites)))


def _step_towards(sites: Observations, rows: Array, means: Array, variances: Array) -> Observations:
    """Move the sites at these rows part of the way, in their natural parameters."""
    assert sites.known_noise is not None
    new_precisions = STEP / variances
    old_precisions = (1 - STEP) / sites.known_noise[rows]
    Y = sites.Y.copy()
    known_noise = sites.known_noise.copy()
    known_noise[rows] = 1 / (new_precisions + old_precisions)
    Y[rows, 0] = known_noise[rows] * (new_precisions * means + old_precisions * Y[rows, 0])
    return replace(sites, Y=Y, known_noise=known_noise)


def truncated_normal(low: Array, high: Array) -> tuple[Array, Array, Array]:
    """Return the log mass, mean and variance of a standard normal law within these ends.

    With φ the density over the mass, the mean is φ(low) - φ(high), and the variance is
    1 + (low - mean) φ(low) - (high - mean) φ(high). SciPy's ``truncnorm`` is too slow for a sweep.
    """
    # Intervals are mirrored into the lower tail, which is the accurate one.
    side = np.where(low > -high, -1.0, 1.0)
    low, high = np.sort([side * low, side * high], axis=0)
    low = np.maximum(low, np.minimum(high, 0) - FAR)

    log_below_high = special.log_ndtr(high)
    log_share = np.minimum(special.log_ndtr(low) - log_below_high, -np.finfo(float).resolution)
    log_mass = log_below_high + np.log(-np.expm1(log_share))
    log_densities = -np.square([low, high]) / 2 - np.log(2 * np.pi) / 2 - log_mass
    at_low, at_high = np.exp(log_densities.clip(max=FAR))
    mean = np.clip(at_low - at_high, low, high)
    variance = 1 + (low - mean) * at_low - (high - mean) * at_high

    # Far out, rounding spoils that. The variance is below a uniform and an exponential law's.
    of_exponential = 1 / np.maximum(-high, 1 + MOST_RATIO**-2) ** 2
    most = np.minimum(_uniform_variance(low, high), of_exponential)
    return log_mass, side * mean, variance.clip(most / MOST_RATIO, most)


def _uniform_variance(low: Array, high: Array) -> Array:
    return (high - low) ** 2 / 12
