"""Greedy selection of columns for a least-squares fit."""

import numpy as np

from ..._core.typing import Array

PATIENCE = 20


def greedy_columns(columns: Array, y: Array, most: int) -> tuple[list[int], int, float]:
    """Order columns by orthogonal least squares, column 0 first.

    Returns the order, how many of it to keep, and their score: the log of the leave-one-out
    error, plus a charge for each search, since the best of many columns always gains a little.
    """
    n_rows, n_columns = columns.shape
    most = max(1, min(most, n_columns, int(0.7 * n_rows)))
    basis, leverage, residual = np.empty((most, n_rows)), np.zeros(n_rows), y.copy()
    norms = np.einsum("ij,ij->j", columns, columns)
    floor, overlaps = 1e-9 * norms + 1e-300, residual @ columns
    order: list[int] = []
    pick, charge, best, best_size = 0, 0.0, np.inf, 1
    for size in range(1, most + 1):
        direction, earlier = columns[:, pick], basis[: size - 1]
        for _ in range(2):  # the second pass restores orthogonality
            direction = direction - (earlier @ direction) @ earlier
        basis[size - 1] = direction = direction / np.linalg.norm(direction)
        order.append(pick)
        residual -= (direction @ residual) * direction
        leverage += direction**2
        error = np.mean((residual / (1 - leverage).clip(min=1e-9)) ** 2)
        charge += np.log(n_columns) / max(n_rows - size, 1)
        if (score := np.log(error + 1e-28) + charge) < best:
            best, best_size = score, size
        # Two products beat one with two rows, which BLAS would first copy the matrix for.
        norms -= (direction @ columns) ** 2
        overlaps = residual @ columns
        usable = norms > floor
        if size - best_size >= PATIENCE or not usable.any():
            break
        pick = int(np.argmax(np.where(usable, overlaps**2 / np.maximum(norms, floor), -1)))
    return order, best_size, float(best)
