"""Weights for the members of an ensemble, from their estimated risks."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass
from functools import reduce

import numpy as np
from scipy.optimize import nnls
from scipy.special import softmax

from .._core.rows import find_keys
from .._core.typing import Array
from ._member import TINY, Member
from ._thinness import thinness
from ._training_set import TrainingSet

LEAST_WEIGHT = 0.05  # of the largest; a smaller one is not worth its prediction time
PRIOR_OPTIMISM, PRIOR_TESTS = 3.0, 2  # what a member is suspected of, and on how many rows' word
LEAST_SCALE = 0.05
RELAPSE = 30.0  # left-out errors over held-out ones, at which retraining has spoilt a member
MOST_COMPARED = 2**18  # predicted values of one member, which bounds the memory for a large field
EXACT = 1e-11  # a relative error that only the polynomials can still improve on


@dataclass(frozen=True)
class Risk:
    """Exponents and offsets in the logarithm of a member's expected squared error.

    ``python -m benchmarks refit`` fits them to recorded studies.
    """

    held_out: float = 0.7  # on its latest held-out errors; the rest is on its own claim
    optimism: float = 0.15  # on how far those errors exceeded what it had claimed
    leap: float = 0.3  # a network's leave-one-out error over its held-out one
    overfit: float = 0.6  # on how far a network's residuals fall short of its noise
    handicap: float = 1.0  # times each model's own
    sharpness: float = 1.7  # how fast weight falls with risk
    shrinkage: float = 0.7  # of error correlations towards none, which spreads weight among equals
    straying: float = 0.0  # on how far its predictions lie from the others', over the pool


RISK = Risk()
# With few runs, a flexible member can pass through them all and claim almost no error, and a dozen
# held-out runs rank the members only roughly. So a claim counts only as far as tests bear it out
# (optimism = 1 - held_out), weight is spread widely, and a lone opinion needs better tests.
THIN_RISK = Risk(optimism=0.3, sharpness=0.8, shrinkage=0.9, straying=1.0)


def constants_for(data: TrainingSet) -> Risk:
    """Go from `THIN_RISK` to `RISK` as the runs grow."""
    share, pairs = thinness(data), zip(astuple(RISK), astuple(THIN_RISK), strict=True)
    return Risk(*(ample + share * (thin - ample) for ample, thin in pairs))


def shared_tests(members: Sequence[Member]) -> Array:
    """Return the keys of the rows that all these members were tested on."""
    none = np.empty(0, dtype=np.uint64)
    return reduce(np.intersect1d, [m.held_out.keys if m.held_out else none for m in members])


def _latest_errors(members: Sequence[Member], data: TrainingSet) -> list[Array]:
    """Return each member's errors on the latest rows, or failing those its left-out residuals."""
    keys = np.intersect1d(shared_tests(members), data.keys[data.latest])
    return [np.sqrt(data.metric) * _errors_at(member, keys, data) for member in members]


def _errors_at(member: Member, keys: Array, data: TrainingSet) -> Array:
    """Tests describe a member as it was a round ago, so they do not count if it has relapsed."""
    assert member.left_out is not None
    if member.held_out is None or not len(keys):
        return member.left_out
    then = member.held_out.of(keys).errors
    if len(member.left_out) != len(data.X):  # not yet retrained
        return then
    now = member.left_out[find_keys(keys, data.keys)]
    has_relapsed = np.median(now**2 @ data.metric) > RELAPSE**2 * np.mean(then**2 @ data.metric)
    return now if has_relapsed else then


def _optimism(member: Member, metric: Array) -> float:
    """How many times larger its recent held-out squared errors were than it claimed."""
    if (tests := member.held_out) is None:
        return PRIOR_OPTIMISM
    ratios = tests.errors**2 @ metric / (tests.expected @ metric + TINY)
    return float((ratios.sum() + PRIOR_TESTS * PRIOR_OPTIMISM) / (len(ratios) + PRIOR_TESTS))


def _is_exact(member: Member, data: TrainingSet) -> bool:
    """A model with far fewer terms than points cannot fit them all by luck."""
    if member.model.n_terms > data.n_points / 2:
        return False
    return bool(np.abs(member.left_out).max() < EXACT * np.ptp(data.Y))  # type: ignore[arg-type]


