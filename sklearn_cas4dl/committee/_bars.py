"""Error bars: their shape from the members, their size from held-out runs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from .._core.rows import find_keys
from .._core.typing import Array
from ..surrogate import Piece
from ._constants import BARS, Bars
from ._lesson import Lesson
from ._member import TINY, Member, Tests
from ._noise import Profile, noise_profile
from ._stacking import shared_tests

LEVEL = 0.95  # at which the bars are calibrated
SPEAKERS = 2  # the members whose own variance counts; each costs more than all the means together
FEWEST_TO_NARROW = 8  # held-out rows of a field, whose outputs tend to err together
MOST_FLATTERY = 9.0  # by left-out squares, of members tuned on them; a larger gap is progress
GOAL_WIDENING = 2.0


@dataclass(frozen=True)
class ErrorBars:
    """The variance of a panel's error against a new run. Arrays go by voter."""

    shares: Array  # multiply the voters' own variances
    disagreement: float  # multiplies their variance about the panel's mean
    floor: Array  # by output
    profile: Piece | None = None  # a factor where noise varies, from the features and the mean

    @property
    def speakers(self) -> list[int]:
        return self.shares.nonzero()[0].tolist()

    def flat_variance(self, weights: Array, means: Array, variances: dict[int, Array]) -> Array:
        """``means`` has an entry a voter, and ``variances`` one for each that has a share."""
        flat = means.reshape(len(means), -1)
        spread = (weights @ (flat - weights @ flat) ** 2).reshape(means.shape[1:])
        own = sum(self.shares[k] * variance for k, variance in variances.items())
        return own + self.disagreement * spread + self.floor

    def at(self, voters: Sequence[Member], weights: Array, X: Array) -> tuple[Array, Array]:
        """Return the panel's mean, and the variance about it."""
        means = np.array([voter.piece(X) for voter in voters])
        variances = {k: voters[k].run_variance(X, means[k]) for k in self.speakers}
        mean = (weights @ means.reshape(len(means), -1)).reshape(means.shape[1:])
        variance = self.flat_variance(weights, means, variances) * self.factor(X, mean)
        # Tests at rows that a baseline was fitted on must not scale its error away.
        pairs = zip(voters, weights, strict=True)
        inherited = sum(w * v.correction.variance(X) ** 0.5 for v, w in pairs if v.correction)
        return mean, np.maximum(variance, inherited**2)

    def factor(self, X: Array, mean: Array) -> Array | float:
        return 1.0 if self.profile is None else self.profile(np.hstack([X, mean]))

    def times(self, factor: float) -> "ErrorBars":
        return ErrorBars(
            self.shares * factor, self.disagreement * factor, self.floor * factor, self.profile
        )


def _typical_square(scores: Array, n_rows: int) -> float:
    """Estimate a variance in a way that one wild score cannot dominate; with no rows, 1."""
    size = np.sqrt(np.pi / 2) * np.abs(scores).mean() if scores.size else 1.0
    return float((n_rows * size + 1) / (n_rows + 1)) ** 2


def conformal_factor(scores: Array, progress: float = 1.0) -> float:
    """Return the factor on variances with which `LEVEL` intervals hold as many new scores.

    This is split conformal prediction's quantile. Too few rows to reach it never narrow the bars.
    """
    if not scores.size:
        return 1.0
    rank = LEVEL * (1 + 1 / scores.size)
    quantile = np.quantile(np.abs(scores), min(rank, 1.0), method="interpolated_inverted_cdf")
    factor = progress * float(quantile / ndtri((1 + LEVEL) / 2)) ** 2
    is_enough = rank <= 1 and len(scores) >= FEWEST_TO_NARROW
    return factor if is_enough else max(factor, 1.0)


