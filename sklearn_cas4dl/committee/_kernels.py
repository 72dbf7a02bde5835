"""Kernels with a length scale and a learnable warp for each input."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

# The rows of a parameter table, which has a column an input.
LOG_LENGTH, WARP_CENTER, LOG_SHARPNESS, LOGIT_SHARE = range(4)


def _gaussian(squared: Tensor) -> Tensor:
    return squared.clamp(max=200).mul_(-0.5).exp_()  # the clamp avoids slow denormal numbers


def _matern(squared: Tensor) -> Tensor:
    r = (5 * squared).clamp(1e-30, 1e4).sqrt()
    return torch.addcmul(1 + r, r, r, value=1 / 3) * torch.exp(-r)


def _matern_decay(squared: Tensor) -> Tensor:
    r = (5 * squared).clamp_(1e-30, 1e4).sqrt_()
    return (1 + r).div_(torch.addcmul(1 + r, r, r, value=1 / 3)).mul_(5 / 3)


@dataclass(frozen=True)
class Kernel:
    """A correlation function.

    ``profile`` is ``"gaussian"`` or ``"matern"`` (5/2). A ``product`` kernel multiplies
    one factor (1 - a) + a k an input, so small shares a make it nearly additive. A ``warped``
    one first maps each input through asinh(s (x - c)), which can act as a logarithm, tame heavy
    tails, or add resolution near c.
    """

    profile: str
    product: bool
    warped: bool

    def embed(self, X: Tensor, table: Tensor) -> Tensor:
        if self.warped:
            center, sharpness = table[WARP_CENTER], table[LOG_SHARPNESS].exp()
            low, high = (torch.asinh(sharpness * (edge - center)) for edge in (-1.0, 1.0))
            X = (2 * torch.asinh(sharpness * (X - center)) - high - low) / (high - low)
        return X * torch.exp(-table[LOG_LENGTH])

    def _correlation(self, squared: Tensor) -> Tensor:
        return _gaussian(squared) if self.profile == "gaussian" else _matern(squared)

    def __call__(self, U: Tensor, V: Tensor, table: Tensor) -> Tensor:
        """Correlate two sets of embedded points."""
        if not self.product:
            return self._correlation(_squared_distances(U, V))
        total = U.new_ones(len(U), len(V))
        for u, v, share in zip(U.mT, V.mT, table[LOGIT_SHARE].sigmoid(), strict=True):
            factor = self._correlation((u[:, None] - v).square_())
            total = total * torch.addcmul(1 - share, factor, share)
        return total

    def derivatives(
        self, U: Tensor, table: Tensor, K: Tensor
    ) -> Iterator[tuple[Tensor, Tensor | None]]:
        """Yield, for each input, dK[i, k] / dU[i] and (for products) dK / d logit(share)."""
        if not self.product:
            slope = K if self.profile == "gaussian" else K * _matern_decay(_squared_distances(U, U))
            for u in U.mT:
                yield (u - u[:, None]).mul_(slope), None
            return
        for u, share in zip(U.mT, table[LOGIT_SHARE].sigmoid().tolist(), strict=True):
            gap = u - u[:, None]
            squared = gap.square()
            correlation = self._correlation(squared)
            others = K / (correlation * share).add_(1 - share)
            gap.mul_(correlation).mul_(others).mul_(share)
            if self.profile == "matern":
                gap.mul_(_matern_decay(squared))
            yield gap, correlation.sub_(1).mul_(others).mul_(share * (1 - share))


def _squared_distances(U: Tensor, V: Tensor) -> Tensor:
    norms = U.square().sum(1)[:, None] + V.square().sum(1)
    return torch.addmm(norms, U, V.mT, alpha=-2).clamp(min=0)


class KernelExpansion(torch.nn.Module):
    """A weighted sum of kernels centred on the training points."""

    table: Tensor
    centers: Tensor
    coefficients: Tensor

    def __init__(self, kernel: Kernel, table: Tensor, X: Tensor, coefficients: Tensor) -> None:
        super().__init__()
        self.kernel = kernel
        self.register_buffer("table", table)
        self.register_buffer("centers", kernel.embed(X, table))
        self.register_buffer("coefficients", coefficients)

    def forward(self, X: Tensor) -> Tensor:
        K = self.kernel(self.kernel.embed(X, self.table), self.centers, self.table)
        return (K * self.coefficients).sum(1, keepdim=True)
