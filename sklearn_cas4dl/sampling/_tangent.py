"""Tangent sampling: choosing the batch that removes the most variance from a posterior.

Let C be the posterior covariance and mu the inputs' measure. A run at x lowers the variance at z by
C(z, x)^2 / (C(x, x) + noise), whatever its result. So the next run is the x with the largest

    gain(x) = sum over z of mu(z) C(z, x)^2 / (C(x, x) + noise),

and C is conditioned on it before the next is picked. This is the greedy rule of Cohn, Ghahramani
and Jordan (1996), "Active learning with statistical models". For a network, C comes from its
tangent features, which gives the method its name.
"""

import numpy as np
from scipy.linalg.blas import dger

from .._core.rows import priority_sample
from .._core.typing import Array, Posterior

# This many points stand for the pool in the sum over z, and are the candidates for x.
SHORTLIST = 1000
# This share of the shortlist's density follows the measure alone, so that no region is left out.
DEFENSIVE_SHARE = 0.1
# The cost grows as the cube of the points conditioned on. A larger batch is drawn at random.
GREEDY_LIMIT = 2000

# Where runs come with gradients, all candidates together have at most this many derivatives.
MOST_DERIVATIVES = 1200
# Only the head of the shortlist are candidates then.
FEWEST_CANDIDATES = 150
CANDIDATES_A_RUN = 3
# A derivative's noise is taken to be this share of its present variance.
SLOPE_NOISE = 0.01


