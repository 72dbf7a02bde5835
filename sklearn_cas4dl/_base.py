"""What the two learners share: input checks, and prediction through a surrogate's pieces."""

import math
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from ._core.caching import Caching
from ._core.devices import evaluate, resolve_device
from ._core.rows import CHUNK_ROWS, in_chunks, merge_rows
from ._core.typing import Array, Posterior
from ._core.validation import check_weights
from ._core.wrappers import refuse_untransformed_gradients
from .predictive import Covariance, ErrorShape, Predictive, PredictiveMixin, unvaried_input_variance
from .surrogate import Piece, Surrogate, as_module
from .tables import Columns, Encoded, Outputs, collected, read_gradients, read_outputs

# A model keeps this many of its training rows, and the extreme ones. They give the inputs' ranges,
# and a loaded model is checked at them.
SAMPLE_ROWS = 16


class PieceRegressor(Caching, PredictiveMixin, RegressorMixin, BaseEstimator):
    """A regressor of one or more outputs whose fitted form is a `Piece`."""

    device_: str
    _columns: Columns
    _outputs: Outputs

    def freeze(self) -> Surrogate:
        """Return the fitted function alone, as plain arrays.

        Returns
        -------
        Surrogate
            It predicts, differentiates and exports without torch or scikit-learn.
        """
        return self._as_surrogate()

    def to_torch(self) -> torch.nn.Module:
        """Export the fitted function.

        Returns
        -------
        torch.nn.Module
            A float64 copy on the CPU. It maps a tensor of shape (n_points, n_features), in the
            units given to ``fit``, to what ``predict`` returns.
        """
        return self._as_surrogate().to_torch()

    def _as_surrogate(self) -> Surrogate:
        """Unlike `freeze`, this also takes a function that holds a torch module."""
        check_is_fitted(self)
        return Surrogate(self._piece, self._columns, self._outputs, self._sample)

    def predict(self, X: ArrayLike, return_std: bool = False, *, noise: bool = True) -> Any:
        """Predict the outputs, in float64.

        Parameters
        ----------
        X : array-like of shape (n_points, n_features)
            Where to predict.
        return_std : bool, default=False
            Also return the standard deviation of the error against a new run.
        noise : bool, default=True
            With False, that leaves out the simulator's noise, and is the error of the mean alone.

        Returns
        -------
        mean : ndarray of shape (n_points, ...), with a run's shape after the first axis
        std : ndarray of the same shape, if ``return_std``
        """
        if not self.__sklearn_is_fitted__():  # check_is_fitted is slow beside one prediction
            check_is_fitted(self)
        if not return_std:
            return self._outputs.shaped(self._mean(self._encode(X)))
        predictive = self._predictive(X)
        std = predictive.std if noise else predictive.model_std
        return self._outputs.shaped(predictive.mean), self._outputs.shaped(std)

    def _predictive(self, X: Any, under_goal: bool = False) -> Predictive:
        """Runs that a goal chose have error bars of their own."""
        if not self.__sklearn_is_fitted__():
            check_is_fitted(self)
        points = self._encode(X)
        mean = np.empty((len(points), self._outputs.size))
        std = np.empty_like(mean)
        for start in range(0, len(points), CHUNK_ROWS):
            rows = slice(start, start + CHUNK_ROWS)
            mean[rows], std[rows] = self._mean_and_std(points[rows], under_goal)

        def covariances() -> list[tuple[Array, Covariance]]:
            return [
                (outputs, lambda rows, own=posterior: own.covariance(points[rows]))  # type: ignore[misc]
                for outputs, posterior in self._posteriors_by_output()
            ]

        predictive = Predictive(
            mean,
            std,
            points,
            self._outputs.shape,
            find_noise=lambda: in_chunks(self._noise_variance, points),
            find_shape=self._error_shape,
            find_covariances=covariances,
        )
        if self._has_varied_all_inputs:
            return predictive
        untested = unvaried_input_variance(points, mean, self._sample, self._columns, self._mean)
        return predictive.widened(untested)

    @cached_property
    def _has_varied_all_inputs(self) -> bool:
        return bool(np.ptp(self._sample, axis=0).all())

    @cached_property
    def _piece(self) -> Piece:
        """The fitted function of encoded rows."""
        raise NotImplementedError

    def _mean_and_std(self, points: Array, under_goal: bool) -> tuple[Array, Array]:
        raise NotImplementedError

    def _noise_variance(self, points: Array) -> Array:
        raise NotImplementedError

    def _error_shape(self) -> ErrorShape:
        raise NotImplementedError

    def _posteriors_by_output(self) -> list[tuple[Array, Posterior]]:
        """Return posteriors over encoded rows, each with the outputs whose errors follow it."""
        raise NotImplementedError

    def __sklearn_is_fitted__(self) -> bool:
        raise NotImplementedError

    @cached_property
    def _module(self) -> torch.nn.Module:
        return as_module(self._piece).to(self.device_)

    def _mean(self, points: Array) -> Array:
        if self.device_ != "cpu":
            return evaluate(self._module, points, self.device_)
        return in_chunks(self._piece, points)

    def _encode(self, X: Any) -> Array:
        """Check a table against the fitted columns, and return its rows as floats."""
        X = collected(X)
        columns = self._columns
        is_plain_array = type(X) is np.ndarray and X.shape[1:] == (columns.n_features,)
        if isinstance(X, Encoded) or (is_plain_array and columns.names is None):
            return columns.encode(X)  # there are no names for scikit-learn to check

        shape = getattr(X, "shape", None) or np.asarray(X, dtype=object).shape
        if len(shape) != 2:
            columns.encode(X)  # raises an error that says how to reshape it
        validate_data(self, X, reset=False, skip_check_array=True)
        return columns.encode(X)

    def _as_encoded(self, X: Any) -> Array:
        """A posterior gets arrays that are encoded already, or a Pipeline's frames."""
        if isinstance(X, np.ndarray) and X.dtype == np.float64:
            return X
        return self._columns.encode(X)

    def _take_inputs(self, X: Any, reset: bool) -> Array:
        """Encode rows to learn from. They set the columns, or may add levels to them."""
        columns = Columns.of(X)
        if not reset:
            self._columns = self._columns.with_levels_of(columns)
            return self._encode(X)
        points = columns.encode(X)
        if isinstance(X, Encoded):
            self.__dict__.pop("feature_names_in_", None)
            if columns.names is not None:
                self.feature_names_in_ = np.array(columns.names, dtype=object)
        else:
            validate_data(self, X, skip_check_array=True)
        self._columns = columns
        self.n_features_in_ = columns.n_features
        return points

    def _read_training_set(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None, reset: bool, dy: Any
    ) -> tuple[Array, Array, Array, Outputs, Array | None]:
        """Return the distinct rows, their results, weights and outputs, and their gradients.

        Those have shape (n_rows, n_outputs, n_features), or are None if none is known.
        """
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        X = collected(X)
        points = self._take_inputs(X, reset)
        values, outputs = read_outputs(y, X)
        is_finite = np.isfinite(values).all(axis=1)
        if not is_finite.all():
            row = is_finite.argmin()
            raise ValueError(f"Input y contains NaN or infinity, in row {row}. Drop failed runs.")
        weights = check_weights(sample_weight, len(points))

        slopes = None
        if dy is not None:
            slopes = read_gradients(dy, X, self._columns, outputs, y=y)
            refuse_untransformed_gradients(self)
        points, values, weights, slopes = merge_rows(points, values, weights, slopes)
        return points, values, weights, outputs, slopes

    def _publish(self, points: Array, outputs: Outputs) -> None:
        """End a fit on these encoded rows."""
        stride = math.ceil(len(points) / SAMPLE_ROWS)
        spaced_rows = np.arange(0, len(points), stride)
        extreme_rows = [*points.argmin(axis=0), *points.argmax(axis=0)]
        self._sample = points[np.union1d(spaced_rows, extreme_rows)]
        self._outputs = outputs
        self._clear_cache()

    def _get_ready(self) -> None:
        """Cache now what ``predict`` needs: scikit-learn wants it to leave the attributes alone."""
        self._mean(self._sample[:1])
        _ = self._has_varied_all_inputs

    @property
    def output_names_(self) -> list[str] | None:
        return self._outputs.names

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
