"""One interface to all the estimators that a study can train.

An estimator needs ``fit`` and ``predict``. These are optional:

``fit(X, y, dy=...)``
    Learns from derivatives too, of shape (n, ..., n_features) with NaN for the unknown.
``dictionary(X)``
    Functions that span its fit; enables Christoffel sampling.
``posterior()``
    Its remaining uncertainty (a `Posterior`); enables tangent sampling.
``prepare(pool, sample_weight, n_samples)``
    Called before any run is spent. Such an estimator is also set to start warm.
``focus(pool, sample_weight)``
    Called when the distribution that errors are measured over changes.
``warp(X)``
    Numeric features, known after ``prepare``, in which the first batch should fill the space.
``error_estimate_``, ``spread_error_estimate_``
    Its own estimates: in the measure that its ``error`` names, and over the outputs' spread.
"""

import inspect
import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from sklearn.base import clone, is_classifier
from sklearn.compose import TransformedTargetRegressor
from sklearn.utils.validation import has_fit_parameter
from skorch import NeuralNet

from .._core.norms import check_inner_product
from .._core.rows import with_columns
from .._core.typing import Array, Posterior
from .._core.validation import warn_user
from ..committee import CommitteeRegressor
from ..gp import SumPosterior
from ..network import DNNRegressor
from ..predictive import Predictive, predictive_of
from ..tables import Columns, Encoded, Outputs, Results
from ..tables._numbers import plain_array
from . import _targets as targets
from ._chain_rule import convert_gradients
from ._ensembles import ENSEMBLES, spread_of_members
from ._skorch import SkorchLearner
from ._transformers import KNOWN_STEPS, Features, transform_features

OWN_REGRESSORS = (CommitteeRegressor, DNNRegressor)
ERROR_MEASURES = ("l2", "spread", "relative")
# The conversion of gradients is tried on this many rows of a pool before any run.
CHECKED_ROWS = 256
LEAVE_THEM_OUT = "Leave the transformers out: this package's regressors scale their inputs."


class EstimatorParts(NamedTuple):
    """An estimator with its Pipelines and TransformedTargetRegressors taken apart."""

    transformers: list[Any]  # of the inputs, in the order in which they apply
    target_wrappers: list[Any]  # the TransformedTargetRegressors, from the outside in
    regressor: Any

    @classmethod
    def of(cls, estimator: Any) -> "EstimatorParts":
        transformers = []
        wrappers = []
        while True:
            if hasattr(estimator, "steps"):
                steps = [step for _, step in estimator.steps]
                estimator = steps.pop()
                transformers += [step for step in steps if step not in (None, "passthrough")]
            elif type(estimator) is TransformedTargetRegressor and estimator.regressor is not None:
                wrappers.append(estimator)
                estimator = targets.inner_regressor(estimator)
            else:
                return cls(transformers, wrappers, estimator)