def choose_batch(
    posterior: Posterior,
    pool: Array,
    measure: Array,
    pending: Array,
    n_samples: int,
    rng: np.random.Generator,
    may_repeat: bool = False,
) -> Array:
    """Return positions in ``pool``, given the ``pending`` points that are under way.

    They are distinct, unless ``may_repeat`` lets a point compete again after it is picked.

    A shortlist is drawn from the regularised Christoffel function, as the paper draws its samples,
    and reweighted to stand for the whole pool. The batch is then picked from it greedily.
    """
    n_pending = len(pending)
    mass = measure * posterior.variance(pool)
    density = (1 - DEFENSIVE_SHARE) * mass / (mass.sum() + 1e-300)
    density += DEFENSIVE_SHARE * measure / measure.sum()
    if n_pending + n_samples > GREEDY_LIMIT:
        if may_repeat:
            return rng.choice(len(pool), n_samples, p=density / density.sum())
        return priority_sample(density, n_samples, rng)[0]

    shortlist, chance = priority_sample(density, max(SHORTLIST, 2 * n_samples), rng)
    n_candidates = min(max(FEWEST_CANDIDATES, CANDIDATES_A_RUN * n_samples), len(shortlist))
    n_runs = n_pending + n_candidates
    has_gradients = getattr(posterior, "counts_derivatives", False)
    counts_derivatives = has_gradients and n_runs <= MOST_DERIVATIVES
    if counts_derivatives:
        # Only the head are candidates, so it must be a fair sample.
        order = rng.permutation(len(shortlist))
        shortlist = shortlist[order]
        chance = chance[order]

    # Pending points count for nothing in the sum, but `reduce_variance` divides by their weights.
    points = np.vstack([pending, pool[shortlist]])
    weights = np.append(np.full(n_pending, 1e-30 * measure.max()), measure[shortlist] / chance)
    weights /= weights.sum()

    noise = posterior.noise
    if counts_derivatives:
        joint = posterior.run_covariance(points, n_runs, MOST_DERIVATIVES // n_runs)  # type: ignore[attr-defined]
        picks = reduce_variance_by_runs(
            joint, weights, noise, n_runs, n_samples, n_pending, may_repeat
        )
    else:
        covariance = posterior.covariance(points)
        picks = reduce_variance(covariance, weights, noise, n_samples, n_pending, may_repeat)
    return shortlist[np.array(picks, dtype=int) - n_pending]


def reduce_variance(
    covariance: Array,
    measure: Array,
    noise: float,
    n_samples: int,
    n_given: int,
    may_repeat: bool = False,
) -> list[int]:
    """Pick points by their gain. This is a Cholesky factorisation with those points as pivots.

    ``covariance`` has shape (n_points, n_points), and ``measure`` is positive. The first
    ``n_given`` points are runs under way: they are conditioned on, not returned.
    """
    scale = covariance.diagonal().max()
    if not scale > 0:
        covariance = np.eye(len(covariance))
        scale = 1.0
    weighted = np.ascontiguousarray(covariance / scale)
    # Rounding leaves the matrix slightly indefinite; a floor on the noise keeps pivots safe.
    floored_noise = noise / scale + 1e-9 + _rounding_level(weighted.diagonal())
    # With column z times sqrt(mu(z)), a row's squared norm is the numerator of its gain.
    root_measure = np.sqrt(measure)
    weighted *= root_measure

    is_free = np.arange(len(weighted)) >= n_given
    picks = []
    for step in range(n_given + n_samples):
        variance = np.maximum(weighted.diagonal() / root_measure, 0) + floored_noise
        if step < n_given:
            pick = step
        else:
            gains = np.einsum("ij,ij->i", weighted, weighted) / variance
            # No run can remove more variance than there is.
            gains = np.minimum(gains, variance @ measure)
            pick = int(np.argmax(np.where(is_free, gains, -1)))
            picks.append(pick)
            is_free[pick] = may_repeat

        # Condition on the pick, in place. Clipping holds its correlations within [-1, 1].
        limit = np.sqrt(variance * variance[pick])
        column = (weighted[pick] / root_measure).clip(-limit, limit) / np.sqrt(variance[pick])
        weighted = dger(-1.0, column * root_measure, column, a=weighted.T, overwrite_a=True).T
    return picks


def reduce_variance_by_runs(
    joint: Array,
    measure: Array,
    noise: float,
    n_runs: int,
    n_samples: int,
    n_given: int,
    may_repeat: bool = False,
) -> list[int]:
    """Do as `reduce_variance` does, where a run measures a block B: its value and its derivatives.

    With their noises on the diagonal of N, such a run lowers the variance at z by

        C(z, B) (C(B, B) + N)^-1 C(B, z).

    ``joint`` comes from a `GradientPosterior`. It has a row for the value at each point, and then
    for the derivatives at each of the first ``n_runs`` points. Only those points can be picked.
    """
    n_points = len(measure)
    runs = np.arange(n_runs)
    derivative_rows = np.arange(n_points, len(joint)).reshape(n_runs, -1)
    blocks = np.column_stack([runs, derivative_rows])  # (n_runs, block_size)

    scale = np.abs(joint.diagonal()[:n_points]).max() + 1e-300
    cross = joint[blocks] / scale  # C(B, .), of shape (n_runs, block_size, len(joint))
    variance = joint.diagonal() / scale
    noises = SLOPE_NOISE * np.abs(variance[blocks])
    noises[:, 0] = noise / scale
    noises += 1e-6 + _rounding_level(variance[:n_points])

    is_free = runs >= n_given
    picks = []
    for step in range(n_given + n_samples):
        # Rounding leaves the matrix indefinite, so no run may explain more variance than is left.
        variance = variance.clip(min=0)
        whiteners = _whiten_blocks(np.take_along_axis(cross, blocks[:, None], 2), noises)
        if step < n_given:
            pick = step
        else:
            removed = np.square(whiteners @ cross[:, :, :n_points]).sum(1)
            gains = np.minimum(removed, variance[:n_points]) @ measure
            pick = int(np.argmax(np.where(is_free, gains, -1)))
            picks.append(pick)
            is_free[pick] = may_repeat

        # Condition on the pick: C loses explained' explained.
        explained = whiteners[pick] @ cross[pick]
        removed = np.square(explained).sum(0)
        explained *= np.sqrt(np.minimum(removed, variance) / (removed + 1e-300))
        cross -= (explained[:, blocks.ravel()].T @ explained).reshape(cross.shape)
        variance = variance - removed
    return picks


def _whiten_blocks(covariances: Array, noises: Array) -> Array:
    """Return each run's W with W' W = (C(B, B) + N)^-1, of shape (n_runs, block_size, block_size).

    An eigenvalue that rounding has made negative counts by its size.
    """
    noise_std = np.sqrt(noises)
    relative = covariances / noise_std[:, None] / noise_std[:, :, None]
    eigenvalues, eigenvectors = np.linalg.eigh(relative)
    return eigenvectors.mT / noise_std[:, None] / np.sqrt(1 + np.abs(eigenvalues))[:, :, None]


def _rounding_level(variances: Array) -> float:
    """Bound the rounding errors in a covariance by ten times its most negative variance."""
    return 10 * max(0.0, -variances.min())