def calibrate(
    voters: Sequence[Member], weights: Array, lesson: Lesson, noisy: bool, constants: Bars = BARS
) -> tuple[ErrorBars, Array]:
    """Return the bars, and each output's estimated mean squared error over the inputs.

    With ``noisy``, look for noise that depends on the inputs.
    """
    keys, varies = shared_tests(voters), (np.ptp(lesson.Y, axis=0) > 0) & (lesson.metric > 0)
    tests = [voter.tests.of(keys) for voter in voters if voter.tests and len(keys)]
    shares = _shares(weights, tests, varies)
    bars = ErrorBars(shares, constants.disagreement, np.zeros(lesson.Y.shape[1]))
    profile = _profile(voters, weights, shares, lesson) if noisy else None
    bars = replace(bars, profile=profile.piece if profile else None)
    variances = _variances_over_inputs(bars, voters, weights, lesson)
    bars = replace(bars, floor=constants.even_share * _median_variance(variances, lesson))
    if not tests:
        return bars, lesson.measure @ variances

    errors = np.array([test.errors for test in tests])
    claimed = bars.flat_variance(weights, errors, {k: tests[k].expected for k in bars.speakers})
    if profile:
        claimed *= profile.left_out[find_keys(keys, lesson.keys)]
    errors = np.tensordot(weights, errors, 1)
    scores = (errors / np.sqrt(claimed + TINY))[:, varies]
    ratios = errors**2 @ lesson.metric / (claimed @ lesson.metric + TINY)
    surprise = (ratios.sum() + 1) / (len(ratios) + 1)
    bars = bars.times(conformal_factor(scores, constants.progress))
    at_rows = variances[len(lesson.reference) :]
    flattery = claimed.mean(0) @ lesson.metric / (at_rows.mean(0) @ lesson.metric + TINY)
    at_rows *= np.clip(flattery, 1, MOST_FLATTERY)
    return bars, lesson.measure @ variances * surprise * constants.progress


def _shares(weights: Array, tests: list[Tests], varies: Array) -> Array:
    """Give the leading voters' variances the size that their tests bear out."""
    speakers, shares = np.argsort(-weights, kind="stable")[:SPEAKERS], np.zeros(len(weights))
    shares[speakers] = weights[speakers] / weights[speakers].sum()
    for k in speakers if tests else ():
        scores = tests[k].errors / np.sqrt(tests[k].expected)
        shares[k] *= _typical_square(scores[:, varies], len(scores))
    return shares


def _profile(
    voters: Sequence[Member], weights: Array, shares: Array, lesson: Lesson
) -> Profile | None:
    residuals = np.tensordot(weights, np.array([voter.left_out for voter in voters]), 1)
    expected = shares @ np.array([voter.left_out_variance for voter in voters])
    return noise_profile(lesson, residuals, expected)


def _variances_over_inputs(
    bars: ErrorBars, voters: Sequence[Member], weights: Array, lesson: Lesson
) -> Array:
    """Return the variance at the reference points, and then at the rows if they were left out."""
    left_out = np.array([voter.left_out for voter in voters])
    at_rows = bars.flat_variance(weights, left_out, {k: left_out[k] ** 2 for k in bars.speakers})
    if not len(lesson.reference):
        return at_rows
    return np.vstack([bars.at(voters, weights, lesson.reference)[1], at_rows])


def _median_variance(variances: Array, lesson: Lesson) -> Array:
    """Take the median of the outputs' total, and share it out as their means are."""
    totals, means = variances @ lesson.metric, lesson.measure @ variances
    order = np.argsort(totals)
    median = totals[order[np.abs(lesson.measure[order].cumsum() - 0.5).argmin()]]
    return means * median / (means @ lesson.metric + TINY)


def predict_under_goal(learner: Any, X: Any) -> tuple[Array, Array]:
    """Return the mean and the error bars of a learner whose runs a goal chose.

    Those runs calibrate the bars where the goal looked; elsewhere errors are about twice as large.
    """
    mean, std = learner.predict(X, return_std=True)
    return mean, GOAL_WIDENING * std
