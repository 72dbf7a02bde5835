"""Weights for the members of an ensemble, from their estimated risks. `stack` has the formula."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
from scipy.special import softmax

from .._core.norms import TINY
from .._core.rows import find_keys
from .._core.typing import Array
from ._member import Member
from ._training_set import CHUNK_VALUES, TrainingSet, thinned

# The held-out errors make this share of a member's log risk, and its own variance makes the rest.
HELD_OUT_WEIGHT = 0.7
# With ample runs, weight falls with this power of the risk. With few, the power is 1 less.
SHARPNESS = 2.5
# With few runs, a member that chose its terms on them errs this many times more than it seems to.
SELECTION_OPTIMISM = 2.5
# A weight below this share of the largest is not worth its prediction time.
LEAST_WEIGHT = 0.02
# Training has spoilt a member whose leave-one-out errors are this many times its held-out ones.
SPOILT_RATIO = 30.0
# Runs that were chosen for being hard have at most this many times the pool's squared error.
HARDEST_RUNS = 10.0
# A relative error below this is rounding, which only the polynomials can still improve on.
EXACT = 1e-11


def stack(members: Sequence[Member], data: TrainingSet) -> Array:
    """Return convex weights, of shape (n_members,), that fall with each member's risk::

        risk = held_out ** 0.7 * (optimism * claimed) ** 0.3 * distance ** s
        weight proportional to (risk - noise) ** -(2.5 - s)

    ``held_out``
        The square of the member's mean error on the latest runs, before it trained on them.
        This is honest, but it rests on few runs and is a round old.
    ``claimed``
        Its own variance, averaged over the pool. This is current, but often too small. It counts
        as at least a tenth of the member's mean squared leave-one-out error.
    ``optimism``
        How many times its held-out squared errors have exceeded the variance that it claimed.
    ``distance``
        Its mean squared distance from the other members, over the pool. This needs no runs, so
        it shows a member that goes wild where none was held out.
    ``noise``
        The simulator's noise is a part of every member's risk, and would make them all look alike.
    ``s``
        `TrainingSet.scarcity`, which is 1 with few runs and 0 with many. A few runs rank the
        members only roughly, so the weight is then spread more widely.

    A power of 1 would give the inverse-variance weights of Bates and Granger (1969), which suit
    independent errors. The members' errors are alike, so the best deserves more. `log_risks` names
    the cases that are treated apart.
    """
    risks = log_risks(members, data)
    if np.isinf(risks).all():
        return np.full(len(members), 1 / len(members))
    first_weights = without_negligible(weights_for(risks, data))
    if data.scarcity:
        risks += data.scarcity * log_distances(members, first_weights, data)
    risks = _less_noise(risks, noise_share(members, first_weights), data)
    return without_negligible(weights_for(risks, data))


def weights_for(log_risks: Array, data: TrainingSet) -> Array:
    return softmax(-(SHARPNESS - data.scarcity) * log_risks)


def noise_share(members: Sequence[Member], weights: Array) -> float:
    """Return the share of noise in the members' mean variance over the pool, on average."""
    return float(np.average([member.noise_share for member in members], weights=weights))


def _less_noise(log_risks: Array, share: float, data: TrainingSet) -> Array:
    """Take this share of the least risk off each.

    A test on n runs cannot resolve less than 1 / n of their noise, so that much stays.
    """
    n_tests = max(data.latest.sum(), 1)
    least_over_own = np.exp(log_risks.min() - log_risks)
    return log_risks + np.log1p(-share * (1 - 1 / n_tests) * least_over_own)


def without_negligible(weights: Array) -> Array:
    kept = np.where(weights < LEAST_WEIGHT * weights.max(), 0.0, weights)
    return kept / kept.sum()


def log_risks(members: Sequence[Member], data: TrainingSet) -> Array:
    """Return the log of each member's risk, but for the distance. Only differences mean anything.

    A member that is exact to rounding needs no test, and is taken at its word. One that corrects a
    baseline also bears that baseline's error. One that ignores m derivatives at n runs has learned
    from fewer numbers than its rivals, and its risk is multiplied by ``sqrt(1 + m / n)``. That of a
    member which chose a few terms out of many is multiplied by ``2.5 ** s``.
    """
    if not members:
        return np.empty(0)
    latest_keys = np.intersect1d(keys_held_out_by_all(members), data.keys[data.latest])
    risks = np.empty(len(members))
    for k, member in enumerate(members):
        if _is_exact(member, data):
            risks[k] = np.log(member.claimed)
            continue
        own = _log_risk(member, latest_keys, data)
        risks[k] = np.logaddexp(own, np.log(_untested_baseline_error(member, data) + TINY))
    return np.where(np.isfinite(risks), risks, np.inf)


