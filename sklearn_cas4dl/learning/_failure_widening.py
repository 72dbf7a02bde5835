"""The widening of a study's error bars where runs fail. It needs no torch, for the command."""

from dataclasses import dataclass

from .._core.typing import Array
from ..predictive import failing_region_variance
from ..sampling import Feasibility


@dataclass(frozen=True)
class FailureWidening:
    feasibility: Feasibility
    at_runs: Array  # (n_successes, n_outputs): the predictions at the successful runs

    def variance(self, points: Array, mean: Array) -> Array:
        """Return what is added to the variance about ``mean``, of shape (n_points, n_outputs)."""
        return failing_region_variance(1 - self.feasibility.chance(points), mean, self.at_runs)
