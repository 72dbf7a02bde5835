"""The part of a sample of inputs where runs fail, and so has no outputs."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri

from .._core.typing import Array
from ..predictive import last_step, past_transformers


@dataclass(frozen=True)
class FailingPart:
    chances: Array  # that a run fails, for each row
    n_runs: int = 1  # from which those were learned
    n_failures: int = 0

    @classmethod
    def of(cls, model: Any, X: Any) -> "FailingPart":
        """Only a study knows of failures. For another model, all chances are 0."""
        study = last_step(model)
        if not len(getattr(study, "failures_", ())):
            return cls(np.zeros(len(X)))
        _, X = past_transformers(model, X)
        n_failures = len(study.failures_)
        return cls(study.failure_probability(X), len(study.y_) + n_failures, n_failures)

    def runs_at(self, level: float = 0.5, rows: Array | slice = slice(None)) -> Array:
        """Mark the rows outside the failing region, whose edge is at this level of the chance.

        The prediction in that region can be far off, so even a small weight there would spoil a
        mean. The level is counted from the least chance, since accidents that happen everywhere
        rule out no row.
        """
        chances = self.chances[rows]
        least = chances.min()
        return chances <= least + level * (1 - least)

    def draw_level(self, rng: np.random.Generator) -> float:
        """Draw the edge's level, as uncertain as a chance of 1/2 seen in the failed runs' number.

        This is the posterior of that chance under Jeffreys' prior.
        """
        half = (self.n_failures + 1) / 2
        return float(rng.beta(half, half))

    def running_share(self, measure: Array) -> float:
        return float(np.clip(1 - measure @ self.chances, 0, 1))

    def least_running_share(self, measure: Array, tail: float) -> float:
        """Return a lower bound, by the standard error √(mean(p (1 - p)) / n) of n runs' share."""
        variance = measure @ (self.chances * (1 - self.chances)) / self.n_runs
        return max(self.running_share(measure) + ndtri(tail) * np.sqrt(variance), 0.0)
