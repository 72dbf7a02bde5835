"""Telling a noisy simulator from a rough one.

A process takes what it cannot fit for noise, so its word alone is not enough. The proof is a twin:
a run so near another that a deterministic simulator must repeat its result.
"""

import numpy as np
from scipy.spatial import KDTree

from ..._core.typing import Array
from .response import Observed, Response

TWIN_STEP = 1e-6  # along each axis of the unit cube
TWIN_DISTANCE = 1e-5  # the same with room to spare, in coordinates of unit spread
LEAST_NOISE = 1e-4  # of a typical run's excess, between twins
LEAST_SUSPECTED = 2e-3  # likewise, of the best run's standard deviation
LEAST_UNPROVEN = 1e-2  # likewise, where no twin can be run
SAME_RESULT = 0.05  # of that standard deviation: twins that differ by less show no noise


class NoiseTest:
    """Judges criteria by how the closest runs differ. ``U`` has the coordinates of the runs."""

    def __init__(self, U: Array, can_run_twin: bool) -> None:
        distances, neighbours = (each[:, 1] for each in KDTree(U).query(U, 2))
        is_twin = distances < TWIN_DISTANCE * np.sqrt(U.shape[1])
        self.has_twins, self.can_run_twin = is_twin.any(), can_run_twin
        self.has_runs = len(U) >= 2 * U.shape[1] + 12
        self.rows = np.flatnonzero(is_twin) if self.has_twins else distances.argmin(keepdims=True)
        self.neighbours = neighbours[self.rows]
        self.wants_twin = False

    def estimate(self, observed: Observed, response: Response, best: int) -> tuple[Array, Array]:
        """Return each run's mean cost and its standard deviation: its result and 0, if exact."""
        exact = observed.costs, np.zeros(len(observed.costs))
        if not (self.has_twins or self.has_runs):
            return exact
        (mean, variance), warp = response.predict(observed.X), response.warp
        process = response.process.leading
        noise = np.sqrt(process.noise * process.amplitudes[0])
        # Through a curved warp, the mean of noisy costs is not the cost of their mean.
        means = (warp.inverse(mean - noise) + warp.inverse(mean + noise)) / 2
        stds = warp.slope(mean) * np.sqrt(variance)
        residuals = observed.costs - means
        differences = abs(residuals[self.rows] - residuals[self.neighbours])
        difference = np.quantile(differences, 0.25, method="lower")  # some may straddle a jump
        if difference < max(SAME_RESULT * stds[best], LEAST_NOISE * observed.size):
            return exact
        if self.has_twins:
            return means, stds
        if self.can_run_twin:
            self.wants_twin |= stds[best] > LEAST_SUSPECTED * observed.size
            return exact
        return (means, stds) if stds[best] > LEAST_UNPROVEN * observed.size else exact


def twin_of(unit: Array) -> Array:
    return unit + np.where(unit < 0.5, TWIN_STEP, -TWIN_STEP)
