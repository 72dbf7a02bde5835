"""Tuning a kernel by its marginal likelihood, with average-information Newton steps.

Gilmour, Thompson and Cullis (1995) give the curvature. It takes far fewer factorisations than
quasi-Newton search, and needs no line search where rounding makes the likelihood rough.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._linalg import cholesky, solve
from ._kernels import LOG_LENGTH, LOG_SHARPNESS, LOGIT_SHARE, WARP_CENTER, Kernel

LOG_NUGGET_RANGE = (math.log(2e-15), math.log(1e3))
PRIOR_MEAN = (0.5, 0.0, -0.5, 0.0)  # by row of the parameter table
PRIOR_STD = (2.0, 1.5, 1.0, 3.0)


@dataclass
class Trial:
    """The likelihood at ``theta``: the flattened parameter table, then the log nugget."""

    theta: Tensor
    loss: float
    K: Tensor
    factor: Tensor
    alpha: Tensor


class Likelihood:
    """The negative log posterior of a kernel's parameters, with the amplitude profiled out."""

    def __init__(self, kernel: Kernel, X: Tensor, y: Tensor, weights: Tensor) -> None:
        self.kernel, self.X, self.y, self.weights = kernel, X, y, weights
        dim = X.shape[1]
        self.mean = X.new_tensor([*(m for m in PRIOR_MEAN for _ in range(dim)), 0.0])
        self.precision = X.new_tensor([*(s**-2 for s in PRIOR_STD for _ in range(dim)), 1e-4])

    def start(self, length: float, nugget: float) -> Tensor:
        theta = self.mean.clone()
        theta[: self.X.shape[1]] = math.log(length * self.X.shape[1] ** 0.5)
        theta[-1] = math.log(nugget)
        return theta

    def at(self, theta: Tensor) -> Trial:
        """Evaluate; the nugget is raised as far as the factorisation needs."""
        theta, table = theta.clone(), theta[:-1].view(4, -1)
        theta[-1].clamp_(*LOG_NUGGET_RANGE)
        U = self.kernel.embed(self.X, table)
        K = self.kernel(U, U, table)
        while (factor := cholesky(K, theta[-1].exp() / self.weights)) is None:
            theta[-1] += 1
            if theta[-1] > 50:
                raise FloatingPointError("A kernel matrix is not finite; look for huge inputs.")
        alpha = solve(factor, self.y)
        loss = len(K) / 2 * (self.y @ alpha + 1e-300).log() + factor.diagonal().log().sum()
        loss += self.precision @ (theta - self.mean).square() / 2
        return Trial(theta, float(loss), K, factor, alpha)

    def _embedding_derivatives(self, table: Tensor, U: Tensor) -> Tensor:
        """Shape (inputs, rows, parameters): by the log length, then by the warp's two."""
        columns = [-U]
        for row in (WARP_CENTER, LOG_SHARPNESS) if self.kernel.warped else ():
            nudge = torch.zeros_like(table)
            nudge[row] = 1e-5
            ahead, behind = (self.kernel.embed(self.X, table + s * nudge) for s in (1, -1))
            columns.append((ahead - behind) / 2e-5)
        return torch.stack(columns, 2).transpose(0, 1)

    def gradient_and_curvature(self, trial: Trial) -> tuple[Tensor, Tensor]:
        alpha, table = trial.alpha, trial.theta[:-1].view(4, -1)
        n, dim = self.X.shape
        amplitude = float(self.y @ alpha) / n + 1e-300
        inverse = torch.cholesky_inverse(trial.factor).mT
        W = torch.addr(inverse, alpha, alpha, alpha=-1 / amplitude)
        U = self.kernel.embed(self.X, table)
        moves = self._embedding_derivatives(table, U)
        used = slice(LOG_LENGTH, moves.shape[2])
        # For each parameter: half the trace of W dK, and dK alpha.
        traces, images = table.new_zeros(4, dim), table.new_zeros(n, 4, dim)
        for j, (by_point, by_share) in enumerate(self.kernel.derivatives(U, table, trial.K)):
            products = by_point @ torch.cat([alpha[:, None], moves[j] * alpha[:, None]], 1)
            images[:, used, j] = moves[j] * products[:, :1] - products[:, 1:]
            traces[used, j] = by_point.mul_(W).sum(1) @ moves[j]
            if by_share is not None:
                images[:, LOGIT_SHARE, j] = by_share @ alpha
                traces[LOGIT_SHARE, j] = by_share.mul_(W).sum() / 2
        noise = trial.theta[-1].exp() / self.weights
        gradient = torch.cat([traces.view(-1), (W.diagonal() @ noise / 2)[None]])
        images = torch.cat([images.view(n, -1), (noise * alpha)[:, None]], 1)
        overlap = alpha @ images
        curvature = images.mT @ inverse @ images - overlap.outer(overlap) / (n * amplitude)
        gradient += self.precision * (trial.theta - self.mean)
        return gradient, curvature / (2 * amplitude) + self.precision.diag()

    def minimize(self, theta: Tensor, n_steps: int) -> Trial:
        best, damping = self.at(theta), 1.0
        for _ in range(n_steps):
            gradient, curvature = self.gradient_and_curvature(best)
            if best.theta[-1] <= LOG_NUGGET_RANGE[0] and gradient[-1] > 0:
                curvature[-1, -1] = 1e30  # hold the nugget at its bound
            for _ in range(4):
                step = torch.linalg.solve(
                    curvature + damping * torch.eye(len(theta)).to(theta), -gradient
                ).nan_to_num()
                step[-1] *= 2 if step[-1] < 0 else 1  # this curvature is too high on the way down
                step /= max(1.0, float(step[:-1].abs().max()), float(step[-1].abs()) / 4)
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
