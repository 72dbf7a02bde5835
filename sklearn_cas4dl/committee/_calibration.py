"""The size of an ensemble's error bars, and its estimated error, from runs that it had not seen.

A *score* is an error over the standard deviation that the bars gave it. Runs give two kinds:

- *Held-out* scores, of runs that the members predicted before they trained on them. These are
  honest, but few and a round old, and a study chose those runs for being hard.
- *Leave-one-out* scores, of all runs. These are many and current, but too small, as the members
  were tuned on the same runs. The more inputs there are for each run, the smaller they are.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from .._core.norms import TINY
from .._core.rows import find_keys
from .._core.typing import Array
from ..predictive import UNTESTED_WIDENING, equal_runs_std
from ._error_bars import ErrorBars, RemoteBars
from ._few_runs import MOST_OPTIMISM, shrinkage_by_last_run, shrinkage_by_tuning
from ._levels import groups_of
from ._member import Member
from ._noise import NoisePattern, find_noise_pattern
from ._stacking import keys_held_out_by_all, mean_square_score, noise_share, optimism
from ._training_set import TrainingSet, thinned

# The bars are calibrated for intervals of this probability.
LEVEL = 0.95
# So many members give their own variance. Each costs more than all the predictions together.
N_LEADERS = 2
# Away from a goal's runs, variances grow by this many times the typical leave-one-out score.
REMOTE_OPTIMISM = 5.0
# A round of training leaves about this share of a field's squared error, at an equal variance.
PROGRESS = 0.7
# Fewer runs than this never narrow the bars, even of a field: its outputs tend to err together.
FEWEST_TO_NARROW = 8
# A field's peak holds the outputs with this share of the run's largest departure from the median.
PEAK_LEVEL = 0.3
# The median variance at the runs is taken over at most so many of them.
MOST_FOR_MEDIAN = 64


def calibrate(
    members: Sequence[Member], weights: Array, data: TrainingSet, is_mode: bool = False
) -> tuple[ErrorBars, Array]:
    """Return the bars, and each output's estimated mean squared error over the pool.

    With ``Q`` for `conformal_factor` and ``M`` for a mean square, the ``c`` of `ErrorBars` is,
    for a single output::

        model = (shrinkage_by_tuning ** s * Q(held-out) + left_out_optimism * Q(leave-one-out)) / 2
        c = model ** (1 - q) * M(leave-one-out) ** q

    Either kind of score can miss errors that the other shows, and in a mean the larger one counts
    most. q is the share of the variance that is noise. Tuning cannot hide noise, so the many
    leave-one-out scores measure it better than the few held-out ones. s is the scarcity of runs.
    Each leader's own variance is also multiplied by ``shrinkage_by_last_run ** (s * (1 - q))``.
    For a curve or a field::

        c = max(Q(held-out), Q(held-out, on each run's peak))

    The peak counts apart, or a wide and empty background would hide the misses on it. In a study,
    a field's scores are a round old, so ``Q`` credits them with that round's `PROGRESS`.

    The estimate is the pool's mean of the variance, with mean squared scores in place of ``Q``.
    So it is not biased by the latest runs having been chosen for being hard.
    """
    bars = uncalibrated_bars(members, weights, data)
    pattern = None if is_mode else noise_pattern(members, weights, bars, data)
    tests = BarTests(members, weights, data, bars, pattern, is_mode)
    bars = tests.calibrated_bars()
    squares = tests.estimate_squared_errors()
    if is_mode:
        return bars, squares
    of_equal_runs = equal_runs_std(data.Y, data.n_points) ** 2
    floor = bars.floor + of_equal_runs + _rounding_std(data.Y) ** 2
    bars = replace(bars, floor=floor, box=data.box[:, : data.n_main])
    return bars, squares + of_equal_runs


def conformal_factor(scores: Array, progress: float = 1.0) -> float:
    """Return the factor on variances with which `LEVEL` intervals hold that share of new scores.

    ``scores`` has a row for each run. For n scores, split conformal prediction (Lei, G'Sell,
    Rinaldo, Tibshirani and Wasserman, 2018) takes the quantile ``LEVEL * (1 + 1 / n)`` of their
    sizes. The factor is ``progress * (quantile / 1.96) ** 2``, but at least 1 if they are too few.
    """
    if not scores.size:
        return 1.0
    rank = LEVEL * (1 + 1 / scores.size)
    quantile = np.quantile(np.abs(scores), min(rank, 1.0), method="interpolated_inverted_cdf")
    factor = progress * float(quantile / ndtri((1 + LEVEL) / 2)) ** 2
    if rank > 1 or len(scores) < FEWEST_TO_NARROW:
        return max(factor, 1.0)
    return factor


def left_out_optimism(errors: Array, data: TrainingSet) -> float:
    """Return how many times squared errors at new points exceed these leave-one-out ``errors``.

    A member tunes a few numbers for each input on all runs, the one that is left out among them.
    With d inputs and n points, the factor is about ``18 * sqrt(d / (d + n))``; the rule is
    empirical. It is at least 1, and stops where the errors would exceed the output's own spread.
    """
    of_tuning = MOST_OPTIMISM * (data.n_main / (data.n_main + data.n_points)) ** 0.5
    to_spread = data.variation / (float(np.mean(errors**2 @ data.metric)) + TINY)
    return max(min(of_tuning, to_spread), 1.0)


def uncalibrated_bars(members: Sequence[Member], weights: Array, data: TrainingSet) -> ErrorBars:
    """Return the bars with ``c`` = 1, and no noise pattern."""
    leaders = np.argsort(-weights, kind="stable")[:N_LEADERS]
    shares = np.zeros(len(weights))
    for k in leaders:
        shares[k] = optimism(members[k], data) * weights[k] / weights[leaders].sum()
    return ErrorBars(shares, disagreement=1.0, floor=np.zeros(data.Y.shape[1]))


def noise_pattern(
    members: Sequence[Member], weights: Array, bars: ErrorBars, data: TrainingSet
) -> NoisePattern | None:
    errors = np.tensordot(weights, _left_out_errors(members), 1)
    pattern = find_noise_pattern(errors, _own_left_out_variance(members, bars), data)
    if pattern is None:
        return None
    return pattern.narrowing_by(noise_share(members, weights))


@dataclass(frozen=True)
class BarTests:
    """How an ensemble's uncalibrated ``bars`` did on runs that its members had not seen."""

    members: Sequence[Member]
    weights: Array
    data: TrainingSet
    bars: ErrorBars
    pattern: NoisePattern | None
    is_mode: bool

    def calibrated_bars(self) -> ErrorBars:
        if not len(self._keys):  # There are two or three points, which any curve may join.
            return replace(self.with_factor(1.0), floor=self.data.Y.var(0))
        bars = self.with_factor(self.factor())
        return replace(bars, shares=bars.shares * self._leader_widenings())

    def with_factor(self, factor: float) -> ErrorBars:
        piece = None if self.pattern is None else self.pattern.piece
        return replace(self.bars.scale(factor), pattern=piece)

    def factor(self) -> float:
        """Return ``c``."""
        held_out = self.held_out_factor()
        if self.data.Y.shape[1] > 1:
            return max(held_out, self._peak_factor())
        if not self._counts_left_out:
            return held_out
        held_out *= self._shrinkage_since_tests() ** self.data.scarcity
        left_out = conformal_factor(self._left_out_scores[:, None])
        return self._with_left_out(held_out, left_out)

    def estimate_squared_errors(self) -> Array:
        """Return each output's mean squared error over the pool."""
        data = self.data
        squares = data.measure @ self._variances_over_pool()
        if not len(self._keys):
            return squares + data.Y.var(0)
        errors, variances = self._held_out
        factor = mean_square_score(errors, variances, data)
        if self._counts_left_out:
            factor = self._with_left_out(factor, np.mean(self._left_out_scores**2))
        squares = factor * squares
        if self._is_grouped and not len(data.reference):
            # Without a pool the variances came from leaving out runs, which their groups give away.
            squares = np.maximum(squares, np.mean(errors**2, axis=0))
        return squares

    # Held-out scores

    def held_out_factor(self) -> float:
        return conformal_factor(self._held_out_scores, self._progress)

    def _peak_factor(self) -> float:
        data = self.data
        runs = data.Y[find_keys(self._keys, data.keys)]
        departures = np.abs(runs - np.median(data.Y, axis=0)) * np.sqrt(data.metric)
        is_on_peak = departures >= PEAK_LEVEL * departures.max(1, keepdims=True)
        scores = self._held_out_scores[is_on_peak[:, self._is_scored]]
        return conformal_factor(scores, self._progress)

    @property
    def _progress(self) -> float:
        """If the only tests are those that chose the weights, they already look too good."""
        has_older_tests = len(self._keys) > self.data.latest.sum()
        is_field = self.data.Y.shape[1] > 1
        return PROGRESS if is_field and has_older_tests else 1.0

    @cached_property
    def _keys(self) -> Array:
        return keys_held_out_by_all(self.members)

    @cached_property
    def _is_scored(self) -> Array:
        """Mark the outputs that vary, and that count in the error."""
        is_varying = np.ptp(self.data.Y, axis=0) > 0
        return is_varying & (self.data.metric > 0)

    @cached_property
    def _held_out(self) -> tuple[Array, Array]:
        """The ensemble's errors and their variances, of shape (n_held_out, n_outputs)."""
        tests = [member.held_out.of(self._keys) for member in self.members if member.held_out]
        errors = np.array([test.errors for test in tests])
        own_variances = {k: tests[k].expected for k in self.bars.leaders}
        variances = self.bars.from_members(self.weights, errors, own_variances)
        if self.pattern is not None:
            variances *= self.pattern.left_out[find_keys(self._keys, self.data.keys)]
        return np.tensordot(self.weights, errors, 1), variances

    @cached_property
    def _held_out_scores(self) -> Array:
        errors, variances = self._held_out
        return (errors / np.sqrt(variances + TINY))[:, self._is_scored]

    # Leave-one-out scores

    @cached_property
    def _is_grouped(self) -> bool:
        return groups_of(self.data.X[:, : self.data.n_main]) is not None

    @property
    def _counts_left_out(self) -> bool:
        """They count for a single output, unless the rest of a run's group gives it away."""
        return self.data.Y.shape[1] == 1 and not self.is_mode and not self._is_grouped

    @cached_property
    def _left_out_scores(self) -> Array:
        scores = _left_out_scores(self.members, self.weights, self.bars, self.data)
        if self.pattern is None:
            return scores
        return scores / np.sqrt(self.pattern.left_out[:, 0])

    def _with_left_out(self, held_out: float, left_out: float) -> float:
        """Blend a factor for the model's error with one for the noise, by their shares."""
        if not 0 < left_out < np.inf:  # The fit is exact, or has failed.
            return held_out
        errors = np.tensordot(self.weights, _left_out_errors(self.members), 1)
        left_out *= left_out_optimism(errors, self.data)
        of_model = (held_out + left_out) / 2
        of_noise = np.mean(self._left_out_scores**2)
        share = noise_share(self.members, self.weights)
        return float(of_model ** (1 - share) * of_noise**share)

    def _shrinkage_since_tests(self) -> float:
        rows = find_keys(self._keys, self.data.keys)
        now = _left_out_variances(self.members, self.weights, self.bars, self.data)[rows]
        if self.pattern is not None:
            now *= self.pattern.left_out[rows, 0]
        _, when_tested = self._held_out
        return shrinkage_by_tuning(when_tested @ self.data.metric, now)

    def _leader_widenings(self) -> Array:
        """Return a factor on each member's own variance. No run makes the noise shrink."""
        widenings = np.ones(len(self.members))
        if not (self._counts_left_out and self.data.scarcity):
            return widenings
        for k in self.bars.leaders:
            widenings[k] = shrinkage_by_last_run(self.members[k], self.data)
        model_share = 1 - noise_share(self.members, self.weights)
        return widenings ** (self.data.scarcity * model_share)

    def _variances_over_pool(self) -> Array:
        """Return the variance at the reference points, and then at each run if it were left out."""
        errors = _left_out_errors(self.members)
        own_squares = {k: errors[k] ** 2 for k in self.bars.leaders}
        at_runs = self.bars.from_members(self.weights, errors, own_squares)
        if not len(self.data.reference):
            return at_runs
        at_reference = self.with_factor(1.0).at(self.members, self.weights, self.data.reference)[1]
        return np.vstack([at_reference, at_runs])


def remote_bars(
    members: Sequence[Member], weights: Array, bars: ErrorBars, data: TrainingSet
) -> RemoteBars | None:
    """Find how calibrated bars must grow away from a goal's runs; None if the runs cannot tell.

    Under a goal the held-out runs crowd where it looks, but leaving one out also tests the first,
    space-filling runs. If those scores have the root mean square s, the factor is ``max(5 s, 1)``.
    The rule is empirical.
    """
    score = float(np.sqrt(np.mean(_left_out_scores(members, weights, bars, data) ** 2)))
    runs = data.X[thinned(len(data.X), MOST_FOR_MEDIAN)]
    variances = replace(bars, pattern=None).at(members, weights, runs)[1]
    near_variance = np.median(variances, axis=0)
    if not (np.isfinite(score) and np.isfinite(near_variance).all()):
        return None
    # A member that picked a few terms by its leave-one-out errors is not tested by them at all.
    is_tested = np.isinf([member.model.n_terms for member in members])
    factors = np.where(is_tested, max(REMOTE_OPTIMISM * score, 1.0), UNTESTED_WIDENING**2)
    return RemoteBars(near_variance, float(weights @ factors))


def _rounding_std(Y: Array) -> Array:
    """Return the last digit of each output that varies. No score can measure a smaller error."""
    last_digits = np.spacing(np.abs(Y).min(axis=0))
    return np.where(np.ptp(Y, axis=0) > 0, last_digits, 0.0)


def _left_out_errors(members: Sequence[Member]) -> Array:
    """Return an array of shape (n_members, n_rows, n_outputs)."""
    return np.array([member.left_out for member in members])


def _own_left_out_variance(members: Sequence[Member], bars: ErrorBars) -> Array:
    """Return the leaders' variance at each run if it were left out, summed over the outputs."""
    return bars.shares @ np.array([member.left_out_variance for member in members])


def _left_out_variances(
    members: Sequence[Member], weights: Array, bars: ErrorBars, data: TrainingSet
) -> Array:
    """Return the ensemble's variance at each run if it were left out, of shape (n_rows,)."""
    disagreement = bars.from_members(weights, _left_out_errors(members), {}) @ data.metric
    return _own_left_out_variance(members, bars) + disagreement


def _left_out_scores(
    members: Sequence[Member], weights: Array, bars: ErrorBars, data: TrainingSet
) -> Array:
    """Return the size of each run's error over its bar if it were left out, of shape (n_rows,)."""
    squares = np.tensordot(weights, _left_out_errors(members), 1) ** 2 @ data.metric
    return np.sqrt(squares / (_left_out_variances(members, weights, bars, data) + TINY))
