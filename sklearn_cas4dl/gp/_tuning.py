"""Tuning a `Kernel` by its marginal likelihood, with average-information Newton steps.

Gilmour, Thompson and Cullis (1995) give the curvature. It takes far fewer factorisations than
quasi-Newton search, and needs no line search where rounding makes the likelihood rough.
"""

import math
from typing import NamedTuple

import numpy as np

from .._core.typing import Array
from ._kernels import LOG_LENGTH, LOG_SHARPNESS, LOGIT_SHARE, WARP_CENTER, Kernel, radial, table_of
from ._likelihood import Likelihood
from ._process import Observations

TUNING_ROWS = 512
RESTART_ROWS = 160  # restarts are cheap below this, and the likelihood has more local optima
SMOOTH_START, ROUGH_START = (1.0, 1e-4), (0.4, 1e-2)  # a length scale and a nugget
WARM_STEPS, FRESH_STEPS = 8, 20
LOG_NUGGET_RANGE = (math.log(2e-15), math.log(1e3))
PRIOR_MEAN = (0.5, 0.0, -0.5, 0.0)  # by row of the parameter table
PRIOR_STD = (2.0, 1.5, 1.0, 3.0)


def tune(seen: Observations, kernel: Kernel, warm: Array | None, effort: float) -> Array:
    """Return the likeliest ``theta`` for one output, from the ``warm`` one or from scratch."""
    search, n_rows = KernelSearch(kernel, seen.for_tuning(TUNING_ROWS)), len(seen.X)
    smooth, rough = search.start(*SMOOTH_START), search.start(*ROUGH_START)
    if warm is None:
        starts = [(smooth, FRESH_STEPS), (rough, FRESH_STEPS)]
    else:
        starts = [(warm, WARM_STEPS)]
        if n_rows <= RESTART_ROWS and effort >= 1:
            starts.append((smooth if n_rows % 2 else rough, FRESH_STEPS))
    ends = [search.minimize(theta, max(2, round(steps * effort))) for theta, steps in starts]
    return min(ends, key=lambda end: end.loss).theta


class Iterate(NamedTuple):
    theta: Array
    loss: float  # with the prior's
    K: Array
    likelihood: Likelihood


