"""One view of the estimators that the loop can train, and their fitted function as a `Surrogate`.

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
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from sklearn import ensemble
from sklearn.base import clone, is_classifier
from sklearn.compose import TransformedTargetRegressor
from sklearn.utils.validation import has_fit_parameter
from skorch import NeuralNet

from .._core.norms import check_inner_product
from .._core.rows import with_columns
from .._core.typing import Array, Posterior
from .._core.validation import warn_user
from ..committee import CommitteeRegressor
from ..committee._regressor import predict_under_goal
from ..gp import SumPosterior
from ..network import DNNRegressor
from ..surrogate import Chain, Surrogate
from ..tables import Columns, Encoded, Outputs, Results
from . import _targets as targets
from ._folding import chain_rule, fold_head
from ._skorch import SkorchLearner

OWN = (CommitteeRegressor, DNNRegressor)
# Each member of these predicts the whole output, so their spread says where they are unsure.
ENSEMBLES = (
    ensemble.AdaBoostRegressor,
    ensemble.BaggingRegressor,
    ensemble.ExtraTreesRegressor,
    ensemble.RandomForestRegressor,
    ensemble.VotingRegressor,
)
MEASURES = ("l2", "spread", "relative")
CHECKED_ROWS = 256  # of a pool, at which transformers are tried with gradients
WITHOUT_HEAD = "Leave the transformers out: this package's regressors scale their inputs."


class EstimatorParts(NamedTuple):
    """An estimator taken apart."""

    head: list[Any]  # the transformers of the inputs
    target_wrappers: list[Any]  # the TransformedTargetRegressors, from the outside in
    regressor: Any

    @classmethod
    def of(cls, estimator: Any) -> "EstimatorParts":
        head, wrappers = [], []
        while True:
            if hasattr(estimator, "steps"):
                *earlier, estimator = (step for _, step in estimator.steps)
                head += [step for step in earlier if step not in (None, "passthrough")]
            elif type(estimator) is TransformedTargetRegressor and estimator.regressor is not None:
                wrappers.append(estimator)
                estimator = targets.inner_regressor(estimator)
            else:
                return cls(head, wrappers, estimator)


@dataclass
class Learner:
    """A Pipeline's transformers are fitted once, so that warm starts see the same features."""

    estimator: Any
    columns: Columns
    one_hot: bool = False  # whether categories are expanded for an estimator that cannot take them
    head_is_fitted: bool = False
    is_prepared: bool = False
    is_trained: bool = False
    seed: int = 0

    @classmethod
    def of(cls, template: Any, columns: Columns, seed: int) -> "Learner":
        if not (hasattr(template, "fit") and hasattr(template, "predict")):
            raise TypeError(f"estimator must be a scikit-learn regressor; got {template!r}.")
        learner = cls(clone(template), columns, seed=seed)
        if hasattr(learner.regressor, "__sklearn_tags__") and is_classifier(learner.regressor):
            raise TypeError(f"estimator must be a regressor, not a classifier; got {template!r}.")
        settings = learner.estimator.get_params()
        unseeded = [k for k, v in settings.items() if k.endswith("random_state") and v is None]
        learner.estimator.set_params(**dict.fromkeys(unseeded, seed))
        if learner.offers("prepare") and learner.offers("warm_start"):
            learner.final.set_params(warm_start=True)
        if isinstance(learner.final, SkorchLearner):
            learner.final.start()
        learner.one_hot = bool(columns.categories) and not (learner.head or learner.is_own)
        return learner

    @property
    def head(self) -> list[Any]:
        return EstimatorParts.of(self.estimator).head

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
        return (
            SkorchLearner(regressor, self.seed) if isinstance(regressor, NeuralNet) else regressor
        )

    @property
    def is_own(self) -> bool:
        """A subclass is not: its methods may expect the user's table."""
        return type(self.final) in OWN

    @property
    def gram(self) -> Any:
        return check_inner_product(self.of_outputs("inner_product"))

    @property
    def measure(self) -> str:
        error = self.of_outputs("error")
        return error if isinstance(error, str) and error in MEASURES else "l2"

    def of_outputs(self, name: str, default: Any = None) -> Any:
        """Return an attribute of the regressor, unless it is about transformed outputs."""
        return default if self.target_wrappers else getattr(self.final, name, default)

    def offers(self, name: str) -> bool:
        return hasattr(self.final, name)

    def resolve_sampling(self, sampling: str, has_extra: bool) -> str:
        supported = {
            "tangent": self.offers("posterior"),
            "christoffel": self.offers("dictionary") or has_extra,
            "space-filling": True,
            "uniform": True,
        }
        if sampling == "auto":
            return next(name for name, works in supported.items() if works)
        if not supported[sampling]:
            method = "posterior()" if sampling == "tangent" else "dictionary(X)"
            raise ValueError(
                f"sampling={sampling!r} needs an estimator with a {method} method, which "
                f"{type(self.regressor).__name__} lacks. Use sampling='auto', or a DNNRegressor."
            )
        return sampling

    def framed(self, X: Array) -> Any:
        """Restore the names and levels, which a transformer or the user's code may rely on."""
        if self.columns.categories:
            return self.columns.decode(X)
        return with_columns(X, self.columns.names)

    def head_input(self, X: Array) -> Any:
        return self.columns.one_hot(X) if self.one_hot else self.framed(X)

    def features(self, X: Array) -> Any:
        head, _, final = EstimatorParts.of(self.estimator)
        if not head and type(final) in OWN:
            return Encoded(X, self.columns)
        values = self.head_input(X)
        for step in head:
            values = step.transform(values)
        return values.toarray() if type(final) in OWN and sparse.issparse(values) else values

    def _fit_head(self, X: Array, y: Array | None) -> None:
        """Transformers get the categories as they are, or one-hot if they cannot take them so."""
        try:
            self._fit_steps(X, y)
        except (TypeError, ValueError) as error:
            if self.one_hot or not self.columns.categories:
                raise
            self.one_hot = True
            try:
                self._fit_steps(X, y)
            except (TypeError, ValueError):
                self.one_hot = False
                raise error from None
        self.head_is_fitted = True

    def _fit_steps(self, X: Array, y: Array | None) -> None:
        if head := self.head:
            values = self.head_input(X)
            for step in head:
                values = step.fit(values, y).transform(values)

    def see_pool(self, points: Array, measure: Array, n_samples: int) -> bool:
        """Say whether it could: a supervised transformer must wait for answers."""
        if not self.head_is_fitted:
            with suppress(TypeError, ValueError):
                self._fit_head(points, None)
        if not self.head_is_fitted:
            return False
        if self.offers("prepare") and not (self.is_prepared or self.is_trained):
            self.final.prepare(self.features(points), measure, n_samples)
            self.is_prepared = True
        elif self.offers("focus"):
            self.final.focus(self.features(points), measure)
        return True

    def train(
        self, X: Array, Y: Array, weights: Array, outputs: Outputs, dy: Array | None = None
    ) -> None:
        y: Any = outputs.shaped(Y) if len(outputs.shape) < 2 else Y
        for wrapper in self.target_wrappers:
            y = targets.fit_transform(wrapper, X, y)
        if not self.head_is_fitted:
            self._fit_head(X, y)
        options = (
            {"sample_weight": weights} if has_fit_parameter(self.final, "sample_weight") else {}
        )
        if dy is not None:
            try:
                dy = self._by_features(X, dy)
            except TypeError as error:  # they come from a journal, or from before a change
                warn_user(f"The runs' gradients are kept, but not learned from. {error}")
            else:
                shape = outputs.shape if self.is_own else y.shape[1:]
                options["dy"] = dy.reshape(len(X), *shape, -1)
        if self.is_own and not self.target_wrappers:
            y = Results(Y, outputs)
        self.final.fit(self.features(X), y, **options)
        self.is_trained = True

    def check_takes_gradients(self, points: Array) -> None:
        """Raise a TypeError if not. Transformers that are not fitted yet are fitted to these."""
        if not self.head_is_fitted:
            try:
                self._fit_head(points, None)
            except (TypeError, ValueError) as error:
                raise TypeError(
                    f"Gradients need transformers that can be fitted to the inputs alone, but the "
                    f"Pipeline's cannot ({error}). {WITHOUT_HEAD}"
                ) from error
        points = points[:: -(-len(points) // CHECKED_ROWS)]
        self._by_features(points, np.empty((len(points), 0, points.shape[1])))

    def _by_features(self, X: Array, dy: Array) -> Array:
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
        if not (self.head or self.one_hot):
            return dy
        try:
            return chain_rule(Chain(fold_head(self, X)), X, self.columns, dy)
        except (TypeError, ValueError) as error:  # a step may refuse points between the runs
            names = ", ".join(type(step).__name__ for step in self.head)
            raise TypeError(
                f"Gradients cannot be carried through the Pipeline's {names}. Its steps must keep "
                "one feature for each numeric input, and only shift, scale or rotate them, or "
                f"take logarithms, roots or squares. {WITHOUT_HEAD}"
            ) from error

    def predict(self, X: Array, return_std: bool = False, under_goal: bool = False) -> Any:
        """Runs that a goal chose have error bars of their own."""
        features, wrappers = self.features(X), self.target_wrappers[::-1]
        if not return_std:
            mean = self.final.predict(features)
            for wrapper in wrappers:
                mean = targets.inverse(wrapper, np.asarray(mean))
            return mean
        if under_goal:
            mean, std = predict_under_goal(self.final, features)
        else:
            mean, std = self.final.predict(features, return_std=True)
        for wrapper in wrappers:
            mean, std = targets.inverse_with_std(wrapper, np.asarray(mean), np.asarray(std))
        return mean, std

    @property
    def has_error_bars(self) -> bool:
        return "return_std" in inspect.signature(self.regressor.predict).parameters

    def spread(self, X: Array) -> Array | None:
        """Return its error bars, or else its ensemble's spread, with a column an output."""
        regressor = self.regressor
        if self.has_error_bars:
            return np.reshape(self.predict(X, return_std=True)[1], (len(X), -1))
        if not isinstance(regressor, ENSEMBLES):
            return None
        features = self.features(X)
        if not isinstance(regressor, ensemble.VotingRegressor):  # the others hand on bare arrays
            features = features.toarray() if sparse.issparse(features) else np.asarray(features)
        if isinstance(regressor, ensemble.BaggingRegressor):
            pairs = zip(regressor.estimators_, regressor.estimators_features_, strict=True)
            predictions = [member.predict(features[:, columns]) for member, columns in pairs]
        else:
            predictions = [member.predict(features) for member in regressor.estimators_]
        return np.std(predictions, axis=0).reshape(len(X), -1)

    def forecast(self, X: Array) -> Array:
        """Return the flat means and standard deviations, NaN if it has none; shape (n, 2, k)."""
        if self.has_error_bars:
            mean, std = (np.reshape(v, (len(X), -1)) for v in self.predict(X, return_std=True))
        else:
            mean, std = np.reshape(self.predict(X), (len(X), -1)), np.array(np.nan)
        return np.stack(np.broadcast_arrays(mean, std), axis=1)

    def warp(self, X: Array) -> Array:
        if self.offers("warp") and self.is_prepared:
            return np.asarray(self.final.warp(self.features(X)))
        return self.columns.one_hot(X)

    def dictionary(self, X: Array) -> Array | None:
        if not (self.offers("dictionary") and (self.is_prepared or self.is_trained)):
            return None
        return np.asarray(self.final.dictionary(self.features(X)))

    def posterior(self) -> Posterior:
        parts = [(1.0, self.final.posterior())]
        if self.is_own and not self.head:
            return SumPosterior(parts)
        return SumPosterior(parts, self.features)


def freeze(learner: Learner, points: Array, outputs: Outputs, for_torch: bool = False) -> Surrogate:
    """Fold a Pipeline's transformers in. ``points`` are encoded rows that cover the inputs' range.

    A surrogate ``for_torch`` may hold a user's module.
    """
    if not learner.offers("freeze"):
        raise TypeError("Only a CommitteeRegressor or a DNNRegressor can be frozen or exported.")
    if learner.target_wrappers:
        raise TypeError(
            "A TransformedTargetRegressor cannot be frozen or exported. Export the regressor "
            "inside it, estimator_.regressor_, and apply the inverse transform yourself."
        )
    inner = (
        learner.final._as_surrogate() if for_torch and learner.is_own else learner.final.freeze()
    )
    if not (learner.head or learner.one_hot):
        return Surrogate(inner.piece, learner.columns, outputs, points)
    pieces = fold_head(learner, points, inner.columns)
    return Surrogate(Chain([*pieces, inner.piece]), learner.columns, outputs, points)
