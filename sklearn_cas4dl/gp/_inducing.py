"""Conditioning a process on more runs than a Cholesky factorisation can afford.

References
----------
Quiñonero-Candela and Rasmussen (2005), "A unifying view of sparse approximate Gaussian process
regression". The mean here is that of their deterministic training conditional.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack, solve_triangular

from .._core.linalg import solve, sure_cholesky, whiten, whitener
from .._core.norms import squared_norms
from .._core.rows import CHUNK_ROWS, in_chunks
from .._core.typing import Array
from ._kernels import Kernel
from ._observations import Observations, Points
from ._posterior import left_out_by_leverage
from ._process import GaussianProcess, Trained

# The inducing points are picked from so many times as many runs.
CANDIDATES_A_POINT = 2


class InducingPoints(NamedTuple):
    points: Points  # already embedded
    factor: Array  # L, the Cholesky factor of their covariance
    unresolved: float  # the variance that their values leave at another point, at most


def pick_inducing_points(
    kernel: Kernel, candidates: Array, most: int, tol: float
) -> InducingPoints:
    """Take the candidate whose value is least determined by those taken so far, again and again.

    That is a pivoted Cholesky factorisation. It ends early once no variance exceeds ``tol``.
    """
    factor, pivots, rank, _ = lapack.dpstrf(kernel.among(candidates), tol, lower=True)
    count = min(max(rank, 1), most)
    unresolved = tol if count >= rank else factor[count, count] ** 2
    points = Points(candidates[pivots[:count] - 1])
    return InducingPoints(points, np.tril(factor[:count, :count]), float(unresolved))


def train_by_inducing(process: GaussianProcess, runs: Observations, most: int) -> Trained:
    """Condition the kernel of ``process`` on all n runs, through at most m inducing points.

    With k(x) for the covariances with those points, the process is replaced by a linear model in
    the features φ(x) = L⁻¹ k(x), whose coefficients w are standard normal. What the features miss
    counts as further noise. With Φ for the runs' features and N for their noise variances,

        w = (Φᵀ N⁻¹ Φ + I)⁻¹ Φᵀ N⁻¹ (y - center),    mean(x) = center + k(x)ᵀ L⁻ᵀ w.

    That takes O(n m²) time and O(m²) memory. The result is an ordinary process on the inducing
    points. For its variance, each point has the summed weight of the runs nearest to it.
    """
    kernel = process.kernel
    embedded = process.embedding(runs.X)
    candidates = embedded[runs.affordable_runs(CANDIDATES_A_POINT * most)]
    # All the runs together cannot determine a variance below that of their mean.
    rounding = len(candidates) * np.finfo(float).eps
    tol = max(process.nugget / runs.weights.sum(), rounding)
    inducing = pick_inducing_points(kernel, candidates, most, tol)
    to_features = whitener(inducing.factor)
    noise = process.nugget / runs.weights + inducing.unresolved
    targets = runs.Y - process.center

    n_points = len(inducing.factor)
    information = np.zeros((n_points, n_points))
    projections = np.zeros((n_points, targets.shape[1]))
    nearest = np.empty(len(targets), dtype=np.int64)
    for start in range(0, len(targets), CHUNK_ROWS):
        rows = slice(start, start + CHUNK_ROWS)
        covariances = kernel.between(embedded[rows], inducing.points)
        nearest[rows] = covariances.argmax(axis=1)
        stds = np.sqrt(noise[rows, None])
        features = whiten(to_features, covariances) / stds
        information += features.T @ features
        projections += features.T @ (targets[rows] / stds)
    factor = sure_cholesky(information, 1.0)
    coefficients = solve_triangular(inducing.factor.T, solve(factor, projections))
    to_root = np.asfortranarray(whitener(factor) @ to_features)

    def mean_and_variance(points: Array) -> Array:
        covariances = kernel.between(points, inducing.points)
        means = covariances @ coefficients
        return np.column_stack([means, squared_norms(whiten(to_root, covariances))])

    means, variances = np.hsplit(in_chunks(mean_and_variance, embedded), [-1])
    residuals, variances = left_out_by_leverage(targets - means, variances, noise[:, None])

    # A point that is nearest to no run, not even its own, counts as one run.
    pooled_weights = np.bincount(nearest, runs.weights, minlength=n_points)
    pooled_noise = process.nugget / np.where(pooled_weights > 0, pooled_weights, 1.0)
    process = replace(
        process,
        seen=inducing.points,
        noise=pooled_noise + inducing.unresolved,
        coefficients=coefficients,
    )
    return Trained(process, residuals, variances)
