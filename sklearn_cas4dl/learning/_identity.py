"""What a journal knows a study by, and when two studies count as the same.

A study is known by its pool, to rounding, its prior runs, its seed and its way of sampling. The
learner is no part of that: a better one should be given the runs that are paid for.
"""

from numbers import Integral
from typing import Any

import numpy as np

from .._core.rows import among, row_keys
from .._core.typing import Array
from ..journal import Plan
from ._arguments import KnownResults
from ._pool import Pool

Identity = dict[str, Any]  # stored as JSON, so its keys cannot change

# A pool is recognised by this many evenly spaced rows, and by its mean.
SAMPLE_ROWS = 16
# The means of two draws from one distribution may differ by this many standard errors.
MOST_STANDARD_ERRORS = 6
RELATIVE_TOLERANCE = 1e-9


def identify_study(model: Any, sampling: str, pool: Pool, prior: KnownResults | None) -> Identity:
    """Describe a CAS4DLRegressor's study. ``sampling`` is what its own setting resolves to."""
    seed = model.random_state
    if isinstance(seed, Integral):
        seed = int(seed)
    elif seed is not None:
        seed = "generator"

    points = pool.oracle_points
    rows = np.linspace(0, len(points) - 1, SAMPLE_ROWS).astype(int)
    # Averaging the offsets from one row keeps the digits of inputs that are far from zero.
    mean = points[0] + np.average(points - points[0], axis=0, weights=pool.weights)

    prior_summary = []
    if prior is not None:
        prior_summary = [len(prior.points), *np.abs(prior.points).mean(axis=0).tolist()]

    return {
        "random_state": seed,
        "sampling": [model.sampling, sampling],
        "count_repeats": bool(model.count_repeats),
        "n_rows": len(points),
        "probes": [*points[rows].tolist(), mean.tolist()],
        "deviations": _mean_absolute_deviations(points).tolist(),
        "weights": (pool.weights[rows] / pool.weights.mean()).tolist(),
        "prior": prior_summary,
    }


def has_same_settings(ours: Identity, theirs: Identity) -> bool:
    """A study without a seed matches any seed. The sampling may match as given or as resolved."""
    samplings = zip(ours["sampling"], theirs["sampling"], strict=True)
    return (
        ours["random_state"] in (None, theirs["random_state"])
        and any(own == other for own, other in samplings)
        and ours["count_repeats"] == theirs["count_repeats"]
        and ours["n_rows"] == theirs["n_rows"]
        and _is_close(ours["prior"], theirs["prior"], rtol=RELATIVE_TOLERANCE)
    )


def has_same_pool(ours: Identity, theirs: Identity, tolerance: Array) -> bool:
    has_same_rows = _is_close(ours["probes"], theirs["probes"], atol=tolerance)
    has_same_weights = _is_close(ours["weights"], theirs["weights"], rtol=RELATIVE_TOLERANCE)
    return has_same_rows and has_same_weights


def has_same_distribution(pool: Pool, theirs: Identity) -> bool:
    """Say whether a study's pool could be another draw from this one's distribution."""
    is_unweighted = np.ptp(pool.weights) == 0 and np.ptp(theirs["weights"]) == 0
    if pool.has_own_units or not is_unweighted:
        return False

    points = pool.points
    standard_error = points.std(axis=0) * np.sqrt(2 / len(points))  # of a difference of two means
    allowed = MOST_STANDARD_ERRORS * standard_error + pool.tolerance

    mean_gap = np.abs(points.mean(axis=0) - theirs["probes"][-1])
    deviations = _mean_absolute_deviations(points)
    deviation_gap = np.abs(deviations - theirs.get("deviations", deviations))
    return bool((mean_gap <= allowed).all() and (deviation_gap <= allowed).all())


def shares_rows(pool: Pool, plan: Plan) -> bool:
    """Say whether the study's pool and this one are parts of the same table."""
    sample_rows = plan.identity["probes"][:-1]
    known = np.vstack([sample_rows, *(batch.points for batch in plan.batches)])
    return bool(among(row_keys(known), pool.keys).any())


def _mean_absolute_deviations(points: Array) -> Array:
    """Heavy tails disturb these less than they do standard deviations."""
    return np.abs(points - points.mean(axis=0)).mean(axis=0)


def _is_close(ours: Any, theirs: Any, rtol: float = 0.0, atol: Any = 0.0) -> bool:
    if np.shape(ours) != np.shape(theirs):
        return False
    gap = np.abs(np.subtract(ours, theirs))
    return bool((gap <= atol + rtol * np.abs(ours)).all())
