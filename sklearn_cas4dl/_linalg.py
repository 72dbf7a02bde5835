"""Cholesky factorisations of nearly singular kernel matrices."""

import torch
from torch import Tensor


def cholesky(matrix: Tensor, shift: Tensor | float) -> Tensor | None:
    """Factor ``matrix + diag(shift)``, or return None if it is not positive definite."""
    factor = matrix.clone().mT  # column-major, so that LAPACK can work on it in place
    factor.diagonal().add_(shift)
    failed = factor.new_empty((), dtype=torch.int32)
    torch.linalg.cholesky_ex(factor, out=(factor, failed))
    return None if failed else factor


def sure_cholesky(matrix: Tensor, shift: Tensor | float) -> Tensor:
    """Factor ``matrix + diag(shift)``, adding the least jitter that rounding calls for."""
    size = float(matrix.diagonal().mean()) or 1.0
    for jitter in (0.0, *(10.0**power for power in range(-15, 1))):
        if (factor := cholesky(matrix, shift + jitter * size)) is not None:
            return factor
    raise FloatingPointError("A kernel matrix is not finite; look for huge inputs or weights.")


def whiten(factor: Tensor, columns: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(factor, columns, upper=False)


def solve(factor: Tensor, vector: Tensor) -> Tensor:
    """Solve with a Cholesky factor; unlike ``cholesky_solve``, this does not copy it."""
    half = whiten(factor, vector[:, None])
    return torch.linalg.solve_triangular(factor.mT, half, upper=True)[:, 0]
