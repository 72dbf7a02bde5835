"""Cholesky factorisations of nearly singular kernel matrices.

Each function takes NumPy arrays, or tensors on any device. On a CPU arrays are about twice as
fast at these sizes, and a process that uses them alone never imports torch.
"""

import threading
from importlib import import_module
from typing import Any

import numpy as np
from scipy.linalg import blas, lapack

# CUDA loads its solvers on first use, and raises if two threads do so at once.
_FIRST_USE = threading.Lock()
_DEVICES_IN_USE: set[str] = set()


def namespace(array: Any) -> Any:
    """Return ``numpy`` or ``torch``, whichever made the array."""
    return np if isinstance(array, np.ndarray) else import_module("torch")


def like(values: Any, array: Any) -> Any:
    """Make float64 ``values`` the same kind of array as ``array``, on its device."""
    xp = namespace(array)
    return xp.asarray(values, dtype=xp.float64, device=array.device)


def cholesky(matrix: Any, shift: Any) -> Any:
    """Factor ``matrix + diag(shift)``, or return None if it is not positive definite."""
    if not isinstance(matrix, np.ndarray):
        return _tensor_cholesky(matrix, shift)
    shifted = matrix.copy()
    shifted.flat[:: len(matrix) + 1] += shift
    factor, failed = lapack.dpotrf(shifted.T, lower=True, overwrite_a=True)
    return None if failed or not np.isfinite(factor[-1, -1]) else factor


def _tensor_cholesky(matrix: Any, shift: Any) -> Any:
    torch = namespace(matrix)
    with _FIRST_USE:
        if str(matrix.device) not in _DEVICES_IN_USE:
            torch.linalg.cholesky_ex(matrix.new_ones(1, 1))
            _DEVICES_IN_USE.add(str(matrix.device))
    factor = matrix.clone().mT  # column-major, so that LAPACK can work on it in place
    factor.diagonal().add_(shift)
    failed = factor.new_empty((), dtype=torch.int32)
    torch.linalg.cholesky_ex(factor, out=(factor, failed))
    return None if failed else factor


def sure_cholesky(matrix: Any, shift: Any) -> Any:
    """Factor ``matrix + diag(shift)``, adding the least jitter that rounding calls for."""
    size = float(matrix.diagonal().mean()) or 1.0
    for jitter in (0.0, *(10.0**power for power in range(-15, 1))):
        if (factor := cholesky(matrix, shift + jitter * size)) is not None:
            return factor
    raise FloatingPointError("A kernel matrix is not finite; look for huge inputs or weights.")


def solve(factor: Any, target: Any) -> Any:
    """Solve for a vector with a Cholesky factor; for arrays, also for several columns."""
    if not isinstance(factor, np.ndarray):
        triangular = namespace(factor).linalg.solve_triangular
        half = triangular(factor, target[:, None], upper=False)
        return triangular(factor.mT, half, upper=True)[:, 0]
    if target.ndim == 2:
        return lapack.dpotrs(factor, target, lower=True)[0]
    half = blas.dtrsv(factor, target, lower=True)
    return blas.dtrsv(factor, half, lower=True, trans=1, overwrite_x=True)


def inverse(factor: Any) -> Any:
    """Invert the matrix whose Cholesky factor this is."""
    if not isinstance(factor, np.ndarray):
        return namespace(factor).cholesky_inverse(factor).mT
    lower = lapack.dpotri(factor, lower=True)[0]
    whole = np.add(lower, lower.T, order="C")
    whole.flat[:: len(whole) + 1] /= 2
    return whole


def whitener(factor: Any) -> Any:
    """Invert a Cholesky factor, as `whiten` needs it."""
    if not isinstance(factor, np.ndarray):
        torch = namespace(factor)
        identity = torch.eye(len(factor), dtype=factor.dtype, device=factor.device)
        return torch.linalg.solve_triangular(factor, identity, upper=False)
    return lapack.dtrtri(factor, lower=True)[0]


def whiten(inverse_factor: Any, rows: Any) -> Any:
    """Multiply each row by the inverse factor, overwriting ``rows``. Arrays only."""
    return blas.dtrmm(1.0, inverse_factor, rows.T, lower=True, overwrite_b=True).T
