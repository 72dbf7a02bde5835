"""The relative error that the package estimates and reports."""

from typing import Any

import numpy as np
from scipy import sparse

from .typing import Array

# Is added to a size that may be 0, before it divides or its logarithm is taken.
TINY = 1e-200
FIELD_OUTPUTS = 50  # beyond this many, outputs are taken to be one field in one unit


def check_inner_product(inner_product: Any, n_outputs: int | None = None) -> Any:
    """Return the Gram matrix, dense or sparse; a vector stands for a diagonal."""
    if inner_product is None:
        return None
    if sparse.issparse(inner_product):
        gram = sparse.csr_array(inner_product, dtype=np.float64)
    else:
        gram = np.atleast_1d(np.asarray(inner_product, dtype=np.float64))
        gram = sparse.diags_array(gram).tocsr() if gram.ndim == 1 else gram
    size = n_outputs or gram.shape[0]
    if gram.shape != (size, size):
        raise ValueError(
            f"inner_product has shape {gram.shape}; give a matrix of shape ({size}, {size}), or "
            "one weight an output."
        )
    symmetric = abs(gram - gram.T).max() <= 1e-10 * abs(gram).max()
    if not (symmetric and gram.diagonal().min() >= 0 and gram.diagonal().max() > 0):
        raise ValueError(
            "inner_product must be finite, symmetric and positive semi-definite, as a mass "
            "or stiffness matrix is."
        )
    return gram


def squared_norms(Y: Array, gram: Any = None) -> Array:
    """Return each row's squared norm; Euclidean if ``gram`` is None."""
    return np.einsum("ij,ij->i", Y, Y if gram is None else (gram @ Y.T).T)


def relative_gram(Y: Array, weights: Array | None, gram: Any) -> Any:
    """Return the inner product in which outputs like ``Y`` have mean square 1.

    A few outputs count equally, each relative to its own size. A field counts as a whole.
    """
    if gram is None and Y.shape[1] <= FIELD_OUTPUTS:
        squares = np.average(Y**2, axis=0, weights=weights)
        return sparse.diags_array(1 / (len(squares) * np.where(squares > 0, squares, np.inf)))
    total = np.average(squared_norms(Y, gram), weights=weights)
    return (sparse.eye_array(Y.shape[1]) if gram is None else gram) / (total or np.inf)


def relative_error(Y: Array, predicted: Array, weights: Array | None, gram: Any) -> float:
    Y, predicted = Y.reshape(len(Y), -1), predicted.reshape(len(Y), -1)
    errors = squared_norms(Y - predicted, relative_gram(Y, weights, gram))
    return float(np.sqrt(abs(np.average(errors, weights=weights))))
