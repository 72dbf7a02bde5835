"""Derivatives of a surrogate by its inputs."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import validate_data

from .._core.rows import in_chunks
from .._core.typing import Array
from ..surrogate import Surrogate


def gradient(model: Any, X: ArrayLike) -> Array:
    """Differentiate the prediction exactly, in the user's units.

    Parameters
    ----------
    model : CAS4DLRegressor, CommitteeRegressor, DNNRegressor or Surrogate
        A fitted surrogate. An estimator of your own needs a ``to_torch`` method.
    X : array-like of shape (n_points, n_features)
        Where to differentiate.

    Returns
    -------
    ndarray of shape (n_points, ..., n_features)
        A category has no derivative, and gets 0.
    """
    if isinstance(model, Surrogate):
        return model.gradient(X)
    if hasattr(model, "freeze"):
        try:
            surrogate = model.freeze()
        except TypeError:  # a study's own learner may still have a torch form
            if not hasattr(model, "to_torch"):
                raise
        else:
            return surrogate.gradient(X)
    if not hasattr(model, "to_torch"):
        raise TypeError(
            f"{type(model).__name__} has no freeze or to_torch method. Pass a CAS4DLRegressor, "
            "with any scaler inside its `estimator`."
        )
    module = model.to_torch()
    return _by_autograd(module, validate_data(model, X, dtype=np.float64, reset=False))


def _by_autograd(module: Any, points: Array) -> Array:
    import torch

    def block(rows: Array) -> Array:
        x = torch.from_numpy(np.array(rows)).requires_grad_()
        y = module(x)
        if y.ndim == 1:
            return torch.autograd.grad(y.sum(), x)[0].numpy()
        # A field has many outputs and few inputs, so take one pass an input.
        directions = torch.eye(x.shape[1], dtype=x.dtype)[:, None].expand(-1, *x.shape)
        columns = [torch.autograd.functional.jvp(module, x, v)[1] for v in directions]
        return torch.stack(columns, -1).numpy()

    with torch.enable_grad():
        return in_chunks(block, points, 256)
