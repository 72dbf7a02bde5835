"""Finding a study again whose script draws a new pool each time that it starts.

The folds of a cross-validation also have other pools of one distribution, and a fold that took
over another's runs would train on its own test rows. The rows alone cannot tell the two apart: two
folds share none. So a pool counts as drawn again only if `make_pool` drew it without a seed, or if
nothing about the fit suggests a fold.
"""

from typing import Any

import numpy as np

from .._core.rows import among, row_keys
from .._core.typing import Array
from ..journal import Plan
from ._pool import Pool

MOST_STANDARD_ERRORS = 6  # by which two draws of one distribution may differ


def deviations(points: Array) -> Array:
    """Return each input's mean absolute deviation, which heavy tails disturb less than its std."""
    return np.abs(points - points.mean(0)).mean(0)


def is_like(pool: Pool, identity: dict[str, Any]) -> bool:
    """Say whether a study's pool could be another draw of this one's distribution."""
    is_even = np.ptp(pool.weights) == 0 and np.ptp(identity["weights"]) == 0
    if pool.has_own_units or not is_even:
        return False
    points = pool.points
    allowed = MOST_STANDARD_ERRORS * points.std(0) * np.sqrt(2 / len(points)) + pool.tolerance
    own_deviations = deviations(points)
    mean_gap = np.abs(points.mean(0) - identity["probes"][-1])
    deviation_gap = np.abs(own_deviations - identity.get("deviations", own_deviations))
    return bool((np.maximum(mean_gap, deviation_gap) <= allowed).all())


def shares_rows(pool: Pool, plan: Plan) -> bool:
    """Say whether the study's pool and this one are parts of the same table."""
    known = np.vstack([plan.identity["probes"][:-1], *(batch.points for batch in plan.batches)])
    return bool(among(row_keys(known), pool.keys).any())
