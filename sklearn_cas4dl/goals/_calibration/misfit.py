"""A model of a calibration's residuals that is accurate where they are small."""

import numpy as np
from scipy.spatial import KDTree

from ..._core.typing import Array, Posterior
from ...gp import SumPosterior
from ...transforms import LogTail, Warp, decompose
from .._measures import TINY
from .._models import Embed, ProcessGroup, nearest_runs, take_rows
from .._widening import n_earlier, widening

MOST_MODES = 30
# The modes are cut here into groups that share a kernel, as leading modes are the smoother.
# The answer must use the groups that chose the runs: others find fits where no run has looked.
CUTS = (2,)
# The modes may leave out this much of a well-fitting run, in units of the noise.
NEGLIGIBLE = 0.05
# At least this share of the runs count as fitting well.
FITTING_SHARE = 1 / 3
# Residuals are modelled as they are up to this many times a well-fitting run's.
FAITHFUL = 15
# Exploring falls off as this power of a variance that is below the noise's.
SETTLED_PENALTY = 4


class Misfit:
    """Residuals, in units of the noise, as ``coefficients @ modes + fixed``.

    The runs that fit well shape the modes and the kernels. The others are followed only roughly,
    which is enough to rule their neighbourhoods out. ``slopes`` are the residuals' derivatives, in
    shape (n_runs, n_observed, n_features). Large residuals are compressed towards ``anchor``.
    Where the noise is correlated, that is their rough part: a curve that lost its roughness would
    seem to fit better than any other, under a long correlation.
    """

    def __init__(
        self,
        coordinates: Embed,
        X: Array,
        residuals: Array,
        slopes: Array | None = None,
        anchor: Array | float = 0.0,
    ) -> None:
        n_runs, n_features = X.shape
        squares = np.square(residuals).sum(1)
        rows = nearest_runs(squares)
        self.is_latest = rows >= n_earlier(n_runs)
        X = X[rows]
        least = squares.min()
        tolerance = fitting_tolerance(squares, n_features)

        # Residuals that span decades would drown those of the best runs.
        beyond_anchor = residuals[rows] - anchor
        warp = LogTail(knee=np.linalg.norm(beyond_anchor[0]) + FAITHFUL * np.sqrt(tolerance))
        compressed, slopes = warp_lengths(warp, beyond_anchor, take_rows(slopes, rows))
        residuals = anchor + compressed
        excess = np.maximum(np.square(residuals).sum(1) - least, 0)

        weights = fitting_weights(excess, tolerance)
        self.modes, self.fixed = _find_basis(residuals, weights)
        self.of_runs = residuals @ self.modes.T  # the best run first
        if slopes is not None:
            slopes = self.modes @ slopes

        slack = np.maximum(excess - tolerance, 0)
        slack /= slack.mean() or 1.0
        middle = weights @ coordinates(X)
        self.group = ProcessGroup(
            lambda points: coordinates(points) - middle, X, self.of_runs, slack, slopes, CUTS
        )
        means, variances = self.group.left_out()
        fits_well = excess <= tolerance
        self.widening = widening((means - self.of_runs)[fits_well], variances[fits_well])
        self.misses = means - self.of_runs  # of each run, when it is left out
        self._coordinates = coordinates
        self._runs = KDTree(coordinates(X))

    def mean(self, points: Array) -> Array:
        return self.group.mean(points)

    def variance(self, points: Array) -> Array:
        return self.widening * self.group.predict(points)[1]

    def left_out(self) -> tuple[Array, Array]:
        """Return each run's mean and variance without it, as `mean` and `variance` would."""
        means, variances = self.group.left_out()
        return means, self.widening * (variances - self.group.noise_variances)

    def log_plausibility(self, points: Array, like_best: bool) -> Array:
        """Score the points that might fit, by their own variance, and that no run has settled.

        The observations' noise is a large residual, which the least known corners always seem able
        to remove. Only the search for outputs ``like_best`` run's is free of their pull.
        """
        mean, variance = self.group.predict(points)
        variance = self.widening * variance
        if like_best:
            mean = mean - self.of_runs[0]
        log_likelihood = -np.sum(mean**2 / (1 + variance) + np.log1p(variance), axis=1) / 2
        return log_likelihood - SETTLED_PENALTY * np.log1p(1 / variance.sum(1))

    def log_possibility(self, points: Array) -> Array:
        """Score the points that might fit if the processes' own variance is wrong.

        Runs that crowd at one fit can make a process sure of the whole domain, though it missed the
        distant runs. So here its error grows with the distance ``d`` to the nearest run, at the
        rate that the runs show when each is left out, and has Cauchy's law in ``k`` modes::

            variance = 1 + d ** 2 * sum(miss ** 2) / sum(d of the runs ** 2)
            density = (1 + sum(mean ** 2 / variance)) ** (-(k + 1) / 2) / sqrt(prod(variance))

        The density is multiplied by ``sum(variance - 1)``, which is what a run there would teach.
        """
        gaps = self._runs.query(self._runs.data, k=[2])[0]
        rates = np.square(self.misses).sum(0) / (np.square(gaps).sum() + TINY)
        unknown = rates * self._runs.query(self._coordinates(points), k=[1])[0] ** 2
        variance = 1 + unknown
        squares = np.sum(self.mean(points) ** 2 / variance, axis=1)
        log_density = -((len(rates) + 1) * np.log1p(squares) + np.log(variance).sum(1)) / 2
        return log_density + np.log(unknown.sum(1) + TINY)

    def posterior(self) -> Posterior:
        """Return the uncertainty of all the modes together."""
        pairs = zip(self.group.processes, self.group.parts, strict=True)
        terms = [(process.amplitudes @ self.widening[part], process) for process, part in pairs]
        return SumPosterior(terms)