class KernelSearch:
    """Minimises the negative log posterior of a kernel's parameters."""

    def __init__(self, kernel: Kernel, seen: Observations) -> None:
        self.kernel, (self.X, self.Y, self.weights) = kernel, seen
        self.mean = np.append(np.repeat(PRIOR_MEAN, self.X.shape[1]), 0.0)
        self.precision = np.append(np.repeat(PRIOR_STD, self.X.shape[1]) ** -2, 1e-4)

    def start(self, length: float, nugget: float) -> Array:
        theta = self.mean.copy()
        theta[: self.X.shape[1]] = math.log(length * self.X.shape[1] ** 0.5)
        theta[-1] = math.log(nugget)
        return theta

    def minimize(self, theta: Array, n_steps: int) -> Iterate:
        best, damping = self.at(theta), 1.0
        for _ in range(n_steps):
            gradient, curvature = self.gradient_and_curvature(best)
            if best.theta[-1] <= LOG_NUGGET_RANGE[0] and gradient[-1] > 0:
                curvature[-1, -1] = 1e30  # hold the nugget at its bound
            for _ in range(4):
                step = np.linalg.solve(curvature + damping * np.eye(len(theta)), -gradient)
                step = np.nan_to_num(step)
                step[-1] *= 2 if step[-1] < 0 else 1  # this curvature is too high on the way down
                step /= max(1.0, np.abs(step[:-1]).max(), abs(step[-1]) / 4)
                trial = self.at(best.theta + step)
                if trial.loss < best.loss:
                    break
                damping = max(8 * damping, 4.0)
            else:
                break
            gain, best, damping = best.loss - trial.loss, trial, damping / 3
            if gain < 0.05 + 5e-4 * len(self.Y):
                break
        return best

    def at(self, theta: Array) -> Iterate:
        """Evaluate; the nugget is raised as far as the factorisation needs."""
        theta, table = theta.copy(), table_of(theta)
        theta[-1] = np.clip(theta[-1], *LOG_NUGGET_RANGE)
        K = self.kernel(self.kernel.embed(self.X, table), table)
        while not (likelihood := Likelihood.of(K, self._noise(theta), self.Y, np.ones(1))):
            theta[-1] += 1
            if theta[-1] > 50:
                raise FloatingPointError("A kernel matrix is not finite; look for huge inputs.")
        penalty = self.precision @ (theta - self.mean) ** 2 / 2
        return Iterate(theta, likelihood.loss + penalty, K, likelihood)

    def gradient_and_curvature(self, at: Iterate) -> tuple[Array, Array]:
        likelihood, noise = at.likelihood, self._noise(at.theta)
        by_table, images = self._by_table(at)
        gradient = np.append(by_table, likelihood.by_noise(noise))
        gradient += self.precision * (at.theta - self.mean)
        images = np.column_stack([images.reshape(len(noise), -1), noise * likelihood.alpha[:, 0]])
        return gradient, likelihood.curvature(images) + np.diag(self.precision)

    def _noise(self, theta: Array) -> Array:
        return math.exp(theta[-1]) / self.weights

    def _by_table(self, at: Iterate) -> tuple[Array, Array]:
        """For each parameter of the table: the likelihood's derivative, and dK alpha."""
        likelihood, table = at.likelihood, table_of(at.theta)
        U = self.kernel.embed(self.X, table)
        moves = self._embedding_derivatives(table, U)
        used = slice(LOG_LENGTH, moves.shape[1])
        gradient, images = np.zeros_like(table), np.zeros((len(U), *table.shape))
        if not self.kernel.product:
            slope = at.K if self.kernel.profile == "gaussian" else radial(U, "matern")[1]
            gradient[used], images[:, used] = _along_moves(likelihood, slope, U, moves)
            return gradient, images
        for j, (slope, by_share) in enumerate(self.kernel.factor_slopes(U, table, at.K)):
            one = slice(j, j + 1)
            moved = _along_moves(likelihood, slope, U[:, one], moves[:, :, one])
            gradient[used, one], images[:, used, one] = moved
            gradient[LOGIT_SHARE, j] = likelihood.by_covariance(by_share)
            images[:, LOGIT_SHARE, j] = by_share @ likelihood.alpha[:, 0]
        return gradient, images

    def _embedding_derivatives(self, table: Array, U: Array) -> Array:
        """Shape (rows, parameters, inputs): by the log length, then by the warp's two."""
        columns = [U.mean(0) - U]
        for row in (WARP_CENTER, LOG_SHARPNESS) if self.kernel.warped else ():
            nudge = np.zeros_like(table)
            nudge[row] = 1e-5
            ahead, behind = (self.kernel.embed(self.X, table + s * nudge) for s in (1, -1))
            columns.append((ahead - behind) / 2e-5)
        return np.stack(columns, 1)


def _along_moves(
    likelihood: Likelihood, slope: Array, U: Array, moves: Array
) -> tuple[Array, Array]:
    """Return the likelihood's derivative, and dK alpha, for each way that the embedding can move.

    ``moves`` has shape (rows, ways, inputs). dK[i, k] is slope (U[k] - U[i]) (move[i] - move[k]),
    which expands into matrix products.
    """
    U = U - U.mean(0)
    gradient = np.einsum("ij,ikj->kj", likelihood.by_points(U, slope), moves)
    stacked = np.concatenate([np.ones_like(U)[:, None], moves], 1) * likelihood.alpha[:, None]
    both = np.concatenate([stacked * U[:, None], stacked], 1)
    ahead, level = np.split((slope @ both.reshape(len(U), -1)).reshape(both.shape), 2, axis=1)
    products = ahead - level * U[:, None]
    return gradient, moves * products[:, :1] - products[:, 1:]
