"""A light process of results that are known only to lie in intervals, as clipped ones are.

Expectation propagation (Minka, 2001) puts a normal observation, a site, in each interval's place.
It takes turns with tuning, which holds the sites fixed.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import optimize, special

from .._core.linalg import inverse, sure_cholesky
from .._core.typing import Array
from ._light import LightProcess, TrendKernel, start_and_bounds, tuning_loss
from ._likelihood import Likelihood

TURNS, SWEEPS, EVALUATIONS = 4, 4, 8  # a turn updates the sites, and then tunes
STEP = 0.6  # towards the new sites: all move at once, so a whole step overshoots
VAGUEST = 1e4  # a site's variance, over that of the prediction which it corrects
LEAST_NUGGET = 1e-8  # sites are less exact than results
AMPLITUDES = (1e-4, 1e4)


class IntervalProcess(LightProcess):
    """Each result, noise included, lies from ``low`` to ``high``. They are equal if it is exact."""

    def __init__(
        self, embed: Callable[[Array], Array], X: Array, low: Array, high: Array, slack: Array
    ) -> None:
        ends = np.where(np.isinf(low), high, low), np.where(np.isinf(high), low, high)
        middle = np.mean(ends, 0)[:, None]
        self.embed, self.U, self.center = embed, embed(X), middle.mean(0)
        self.spread = np.array([middle.std() or 1.0])
        self.Y, self._slack, self._vague = (middle - self.center) / self.spread, slack, low < high
        self._ends = (np.array([low, high])[:, self._vague] - self.center) / self.spread
        self.counts = np.ones(len(X))
        self._sites = np.zeros(len(X))  # their variances; their means are in Y
        self._sites[self._vague] = np.minimum(np.ptp(self._ends, axis=0) ** 2 / 12, 1)

        start, bounds = start_and_bounds(self.U.shape[1])
        bounds[-2, 0] = np.log(LEAST_NUGGET)
        theta, bounds = np.append(0.0, start), np.vstack([np.log(AMPLITUDES), bounds])
        for _ in range(TURNS):
            self._propagate(theta, SWEEPS)
            options = {"maxfun": EVALUATIONS, "ftol": 1e-4}
            theta = optimize.minimize(self._loss, theta, jac=True, bounds=bounds, options=options).x
        excess = self._propagate(theta, 2 * SWEEPS)
        exact = np.mean(~self._vague)
        self.loss = (self._loss(theta)[0] + excess) / len(X) + exact * np.log(self.spread[0])
        self.kernel, amplitude = TrendKernel(theta[1:], "matern"), np.exp(theta[0])
        self._condition(self._among(self.U), self.Y, slack, self._sites / amplitude)
        self.amplitudes = amplitude * self.spread**2

    def _loss(self, theta: Array) -> tuple[float, Array]:
        """The sites' variances are absolute, so the amplitude is tuned: ``theta[0]`` is its log."""
        amplitude, half, by_amplitude = np.exp(theta[:1]), len(self.Y) / 2, np.zeros(1)
        sites = self._sites / amplitude

        def likelihood_of(K: Array, noise: Array) -> Likelihood | None:
            if (best := Likelihood.of(K, noise + sites, self.Y, np.ones(1))) is None:
                return None
            ratio = best.amplitudes[0] / amplitude[0]
            loss = best.loss + half * (ratio - np.log(ratio))
            likelihood = replace(best, loss=loss, amplitudes=amplitude)
            by_amplitude[0] = half * (1 - ratio) - likelihood.by_noise(sites)
            return likelihood

        loss, gradient = tuning_loss(theta[1:], "matern", self.U, self._slack, likelihood_of)
        return loss, np.append(by_amplitude, gradient)

    def _propagate(self, theta: Array, sweeps: int) -> float:
        """Update the sites. Return the intervals' negative log likelihood, less the sites'."""
        kernel, vague = TrendKernel(theta[1:], "matern"), self._vague
        K = np.exp(theta[0]) * (kernel(self.U, self.U) + np.diag(kernel.noise(self._slack)))
        for sweep in range(sweeps + 1):
            precision = inverse(sure_cholesky(K, self._sites))[vague]
            sites, values = self._sites[vague], self.Y[vague, 0]
            total = 1 / precision[:, vague].diagonal()
            mean = values - total * (precision @ self.Y[:, 0])  # by all the other rows
            variance = np.maximum(total - sites, 1e-8 * total)
            log_mass, shift, share = truncated_normal(*(self._ends - mean) / np.sqrt(variance))
            if sweep == sweeps:
                break
            new = variance * np.minimum(share / (1 - share), VAGUEST)
            targets = mean + shift * (variance + new) / np.sqrt(variance)
            self._sites[vague] = 1 / (STEP / new + (1 - STEP) / sites)
            blend = STEP * targets / new + (1 - STEP) * values / sites
            self.Y[vague, 0] = self._sites[vague] * blend
        return -float(np.sum(log_mass + ((values - mean) ** 2 / total + np.log(total)) / 2))


def truncated_normal(low: Array, high: Array) -> tuple[Array, Array, Array]:
    """Return the log mass, mean and variance of a standard normal law within these ends."""
    side = np.where(low > -high, -1.0, 1.0)  # the lower tail is the accurate one
    low, high = np.sort([side * low, side * high], axis=0)
    low = np.maximum(low, np.minimum(high, 0) - 40)
    log_high = special.log_ndtr(high)
    log_share = np.minimum(special.log_ndtr(low) - log_high, -1e-15)
    log_mass = log_high + np.log(-np.expm1(log_share))
    log_heights = -np.square([low, high]) / 2 - np.log(2 * np.pi) / 2 - log_mass
    at_low, at_high = np.exp(log_heights.clip(max=50))
    mean = np.clip(at_low - at_high, low, high)
    variance = 1 + (low - mean) * at_low - (high - mean) * at_high
    most = np.minimum((high - low) ** 2 / 12, 1 / np.maximum(-high, 1 + 1e-9) ** 2)
    return log_mass, side * mean, variance.clip(1e-4 * most, most)  # against rounding far out