def fitting_tolerance(squares: Array, n_features: int) -> float:
    """Return how far above the least sum of squares a run still fits well.

    That holds for a share of the runs, and for the bulk of the posterior.
    """
    ranked = squares[nearest_runs(squares)]
    n_fitting = min(max(2 * n_features, int(FITTING_SHARE * len(ranked))), len(ranked) - 1)
    return float(max(ranked[n_fitting] - ranked[0], 2 * n_features))


def fitting_weights(excess: Array, tolerance: float) -> Array:
    """Weigh the runs by how far their sums of squares exceed the least. The weights sum to 1."""
    weights = 1 / (1 + excess / tolerance) ** 2
    return weights / weights.sum()


def warp_lengths(warp: Warp, vectors: Array, slopes: Array | None) -> tuple[Array, Array | None]:
    """Give each row ``r`` the length ``warp(|r|)``, and carry its derivatives along.

    The part of a derivative along ``r`` is multiplied by the warp's slope, and the part across it
    by ``warp(|r|) / |r|``.
    """
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    lengths = np.maximum(lengths, TINY)
    factors = warp(lengths) / lengths
    if slopes is not None:
        directions = (vectors / lengths)[..., None]
        along = directions * (directions.mT @ slopes)
        slopes = warp.slope(lengths)[..., None] * along + factors[..., None] * (slopes - along)
    return factors * vectors, slopes


def _find_basis(residuals: Array, weights: Array) -> tuple[Array, Array]:
    """Return orthonormal rows, and the residual outside them, which no input changes."""
    center = weights @ residuals
    offsets = np.sqrt(weights)[:, None] * (residuals - center)
    tol = NEGLIGIBLE / max(float(np.linalg.norm(offsets)), NEGLIGIBLE)
    modes = decompose(residuals, weights, tol=tol).leading(MOST_MODES).duals.T
    beyond = center - modes.T @ (modes @ center)
    # A large residual multiplies even a small change in its own direction.
    if np.linalg.norm(offsets @ beyond) > NEGLIGIBLE / 10:
        return np.vstack([modes, beyond / np.linalg.norm(beyond)]), np.zeros_like(beyond)
    return modes, beyond
