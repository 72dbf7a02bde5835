"""The ridge regression inside a Gauss-Newton step, in its dual and its primal form.

For a Jacobian J, prior variances S and a shift s, the weights that minimise
|target - J w|^2 / s + w' S^-1 w are

    w = S J' (J S J' + s I)^-1 target                                (dual)
      = S^(1/2) (S^(1/2) J' J S^(1/2) + s I)^-1 S^(1/2) J' target    (primal).

A system holds the matrix without the shift. Its caller factors ``matrix + s I`` for each s that it
tries, and hands the Cholesky factor back.
"""

from collections.abc import Sequence
from typing import Any

from .._core.linalg import inverse, namespace, solve, whitener
from ._jacobian import Jacobian, row_blocks, sum_by_layer_row


class RidgeSystem:
    """What the two forms share. `ridge_system` picks between them."""

    matrix: Any

    def __init__(self, jacobian: Jacobian, variances: Sequence[Any]) -> None:
        self.jacobian = jacobian
        self.variances = variances
        self.prior = jacobian.expand_prior(variances)

    def solve(self, factor: Any, target: Any) -> Any:
        """Return w, of shape (n_weights,), for a target of shape (n_rows,)."""
        raise NotImplementedError

    def count_determined(self, factor: Any, shift: float) -> tuple[Any, float]:
        """Return MacKay's gamma for each row of each layer, and the residuals' degrees of freedom.

        A weight's gamma is its diagonal entry of S J' (J S J' + s I)^-1 J: near 1 if the data
        determine it, and near 0 if the prior does. The degrees of freedom are n_rows - sum(gamma).
        """
        raise NotImplementedError

    def count_residual_dof(self, shift: float, n_first: int) -> float:
        """Return the first rows' part of those degrees of freedom, after `count_determined`.

        Each row contributes 1 less its leverage.
        """
        raise NotImplementedError


class DualSystem(RidgeSystem):
    """Works with J S J', which is the smaller matrix while rows are fewer than weights."""

    def __init__(self, jacobian: Jacobian, variances: Sequence[Any]) -> None:
        super().__init__(jacobian, variances)
        self.matrix = jacobian.gram(variances)

    def solve(self, factor: Any, target: Any) -> Any:
        return self.prior * self.jacobian.transpose_times(solve(factor, target))

    def count_determined(self, factor: Any, shift: float) -> tuple[Any, float]:
        self._precision = inverse(factor)
        determined = self.jacobian.count_determined(self._precision, self.variances)
        return determined, self.count_residual_dof(shift, self.jacobian.n_rows)

    def count_residual_dof(self, shift: float, n_first: int) -> float:
        return shift * float(self._precision.diagonal()[:n_first].sum())


class PrimalSystem(RidgeSystem):
    """Works with S^(1/2) J' J S^(1/2), which is the smaller matrix once rows outnumber weights."""

    def __init__(self, jacobian: Jacobian, variances: Sequence[Any]) -> None:
        super().__init__(jacobian, variances)
        self.matrix = jacobian.normal_matrix(variances)

    def solve(self, factor: Any, target: Any) -> Any:
        prior_std = self.prior**0.5
        return prior_std * solve(factor, prior_std * self.jacobian.transpose_times(target))

    def count_determined(self, factor: Any, shift: float) -> tuple[Any, float]:
        # Only the diagonal of the inverse is needed, and the inverse factor gives that.
        self._whitener = whitener(factor)
        diagonal = namespace(factor).einsum("ij,ij->j", self._whitener, self._whitener)
        gamma = 1 - shift * diagonal
        determined = sum_by_layer_row(gamma, self.jacobian.shapes)
        return determined, self.jacobian.n_rows - float(gamma.sum())

    def count_residual_dof(self, shift: float, n_first: int) -> float:
        leverage = 0.0
        for block in row_blocks(n_first):
            features = self.jacobian.features(self.variances, block)
            leverage += float(((features @ self._whitener.T) ** 2).sum())
        return n_first - leverage


def ridge_system(jacobian: Jacobian, variances: Sequence[Any]) -> RidgeSystem:
    """Set the problem up in the form whose matrix is smaller."""
    n_weights = sum(n_rows * n_columns for n_rows, n_columns in jacobian.shapes)
    if jacobian.n_rows <= n_weights:
        return DualSystem(jacobian, variances)
    return PrimalSystem(jacobian, variances)
