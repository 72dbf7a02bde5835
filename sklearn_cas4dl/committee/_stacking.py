"""Weights for the members of a panel."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
from scipy.optimize import nnls

from .._core.rows import find_keys
from .._core.typing import Array
from ._constants import RISK, Risk
from ._lesson import Lesson
from ._member import TINY, Member
from .members import LearnedKernel, Network, Process, SparsePolynomial

LEAST_WEIGHT = 0.05  # of the largest; a smaller one is not worth its prediction time
PRIOR_OPTIMISM, PRIOR_TESTS = 3.0, 2  # what a member is suspected of, and on how many rows' word
LEAST_SCALE = 0.05
RELAPSE = 30.0  # left-out errors over held-out ones, at which retraining has spoilt a member
EXACT = 1e-11  # a relative error that only the polynomials can still improve on


def shared_tests(members: Sequence[Member]) -> Array:
    """Return the keys of the rows that all these members were tested on."""
    none = np.empty(0, dtype=np.uint64)
    return reduce(np.intersect1d, [m.tests.keys if m.tests else none for m in members])


def _latest_errors(members: Sequence[Member], lesson: Lesson) -> list[Array]:
    """Return each member's errors on the latest rows, or failing those its left-out residuals."""
    keys = np.intersect1d(shared_tests(members), lesson.keys[lesson.latest])
    return [np.sqrt(lesson.metric) * _errors_at(member, keys, lesson) for member in members]


def _errors_at(member: Member, keys: Array, lesson: Lesson) -> Array:
    """Tests describe a member as it was a round ago, so they do not count if it has relapsed."""
    assert member.left_out is not None
    if member.tests is None or not len(keys):
        return member.left_out
    then = member.tests.of(keys).errors
    if len(member.left_out) != len(lesson.X):  # not yet retrained
        return then
    now = member.left_out[find_keys(keys, lesson.keys)]
    has_relapsed = np.median(now**2 @ lesson.metric) > RELAPSE**2 * np.mean(then**2 @ lesson.metric)
    return now if has_relapsed else then


def _optimism(member: Member, metric: Array) -> float:
    """How many times larger its recent held-out squared errors were than it claimed."""
    if (tests := member.tests) is None:
        return PRIOR_OPTIMISM
    ratios = tests.errors**2 @ metric / (tests.expected @ metric + TINY)
    return float((ratios.sum() + PRIOR_TESTS * PRIOR_OPTIMISM) / (len(ratios) + PRIOR_TESTS))


def _is_exact(member: Member, lesson: Lesson) -> bool:
    """A polynomial with far fewer terms than points cannot fit them all by luck."""
    model = member.model
    if not isinstance(model, SparsePolynomial) or model.n_terms > lesson.n_points / 2:
        return False
    return bool(np.abs(member.left_out).max() < EXACT * np.ptp(lesson.Y))  # type: ignore[arg-type]


def _untested_inheritance(member: Member, lesson: Lesson) -> float:
    """Return the squared error that a baseline passes on at new points, beyond that at the rows."""
    if member.correction is None or not len(lesson.reference):
        return 0.0
    variances = member.correction.variance(np.vstack([lesson.reference, lesson.X])) @ lesson.metric
    return max(0.0, float(lesson.measure @ variances - variances[-len(lesson.X) :].mean()))


def _log_risk(member: Member, errors: Array, lesson: Lesson, constants: Risk) -> float:
    """Held-out errors are honest, but a round old and few, so their mean size serves better than
    their mean square. The member's own claim is current and covers the whole pool, but flatters.
    """
    if _is_exact(member, lesson):
        return float(np.log(member.claimed))
    squares, metric = (errors**2).sum(1), lesson.metric
    risk = constants.held_out * np.log(np.mean(np.sqrt(squares)) ** 2 + TINY)
    risk += (1 - constants.held_out) * np.log(member.claimed)
    risk += constants.optimism * np.log(_optimism(member, metric))
    if isinstance(member.model, LearnedKernel):
        risk += constants.learned
    if isinstance(member.model, Process) and member.model.kernel.profile == "matern":
        risk += constants.rough
    if isinstance(member.model, Network):
        # A network can leap ahead within a round, which only its leave-one-out residuals show.
        # So can one that has fitted noise, but its scale then falls below 1.
        left_out = np.mean(np.square(member.left_out) @ metric)  # type: ignore[arg-type]
        leap = np.log((left_out + TINY) / (squares.mean() + TINY))
        risk += constants.network + constants.leap * leap
        risk -= constants.overfit * np.log(np.clip(member.scale[0], LEAST_SCALE, 1))
    risk = np.logaddexp(risk, np.log(_untested_inheritance(member, lesson) + TINY))
    return float(risk) if np.isfinite(risk) else np.inf


def log_risks(members: Sequence[Member], lesson: Lesson, constants: Risk = RISK) -> Array:
    """Estimate the log of each one's squared error; only the differences mean anything."""
    pairs = zip(members, _latest_errors(members, lesson), strict=True)
    return np.array([_log_risk(m, errors, lesson, constants) for m, errors in pairs])


def _correlations(residuals: list[Array]) -> Array:
    unit = np.nan_to_num([r.ravel() / (np.linalg.norm(r) + TINY) for r in residuals])
    return unit @ unit.T


def stack(members: Sequence[Member], lesson: Lesson, constants: Risk = RISK) -> Array:
    """Find the convex weights with the least expected squared error."""
    left_out = [np.sqrt(lesson.metric) * m.left_out for m in members]  # type: ignore[operator]
    correlation = (_correlations(left_out) + _correlations(_latest_errors(members, lesson))) / 2
    correlation *= 1 - constants.shrinkage
    np.fill_diagonal(correlation, 1)
    risks = log_risks(members, lesson, constants).clip(max=1e300)
    reach = np.exp(constants.sharpness * (risks.min() - risks) / 2)
    # With w = reach * x, the least w' C w at sum(w) = 1 is a non-negative least-squares problem.
    system = np.vstack([np.linalg.cholesky(correlation).T, reach])
    weights = reach * nnls(system, np.eye(len(system))[-1])[0]
    weights[weights < LEAST_WEIGHT * weights.max()] = 0
    return weights / weights.sum()
