"""Tuning a kernel by its marginal likelihood, with average-information Newton steps.

Gilmour, Thompson and Cullis (1995) give the curvature. It takes far fewer factorisations than
quasi-Newton search, and needs no line search where rounding makes the likelihood rough.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..._core.linalg import cholesky, inverse, solve
from ..._core.typing import Array
from ._kernels import LOG_LENGTH, LOG_SHARPNESS, LOGIT_SHARE, WARP_CENTER, Kernel

LOG_NUGGET_RANGE = (math.log(2e-15), math.log(1e3))
PRIOR_MEAN = (0.5, 0.0, -0.5, 0.0)  # by row of the parameter table
PRIOR_STD = (2.0, 1.5, 1.0, 3.0)


@dataclass
class Trial:
    """The likelihood at ``theta``: the flattened parameter table, then the log nugget."""

    theta: Array
    loss: float
    K: Array
    factor: Array
    alpha: Array


def table_of(theta: Array) -> Array:
    return theta[:-1].reshape(4, -1)


def _along_moves(
    slope: Array, U: Array, moves: Array, alpha: Array, W: Array
) -> tuple[Array, Array]:
    """Return half the trace of W dK, and dK alpha, for each way that the embedding can move.

    ``moves`` has shape (rows, ways, inputs). dK[i, k] is slope (U[k] - U[i]) (move[i] - move[k]),
    which expands into matrix products.
    """
    U = U - U.mean(0)
    weighted = slope * W
    pull = weighted @ U - U * weighted.sum(1)[:, None]
    stacked = np.concatenate([np.ones_like(U)[:, None], moves], 1) * alpha[:, None, None]
    both = np.concatenate([stacked * U[:, None], stacked], 1)
    ahead, level = np.split((slope @ both.reshape(len(U), -1)).reshape(both.shape), 2, axis=1)
    products = ahead - level * U[:, None]
    return np.einsum("ij,ikj->kj", pull, moves), moves * products[:, :1] - products[:, 1:]


class Likelihood:
    """The negative log posterior of a kernel's parameters, with the amplitude profiled out."""

    def __init__(self, kernel: Kernel, X: Array, y: Array, weights: Array) -> None:
        self.kernel, self.X, self.y, self.weights = kernel, X, y, weights
        self.mean = np.append(np.repeat(PRIOR_MEAN, X.shape[1]), 0.0)
        self.precision = np.append(np.repeat(PRIOR_STD, X.shape[1]) ** -2, 1e-4)

    def start(self, length: float, nugget: float) -> Array:
        theta = self.mean.copy()
        theta[: self.X.shape[1]] = math.log(length * self.X.shape[1] ** 0.5)
        theta[-1] = math.log(nugget)
        return theta

    def at(self, theta: Array) -> Trial:
        """Evaluate; the nugget is raised as far as the factorisation needs."""
        theta, table = theta.copy(), table_of(theta)
        theta[-1] = np.clip(theta[-1], *LOG_NUGGET_RANGE)
        K = self.kernel(self.kernel.embed(self.X, table), table)
        while (factor := cholesky(K, math.exp(theta[-1]) / self.weights)) is None:
            theta[-1] += 1
            if theta[-1] > 50:
                raise FloatingPointError("A kernel matrix is not finite; look for huge inputs.")
        alpha = solve(factor, self.y)
        loss = len(K) / 2 * math.log(abs(self.y @ alpha) + 1e-300) + np.log(factor.diagonal()).sum()
        loss += self.precision @ (theta - self.mean) ** 2 / 2
        return Trial(theta, float(loss), K, factor, alpha)

    def _embedding_derivatives(self, table: Array, U: Array) -> Array:
        """Shape (rows, parameters, inputs): by the log length, then by the warp's two."""
        columns = [U.mean(0) - U]
        for row in (WARP_CENTER, LOG_SHARPNESS) if self.kernel.warped else ():
            nudge = np.zeros_like(table)
            nudge[row] = 1e-5
            ahead, behind = (self.kernel.embed(self.X, table + s * nudge) for s in (1, -1))
            columns.append((ahead - behind) / 2e-5)
        return np.stack(columns, 1)

    def _traces_and_images(self, trial: Trial, W: Array) -> tuple[Array, Array]:
        """For each parameter of the table: half the trace of W dK, and dK alpha."""
        alpha, table = trial.alpha, table_of(trial.theta)
        U = self.kernel.embed(self.X, table)
        moves = self._embedding_derivatives(table, U)
        used = slice(LOG_LENGTH, moves.shape[1])
        traces, images = np.zeros_like(table), np.zeros((len(U), *table.shape))
        if not self.kernel.product:
            slope = self.kernel.slope(U, trial.K)
            traces[used], images[:, used] = _along_moves(slope, U, moves, alpha, W)
            return traces, images
        for j, (slope, by_share) in enumerate(self.kernel.factor_slopes(U, table, trial.K)):
            one = slice(j, j + 1)
            moved = _along_moves(slope, U[:, one], moves[:, :, one], alpha, W)
            traces[used, one], images[:, used, one] = moved
            traces[LOGIT_SHARE, j] = np.vdot(by_share, W) / 2
            images[:, LOGIT_SHARE, j] = by_share @ alpha
        return traces, images

    def gradient_and_curvature(self, trial: Trial) -> tuple[Array, Array]:
        alpha, n = trial.alpha, len(self.X)
        amplitude = abs(self.y @ alpha) / n + 1e-300
        precision = inverse(trial.factor)
        W = precision - np.outer(alpha / amplitude, alpha)
        traces, images = self._traces_and_images(trial, W)
        noise = math.exp(trial.theta[-1]) / self.weights
        gradient = np.append(traces, W.diagonal() @ noise / 2)
        images = np.column_stack([images.reshape(n, -1), noise * alpha])
        overlap = alpha @ images
        curvature = images.T @ (precision @ images) - np.outer(overlap, overlap) / (n * amplitude)
        gradient += self.precision * (trial.theta - self.mean)
        return gradient, curvature / (2 * amplitude) + np.diag(self.precision)

    def minimize(self, theta: Array, n_steps: int) -> Trial:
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
            if gain < 0.05 + 5e-4 * len(self.y):
                break
        return best
