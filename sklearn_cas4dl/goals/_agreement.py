"""Whether a goal's own inputs go together as the pool's do."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import special

from .._core.dependence import MOST_ROWS, SCRAMBLINGS, InputDependence
from .._core.typing import Array
from ._protocol import Evidence
from ._space import Space, sobol

# A shuffle swaps the values of each input this many times.
SWEEPS = 12
# A pool that is made for comparison takes at most this many draws.
MOST_POOL_DRAWS = 65_536
# Fewer rows than this can show no dependence.
FEWEST_ROWS = 16


def lost_dependence(
    evidence: Evidence, space: Space, is_inside: Callable[[Array], Array]
) -> InputDependence | None:
    """Find inputs that go together in the pool, and otherwise in a goal's inputs and constraint.

    The pool's inputs are known to depend on each other.
    """
    rng = np.random.default_rng(0)
    own = space.from_normal(rng.normal(size=(MOST_ROWS, space.n_features)))
    own = own[is_inside(own)]
    weights = evidence.measure * is_inside(evidence.pool)
    if len(own) < FEWEST_ROWS or not weights.any():
        return None
    n_rows = int(np.count_nonzero(weights))
    pools = _sobol_pools(space, is_inside, n_rows, len(own) / MOST_ROWS)
    lost = InputDependence(evidence.pool, weights, expected=own, pools=pools)
    if not lost.inputs:
        return None

    # One constraint ties the inputs differently if the pool has other ranges than the goal.
    drawn = rng.choice(evidence.pool, MOST_ROWS, p=weights / weights.sum())
    shuffled = _shuffled_within(drawn, is_inside, rng)
    return lost if InputDependence(evidence.pool, weights, expected=shuffled).inputs else None


def _sobol_pools(
    space: Space, is_inside: Callable[[Array], Array], n_rows: int, share_inside: float
) -> Iterator[Array]:
    """Yield pools as `make_pool` would make them: a constraint brings out patterns of its own."""
    n_rows = min(n_rows, MOST_ROWS)
    n_draws = min(1 << int(n_rows / share_inside).bit_length(), MOST_POOL_DRAWS)
    rng = np.random.default_rng(0)
    for _ in range(SCRAMBLINGS):
        points = space.from_normal(special.ndtri(sobol(n_draws, space.n_features, rng)))
        points = points[is_inside(points)]
        if len(points):
            yield points[:n_rows]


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
