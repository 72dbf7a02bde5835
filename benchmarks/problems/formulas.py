"""Formulas and public data, and the error that is measured on them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.datasets import load_diabetes

from sklearn_cas4dl import problems

POOL_SIZE = 8192
TEST_SIZE = 8192
FLOOR = 1e-7  # smaller errors count as this


@dataclass
class Task:
    """One seed of one problem: candidates with their answers, and a test set."""

    pool: np.ndarray
    answers: np.ndarray
    X_test: np.ndarray
    y_test: np.ndarray
    noisy: bool
    marginals: list | None = None  # None for a table
    function: Callable | None = None  # the simulator off the pool; None for a table
    test_noise: np.ndarray | float = 0.0  # what real runs at the test points would add

    def error(self, prediction):
        """Relative L2 error; the root mean square of those over several outputs."""
        residual = np.reshape(prediction, self.y_test.shape) - self.y_test
        return float(np.sqrt(np.mean((residual**2).sum(0) / (self.y_test**2).sum(0))))


def cube(dim):
    return [stats.uniform(-1, 2)] * dim


def box(bounds):
    return [stats.uniform(low, high - low) for low, high in bounds]


def sobol(marginals, size, seed, inside=None):
    unit = stats.qmc.Sobol(len(marginals), seed=seed).random(size if inside is None else 4 * size)
    X = np.column_stack([law.ppf(u) for law, u in zip(marginals, unit.T, strict=True)])
    return X if inside is None else X[inside(X)][:size]


def analytic(function, marginals, seed, data=None, *, noise=0.0, inside=None):
    """Noise is a share of the output's standard deviation; the test set has none."""
    pool = sobol(marginals, POOL_SIZE, seed, inside)
    X_test = sobol(marginals, TEST_SIZE, 1000 + seed, inside)
    spread, rng = noise * function(pool).std(), np.random.default_rng(seed)

    def simulate(X):
        return function(X) + spread * rng.standard_normal(len(X))

    runs_anywhere = simulate if inside is None else None
    answers, test_noise = simulate(pool), spread * rng.standard_normal(TEST_SIZE)
    truth = function(X_test)
    return Task(pool, answers, X_test, truth, noise > 0, marginals, runs_anywhere, test_noise)


def table(name, n_test, seed, data):
    if name == "diabetes":
        X, y = load_diabetes(return_X_y=True)
    else:
        frame = pd.read_csv(Path(data) / f"{name}.csv")
        X, y = frame.filter(regex="^x_").to_numpy(), frame.filter(regex="^y_").to_numpy().squeeze()
    test, pool = np.split(np.random.default_rng(seed).permutation(len(X)), [n_test])
    return Task(X[pool], y[pool], X[test], y[test], noisy=name != "b777_engine")


def front(X):
    return np.tanh(12 * (X[:, 0] + np.sin(2 * X[:, 1]) / 2))


def peak(X):
    return 1 / (1 + 25 * ((X - 0.3) ** 2).sum(axis=1))


def kink(X):
    return np.abs(X[:, 0] + 0.6 * X[:, 1] ** 2 - 0.3) + 0.5 * np.sin(2 * X[:, 2]) * X[:, 3]


def heavy_tails(X):
    return np.sqrt(1 + X[:, 0] ** 2 + X[:, 2]) * np.tanh(X[:, 1] / 2) + X[:, 3] / (1 + X[:, 2])


def weak_inputs(X):
    decay = 1 / np.arange(1, X.shape[1] + 1) ** 2
    return np.sin(2 * X @ decay) + 0.5 * X[:, 0] * X[:, 1] + 0.2 * X**2 @ decay


def ring(X):
    return np.cos(3 * np.hypot(X[:, 0], X[:, 1]) + X[:, 2]) * X[:, 0] / np.hypot(X[:, 0], X[:, 1])


