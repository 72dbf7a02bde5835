"""Error bars: their shape from the members and the noise, their size from held-out runs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from .._core.rows import find_keys
from .._core.typing import Array
from ..gp import GaussianProcess, Kernel, Observations, tune
from ..surrogate import INPUT_STD, Chain, Map, Piece, Scaling
from ._aliases import Aliases
from ._levels import groups_of
from ._member import MOST_HEADROOM, TINY, HeldOut, Member
from ._stacking import shared_tests
from ._sweeps import Gaps
from ._thinness import thinness
from ._training_set import TrainingSet

LEVEL = 0.95  # at which the bars are calibrated
N_LEADERS = 2  # members whose own variance counts; each costs more than all the means together
FEWEST_TO_NARROW = 8  # held-out rows of a field, whose outputs tend to err together
MOST_FLATTERY = 9.0  # by left-out squares, of members tuned on them; a larger gap is progress
MOST_NARROWING = 9.0  # of the held-out runs' variance, that left-out ones may argue for
FEATURE_LEVEL = 0.3  # of a run's largest departure from the median field
DOUBLING_DISTANCE = 0.5  # beyond the pool, in features that span about 2, at which bars double

# Under a goal
REMOTE_VARIANCE = 5.0  # times the root mean square of the leave-one-out scores
ROWS_FOR_NEAR_VARIANCE = 64
UNTESTED_WIDENING = 2.0  # of bars that have not been tested away from the goal

# The noise pattern
FEWEST_FOR_PATTERN, MOST_FOR_PATTERN = 40, 400  # rows
PATTERN_KERNEL, PATTERN_EFFORT = Kernel("matern", product=False, warped=False), 0.4
QUIETEST = 0.02  # of the mean squared score; smaller ones are luck as often as not
LEAST_EXPLAINED = 0.1  # of the log squared scores' variance, by leaving one out
TRUST = 0.8  # the power that a pattern is raised to, since part of it is chance


@dataclass(frozen=True)
class BarShape:
    """The constants of the bars' shape, which ``python -m benchmarks refit`` fits."""

    disagreement: float = 1.3  # times the members' variance about their mean
    even_share: float = 0.15  # of the median variance, added everywhere
    progress: float = 0.7  # squared errors now, over those of a round ago at equal claims
    flattery: float = 4.0  # squared errors at new points over left-out ones, noise aside
    tail: float = 1.5  # the variance that covers 95% of scores, over that which their mean implies


BARS = BarShape()


@dataclass(frozen=True)
class RemoteBars:
    """How bars change away from runs that a goal chose, where no run was held out to test them."""

    near_variance: Array  # by output: the median at the runs themselves, noise included
    factor: float  # on what distance from the runs adds to that

    def __call__(self, variance: Array) -> Array:
        near = np.minimum(variance, self.near_variance)
        return near + self.factor * (variance - near)


