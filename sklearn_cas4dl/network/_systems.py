"""The ridge problem inside a Gauss-Newton step, in its dual and its primal form."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._linalg import solve
from ._tangent import Tangent, flatten, unflatten


class DualSystem:
    """Works with J S J', which is the smaller matrix while rows are fewer than parameters."""

    def __init__(self, tangent: Tangent, variances: Sequence[Tensor]) -> None:
        self.tangent, self.variances = tangent, variances
        pairs = zip(variances, tangent.shapes, strict=True)
        self.prior = flatten([variance[:, None].expand(shape) for variance, shape in pairs])
        self.matrix = self._matrix()

    def _matrix(self) -> Tensor:
        return self.tangent.kernel(self.tangent, self.variances)

    def solve(self, factor: Tensor, target: Tensor) -> Tensor:
        """Compute S J' (J S J' + shift)^-1 target, given the factor of ``matrix + shift``."""
        return self.prior * self.tangent.transpose_times(solve(factor, target))

    def determined(self, factor: Tensor, shift: float) -> tuple[Tensor, float]:
        """Count the parameters that the data fix in each layer row, and the rows left over."""
        inverse = torch.cholesky_inverse(factor).mT
        counts = [
            variance * ((d @ d.mT).mul_(inverse) @ a).mul_(a).sum(0)
            for (a, d), variance in zip(self.tangent.blocks, self.variances, strict=True)
        ]
        return torch.cat(counts), shift * float(inverse.trace())


class PrimalSystem(DualSystem):
    """Works with S^(1/2) J' J S^(1/2), summed over blocks of rows to bound the memory."""

    def _matrix(self) -> Tensor:
        size = len(self.prior)
        total, edges = self.prior.new_zeros(size, size), range(0, size, 256)
        for start in range(0, self.tangent.n_rows, 2048):
            rows = self.tangent.features(self.variances, slice(start, start + 2048))
            for edge in edges:  # the lower triangle alone, as torch has no symmetric product
                end = edge + 256
                total[edge:end, :end].addmm_(rows[:, edge:end].mT, rows[:, :end])
        return total.tril() + total.tril(-1).mT

    def solve(self, factor: Tensor, target: Tensor) -> Tensor:
        root = self.prior.sqrt()
        return root * solve(factor, root * self.tangent.transpose_times(target))

    def determined(self, factor: Tensor, shift: float) -> tuple[Tensor, float]:
        each = 1 - shift * torch.cholesky_inverse(factor).diagonal()
        counts = torch.cat([layer.sum(1) for layer in unflatten(each, self.tangent.shapes)])
        return counts, self.tangent.n_rows - float(each.sum())


def ridge_system(tangent: Tangent, variances: Sequence[Tensor]) -> DualSystem:
    n_parameters = sum(shape.numel() for shape in tangent.shapes)
    form = DualSystem if tangent.n_rows <= n_parameters else PrimalSystem
    return form(tangent, variances)
