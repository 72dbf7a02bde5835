"""The problems of each goal. A function takes a batch of points."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import stats

from ..store import NoResults, read

LEAST_REGRET = 1e-9  # the references are no better
SENSOR_LINE = 0.3


@dataclass
class Problem:
    function: Callable
    inputs: list  # of SciPy distributions
    observed: np.ndarray | None = None
    noise: float | np.ndarray | None = None

    def at(self, unit):
        """Map the unit cube to the inputs."""
        return np.column_stack([law.ppf(u) for law, u in zip(self.inputs, unit.T, strict=True)])

    def log_likelihood(self, X):
        return -0.5 * np.square((self.function(X) - self.observed) / self.noise).sum(1)


def reference(goal, problem):
    """Look up the true answer that `python -m benchmarks references` found."""
    for row in read("goals_references"):
        if (row["goal"], row["problem"]) == (goal, problem):
            return row
    raise NoResults(f"the true answer of {problem}")


def box(*bounds):
    return [stats.uniform(low, high - low) for low, high in bounds]


def lognormal(mean, std):
    variance = np.log1p((std / mean) ** 2)
    return stats.lognorm(np.sqrt(variance), scale=mean * np.exp(-variance / 2))


def gumbel(mean, std):
    scale = std * np.sqrt(6) / np.pi
    return stats.gumbel_r(mean - np.euler_gamma * scale, scale)


# Exceedance: failure is a value below 0. The RP problems are otbenchmark's.


def four_branch(X):
    along, across = (X[:, 0] + X[:, 1]) / np.sqrt(2), X[:, 0] - X[:, 1]
    return np.minimum(3 + 0.1 * across**2 - abs(along), 6 / np.sqrt(2) - abs(across))


def shaft(X):
    strength, diameter, force, span, torque = X.T
    return strength - 32 / (np.pi * diameter**3) * np.hypot(force * span / 4, torque)


def wedge(X):
    return np.maximum(X[:, 0] ** 2 - 8 * X[:, 1] + 16, -16 * X[:, 0] + X[:, 1] + 32)


NORMAL = stats.norm()
SHAFT_INPUTS = [
    stats.uniform(70, 10),
    stats.norm(39, 0.1),
    gumbel(1500, 350),
    stats.norm(400, 0.1),
    stats.norm(250_000, 35_000),
]
FRAME_INPUTS = [lognormal(120, 12)] * 4 + [lognormal(50, 10), lognormal(40, 8)]
EXCEEDANCE = {
    "four-branch": Problem(four_branch, [NORMAL] * 2),
    "RP31": Problem(lambda X: 2 - X[:, 1] + 256 * X[:, 0] ** 4, [NORMAL] * 2),
    "RP8": Problem(lambda X: X @ [1, 2, 2, 1, -5, -5], FRAME_INPUTS),
    "RP14": Problem(shaft, SHAFT_INPUTS),
    "RP25": Problem(wedge, [NORMAL] * 2),
    "RP107": Problem(lambda X: 5 * np.sqrt(10) - X.sum(1), [NORMAL] * 10),
}


def two_planes(X):
    first, second = X[:, :3].sum(1) / np.sqrt(3), (X[:, 3] - X[:, 4]) / np.sqrt(2)
    return np.minimum(4 - first, 3 * (4.1 - second))


# Our own, and harder: separate ways of failing, each hidden behind the others, in more inputs.
SERIES = {
    "two planes": Problem(two_planes, [NORMAL] * 6),
    "five planes": Problem(lambda X: 3.3 - X.max(1), [NORMAL] * 5),
}

# Calibration: the observations are one run plus noise.


def predator_prey(X):
    """Both populations at six times, by Runge-Kutta steps."""
    birth, predation, death, growth = X.T

    def rate(state):
        prey, hunters = state
        return np.array([prey * (birth - predation * hunters), hunters * (growth * prey - death)])

    state, step, seen = np.outer([1.0, 0.5], np.ones(len(X))), 0.1, []
    for count in range(1, 91):
        a = rate(state)
        b = rate(state + step / 2 * a)
        c = rate(state + step / 2 * b)
        state = state + step / 6 * (a + 2 * b + 2 * c + rate(state + step * c))
        if count % 15 == 0:
            seen.append(state)
    return np.vstack(seen).T


def spill(X):
    """A pollutant after two spills in a channel, at three places and four times."""
    mass, diffusion, place, delay = X.T[:, :, None]
    where, when = (grid.ravel() for grid in np.meshgrid([0, 1, 2.5], [15, 30, 45, 60]))

    def plume(distance, age):
        width = 4 * diffusion * np.maximum(age, 1e-9)
        return (age > 0) * mass / np.sqrt(np.pi * width) * np.exp(-(distance**2) / width)

    return plume(where, when) + plume(where - place, when - delay)


def hidden_source(X):
    """Sensors on a line cannot tell on which side a source is, so there are two modes."""
    along, across, strength = X.T[:, :, None]
    return strength / (0.3 + (along - np.linspace(-2, 2, 8)) ** 2 + (across - SENSOR_LINE) ** 2)


def observed_at(problem, truth, noise):
    exact = problem.function(np.array([truth], dtype=float))[0]
    observed = exact + noise * np.random.default_rng(0).normal(size=len(exact))
    return Problem(problem.function, problem.inputs, observed, noise)


@cache
def calibration(name):
    match name:
        case "predator-prey":
            problem = Problem(predator_prey, box(*[(0.5, 1.5)] * 4))
            return observed_at(problem, [0.8, 1.2, 1.1, 0.7], 0.05)
        case "spill":
            problem = Problem(spill, box((7, 13), (0.02, 0.12), (0.01, 3), (30.01, 30.295)))
            return observed_at(problem, [10, 0.07, 1.505, 30.1525], 0.05)
        case "two modes":
            problem = Problem(hidden_source, box((-2, 2), (-2, 2), (0.5, 3)))
            return observed_at(problem, [0.6, 1.3, 1.7], 0.03)


CALIBRATION = ("predator-prey", "spill", "two modes")

# Optimum: the least value.


def branin(X):
    a, b = X.T
    valley = b - 5.1 / (4 * np.pi**2) * a**2 + 5 / np.pi * a - 6
    return valley**2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(a) + 10


def hartmann(X):
    widths = [
        [10, 3, 17, 3.5, 1.7, 8],
        [0.05, 10, 17, 0.1, 8, 14],
        [3, 3.5, 1.7, 10, 17, 8],
        [17, 8, 0.05, 10, 0.1, 14],
    ]
    centers = 1e-4 * np.array(
        [
            [1312, 1696, 5569, 124, 8283, 5886],
            [2329, 4135, 8307, 3736, 1004, 9991],
            [2348, 1451, 3522, 2883, 3047, 6650],
            [4047, 8828, 8732, 5743, 1091, 381],
        ]
    )
    return -np.exp(-(widths * (X[:, None] - centers) ** 2).sum(2)) @ [1, 1.2, 3, 3.2]


def rosenbrock(X):
    return (100 * (X[:, 1:] - X[:, :-1] ** 2) ** 2 + (1 - X[:, :-1]) ** 2).sum(1)


def ackley(X):
    bowl = -20 * np.exp(-0.2 * np.sqrt((X**2).mean(1)))
    return bowl - np.exp(np.cos(2 * np.pi * X).mean(1)) + 20 + np.e


@cache
def optimum(name):
    match name:
        case "Branin":
            return Problem(branin, box((-5, 10), (0, 15)))
        case "Hartmann":
            return Problem(hartmann, box(*[(0, 1)] * 6))
        case "Rosenbrock":
            return Problem(rosenbrock, box(*[(-2, 2)] * 4))
        case "Ackley":
            return Problem(ackley, box(*[(-5, 10)] * 5))


OPTIMUM = ("Branin", "Hartmann", "Rosenbrock", "Ackley")

NAMES = {"exceedance": tuple(EXCEEDANCE | SERIES), "optimum": OPTIMUM, "calibration": CALIBRATION}