def _log_risk(member: Member, keys: Array, data: TrainingSet) -> float:
    # The mean error is steadier than the root mean square, which one run of a dozen would set.
    error_sizes = np.sqrt(_latest_errors(member, keys, data) ** 2 @ data.metric)
    held_out = np.log(error_sizes.mean() ** 2 + TINY)
    claimed = np.log(_credible_claim(member, data)) + np.log(optimism(member, data))
    log_risk = HELD_OUT_WEIGHT * held_out + (1 - HELD_OUT_WEIGHT) * claimed

    if data.derivatives and not member.model.uses_derivatives and data.Y.shape[1] == 1:
        log_risk += np.log1p(len(data.derivatives) / len(data.X)) / 2
    if np.isfinite(member.model.n_terms):
        log_risk += data.scarcity * np.log(SELECTION_OPTIMISM)
    return float(log_risk)


def _credible_claim(member: Member, data: TrainingSet) -> float:
    """A member whose fit hangs on single runs can be sure of itself everywhere but at those."""
    assert member.left_out is not None
    left_out_square = float(np.mean(member.left_out**2 @ data.metric))
    return max(member.claimed, left_out_square / HARDEST_RUNS)


def keys_held_out_by_all(members: Sequence[Member]) -> Array:
    """Return the keys of the rows that all these members were tested on."""
    tests = [member.held_out for member in members]
    if any(test is None for test in tests):
        return np.empty(0, dtype=np.uint64)
    return reduce(np.intersect1d, [test.keys for test in tests if test is not None])


def optimism(member: Member, data: TrainingSet) -> float:
    """Return how many times its held-out squared errors have exceeded its own variance."""
    if member.held_out is None:
        return 1.0
    return mean_square_score(member.held_out.errors, member.held_out.expected, data)


def mean_square_score(errors: Array, variances: Array, data: TrainingSet) -> float:
    """Return the mean over rows of the squared error over its variance, both summed over outputs.

    Both arrays have shape (n_rows, n_outputs). One more row with the ratio 1 serves as a prior.
    """
    ratios = errors**2 @ data.metric / (variances @ data.metric + TINY)
    return float((ratios.sum() + 1) / (len(ratios) + 1))


def _latest_errors(member: Member, keys: Array, data: TrainingSet) -> Array:
    """Return its errors on these held-out rows, or its leave-one-out errors if there are none.

    A test describes the member as it was a round ago. So it does not count if the member has been
    trained since, and now does far worse on the same rows.
    """
    assert member.left_out is not None
    if member.held_out is None or not len(keys):
        return member.left_out
    then = member.held_out.of(keys).errors
    is_trained_on_all_rows = len(member.left_out) == len(data.X)
    if not is_trained_on_all_rows:
        return then
    now = member.left_out[find_keys(keys, data.keys)]
    is_spoilt = np.median(now**2 @ data.metric) > SPOILT_RATIO**2 * np.mean(then**2 @ data.metric)
    return now if is_spoilt else then


def _is_exact(member: Member, data: TrainingSet) -> bool:
    """A model with far fewer terms than there are points cannot fit them all by luck."""
    assert member.left_out is not None
    if member.model.n_terms > data.n_points / 2:
        return False
    return bool(np.abs(member.left_out).max() < EXACT * np.ptp(data.Y))


def _untested_baseline_error(member: Member, data: TrainingSet) -> float:
    """Return how much more squared error a baseline passes on over the pool than at the runs.

    The baseline may have been fitted at the very points of the runs, where no test shows its error.
    """
    if member.correction is None or not len(data.reference):
        return 0.0
    variances = member.correction.variance(np.vstack([data.reference, data.X])) @ data.metric
    over_pool = data.measure @ variances
    at_runs = variances[len(data.reference) :].mean()
    return max(0.0, float(over_pool - at_runs))


def log_distances(members: Sequence[Member], weights: Array, data: TrainingSet) -> Array:
    """Return the log of each member's mean squared distance from the weighted mean of all.

    The typical distance is added to each, so that no member gains much by being the mean itself.
    """
    X = data.reference
    measure = data.reference_measure
    if data.crossings is not None:
        X = data.crossings
        measure = np.ones(len(X))
    if not len(X):
        return np.zeros(len(members))

    some = thinned(len(X), CHUNK_VALUES / data.Y.shape[1])
    means = np.array([member.piece(X[some]) for member in members])  # (members, rows, outputs)
    departures = means - np.tensordot(weights, means, 1)
    distances = departures**2 @ data.metric @ measure[some]
    if not np.isfinite(distances).all():
        return np.zeros(len(members))
    logs = np.log(distances + TINY)
    return np.logaddexp(logs, weights @ logs)