@dataclass
class Learner:
    """Trains and asks an estimator, given encoded rows of a study's inputs.

    A Pipeline's transformers are fitted only once, so that warm starts see the same features.
    """

    estimator: Any
    columns: Columns
    one_hot: bool = False  # whether categories are expanded for an estimator that cannot take them
    head_is_fitted: bool = False  # whether the Pipeline's transformers are
    is_prepared: bool = False
    is_trained: bool = False
    seed: int = 0

    @classmethod
    def of(cls, template: Any, columns: Columns, seed: int) -> "Learner":
        """Clone an estimator, and seed those of its parts that have no seed."""
        if not (hasattr(template, "fit") and hasattr(template, "predict")):
            raise TypeError(f"estimator must be a scikit-learn regressor; got {template!r}.")
        learner = cls(clone(template), columns, seed=seed)
        if hasattr(learner.regressor, "__sklearn_tags__") and is_classifier(learner.regressor):
            raise TypeError(f"estimator must be a regressor, not a classifier; got {template!r}.")

        seeds = {}
        for name, value in learner.estimator.get_params().items():
            if name.endswith("random_state") and value is None:
                seeds[name] = seed
        learner.estimator.set_params(**seeds)

        if learner.offers("prepare") and learner.offers("warm_start"):
            learner.final.set_params(warm_start=True)
        if isinstance(learner.final, SkorchLearner):
            learner.final.start()
        may_take_categories = bool(learner.transformers) or learner.is_own
        learner.one_hot = bool(columns.categories) and not may_take_categories
        return learner

    # What the estimator is, and what it can do

    @property
    def transformers(self) -> list[Any]:
        return EstimatorParts.of(self.estimator).transformers

    @property
    def target_wrappers(self) -> list[Any]:
        return EstimatorParts.of(self.estimator).target_wrappers

    @property
    def regressor(self) -> Any:
        return EstimatorParts.of(self.estimator).regressor

    @property
    def final(self) -> Any:
        """The regressor, or the adapter through which a study uses it."""
        regressor = self.regressor
        if isinstance(regressor, NeuralNet):
            return SkorchLearner(regressor, self.seed)
        return regressor

    @property
    def is_own(self) -> bool:
        """Whether it is this package's. A subclass is not, as it may expect the user's table."""
        return type(self.regressor) in OWN_REGRESSORS

    @property
    def is_new(self) -> bool:
        """Whether it has seen neither a pool nor a result."""
        return not (self.is_prepared or self.is_trained)

    @property
    def transforms_inputs(self) -> bool:
        return bool(self.transformers) or self.one_hot

    @property
    def has_error_bars(self) -> bool:
        return "return_std" in inspect.signature(self.regressor.predict).parameters

    @property
    def gram(self) -> Any:
        """The matrix of the inner product in which errors of the outputs are measured."""
        return check_inner_product(self.of_outputs("inner_product"))

    @property
    def measure(self) -> str:
        """The name of the error that the regressor minimises."""
        error = self.of_outputs("error")
        if isinstance(error, str) and error in ERROR_MEASURES:
            return error
        return "l2"

    def of_outputs(self, name: str, default: Any = None) -> Any:
        """Return an attribute of the regressor, unless it is about transformed outputs."""
        if self.target_wrappers:
            return default
        return getattr(self.final, name, default)

    def offers(self, name: str) -> bool:
        return hasattr(self.final, name)

    def resolve_sampling(self, sampling: str, has_extra: bool) -> str:
        """Replace "auto" by the best sampling that the estimator supports; refuse one it lacks."""
        is_supported = {
            "tangent": self.offers("posterior"),
            "christoffel": self.offers("dictionary") or has_extra,
            "space-filling": True,
            "uniform": True,
        }
        if sampling == "auto":
            return next(name for name in is_supported if is_supported[name])
        if not is_supported[sampling]:
            method = {"tangent": "posterior()", "christoffel": "dictionary(X)"}[sampling]
            raise ValueError(
                f"sampling={sampling!r} needs an estimator with a {method} method, which "
                f"{type(self.regressor).__name__} lacks. Use sampling='auto', or a DNNRegressor."
            )
        return sampling

    # From encoded rows to what the regressor gets

    def as_users_table(self, X: Array) -> Any:
        """Restore the names and levels, which a transformer or the user's code may rely on."""
        if self.columns.categories:
            return self.columns.decode(X)
        return with_columns(X, self.columns.names)

    def _pipeline_input(self, X: Array) -> Any:
        if self.one_hot:
            return self.columns.one_hot(X)
        return self.as_users_table(X)

    def features(self, X: Array) -> Any:
        """Return what the regressor gets for these rows."""
        transformers, _, regressor = EstimatorParts.of(self.estimator)
        is_own = type(regressor) in OWN_REGRESSORS
        if is_own and not transformers:
            return Encoded(X, self.columns)
        values = self._pipeline_input(X)
        for step in transformers:
            values = step.transform(values)
        if is_own and sparse.issparse(values):
            return plain_array(values)
        return values

    def describe_features(self) -> Features:
        """Return `features` as pieces, or raise a TypeError if a transformer has none."""
        features = Features((), self.columns)
        if self.one_hot:
            features = features.one_hot()
        return transform_features(self.transformers, features)

    def _fit_transformers(self, X: Array, y: Array | None) -> None:
        """They get the categories as they are, or one-hot if they cannot take them so."""
        try:
            self._fit_each_transformer(X, y)
        except (TypeError, ValueError) as error:
            if self.one_hot or not self.columns.categories:
                raise
            self.one_hot = True
            try:
                self._fit_each_transformer(X, y)
            except (TypeError, ValueError):
                self.one_hot = False
                raise error from None
        self.head_is_fitted = True

    def _fit_each_transformer(self, X: Array, y: Array | None) -> None:
        if not self.transformers:
            return
        values = self._pipeline_input(X)
        for step in self.transformers:
            values = step.fit(values, y).transform(values)

    # Training

    def see_pool(self, points: Array, measure: Array, n_samples: int) -> bool:
        """Show the estimator where it should be accurate.

        Return False if that must wait, as a supervised transformer needs results first.
        """
        if not self.head_is_fitted:
            with suppress(TypeError, ValueError):
                self._fit_transformers(points, None)
        if not self.head_is_fitted:
            return False
        if self.offers("prepare") and self.is_new:
            self.final.prepare(self.features(points), measure, n_samples)
            self.is_prepared = True
        elif self.offers("focus"):
            self.final.focus(self.features(points), measure)
        return True

    def fit_estimator(
        self, X: Array, Y: Array, weights: Array, outputs: Outputs, dy: Array | None = None
    ) -> None:
        """Call the regressor's ``fit``, with the runs in the form that it takes.

        ``Y`` has shape (n_runs, n_outputs), and ``dy`` (n_runs, n_outputs, n_inputs).
        """
        y: Any = Y
        if len(outputs.shape) < 2:  # other regressors take no field of two axes
            y = outputs.shaped(Y)
        for wrapper in self.target_wrappers:
            y = targets.fit_transform(wrapper, X, y)
        if not self.head_is_fitted:
            self._fit_transformers(X, y)

        run_shape = y.shape[1:]
        if self.is_own and not self.target_wrappers:
            y = Results(Y, outputs)
            run_shape = outputs.shape

        options = {}
        if has_fit_parameter(self.final, "sample_weight"):
            options["sample_weight"] = weights
        if dy is not None:
            try:
                dy = self._gradients_by_features(X, dy)
            except TypeError as error:  # they come from a journal, or from before a change
                warn_user(f"The runs' gradients are kept, but not learned from. {error}")
            else:
                options["dy"] = dy.reshape(len(X), *run_shape, -1)

        self.final.fit(self.features(X), y, **options)
        self.is_trained = True

    def check_takes_gradients(self, points: Array) -> None:
        """Raise a TypeError if not. Transformers that are not fitted yet are fitted to these."""
        if not self.head_is_fitted:
            try:
                self._fit_transformers(points, None)
            except (TypeError, ValueError) as error:
                raise TypeError(
                    f"Gradients need transformers that can be fitted to the inputs alone, but the "
                    f"Pipeline's cannot ({error}). {LEAVE_THEM_OUT}"
                ) from error
        stride = math.ceil(len(points) / CHECKED_ROWS)
        points = points[::stride]
        of_no_outputs = np.empty((len(points), 0, points.shape[1]))
        self._gradients_by_features(points, of_no_outputs)

    def _gradients_by_features(self, X: Array, dy: Array) -> Array:
        """Turn derivatives by the inputs into those by what the regressor gets."""
        if not has_fit_parameter(self.final, "dy"):
            raise TypeError(
                f"{type(self.regressor).__name__}.fit takes no dy, so it cannot learn from "
                "gradients. Use a CommitteeRegressor or a DNNRegressor, or leave the gradients out."
            )
        if self.target_wrappers:
            raise TypeError(
                "A TransformedTargetRegressor transforms y but not dy, so it cannot learn from "
                "gradients. Use the regressor inside it, or leave the gradients out."
            )
        if not self.transforms_inputs:
            return dy
        try:
            return convert_gradients(self.describe_features().piece, X, self.columns, dy)
        except TypeError as cause:
            names = ", ".join(type(step).__name__ for step in self.transformers)
            raise TypeError(
                f"Gradients cannot be carried through the Pipeline's {names}: {cause}. "
                f"{KNOWN_STEPS} They must keep one feature for each numeric input. {LEAVE_THEM_OUT}"
            ) from None

    # Asking the trained estimator

    def predict(self, X: Array, return_std: bool = False) -> Any:
        """Predict in the user's units."""
        if not return_std:
            return self.to_outputs(self.final.predict(self.features(X)))
        return self.to_outputs_with_std(*self.final.predict(self.features(X), return_std=True))

    def predictive(self, X: Array, under_goal: bool) -> Predictive:
        """Return the regressor's account, in the units that it learns."""
        if not self.has_error_bars:
            raise TypeError(
                f"{type(self.regressor).__name__} has no error bars: its predict takes no "
                "return_std. Use a CommitteeRegressor or a DNNRegressor as the estimator."
            )
        predictive = predictive_of(self.final, self.features(X), under_goal)
        if not self.target_wrappers:
            return predictive
        return replace(predictive, to_outputs=self.to_outputs)

    def to_outputs(self, learned: Any) -> Any:
        for wrapper in reversed(self.target_wrappers):
            learned = targets.inverse(wrapper, np.asarray(learned))
        return learned

    def to_outputs_with_std(self, mean: Any, std: Any) -> tuple[Any, Any]:
        for wrapper in reversed(self.target_wrappers):
            mean, std = targets.inverse_with_std(wrapper, np.asarray(mean), np.asarray(std))
        return mean, std

    def spread(self, X: Array) -> Array | None:
        """Return its error bars, or else its ensemble's spread; shape (n_points, n_outputs)."""
        if self.has_error_bars:
            _, spread = self.predict(X, return_std=True)
        elif isinstance(self.regressor, ENSEMBLES):
            spread = spread_of_members(self.regressor, self.features(X))
        else:
            return None
        return np.reshape(spread, (len(X), -1))

    def forecast(self, X: Array) -> Array:
        """Return the means and the error bars, NaN if it has none; (n_points, 2, n_outputs)."""
        if self.has_error_bars:
            mean, std = self.predict(X, return_std=True)
        else:
            mean = self.predict(X)
            std = np.full(len(X), np.nan)
        mean = np.reshape(mean, (len(X), -1))
        std = np.reshape(std, (len(X), -1))
        return np.stack(np.broadcast_arrays(mean, std), axis=1)

    def warp(self, X: Array) -> Array:
        """Return the numeric features in which a batch should fill the space."""
        if self.offers("warp") and self.is_prepared:
            return np.asarray(self.final.warp(self.features(X)))
        return self.columns.one_hot(X)

    def dictionary(self, X: Array) -> Array | None:
        if self.is_new or not self.offers("dictionary"):
            return None
        return np.asarray(self.final.dictionary(self.features(X)))

    def posterior(self) -> Posterior:
        """Return the estimator's posterior, as one over encoded rows."""
        terms = [(1.0, self.final.posterior())]
        if self.is_own and not self.transformers:
            return SumPosterior(terms)
        return SumPosterior(terms, self.features)
