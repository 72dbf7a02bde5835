"""Problems with a fine and a cheap model.

The three formulas are Xiong, Qian and Wu's (2013), as Surjanovic and Bingham's library has them.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from sklearn_cas4dl import problems

from .formulas import BOREHOLE, box, cube, sobol
from .tables import Table

NAMES = ("battery", "powerflow", "pde", "currin", "park", "borehole")
N_FINE, N_CHEAP = 40, 500
POOL_SIZE, TEST_SIZE, SEED_OFFSET = 1024, 512, 256
PDE_INPUTS, FINE_CELLS, COARSE_CELLS = 8, 32, 8
FORMULA_COST_RATIO = 10  # assumed, as a formula has no cost of its own


@dataclass
class TwoLevels:
    pool: np.ndarray
    fine: np.ndarray
    cheap: np.ndarray
    X_test: np.ndarray
    truth: np.ndarray
    cost_ratio: float
    prepare: object = np.asarray  # what an expert does to the inputs

    def rows(self, count, seed):
        """Consecutive Sobol rows, so that a smaller design lies within a larger one."""
        return (seed * SEED_OFFSET + np.arange(count)) % len(self.pool)


def currin(X):
    a, b = X.T
    ratio = np.polyval([2300, 1900, 2092, 60], a) / np.polyval([100, 500, 4, 20], a)
    with np.errstate(divide="ignore"):
        return (1 - np.exp(-1 / (2 * b))) * ratio


def cheap_currin(X):
    corners = [X + np.array([da, db]) for da in (0.05, -0.05) for db in (0.05, -0.05)]
    return np.mean([currin(np.maximum(corner, [-np.inf, 0.0])) for corner in corners], axis=0)


def park(X):
    a, b, c, d = X.T
    return (np.sqrt(a**2 + (b + c**2) * d) - a) / 2 + (a + 3 * d) * np.exp(1 + np.sin(c))


def cheap_park(X):
    a, b, c, _ = X.T
    return (1 + np.sin(a) / 10) * park(X) - 2 * a + b**2 + c**2 + 0.5


def cheap_borehole(X):
    radius, reach, upper, upper_head, lower, lower_head, length, conductivity = X.T
    logarithm = np.log(reach / radius)
    resistance = 1.5 + 2 * length * upper / (logarithm * radius**2 * conductivity) + upper / lower
    return 5 * upper * (upper_head - lower_head) / (logarithm * resistance)


def coarse_pde(X):
    """Solve on the coarse mesh, and interpolate to the fine one's nodes."""
    from matplotlib.tri import LinearTriInterpolator, Triangulation

    coarse = problems.ParametricDiffusion(PDE_INPUTS, COARSE_CELLS)
    nodes = problems.ParametricDiffusion(PDE_INPUTS, FINE_CELLS).nodes
    mesh = Triangulation(*coarse.nodes.T, coarse.triangles)
    hats = [LinearTriInterpolator(mesh, unit)(*nodes.T) for unit in np.eye(len(coarse.nodes))]
    return coarse(X) @ np.array(hats)


def tabulate(fine, cheap, marginals, cost_ratio=FORMULA_COST_RATIO):
    pool, X_test = sobol(marginals, POOL_SIZE, 0), sobol(marginals, TEST_SIZE, 1000)

    def run(model, X):
        return model(X).reshape(len(X), -1)

    return TwoLevels(pool, run(fine, pool), run(cheap, pool), X_test, run(fine, X_test), cost_ratio)


@cache
def load(folder, name):
    if name in ("battery", "powerflow"):
        table = Table(folder, name)
        levels = table.pool, table.answers, table.cheap_answers
        return TwoLevels(*levels, table.X_test, table.truth, table.cost_ratio, table.as_prepared)
    if name == "pde":
        fine = problems.ParametricDiffusion(PDE_INPUTS, FINE_CELLS)
        return tabulate(fine, coarse_pde, cube(PDE_INPUTS), (FINE_CELLS / COARSE_CELLS) ** 2)
    formulas = {
        "currin": (currin, cheap_currin, box([(0, 1)] * 2)),
        "park": (park, cheap_park, box([(0, 1)] * 4)),
        "borehole": (problems.borehole, cheap_borehole, BOREHOLE),
    }
    return tabulate(*formulas[name])
