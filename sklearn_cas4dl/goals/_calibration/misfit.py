"""A model of a calibration's residuals that is accurate where they are small."""

import numpy as np

from ..._core.typing import Array, Posterior
from ...gp import LightProcess, SumPosterior
from .._base import subset_of_runs
from .._space import Coordinates

MOST_MODES = 30
# Where to cut the modes into groups that share a kernel: leading modes are the smoother.
CUTS, FINAL_CUTS = (2,), (1, 3, 7)
NEGLIGIBLE = 0.05  # in units of the noise: what the modes may leave out of a well-fitting run
FAITHFUL = 15  # residuals are modelled as they are up to this many times a well-fitting run's
NEAR_SHARE = 1 / 3  # of the runs count as fitting well


class Misfit:
    """Residuals, in units of the noise, as a few modes.

    The runs that fit well shape the modes and the kernels. The others are followed only roughly,
    which is enough to rule their neighbourhoods out.
    """

    def __init__(
        self, coordinates: Coordinates, X: Array, residuals: Array, is_final: bool
    ) -> None:
        squares = np.square(residuals).sum(1)
        rows = subset_of_runs(np.argsort(squares, kind="stable"))
        X, residuals, excess = X[rows], residuals[rows], squares[rows] - squares.min()
        n_near = min(max(2 * X.shape[1], int(NEAR_SHARE * len(X))), len(X) - 1)
        near = max(excess[n_near], 2.0 * X.shape[1])
        residuals = _compressed(residuals, FAITHFUL * np.sqrt(near))
        excess = np.maximum(np.square(residuals).sum(1) - squares.min(), 0)
        weights = 1 / (1 + excess / near) ** 2
        weights /= weights.sum()
        modes, self.fixed_squares = _modes(residuals, weights)
        slack = np.maximum(excess - near, 0)
        slack /= slack.mean() or 1.0
        middle = weights @ coordinates(X)
        self.processes = [
            LightProcess(lambda points: coordinates(points) - middle, X, coefficients, slack)
            for coefficients in np.split(
                residuals @ modes.T, FINAL_CUTS if is_final else CUTS, axis=1
            )
            if coefficients.size
        ]
        for process in self.processes:
            process.widen_to_fit(excess <= near)

    def mean(self, points: Array) -> Array:
        return np.hstack([process.mean(points) for process in self.processes])

    def variance(self, points: Array) -> Array:
        return np.hstack([process.predict(points)[1] for process in self.processes])

    def chi_square(self, points: Array) -> Array:
        return np.square(self.mean(points)).sum(1) + self.fixed_squares

    def log_likelihood(self, points: Array, variance: Array | float = 0.0) -> Array:
        """Add the model's ``variance``, one a mode, to that of the noise."""
        return -np.sum(self.mean(points) ** 2 / (1 + variance), 1) / 2

    def log_plausibility(self, points: Array) -> Array:
        """Add each point's own variance, which keeps alive what no run has yet ruled out."""
        pairs = [process.predict(points) for process in self.processes]
        mean, variance = map(np.hstack, zip(*pairs, strict=True))
        return -np.sum(mean**2 / (1 + variance) + np.log1p(variance), 1) / 2

    def posterior(self) -> Posterior:
        return SumPosterior([(process.amplitudes.sum(), process) for process in self.processes])


def _compressed(residuals: Array, radius: float) -> Array:
    """Shorten rows logarithmically beyond ``radius`` past the first, or decades would drown it."""
    knee, lengths = np.linalg.norm(residuals[0]) + radius, np.linalg.norm(residuals, axis=1)
    ratios = np.maximum(lengths / knee, 1)
    return residuals * ((1 + np.log(ratios)) / ratios)[:, None]


def _modes(residuals: Array, weights: Array) -> tuple[Array, float]:
    """Return orthonormal rows, and the squared residual outside them, which no input changes."""
    center = weights @ residuals
    offsets = np.sqrt(weights)[:, None] * (residuals - center)
    _, sizes, modes = np.linalg.svd(offsets, full_matrices=False)
    left_out = np.cumsum(sizes[::-1] ** 2)
    modes = modes[: np.clip(np.count_nonzero(left_out > NEGLIGIBLE**2), 1, MOST_MODES)]
    beyond = center - modes.T @ (modes @ center)
    # A large residual multiplies even a small change in its own direction.
    if np.linalg.norm(offsets @ beyond) > NEGLIGIBLE / 10:
        return np.vstack([modes, beyond / np.linalg.norm(beyond)]), 0.0
    return modes, float(beyond @ beyond)
