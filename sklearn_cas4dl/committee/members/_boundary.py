"""Where two regimes meet: the zero of a Gaussian process that is known only by its signs."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree
from scipy.special import ndtr

from ..._core.norms import TINY
from ..._core.typing import Array
from ...gp import (
    Constant,
    Family,
    GaussianProcess,
    Hyperparameter,
    Intervals,
    Kernel,
    Prior,
    Scale,
    SideBySide,
    scale_covariance,
)
from ...surrogate import Chain, Join, Layer, Map, Piece

# Of more runs than this, those nearest the other side are kept.
MOST_CLASSIFIED = 300
# The normal law's ndtr(z) is within 0.01 of (1 + tanh(0.85 z)) / 2, which exports can compute.
PROBIT_AS_TANH = 0.85
# The share of a centred normal variable's variance that its sign tells.
TOLD_BY_SIGN = 2 / np.pi
# The nugget is tiny for a sharp boundary, and large where runs take a side by chance.
LOG_NUGGET = Hyperparameter.logarithm(1e-4, least=2e-5, most=0.1)


def boundary_family(n_inputs: int, n_clues: int) -> Family:
    """Describe a smooth function of the inputs, plus a plane in the inputs and the clues."""
    is_input = np.arange(n_inputs + n_clues) < n_inputs
    # Signs alone cannot stop a variance from growing, so each is kept near its prior.
    log_variance = Hyperparameter(0.0, 2.0).within(3)
    prior = {
        "log_length": Hyperparameter(math.log(n_inputs) / 2, 1.0, is_input.shape).within(3),
        "log_plane": log_variance,
        "log_clue": replace(log_variance, shape=is_input.shape),
        "log_nugget": LOG_NUGGET,
        "log_amplitude": log_variance,
    }
    embedding = SideBySide(
        Scale(("log_length",), -1, is_input),
        Constant(),
        Scale(("log_plane",), 1 / 2, is_input),
        Scale(("log_clue",), 1 / 2, ~is_input),
    )
    return Family(embedding, Kernel("gaussian", 1 + 2 * len(is_input)), Prior(prior))


@dataclass(frozen=True)
class Boundary:
    """The process is positive on the upper side."""

    inputs: Piece  # of the process
    process: GaussianProcess
    width: float  # its usual standard deviation near the boundary

    @classmethod
    def fit(cls, X: Array, above: Array, clues: list[Piece]) -> tuple["Boundary", Array]:
        """Also return each row's chance of lying on the upper side, had it been left out.

        ``clues`` are functions of the inputs that may foretell the side.
        """
        inputs = Join([Map(), *clues])
        rows = _nearest_the_other_side(X, above)
        low = np.where(above[rows], 0.0, -np.inf)
        high = np.where(above[rows], np.inf, 0.0)
        family = boundary_family(X.shape[1], len(clues))
        theta, _, settled = Intervals(inputs(X[rows]), low, high).tune(family, family.prior.mean)
        process = family.condition(theta, settled.sites, np.zeros(1))
        # The process's variances are those of amplitude 1, so its mean is brought to match.
        size = np.exp(family.prior.unpack(theta)["log_amplitude"] / 2)
        process = replace(process, coefficients=process.coefficients / size)

        stds = np.sqrt(settled.variances)
        chances = ndtr(settled.means / stds)
        width = np.average(stds / size, weights=chances * (1 - chances) + TINY)
        boundary = cls(inputs, process, float(width))
        left_out = ndtr(boundary.scores(X)[0])
        left_out[rows] = chances
        return boundary, left_out

    def scores(self, X: Array) -> tuple[Array, Array]:
        """Return the process in its own standard deviations, and those."""
        means, variances = self.process.predict(self.inputs(X))
        stds = np.sqrt(variances[:, 0] + self.process.nugget)
        return means[:, 0] / stds, stds

    def chance(self) -> Piece:
        """Describe the chance of the upper side, taking the process to have its usual width."""
        squash = Layer(np.array([[PROBIT_AS_TANH / self.width]]), np.zeros(1), "tanh")
        return Chain([self.inputs, self.process.piece, squash, Map(scale=0.5, offset=0.5)])


def _nearest_the_other_side(X: Array, above: Array) -> Array:
    distances = np.empty(len(X))
    for rows in above, ~above:
        distances[rows], _ = KDTree(X[~rows]).query(X[rows])
    return np.argsort(distances, kind="stable")[:MOST_CLASSIFIED]


@dataclass
class SidePosterior:
    """The variance that comes of not knowing the side, with the correlations of the boundary.

    It is jump² p (1 - p), where p is the chance of the upper side.
    """

    boundary: Boundary
    jump: Piece
    noise: float = 0.0

    def variance(self, X: Array) -> Array:
        scores, _ = self.boundary.scores(X)
        return self.jump(X)[:, 0] ** 2 * ndtr(scores) * ndtr(-scores)

    def covariance(self, X: Array) -> Array:
        """A run tells only its side, so it settles less of its neighbours than a value would."""
        variances = self.variance(X)
        _, stds = self.boundary.scores(X)
        of_boundary = self.boundary.process.posterior.covariance(self.boundary.inputs(X))
        covariance = scale_covariance(of_boundary, np.sqrt(TOLD_BY_SIGN * variances) / stds)
        np.fill_diagonal(covariance, variances)
        return covariance
