"""Formulas without noise, and the error that is measured on them."""

import numpy as np
from scipy import stats

from sklearn_cas4dl import problems

SIZE = 8192  # of the pool, and of the test set
TEST_SEED = 1000  # is added to the pool's


def peak(X):
    return 1 / (1 + 25 * ((X - 0.3) ** 2).sum(axis=1))


def cube(dim):
    return [(-1, 1)] * dim


# Each formula's function and the bounds of its inputs.
FORMULAS = {
    "f1-8": (problems.f1, cube(8)),
    "f2-8": (problems.f2, cube(8)),
    "f4-2": (problems.f4, cube(2)),
    "borehole": (problems.borehole, list(problems.BOREHOLE_BOUNDS.values())),
    "ishigami": (problems.ishigami, list(problems.ISHIGAMI_BOUNDS.values())),
    "peak": (peak, cube(3)),
}


def sobol_points(bounds, seed):
    unit = stats.qmc.Sobol(len(bounds), seed=seed).random(SIZE)
    return stats.qmc.scale(unit, *np.transpose(bounds))


class Formula:
    """One seed of one formula: a pool with its answers, and a test set."""

    def __init__(self, name, seed):
        function, bounds = FORMULAS[name]
        self.pool = sobol_points(bounds, seed)
        self.answers = function(self.pool)
        self.X_test = sobol_points(bounds, TEST_SEED + seed)
        self.truth = function(self.X_test)

    def score(self, mean, std):
        """Return the relative L2 error, and the share of the test set that the 95% bars hold."""
        errors = mean - self.truth
        return {
            "error": float(np.linalg.norm(errors) / np.linalg.norm(self.truth)),
            "coverage": float(np.mean(np.abs(errors) <= 1.96 * std)),
        }
