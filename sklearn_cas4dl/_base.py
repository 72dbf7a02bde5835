"""What the two learners share: input checks, and prediction through a torch module."""

from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from ._rows import in_chunks, merge_rows
from ._scaling import as_tensor
from ._typing import Array
from ._validation import check_weights


def resolve_device(device: str | torch.device) -> str:
    if device == "auto":
        return "cuda" if torch.cuda.is_available() else "cpu"
    try:
        torch.zeros(1, dtype=torch.float64, device=device).cpu()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise ValueError(
            f"device={device!r} is not available, or has no float64. Use 'auto' or 'cpu'."
        ) from error
    return str(device)


def evaluate(module: Any, X: Array, device: str = "cpu") -> Array:
    """Apply a function of float64 tensors to an array of any length."""
    with torch.no_grad():
        return in_chunks(lambda rows: module(as_tensor(rows, device)).cpu().numpy(), X, 512)


class TorchRegressor(RegressorMixin, BaseEstimator):
    """A regressor of one or more outputs whose fitted form is a torch module."""

    device_: str

    def to_torch(self) -> torch.nn.Module:
        """Export the fitted function.

        Returns
        -------
        torch.nn.Module
            A float64 copy on the CPU. It maps a tensor of shape (n_points, n_features), in the
            units given to ``fit``, to what ``predict`` returns.
        """
        check_is_fitted(self)
        module = self._module()
        if self._flat_output:
            module.append(torch.nn.Flatten(-2))
        return module.requires_grad_(False).eval()

    def predict(self, X: ArrayLike, return_std: bool = False) -> Any:
        """Predict the outputs, in float64.

        Parameters
        ----------
        X : array-like of shape (n_points, n_features)
            Where to predict.
        return_std : bool, default=False
            Also return the standard deviation of the error against a new run, noise included.

        Returns
        -------
        mean : ndarray of shape (n_points,) or (n_points, n_outputs)
        std : ndarray of the same shape, if ``return_std``
        """
        points = self._check_points(X)
        mean = evaluate(self.to_torch().to(self.device_), points, self.device_)
        return (mean, self._std(points).reshape(mean.shape)) if return_std else mean

    def _module(self) -> torch.nn.Sequential:
        raise NotImplementedError

    def _std(self, X: Array) -> Array:
        raise NotImplementedError

    def _check_points(self, X: ArrayLike) -> Array:
        check_is_fitted(self)
        return validate_data(self, X, dtype=np.float64, reset=False)

    def _check_training_set(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None, reset: bool
    ) -> tuple[Array, Array, Array]:
        points, values = validate_data(
            self, X, y, dtype=np.float64, multi_output=True, y_numeric=True, reset=reset
        )
        weights = check_weights(sample_weight, len(points))
        self._flat_output = values.ndim == 1
        return merge_rows(points, values.reshape(len(points), -1).astype(np.float64), weights)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        try:
            resolve_device(state.get("device_", "cpu"))
        except ValueError:  # saved on a GPU, loaded without one
            self.device_ = "cpu"

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags
