"""The methods that all three regressors give from their `Predictive`, and that of any regressor."""

import inspect
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core.typing import Array, Seed
from .._core.validation import check_count, draw_seed
from ..tables import Columns
from ._correlation import Covariance
from ._distribution import Predictive
from ._draws import JointDraws
from ._shape import ErrorShape
from ._untested import UNTESTED_WIDENING

# One call returns at most so many numbers, which take 8 GB.
MOST_DRAWN = 10**9
# Draws are made about so many numbers at a time, which bounds the memory beside the result.
DRAWN_AT_ONCE = 2**21


class PredictiveMixin:
    def _predictive(self, X: Any, under_goal: bool = False) -> Predictive:
        raise NotImplementedError

    def predict_quantiles(self, X: ArrayLike, quantiles: ArrayLike, *, noise: bool = True) -> Array:
        """Predict quantiles of a new run's outputs.

        They follow the skew of the noise, and keep to ``bounds``. An output that has always had
        one sign keeps it wherever its prediction does.

        Parameters
        ----------
        X : array-like of shape (n_points, n_features)
            Where to predict.
        quantiles : array-like of shape (n_quantiles,)
            Levels between 0 and 1, such as ``[0.05, 0.5, 0.95]``.
        noise : bool, default=True
            With False, the quantiles are those of the simulator's mean, without its noise.

        Returns
        -------
        ndarray of shape (n_points, ..., n_quantiles), with a run's shape in the middle
        """
        return self._predictive(X).quantiles(_check_levels(quantiles), noise)

    def sample_y(
        self, X: ArrayLike, n_samples: int = 1, random_state: Seed = 0, *, noise: bool = True
    ) -> Array:
        """Draw the outputs jointly, over the points and over the outputs.

        Each draw is one simulator that could have given the runs. Time and memory grow in
        proportion to the points.

        Parameters
        ----------
        X : array-like of shape (n_points, n_features)
            Where to draw.
        n_samples : int, default=1
            The number of draws.
        random_state : int, Generator, RandomState or None, default=0
            Seeds the draws.
        noise : bool, default=True
            Whether each row also gets noise of its own, as a new run would.

        Returns
        -------
        ndarray of shape (n_points, ..., n_samples), with a run's shape in the middle
        """
        check_count(n_samples, "n_samples")
        rng = np.random.default_rng(draw_seed(random_state))
        predictive = self._predictive(X)
        size = predictive.mean.size
        if size * n_samples > MOST_DRAWN:
            raise ValueError(
                f"{n_samples:,} draws of {size:,} numbers are over the limit of {MOST_DRAWN:,} in "
                "all. Ask for fewer draws or points at a time."
            )
        joint = JointDraws(predictive, rng)
        draws = np.empty((*predictive.value.shape, n_samples))
        step = max(1, DRAWN_AT_ONCE // size)
        for start in range(0, n_samples, step):
            draws[..., start : start + step] = joint.draw(min(step, n_samples - start), noise)
        return draws


def _check_levels(quantiles: ArrayLike) -> Array:
    try:
        levels = np.atleast_1d(np.asarray(quantiles, dtype=np.float64))
    except (TypeError, ValueError):
        levels = np.array([np.nan])
    if levels.ndim != 1 or not len(levels) or not np.all((levels > 0) & (levels < 1)):
        raise ValueError(
            "quantiles must be levels between 0 and 1, such as [0.05, 0.5, 0.95]; got "
            f"{quantiles!r:.80}."
        )
    return levels


def predictive_of(model: Any, X: Any, under_goal: bool = False) -> Predictive:
    """Return the account of any fitted regressor whose ``predict`` takes ``return_std``.

    Another library's does not tell its noise apart. Its errors have the correlations that
    ``return_cov`` gives. Failing that, the cautious reading is that they all share one sign.
    """
    model, X = past_transformers(model, X)
    if _has_own_account(model):
        return model._predictive(X, under_goal)

    mean, std = (np.asarray(part, dtype=np.float64) for part in model.predict(X, return_std=True))
    run_shape = mean.shape[1:]
    mean = mean.reshape(len(mean), -1)
    std = np.broadcast_to(std.reshape(len(mean), -1), mean.shape)
    if under_goal:
        std = UNTESTED_WIDENING * std
    n_outputs = mean.shape[1]
    points = np.arange(len(mean))[:, None]
    covariances: list[tuple[Array, Covariance]] = []
    if "return_cov" in inspect.signature(model.predict).parameters:
        columns = Columns.of(X)
        points = columns.encode(X)

        def covariance(rows: Array) -> Array:
            _, by_output = model.predict(columns.decode(points[rows]), return_cov=True)
            return np.atleast_3d(by_output)[..., 0]

        covariances.append((np.arange(n_outputs), covariance))
    shape = ErrorShape.unknown(n_outputs, common_share=float(not covariances))
    return Predictive(
        mean, std, points, run_shape, lambda: np.zeros(1), lambda: shape, lambda: covariances
    )


def last_step(model: Any) -> Any:
    """Return the regressor at the end of any Pipelines."""
    while hasattr(model, "steps"):
        model = model[-1]
    return model


def past_transformers(model: Any, X: Any) -> tuple[Any, Any]:
    """Return the regressor at the end of any Pipelines, and what it gets in place of ``X``."""
    while hasattr(model, "steps"):
        if len(model) > 1:
            X = model[:-1].transform(X)
        model = model[-1]
    return model, X


def _has_own_account(model: Any) -> bool:
    """A subclass that predicts in a way of its own is taken for another library's regressor."""
    if not isinstance(model, PredictiveMixin):
        return False
    package, _, _ = __name__.partition(".")
    predict = type(model).predict  # type: ignore[attr-defined]
    return bool(predict.__module__.startswith(package))
