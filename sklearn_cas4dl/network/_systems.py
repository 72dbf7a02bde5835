"""The ridge problem inside a Gauss-Newton step, in its dual and its primal form."""

from collections.abc import Sequence
from typing import Any

from .._core.linalg import inverse, solve
from ._tangent import Tangent, flatten, repeat_rows, unflatten

BLOCK_ROWS = 2048


class DualSystem:
    """Works with J S J', which is the smaller matrix while rows are fewer than parameters."""

    def __init__(self, tangent: Tangent, variances: Sequence[Any]) -> None:
        self.tangent, self.variances = tangent, variances
        pairs = zip(variances, tangent.shapes, strict=True)
        self.prior = flatten([repeat_rows(variance, shape[1]) for variance, shape in pairs])
        self.matrix = self._matrix()

    def _matrix(self) -> Any:
        return self.tangent.kernel(self.tangent, self.variances)

    def solve(self, factor: Any, target: Any) -> Any:
        """Compute S J' (J S J' + shift)^-1 target, given the factor of ``matrix + shift``."""
        return self.prior * self.tangent.transpose_times(solve(factor, target))

    def determined(self, factor: Any, shift: float) -> tuple[Any, float]:
        """Count the parameters that the data fix in each layer row, and the rows left over."""
        precision, counts = inverse(factor), []
        for (a, d), variance in zip(self.tangent.blocks, self.variances, strict=True):
            weighted = d @ (d + 0).T
            weighted *= precision
            counts.append(variance * ((weighted @ a) * a).sum(0))
        return flatten(counts), shift * float(precision.diagonal().sum())


class PrimalSystem(DualSystem):
    """Works with S^(1/2) J' J S^(1/2), summed over blocks of rows to bound the memory."""

    def _matrix(self) -> Any:
        total = 0
        for start in range(0, self.tangent.n_rows, BLOCK_ROWS):
            rows = self.tangent.features(self.variances, slice(start, start + BLOCK_ROWS))
            total = total + rows.T @ rows
        return total

    def solve(self, factor: Any, target: Any) -> Any:
        root = self.prior**0.5
        return root * solve(factor, root * self.tangent.transpose_times(target))

    def determined(self, factor: Any, shift: float) -> tuple[Any, float]:
        each = 1 - shift * inverse(factor).diagonal()
        counts = flatten([layer.sum(1) for layer in unflatten(each, self.tangent.shapes)])
        return counts, self.tangent.n_rows - float(each.sum())


def ridge_system(tangent: Tangent, variances: Sequence[Any]) -> DualSystem:
    n_parameters = sum(n_rows * n_columns for n_rows, n_columns in tangent.shapes)
    form = DualSystem if tangent.n_rows <= n_parameters else PrimalSystem
    return form(tangent, variances)
