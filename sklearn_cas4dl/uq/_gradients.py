"""Derivatives of a surrogate by its inputs."""

from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from sklearn.utils.validation import validate_data

from .._rows import in_chunks
from .._scaling import as_tensor
from .._typing import Array


def gradient(model: Any, X: ArrayLike) -> Array:
    """Differentiate the prediction exactly, in the user's units.

    Parameters
    ----------
    model : CAS4DLRegressor, CommitteeRegressor or DNNRegressor
        A fitted surrogate.
    X : array-like of shape (n_points, n_features)
        Where to differentiate.

    Returns
    -------
    ndarray of shape (n_points, n_features) or (n_points, n_outputs, n_features)
    """
    if not hasattr(model, "to_torch"):
        raise TypeError(
            f"{type(model).__name__} has no to_torch method. Pass a CAS4DLRegressor, with any "
            "scaler inside its `estimator`."
        )
    module = model.to_torch()

    def piece(rows: Array) -> Array:
        x = as_tensor(rows).requires_grad_()
        y = module(x)
        if y.ndim == 1:
            return torch.autograd.grad(y.sum(), x)[0].numpy()
        # A field has many outputs and few inputs, so take one pass an input.
        directions = torch.eye(x.shape[1], dtype=x.dtype)[:, None].expand(-1, *x.shape)
        columns = [torch.autograd.functional.jvp(module, x, v)[1] for v in directions]
        return torch.stack(columns, -1).numpy()

    with torch.enable_grad():
        return in_chunks(piece, validate_data(model, X, dtype=np.float64, reset=False), 256)
