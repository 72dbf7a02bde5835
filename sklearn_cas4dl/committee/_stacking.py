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
SHARPNESS = 2.0
# A weight below this share of the largest is not worth its prediction time.
LEAST_WEIGHT = 0.05
# Training has spoilt a member whose leave-one-out errors are this many times its held-out ones.
SPOILT_RATIO = 30.0
# Runs that were chosen for being hard have at most this many times the pool's squared error.
HARDEST_RUNS = 10.0
# A relative error below this is rounding, which only the polynomials can still improve on.
EXACT = 1e-11


def stack(members: Sequence[Member], data: TrainingSet) -> Array:
    """Return convex weights, of shape (n_members,), that fall with each member's risk::

        risk = held_out ** 0.7 * (optimism * claimed) ** 0.3 * distance ** s
        weight proportional to risk ** -(2 - s)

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
    ``s``
        `TrainingSet.scarcity`, which is 1 with few runs and 0 with many. A few runs rank the
        members only roughly, so the weight is then spread more widely.

    With s = 1 these are the inverse-variance weights of Bates and Granger (1969). `log_risks`
    names the cases that are treated apart.
    """
    risks = log_risks(members, data)
    if data.scarcity:
        risks += data.scarcity * log_distances(members, weights_for(risks, data), data)
    return without_negligible(weights_for(risks, data))


def weights_for(log_risks: Array, data: TrainingSet) -> Array:
    """Make each weight proportional to ``risk ** -(2 - s)``; equal if every risk is infinite."""
    if np.isinf(log_risks).all():
        return np.full(len(log_risks), 1 / len(log_risks))
    return softmax(-(SHARPNESS - data.scarcity) * log_risks)


def without_negligible(weights: Array) -> Array:
    kept = np.where(weights < LEAST_WEIGHT * weights.max(), 0.0, weights)
    return kept / kept.sum()


def log_risks(members: Sequence[Member], data: TrainingSet, without: str | None = None) -> Array:
    """Return the log of each member's risk, but for the distance. Only differences mean anything.

    A member that is exact to rounding needs no test, and is taken at its word. One that corrects a
    baseline also bears that baseline's error. One that ignores m derivatives at n runs has learned
    from fewer numbers than its rivals, and its risk is multiplied by ``sqrt(1 + m / n)``.

    An ablation may leave out the factor that ``without`` names.
    """
    if not members:
        return np.empty(0)
    latest_keys = np.intersect1d(keys_held_out_by_all(members), data.keys[data.latest])
    risks = np.empty(len(members))
    for k, member in enumerate(members):
        if _is_exact(member, data):
            risks[k] = np.log(member.claimed)
            continue
        terms = _log_factors(member, latest_keys, data)
        own = sum(term for name, term in terms.items() if name != without)
        risks[k] = np.logaddexp(own, np.log(_untested_baseline_error(member, data) + TINY))
    return np.where(np.isfinite(risks), risks, np.inf)


def _log_factors(member: Member, keys: Array, data: TrainingSet) -> dict[str, float]:
    # The mean error is steadier than the root mean square, which one run of a dozen would set.
    error_sizes = np.sqrt(_latest_errors(member, keys, data) ** 2 @ data.metric)
    n_ignored = 0
    if data.derivatives and not member.model.uses_derivatives and data.Y.shape[1] == 1:
        n_ignored = len(data.derivatives)
    return {
        "held_out": HELD_OUT_WEIGHT * np.log(error_sizes.mean() ** 2 + TINY),
        "claimed": (1 - HELD_OUT_WEIGHT) * np.log(_credible_claim(member, data)),
        "optimism": (1 - HELD_OUT_WEIGHT) * np.log(optimism(member, data)),
        "ignored_derivatives": np.log1p(n_ignored / len(data.X)) / 2,
    }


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
