"""A model of a calibration's residuals that is accurate where they are small."""

import numpy as np

from ..._core.typing import Array, Posterior
from ...gp import SumPosterior, light_process
from .._base import subset_of_runs
from .._space import Coordinates

MOST_MODES = 30
# Where to cut the modes into groups that share a kernel: leading modes are the smoother.
# The answer must use the groups that chose the runs: others find fits where no run has looked.
CUTS = (2,)
NEGLIGIBLE = 0.05  # in units of the noise: what the modes may leave out of a well-fitting run
FAITHFUL = 15  # residuals are modelled as they are up to this many times a well-fitting run's
NEAR_SHARE = 1 / 3  # of the runs count as fitting well
LATEST_SHARE = 1 / 4  # of the runs are the latest
SETTLED_PENALTY = 4  # exploring falls off as this power of a variance below the noise's


class Misfit:
    """Residuals, in units of the noise, as a few modes.

    The runs that fit well shape the modes and the kernels. The others are followed only roughly,
    which is enough to rule their neighbourhoods out. ``slopes`` are the residuals' derivatives, in
    shape (n_runs, n_observed, n_features).
    """

    def __init__(
        self, coordinates: Coordinates, X: Array, residuals: Array, slopes: Array | None = None
    ) -> None:
        squares = np.square(residuals).sum(1)
        rows = subset_of_runs(np.argsort(squares, kind="stable"))
        self.is_latest = rows >= (1 - LATEST_SHARE) * len(X)
        X, residuals, excess = X[rows], residuals[rows], squares[rows] - squares.min()
        n_near = min(max(2 * X.shape[1], int(NEAR_SHARE * len(X))), len(X) - 1)
        near = max(excess[n_near], 2.0 * X.shape[1])
        knee = np.linalg.norm(residuals[0]) + FAITHFUL * np.sqrt(near)
        if slopes is not None:
            slopes = _compressed_slopes(residuals, slopes[rows], knee)
        residuals = _compressed(residuals, knee)
        excess = np.maximum(np.square(residuals).sum(1) - squares.min(), 0)
        weights = 1 / (1 + excess / near) ** 2
        weights /= weights.sum()
        self.modes, self.fixed = _modes(residuals, weights)
        self.of_runs = residuals @ self.modes.T  # the best run first
        slack = np.maximum(excess - near, 0)
        slack /= slack.mean() or 1.0
        middle = weights @ coordinates(X)
        self.processes = [
            light_process(
                lambda points: coordinates(points) - middle,
                X,
                self.of_runs[:, group],
                slack,
                dY=None if slopes is None else self.modes[group] @ slopes,
            )
            for group in np.split(np.arange(len(self.modes)), CUTS)
            if group.size
        ]
        for process in self.processes:
            process.widen_to_fit(excess <= near)

    def mean(self, points: Array) -> Array:
        return np.hstack([process.mean(points) for process in self.processes])

    def variance(self, points: Array) -> Array:
        return np.hstack([process.predict(points)[1] for process in self.processes])

    def left_out(self) -> tuple[Array, Array]:
        """Return each run's mean and variance without it, as `mean` and `variance` would."""
        means, variances = zip(*(process.left_out() for process in self.processes), strict=True)
        nuggets = np.hstack([process.noise * process.amplitudes for process in self.processes])
        return np.hstack(means), np.hstack(variances) - nuggets

    def log_plausibility(self, points: Array, like_best: bool) -> Array:
        """Score the points that might fit, by their own variance, and that no run has settled.

        The observations' noise is a large residual, which the least known corners always seem able
        to remove. Only the search for outputs ``like_best`` run's is free of their pull.
        """
        pairs = [process.predict(points) for process in self.processes]
        mean, variance = map(np.hstack, zip(*pairs, strict=True))
        mean = mean - self.of_runs[0] if like_best else mean
        settled = SETTLED_PENALTY * np.log1p(1 / variance.sum(1))
        return -np.sum(mean**2 / (1 + variance) + np.log1p(variance), 1) / 2 - settled

    def posterior(self) -> Posterior:
        return SumPosterior([(process.amplitudes.sum(), process) for process in self.processes])


def _compressed(residuals: Array, knee: float) -> Array:
    """Shorten rows logarithmically beyond the ``knee``, or decades would drown the best."""
    ratios = np.maximum(np.linalg.norm(residuals, axis=1) / knee, 1)
    return residuals * ((1 + np.log(ratios)) / ratios)[:, None]


def _compressed_slopes(residuals: Array, slopes: Array, knee: float) -> Array:
    """Carry derivatives through `_compressed`."""
    lengths = np.maximum(np.linalg.norm(residuals, axis=1), knee)[:, None, None]
    directions, ratios = residuals[..., None] / lengths, lengths / knee
    across = slopes - directions * (directions.mT @ slopes)
    return (slopes + np.log(ratios) * across) / ratios


def _modes(residuals: Array, weights: Array) -> tuple[Array, Array]:
    """Return orthonormal rows, and the residual outside them, which no input changes."""
    center = weights @ residuals
    offsets = np.sqrt(weights)[:, None] * (residuals - center)
    _, sizes, modes = np.linalg.svd(offsets, full_matrices=False)
    left_out = np.cumsum(sizes[::-1] ** 2)
    modes = modes[: np.clip(np.count_nonzero(left_out > NEGLIGIBLE**2), 1, MOST_MODES)]
    beyond = center - modes.T @ (modes @ center)
    # A large residual multiplies even a small change in its own direction.
    if np.linalg.norm(offsets @ beyond) > NEGLIGIBLE / 10:
        return np.vstack([modes, beyond / np.linalg.norm(beyond)]), np.zeros_like(beyond)
    return modes, beyond
