"""A calibration's draws, set against the study's own runs."""

import numpy as np
from scipy import stats
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import gen_batches

from ..._core.typing import Array
from .._protocol import Aim, Evidence
from .._reporting import input_labels
from .answer import CalibrationAnswer, ObservedFit, estimate, noise_label
from .likelihood import ObservationLikelihood, find_remote
from .noise import NoiseModel
from .pattern import FEWEST_VALUES

# A test of the fit raises a false alarm with this chance.
IMPLAUSIBLE = 1e-4
# The surrogate's error may be this share of the noise. A mean may be off by so many deviations.
MOST_ERROR = 0.5
# Remote draws may move a mean or a standard deviation by this share of the latter.
MOST_SWAY = 0.2
# Outputs that differ in size by this factor probably have different units.
UNLIKE_SIZES = 30
# The band of the fit is found for this many observations at a time, which bounds the memory.
BAND_BATCH = 1024


class Fit:
    """A calibration's answer, and the surrogate's variance at each of its draws."""

    def __init__(
        self,
        likelihood: ObservationLikelihood,
        points: Array,
        r_hat: float,
        n_effective: float,
        evidence: Evidence,
    ) -> None:
        self.likelihood = likelihood
        noise = likelihood.noise
        self.variances = likelihood.variance_at(points).sum(1)
        self.is_remote = find_remote(self.variances)
        noise_draws = noise.draw(likelihood.widened_sums(points), evidence.rng)
        coefficients = likelihood.misfit.mean(points)
        self.whitened = -likelihood.best_residuals(coefficients)
        self.answer = CalibrationAnswer(
            points,
            evidence.columns,
            r_hat,
            n_effective,
            chi_square=float(self.whitened @ self.whitened),
            error=float(np.sqrt(likelihood.variance.sum())),
            noise_points=noise_draws.levels,
            noise_outputs=[group.outputs for group in noise.unknown_groups],
            correlation_lengths=noise_draws.lengths,
            correlated_shares=noise_draws.shares,
            fit=self._beside_observations(coefficients, noise_draws.levels),
        )

    def _beside_observations(self, coefficients: Array, levels: Array | None) -> ObservedFit:
        """Take the draws' coefficients of the modes, and their unknown noise levels."""
        misfit = self.likelihood.misfit
        noise = self.likelihood.noise
        modes = noise.colour(misfit.modes)
        fixed = noise.observations.values + noise.colour(misfit.fixed[None])[0]
        quantiles = [
            np.quantile(coefficients @ modes[:, batch], [0.025, 0.5, 0.975], axis=0)
            for batch in gen_batches(len(fixed), BAND_BATCH)
        ]
        low, fitted, high = fixed + np.hstack(quantiles)
        stds = noise.stds.copy()
        if levels is not None:
            for group, level in zip(noise.unknown_groups, np.median(levels, axis=0), strict=True):
                stds[group.members] = level
        return ObservedFit(low, fitted, high, stds, self.whitened)

    def sways(self) -> Array:
        """Return how far the remote draws move each input's mean or spread, over that spread."""
        points = self.answer.points
        settled = points[~self.is_remote]
        std = points.std(0)
        shift = np.maximum(abs(settled.mean(0) - points.mean(0)), abs(settled.std(0) - std))
        return shift / np.where(np.ptp(points, axis=0) > 0, std, np.inf)

    def summary(self) -> str:
        answer = self.answer
        if answer.noise_points is None:
            fit = f"chi-square {answer.chi_square:.4g}"
        else:
            levels = np.median(answer.noise_points, axis=0)[:3]
            fit = "noise " + ", ".join(f"{level:.3g}" for level in levels)
        return f"{fit}, error {answer.error:.2g} of the noise"

    def error_to_stop_on(self) -> float:
        """Count the remote draws too. However few, they bar a stop if they sway the answer."""
        if self.sways().max() > MOST_SWAY:
            return np.inf
        remote = self.variances[self.is_remote].sum() / len(self.variances)
        return float(np.sqrt(self.answer.error**2 + remote))

    def scale(self, points: Array) -> Array:
        """Return what to divide a measure by, so that the least known points take not every run."""
        return self.likelihood.variance_at(points).sum(1) + self.answer.error**2 / 2


def warn_of_weak_support(aim: Aim, fit: Fit) -> None:
    answer = fit.answer
    error = max(answer.error, np.sqrt(np.median(fit.variances)))
    if error > MOST_ERROR:
        cause = "Over"
        if fit.likelihood.is_surprised:
            cause = "The latest runs missed their predictions, so over"
        advice = ""
        if answer.noise_points is not None:
            advice = " If the observations are exact, give a tolerance as their noise."
        aim.warn(
            f"{cause} the posterior the surrogate's error is {error:,.1f} times the noise. The "
            "draws are widened for it, and are rough. Spend more runs, and check that the "
            f"simulator's results vary smoothly.{advice}"
        )

    sways = fit.sways()
    if sways.max() > MOST_SWAY:
        j = int(sways.argmax())
        name = input_labels(answer.columns)[j]
        settled = answer.points[~fit.is_remote, j]
        rest = "" if answer.columns.levels[j] else f" Without them it is {estimate(settled)}."
        aim.warn(
            f"{fit.is_remote.sum()} of the {len(fit.is_remote)} draws lie where no run has "
            f"confirmed a fit, and they sway the estimate of {name}.{rest} Spend more runs: the "
            "next ones go there."
        )