def _untested_inheritance(member: Member, data: TrainingSet) -> float:
    """Return the squared error that a baseline passes on at new points, beyond that at the rows."""
    if member.correction is None or not len(data.reference):
        return 0.0
    variances = member.correction.variance(np.vstack([data.reference, data.X])) @ data.metric
    return max(0.0, float(data.measure @ variances - variances[-len(data.X) :].mean()))


def _blindness(member: Member, data: TrainingSet) -> float:
    """A member that passes over the derivatives has learned from fewer numbers than its rivals."""
    if not data.derivatives or member.model.uses_derivatives or data.Y.shape[1] > 1:
        return 0.0
    return float(np.log1p(len(data.derivatives) / len(data.X))) / 2


def _log_risk(member: Member, errors: Array, data: TrainingSet, constants: Risk) -> float:
    """Held-out errors are honest, but a round old and few, so their mean size serves better than
    their mean square. The member's own claim is current and covers the whole pool, but flatters.
    """
    if _is_exact(member, data):
        return float(np.log(member.claimed))
    squares, metric = (errors**2).sum(1), data.metric
    risk = constants.held_out * np.log(np.mean(np.sqrt(squares)) ** 2 + TINY)
    risk += (1 - constants.held_out) * np.log(member.claimed)
    risk += constants.optimism * np.log(_optimism(member, metric))
    risk += constants.handicap * member.model.handicap + _blindness(member, data)
    if member.model.can_leap:
        # Only the leave-one-out residuals show a leap in this round. Fitting noise looks the same,
        # but the scale then falls below 1.
        left_out = np.mean(np.square(member.left_out) @ metric)  # type: ignore[arg-type]
        leap = np.log((left_out + TINY) / (squares.mean() + TINY))
        risk += constants.leap * leap
        risk -= constants.overfit * np.log(np.clip(member.scale[0], LEAST_SCALE, 1))
    risk = np.logaddexp(risk, np.log(_untested_inheritance(member, data) + TINY))
    return float(risk) if np.isfinite(risk) else np.inf


def log_risks(members: Sequence[Member], data: TrainingSet, constants: Risk | None = None) -> Array:
    """Estimate the log of each one's squared error; only the differences mean anything."""
    constants = constants or constants_for(data)
    pairs = zip(members, _latest_errors(members, data), strict=True)
    return np.array([_log_risk(m, errors, data, constants) for m, errors in pairs])


def _correlations(residuals: list[Array]) -> Array:
    unit = np.nan_to_num([r.ravel() / (np.linalg.norm(r) + TINY) for r in residuals])
    return unit @ unit.T


def _log_straying(members: Sequence[Member], trust: Array, data: TrainingSet) -> Array:
    """Return the log of each one's squared distance from the consensus, plus the typical one.

    This needs no runs, so it sees a member that goes wild where none was held out.
    """
    X, measure = data.reference, data.measure[: len(data.reference)]
    if data.crossings is not None:
        X, measure = data.crossings, np.ones(len(data.crossings))
    if not len(X):
        return np.zeros(len(members))
    step = -(-len(X) * data.Y.shape[1] // MOST_COMPARED)
    X, measure = X[::step], measure[::step]
    means = np.array([member.piece(X) for member in members])
    distances = (means - np.tensordot(trust, means, 1)) ** 2 @ data.metric @ measure
    if not np.isfinite(distances).all():
        return np.zeros(len(members))
    logs = np.log(distances + TINY)
    return np.logaddexp(logs, trust @ logs)


def stack(members: Sequence[Member], data: TrainingSet, constants: Risk | None = None) -> Array:
    """Find the convex weights with the least expected squared error."""
    constants = constants or constants_for(data)
    left_out = [np.sqrt(data.metric) * m.left_out for m in members]  # type: ignore[operator]
    correlation = (_correlations(left_out) + _correlations(_latest_errors(members, data))) / 2
    correlation *= 1 - constants.shrinkage
    np.fill_diagonal(correlation, 1)
    risks = log_risks(members, data, constants).clip(max=1e300)
    if constants.straying:
        trust = softmax(-constants.sharpness * risks)
        risks += constants.straying * _log_straying(members, trust, data)
    reach = np.exp(constants.sharpness * (risks.min() - risks) / 2)
    # With w = reach * x, the least w' C w at sum(w) = 1 is a non-negative least-squares problem.
    system = np.vstack([np.linalg.cholesky(correlation).T, reach])
    weights = reach * nnls(system, np.eye(len(system))[-1])[0]
    weights[weights < LEAST_WEIGHT * weights.max()] = 0
    return weights / weights.sum()