def in_ring(X):
    return np.abs(np.hypot(X[:, 0], X[:, 1]) - 0.7) < 0.3


def wing_weight(X):
    area, fuel, aspect, sweep, pressure, taper, thickness, load, gross, paint = X.T
    cosine = np.cos(np.radians(sweep))
    shape = (aspect / cosine**2) ** 0.6 * taper**0.04 * (100 * thickness / cosine) ** -0.3
    loads = fuel**0.0035 * pressure**0.006 * (load * gross) ** 0.49
    return 0.036 * area**0.758 * shape * loads + area * paint


def oscillator(X):
    damping, frequency, time, phase = X.T
    return np.exp(-damping * time) * np.cos(frequency * np.sqrt(1 - damping**2) * time + phase)


def friedman(X):
    """Friedman (1991); inputs after the fifth have no effect."""
    return 10 * np.sin(np.pi * X[:, 0] * X[:, 1]) + 20 * (X[:, 2] - 0.5) ** 2 + X[:, 3:5] @ [10, 5]


def two_bumps(X):
    return np.exp(-4 * ((X - 0.4) ** 2).sum(1)) - 0.7 * np.exp(-2 * ((X + 0.4) ** 2).sum(1))


def robot_arm(X):
    return np.abs((X[:, 3:] * np.exp(1j * np.cumsum(X[:, :3], axis=1))).sum(axis=1))


WING = [(150, 200), (220, 300), (6, 10), (-10, 10), (16, 45), (0.5, 1), (0.08, 0.18), (2.5, 6),
        (1700, 2500), (0.025, 0.08)]  # fmt: skip
TAILS = [stats.t(4), stats.t(4), stats.lognorm(0.8), stats.norm()]
BOREHOLE, PISTON = box(problems.BOREHOLE_BOUNDS.values()), box(problems.PISTON_BOUNDS.values())

NOISE_FREE = {
    "f1-8": partial(analytic, problems.f1, cube(8)),
    "f2-2": partial(analytic, problems.f2, cube(2)),
    "f2-8": partial(analytic, problems.f2, cube(8)),
    "f3-16": partial(analytic, problems.f3, cube(16)),
    "f4-2": partial(analytic, problems.f4, cube(2)),
    "f4-8": partial(analytic, problems.f4, cube(8)),
    "borehole": partial(analytic, problems.borehole, BOREHOLE),
    "piston": partial(analytic, problems.piston, PISTON),
    "ishigami": partial(analytic, problems.ishigami, box(problems.ISHIGAMI_BOUNDS.values())),
    "front": partial(analytic, front, cube(2)),
    "peak": partial(analytic, peak, cube(3)),
    "kink": partial(analytic, kink, cube(4)),
    "heavy-tails": partial(analytic, heavy_tails, TAILS),
    "weak-inputs": partial(analytic, weak_inputs, cube(24)),
    "ring": partial(analytic, ring, cube(3), inside=in_ring),
}
NOISY = {
    "noise-1%": partial(analytic, problems.piston, PISTON, noise=0.01),
    "noise-10%": partial(analytic, oscillator, box([(0, 0.5), (1, 3), (0, 3), (0, 1)]), noise=0.1),
    "noise-20%": partial(analytic, friedman, box([(0, 1)] * 10), noise=0.2),
}
TABLES = {
    "b777": partial(table, "b777_engine", 256),
    "kin40k": partial(table, "kin40k", 3808),
    "diabetes": partial(table, "diabetes", 100),
}
# Kept out of every design decision, to show how the defaults carry over.
UNSEEN = {
    "wing-weight": partial(analytic, wing_weight, box(WING)),
    "two-bumps": partial(analytic, two_bumps, cube(4)),
    "robot-arm": partial(analytic, robot_arm, box([(0, 2 * np.pi)] * 3 + [(0, 1)] * 3)),
}
PROBLEMS = NOISE_FREE | NOISY | TABLES | UNSEEN
