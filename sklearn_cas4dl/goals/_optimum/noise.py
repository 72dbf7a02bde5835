"""Telling a noisy simulator from a rough one.

A process takes what it cannot fit for noise, so its word alone is not enough. The proof is a twin:
a run so near another that a deterministic simulator must repeat its result.
"""

import numpy as np
from scipy.spatial import KDTree

from ..._core.typing import Array
from .._models import n_opening_runs
from .response import Observed, Response

# Runs are twins within this distance along each axis, in coordinates of unit spread.
TWIN_DISTANCE = 1e-5
# Twins show no noise if they differ by less than this share of the best run's standard deviation.
SAME_RESULT = 0.05
# The next three are shares of a typical run's distance from the cost that matters.
# Twins that differ by less than this show no noise either.
LEAST_NOISE = 1e-4
# If the best run's standard deviation is above this, a twin is worth a run.
LEAST_SUSPECTED = 2e-3
# Where no twin can be run, a standard deviation above this is taken for noise without proof.
LEAST_UNPROVEN = 1e-2


class NoiseTest:
    """Judges criteria by how the closest runs differ. ``U`` has the coordinates of the runs."""

    def __init__(self, U: Array, can_run_twin: bool) -> None:
        n_runs, n_features = U.shape
        # Each run's nearest neighbour is itself, so ask for the second.
        distances, neighbours = (each[:, 0] for each in KDTree(U).query(U, [2]))
        is_twin = distances < TWIN_DISTANCE * np.sqrt(n_features)
        self.has_twins = is_twin.any()
        self.has_runs = n_runs >= n_opening_runs(n_features)
        self.can_run_twin = can_run_twin
        self.wants_twin = False
        self.rows = np.flatnonzero(is_twin) if self.has_twins else distances.argmin(keepdims=True)
        self.neighbours = neighbours[self.rows]

    def estimate(self, observed: Observed, response: Response, best: int) -> tuple[Array, Array]:
        """Return each run's mean cost and its standard deviation: its result and 0, if exact."""
        exact = observed.costs, np.zeros(len(observed.costs))
        if not (self.has_twins or self.has_runs):
            return exact
        means, stds = _smoothed_costs(observed.X, response)
        # The process is rightly unsure how far below a floor it lies, and that is no noise.
        means[observed.is_clipped] = observed.costs[observed.is_clipped]
        stds[observed.is_clipped] = 0

        residuals = observed.costs - means
        differences = abs(residuals[self.rows] - residuals[self.neighbours])
        # Some pairs may straddle a jump, so go by the lower quartile.
        difference = np.quantile(differences, 0.25, method="lower")
        if difference < max(SAME_RESULT * stds[best], LEAST_NOISE * observed.size):
            return exact
        if self.has_twins:
            return means, stds
        if self.can_run_twin:
            self.wants_twin |= stds[best] > LEAST_SUSPECTED * observed.size
            return exact
        if stds[best] > LEAST_UNPROVEN * observed.size:
            return means, stds
        return exact


def _smoothed_costs(X: Array, response: Response) -> tuple[Array, Array]:
    """Return the mean costs and their standard deviations, if the process is right about noise."""
    mean, variance = response.predict(X)
    warp = response.warp
    process = response.process.leading
    noise = np.sqrt(process.noise * process.amplitudes[0])
    # Through a curved warp, the mean of noisy costs is not the cost of their mean.
    means = (warp.inverse(mean - noise) + warp.inverse(mean + noise)) / 2
    return means, warp.inverse_slope(mean) * np.sqrt(variance)