def warn_of_unexplored_inputs(aim: Aim, fit: Fit) -> None:
    """A surrogate of few runs can rule out other fits only if it predicts the distant runs too."""
    misses = np.sqrt(fit.likelihood.in_noise(fit.likelihood.misfit.misses**2).sum(1))
    if misses.max() > 1 and not aim.warnings:
        aim.warn(
            f"{len(misses)} runs cannot rule out other inputs that fit as well: the surrogate "
            f"misses a run that is left out by {misses.max():,.1f} times the noise. The posterior "
            "may lack a mode. Spend more runs."
        )


def warn_of_unknowable_noise(aim: Aim, noise: NoiseModel) -> None:
    for group in noise.unknown_groups:
        outputs = group.outputs
        sizes = noise.sizes[group.members]
        if group.is_vague:
            aim.warn(
                f"There are too few observations to tell the {noise_label(outputs)} as well as the "
                "inputs, so the posterior's width is a guess. Give noise, or observe more."
            )
        elif len(outputs) > 1 and sizes.max() > UNLIKE_SIZES * sizes.min():
            aim.warn(
                f"The {noise_label(outputs)} is one level, as a single value cannot tell its own, "
                "but their sizes differ widely. If their units differ, give noise for each. If "
                "they are a curve, return it as one output."
            )


def warn_of_misfit(aim: Aim, fit: Fit) -> None:
    """Neither a run nor a draw may fit, even with the surrogate's error in the draw's favour."""
    answer = fit.answer
    likelihood = fit.likelihood
    n_observed = likelihood.noise.residuals.shape[1]
    limit = stats.chi2.isf(IMPLAUSIBLE, n_observed)
    best_run = np.square(likelihood.best_residuals(likelihood.misfit.of_runs)).sum()
    if best_run > limit and np.sqrt(answer.chi_square) - 2 * answer.error > np.sqrt(limit):
        aim.warn(
            f"No input was found that can explain the observations: the best fit has a chi-square "
            f"of {answer.chi_square:.4g} for {n_observed} observations. The posterior is then far "
            "too sure of itself. Check the units, the noise and the inputs' ranges. If the noise "
            "is only an instrument's precision, leave it out, and it will be inferred."
        )


def warn_of_patterned_noise(aim: Aim, fit: Fit) -> None:
    """An unknown noise grows to cover any misfit, but then leaves a pattern in the residuals.

    Either the whitened residuals still have it, or its correlation spans much of the curve.
    """
    answer = fit.answer
    noise = fit.likelihood.noise
    if answer.error > MOST_ERROR:  # The pattern may be the surrogate's own.
        return
    for group in noise.unknown_groups:
        finding = f"What was taken for the {noise_label(group.outputs)} has a pattern"
        own = fit.whitened[group.members]
        # For white noise, the correlation of neighbours is normal with variance 1 / n.
        if abs(own[1:] @ own[:-1]) > stats.norm.isf(IMPLAUSIBLE) * (own @ own) / np.sqrt(len(own)):
            aim.warn(
                f"{finding}: neighbouring residuals go together. The posterior may then be too "
                "sure of itself. Check the simulator and the inputs' ranges, or give noise as a "
                "covariance."
            )
        elif group.correlations:
            # Over two lengths, a correlated noise gives about one independent value.
            length = np.median(answer.correlation_lengths[group.name])
            if np.ptp(noise.observations.along[group.members]) < 2 * length * FEWEST_VALUES:
                aim.warn(
                    f"{finding}: the residuals go together over much of the curve. The posterior "
                    "is widened for it, but the cause may be a fault of the simulator. Look at the "
                    "residuals, and check the simulator and the inputs' ranges."
                )


def warn_of_poor_draws(aim: Aim, has_inputs: bool) -> None:
    answer = aim.answer
    if answer.converged:
        return
    if has_inputs:
        message = (
            f"The posterior's chains have not converged (r_hat {answer.r_hat:.2f}), so its draws "
            "are rough. Spend more runs, or fix the inputs that the observations cannot separate."
        )
    else:
        message = (
            f"The posterior rests on about {answer.n_effective:.0f} rows of the pool, so its draws "
            "are rough. Give the goal inputs=, which lets it leave the pool."
        )
    aim.warn(message, ConvergenceWarning)
