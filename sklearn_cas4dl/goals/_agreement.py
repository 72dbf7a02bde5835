"""Whether a goal's own inputs go together as the pool's do."""

from collections.abc import Callable

import numpy as np

from .._core.dependence import MOST_ROWS, Dependence
from .._core.typing import Array
from ._protocol import Evidence
from ._space import Space

SWEEPS = 12  # of swaps over all inputs
FEWEST_ROWS = 16  # Fewer can show no dependence.


def lost_dependence(
    evidence: Evidence, space: Space, is_inside: Callable[[Array], Array]
) -> Dependence | None:
    """Find inputs that go together in the pool, and otherwise in a goal's inputs and constraint.

    An independent pool says nothing against a goal that adds a correlation or a constraint.
    """
    rng = np.random.default_rng(0)
    own = space.from_normal(rng.normal(size=(MOST_ROWS, space.n_features)))
    own = own[is_inside(own)]
    weights = evidence.measure * is_inside(evidence.pool)
    if len(own) < FEWEST_ROWS or not weights.any():
        return None
    lost = Dependence(evidence.pool, weights, expected=own)
    if not lost.inputs or not Dependence(evidence.pool, evidence.measure).inputs:
        return None

    # One constraint ties the inputs differently if the pool has other ranges than the goal.
    drawn = rng.choice(evidence.pool, MOST_ROWS, p=weights / weights.sum())
    shuffled = _shuffled_within(drawn, is_inside, rng)
    return lost if Dependence(evidence.pool, weights, expected=shuffled).inputs else None


def _shuffled_within(
    points: Array, is_inside: Callable[[Array], Array], rng: np.random.Generator
) -> Array:
    """Swap values between pairs of rows, until only the constraint ties the inputs together."""
    for j in list(range(points.shape[1])) * SWEEPS:
        points = rng.permutation(points)
        swapped = points.copy()
        swapped[:, j] = points[::-1, j]
        is_allowed = is_inside(swapped)
        points = np.where((is_allowed & is_allowed[::-1])[:, None], swapped, points)
    return points