@dataclass(frozen=True)
class ErrorBars:
    """The variance of an ensemble's error against a new run. Arrays go by active member."""

    shares: Array  # multiply the members' own variances
    disagreement: float  # multiplies their variance about the ensemble's mean
    floor: Array  # by output
    pattern: Piece | None = None  # a factor where noise varies, from the features and the mean
    remote: RemoteBars | None = None  # None for a mode, and in files from before it existed
    box: Array | None = None  # of the main features, over the pool and the runs; None likewise
    blind_spots: Sequence[Gaps | Aliases] = ()  # which the runs' design hides from every test

    @property
    def leaders(self) -> list[int]:
        return self.shares.nonzero()[0].tolist()

    def flat_variance(self, weights: Array, means: Array, variances: dict[int, Array]) -> Array:
        """``means`` has an entry a member, and ``variances`` one for each that has a share."""
        flat = means.reshape(len(means), -1)
        spread = (weights @ (flat - weights @ flat) ** 2).reshape(means.shape[1:])
        own = sum(self.shares[k] * variance for k, variance in variances.items())
        return own + self.disagreement * spread + self.floor

    def at(
        self, members: Sequence[Member], weights: Array, X: Array, under_goal: bool = False
    ) -> tuple[Array, Array]:
        """Return the ensemble's mean, and the variance about it."""
        means = np.array([member.piece(X) for member in members])
        variances = {k: members[k].run_variance(X, means[k]) for k in self.leaders}
        mean = (weights @ means.reshape(len(means), -1)).reshape(means.shape[1:])
        variance = self.flat_variance(weights, means, variances)
        if under_goal and self.remote is not None:
            variance = self.remote(variance)
        variance = self._beyond_the_box(variance * self.factor(X, mean), members, weights, X)
        variance += sum(each.variance(X) for each in self.blind_spots)
        # Tests at rows that a baseline was fitted on must not scale its error away.
        pairs = zip(members, weights, strict=True)
        inherited = sum(w * m.correction.variance(X) ** 0.5 for m, w in pairs if m.correction)
        variance = np.maximum(variance, inherited**2)
        if under_goal and self.remote is None:
            variance *= UNTESTED_WIDENING**2
        return mean, variance

    def _beyond_the_box(
        self, variance: Array, members: Sequence[Member], weights: Array, X: Array
    ) -> Array:
        """No run has tested the bars there, and a kernel's own variance levels off."""
        if self.box is None:
            return variance
        main = X[:, : self.box.shape[1]]
        distances = np.linalg.norm(main - main.clip(*self.box), axis=1, keepdims=True)
        if not len(rows := np.flatnonzero(distances)):
            return variance
        variance = variance * (1 + distances / DOUBLING_DISTANCE) ** 2
        for member, weight in zip(members, weights, strict=True):
            if member.sign:  # add what its ceiling cuts off
                excess = member.model.piece(member.inputs(X[rows])) - member.ceiling
                cut = np.exp(member.ceiling) * np.expm1(excess.clip(0, MOST_HEADROOM))
                variance[rows] += (weight * cut) ** 2
        return variance

    def factor(self, X: Array, mean: Array) -> Array | float:
        return 1.0 if self.pattern is None else self.pattern(np.hstack([X, mean]))

    def times(self, factor: float) -> "ErrorBars":
        return ErrorBars(
            self.shares * factor, self.disagreement * factor, self.floor * factor, self.pattern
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


def _tested_factor(scores: Array, progress: float, thin: float, tail: float) -> float:
    """A few runs show their scores' mean size, but not their 95% point, which one of them sets."""
    by_mean = tail * _typical_square(scores, len(scores))
    return float(by_mean**thin * conformal_factor(scores, progress) ** (1 - thin))


def calibrate(
    members: Sequence[Member],
    weights: Array,
    data: TrainingSet,
    noisy: bool,
    constants: BarShape = BARS,
) -> tuple[ErrorBars, Array]:
    """Return the bars, and each output's estimated mean squared error over the inputs.

    ``noisy`` is for the user's outputs, not their modes: their noise may depend on the inputs.
    """
    keys, varies = shared_tests(members), (np.ptp(data.Y, axis=0) > 0) & (data.metric > 0)
    tests = [member.held_out.of(keys) for member in members if member.held_out and len(keys)]
    shares = _shares(weights, tests, varies)
    bars = ErrorBars(shares, constants.disagreement, np.zeros(data.Y.shape[1]))
    pattern = _noise_pattern(members, weights, shares, data) if noisy else None
    bars = replace(bars, pattern=pattern.piece if pattern else None)
    variances = _variances_over_inputs(bars, members, weights, data)
    bars = replace(bars, floor=constants.even_share * _median_variance(variances, data))
    box = data.box[:, : data.n_main] if noisy else None
    if not tests:  # two or three points, which any curve may join
        spread = data.Y.var(0)
        return replace(bars, floor=bars.floor + spread, box=box), data.measure @ variances + spread

    errors = np.array([test.errors for test in tests])
    claimed = bars.flat_variance(weights, errors, {k: tests[k].expected for k in bars.leaders})
    if pattern:
        claimed *= pattern.left_out[find_keys(keys, data.keys)]
    errors = np.tensordot(weights, errors, 1)
    scores = (errors / np.sqrt(claimed + TINY))[:, varies]
    ratios = errors**2 @ data.metric / (claimed @ data.metric + TINY)
    surprise = (ratios.sum() + 1) / (len(ratios) + 1)
    # Tests that also chose the weights flatter the ensemble, which leaves no progress to credit.
    has_older_tests = len(keys) > data.latest.sum()
    progress = constants.progress if has_older_tests else 1.0
    is_grouped = groups_of(data.X[:, : data.n_main]) is not None  # which gives a left-out run away
    thin = thinness(data) if has_older_tests and noisy and not is_grouped else 0.0
    factor = _tested_factor(scores, progress, thin, constants.tail)
    if scores.shape[1] > 1:  # a wide, empty background must not hide misses on a small feature
        on_feature = scores[_features_of(data, keys)[:, varies]]
        factor = max(factor, _tested_factor(on_feature, progress, thin, 1.0))
    elif noisy and not is_grouped:
        # A number has few tests, all a round old, so leaving runs out gets an equal say.
        tested = _tested_factor(scores, 1.0, thin, constants.tail)
        current = _left_out_factor(bars, pattern, members, weights, data, constants.flattery)
        factor = float(np.sqrt(tested * np.fmax(current, tested / MOST_NARROWING)))
    bars = bars.times(factor)
    at_rows = variances[len(data.reference) :]
    flattery = claimed.mean(0) @ data.metric / (at_rows.mean(0) @ data.metric + TINY)
    at_rows *= np.clip(flattery, 1, MOST_FLATTERY)
    squares = data.measure @ variances * surprise * progress
    if is_grouped and not len(data.reference):
        squares = np.maximum(squares, np.mean(errors**2, axis=0))
    return replace(bars, box=box), squares


def _left_out_scores(
    bars: ErrorBars, members: Sequence[Member], weights: Array, data: TrainingSet
) -> Array:
    """Return each run's error over its bar, had the run been left out."""
    left_out = np.array([member.left_out for member in members])
    claimed = bars.shares @ np.array([member.left_out_variance for member in members])
    claimed = claimed + bars.flat_variance(weights, left_out, {}) @ data.metric
    squares = np.tensordot(weights, left_out, 1) ** 2 @ data.metric
    return np.sqrt(squares / (claimed + TINY))


def _left_out_factor(
    bars: ErrorBars,
    pattern: "NoisePattern | None",
    members: Sequence[Member],
    weights: Array,
    data: TrainingSet,
    flattery: float,
) -> float:
    """Return the factor on variances that leaving out each run in turn suggests.

    The members were tuned on those runs, which hides some of their error, but none of the noise.
    """
    scores = _left_out_scores(bars, members, weights, data)
    if pattern:
        scores /= np.sqrt(pattern.left_out[:, 0])
    noises = [min(members[k].posterior().noise / members[k].claimed, 1.0) for k in bars.leaders]
    noise_share = np.average(noises, weights=weights[bars.leaders])
    return _typical_square(scores, len(scores)) * flattery ** (1 - noise_share)


def _features_of(data: TrainingSet, keys: Array) -> Array:
    """Mark, in each of these runs, the outputs that stand out most from their usual values."""
    departures = np.abs(data.Y[find_keys(keys, data.keys)] - np.median(data.Y, axis=0))
    departures *= np.sqrt(data.metric)
    return departures >= FEATURE_LEVEL * departures.max(1, keepdims=True)


def remote_bars(
    bars: ErrorBars, members: Sequence[Member], weights: Array, data: TrainingSet
) -> RemoteBars | None:
    """Test the calibrated bars on every run, left out in turn; None if that tells nothing.

    Under a goal, the held-out runs are the latest and crowd where it looks. Leaving one out also
    tests the first, space-filling runs. It flatters members that were tuned on those runs, so the
    variance follows the root of the mean squared score, and never narrows. A member that picked a
    few terms by these very residuals is not tested by them at all.
    """
    score = float(np.sqrt(np.mean(_left_out_scores(bars, members, weights, data) ** 2)))
    rows = data.X[:: -(-len(data.X) // ROWS_FOR_NEAR_VARIANCE)]
    near = np.median(replace(bars, pattern=None).at(members, weights, rows)[1], axis=0)
    if not (np.isfinite(score) and np.isfinite(near).all()):
        return None
    is_tested = np.isinf([member.model.n_terms for member in members])
    factors = np.where(is_tested, max(REMOTE_VARIANCE * score, 1.0), UNTESTED_WIDENING**2)
    return RemoteBars(near, float(weights @ factors))


def _shares(weights: Array, tests: list[HeldOut], varies: Array) -> Array:
    """Give the leading members' variances the size that their tests bear out."""
    leaders, shares = np.argsort(-weights, kind="stable")[:N_LEADERS], np.zeros(len(weights))
    shares[leaders] = weights[leaders] / weights[leaders].sum()
    for k in leaders if tests else ():
        scores = tests[k].errors / np.sqrt(tests[k].expected)
        shares[k] *= _typical_square(scores[:, varies], len(scores))
    return shares


def _variances_over_inputs(
    bars: ErrorBars, members: Sequence[Member], weights: Array, data: TrainingSet
) -> Array:
    """Return the variance at the reference points, and then at the rows if they were left out."""
    left_out = np.array([member.left_out for member in members])
    at_rows = bars.flat_variance(weights, left_out, {k: left_out[k] ** 2 for k in bars.leaders})
    if not len(data.reference):
        return at_rows
    return np.vstack([bars.at(members, weights, data.reference)[1], at_rows])


def _median_variance(variances: Array, data: TrainingSet) -> Array:
    """Take the median of the outputs' total, and share it out as their means are."""
    totals, means = variances @ data.metric, data.measure @ variances
    order = np.argsort(totals)
    median = totals[order[np.abs(data.measure[order].cumsum() - 0.5).argmin()]]
    return means * median / (means @ data.metric + TINY)


class NoisePattern(NamedTuple):
    """A factor on the variance, for noise whose size depends on the inputs."""

    piece: Piece  # of the features and then the prediction: noise often follows the output's level
    left_out: Array  # at each training row, as if that row's residual were unknown


def _noise_pattern(
    members: Sequence[Member], weights: Array, shares: Array, data: TrainingSet
) -> NoisePattern | None:
    """Learn where residuals are larger than expected, or return None if there is no pattern."""
    residuals = np.tensordot(weights, np.array([member.left_out for member in members]), 1)
    expected = shares @ np.array([member.left_out_variance for member in members])
    if len(residuals) < FEWEST_FOR_PATTERN or not (expected > 0).all():
        return None
    squares = residuals**2 @ data.metric / expected
    if not 0 < squares.mean() < np.inf:
        return None
    rows = slice(None, None, -(-len(squares) // MOST_FOR_PATTERN))
    logs = np.log(squares[rows] / squares.mean() + QUIETEST)[:, None]
    known = np.hstack([data.X, data.Y - residuals])
    columns = np.arange(data.n_main)
    if residuals.shape[1] == 1:
        columns = np.append(columns, data.X.shape[1])
    scaling = Scaling.of(known[rows][:, columns], None, INPUT_STD)
    view = Map(columns=columns, center=scaling.center, factor=scaling.factor)
    seen = Observations(view(known[rows]), logs, np.ones(len(logs)))
    theta = tune(seen, PATTERN_KERNEL, None, PATTERN_EFFORT)
    fit = GaussianProcess.of_kernel(seen, PATTERN_KERNEL, theta)
    if np.mean(fit.residuals**2) > (1 - LEAST_EXPLAINED) * logs.var():
        return None
    smooth = logs - fit.residuals
    mean_factor = np.exp(TRUST * smooth).mean()
    low, high = TRUST * smooth.min(), TRUST * smooth.max()
    factor = Map("exp", factor=TRUST, low=low, high=high, scale=1 / mean_factor)
    piece = Chain([view, fit.model.piece, factor])
    left_out = piece(known)
    left_out[rows] = factor(smooth)
    return NoisePattern(piece, left_out)
