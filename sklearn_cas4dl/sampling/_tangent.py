"""Choosing a batch that removes the most variance, and posteriors that need no trained model."""

from collections.abc import Callable

import numpy as np
from scipy.linalg.blas import dger
from scipy.spatial.distance import cdist

from .._core.rows import priority_sample
from .._core.typing import Array, Posterior
from ._christoffel import ChristoffelSampler

SHORTLIST = 1000
GREEDY_LIMIT = 2000  # points conditioned on in one batch; the cost grows as their cube
MOST_DERIVATIVES = 1200  # of all candidates together, where runs come with gradients
FEWEST_CANDIDATES, CANDIDATES_A_RUN = 150, 3
SLOPE_NOISE = 0.01  # of a derivative's present variance


def reduce_variance(
    covariance: Array, measure: Array, noise: float, n_samples: int, n_given: int
) -> list[int]:
    """Run a pivoted Cholesky factorisation whose pivots most reduce the integrated variance.

    The first ``n_given`` points are runs under way: they are conditioned on, not returned.
    """
    scale = covariance.diagonal().max()
    if not scale > 0:
        covariance, scale = np.eye(len(covariance)), 1.0
    C = np.ascontiguousarray(covariance / scale)
    # Rounding leaves the matrix slightly indefinite; a floor on the noise keeps pivots safe.
    floor = noise / scale + 1e-9 + 10 * max(0.0, -C.diagonal().min())
    root = np.sqrt(measure)
    C *= root  # column j now carries its share of the integral
    allowed, picks = np.arange(len(C)) >= n_given, []
    for step in range(n_given + n_samples):
        variance = np.maximum(C.diagonal() / root, 0) + floor
        pick = step
        if step >= n_given:
            squares = np.minimum(np.einsum("ij,ij->i", C, C) / variance, variance @ measure)
            pick = int(np.argmax(np.where(allowed, squares, -1)))
            picks.append(pick)
            allowed[pick] = False
        limit = np.sqrt(variance * variance[pick])
        column = (C[pick] / root).clip(-limit, limit) / np.sqrt(variance[pick])
        C = dger(-1.0, column * root, column, a=C.T, overwrite_a=True).T
    return picks


def reduce_variance_by_runs(
    joint: Array, measure: Array, noise: float, n_runs: int, n_samples: int, n_given: int
) -> list[int]:
    """Do as `reduce_variance` does, where a run is a block: its value and its derivatives.

    ``joint`` comes from a `GradientPosterior`. Only its first ``n_runs`` points can be picked.
    """
    n, runs = len(measure), np.arange(n_runs)
    blocks = np.column_stack([runs, np.arange(n, len(joint)).reshape(n_runs, -1)])
    scale = np.abs(joint.diagonal()[:n]).max() + 1e-300
    own, left = joint[blocks] / scale, joint.diagonal() / scale  # own is (runs, rows, all)
    floors = SLOPE_NOISE * np.abs(left[blocks])
    floors[:, 0] = noise / scale
    floors += 1e-6 + 10 * max(0.0, -left[:n].min())
    allowed, picks, roots = runs >= n_given, [], np.sqrt(floors)
    for step in range(n_given + n_samples):
        # Rounding leaves the matrix indefinite, so no run may explain more than is left.
        left = left.clip(min=0)
        inner = np.take_along_axis(own, blocks[:, None], 2) / roots[:, None] / roots[:, :, None]
        ratios, axes = np.linalg.eigh(inner)
        whiteners = axes.mT / roots[:, None] / np.sqrt(1 + np.abs(ratios))[:, :, None]
        pick = step
        if step >= n_given:
            gains = np.minimum(np.square(whiteners @ own[:, :, :n]).sum(1), left[:n]) @ measure
            pick = int(np.argmax(np.where(allowed, gains, -1)))
            picks.append(pick)
            allowed[pick] = False
        explained = whiteners[pick] @ own[pick]
        squares = np.square(explained).sum(0)
        explained *= np.sqrt(np.minimum(squares, left) / (squares + 1e-300))
        own -= (explained[:, blocks.ravel()].T @ explained).reshape(own.shape)
        left = left - squares
    return picks


def choose_batch(
    posterior: Posterior,
    pool: Array,
    measure: Array,
    pending: Array,
    n_samples: int,
    rng: np.random.Generator,
) -> Array:
    """Return distinct positions in ``pool``, given the ``pending`` points that are under way.

    A shortlist is drawn from the regularised Christoffel function, as the paper draws its samples,
    and reweighted to stand for the whole pool. The batch is then picked from it greedily.
    """
    mass = measure * posterior.variance(pool)
    density = 0.9 * mass / (mass.sum() + 1e-300) + 0.1 * measure / measure.sum()
    if len(pending) + n_samples > GREEDY_LIMIT:
        return priority_sample(density, n_samples, rng)[0]
    short, chance = priority_sample(density, max(SHORTLIST, 2 * n_samples), rng)
    weights = np.append(np.full(len(pending), 1e-30 * measure.max()), measure[short] / chance)
    n_runs = len(pending) + min(max(FEWEST_CANDIDATES, CANDIDATES_A_RUN * n_samples), len(short))
    if getattr(posterior, "counts_derivatives", False) and n_runs <= MOST_DERIVATIVES:
        order = rng.permutation(len(short))  # its head are the candidates
        short, weights[len(pending) :] = short[order], weights[len(pending) :][order]
        points = np.vstack([pending, pool[short]])
        joint = posterior.run_covariance(points, n_runs, MOST_DERIVATIVES // n_runs)  # type: ignore[attr-defined]
        picks = reduce_variance_by_runs(
            joint, weights / weights.sum(), posterior.noise, n_runs, n_samples, len(pending)
        )
        return short[np.array(picks, dtype=int) - len(pending)]
    covariance = posterior.covariance(np.vstack([pending, pool[short]]))
    picks = reduce_variance(
        covariance, weights / weights.sum(), posterior.noise, n_samples, len(pending)
    )
    return short[np.array(picks, dtype=int) - len(pending)]


class SmoothPrior:
    """A generic smooth function of the inputs; reducing its variance fills the space."""

    noise = 1e-6

    def __init__(self, pool: Array) -> None:
        spread = (pool - pool[0]).std(axis=0)
        self.center, self.length = pool[0], np.where(spread > 0, spread, np.inf)
        self.length = self.length * 1.5 * np.sqrt(np.count_nonzero(spread) or 1)

    def variance(self, X: Array) -> Array:
        return np.ones(len(X))

    def covariance(self, X: Array) -> Array:
        U = (X - self.center) / self.length
        r = 3**0.5 * cdist(U, U)
        return (1 + r) * np.exp(-r)


class DictionaryPosterior:
    """What a least-squares fit in a fixed dictionary has left to learn after the runs at ``X``."""

    noise = 1.0

    def __init__(self, dictionary: Callable[[Array], Array], pool: Array, X: Array) -> None:
        to_basis = ChristoffelSampler().fit(dictionary(pool)).components_.T
        seen = dictionary(X) @ to_basis if len(X) else np.zeros((0, to_basis.shape[1]))
        gram = seen.T @ seen + 1e-3 * np.eye(seen.shape[1])
        self.dictionary = dictionary
        self.root = to_basis @ np.linalg.inv(np.linalg.cholesky(gram)).T

    def variance(self, X: Array) -> Array:
        return np.square(self.dictionary(X) @ self.root).sum(1)

    def covariance(self, X: Array) -> Array:
        features = self.dictionary(X) @ self.root
        return features @ features.T
