"""One view of the estimators that the loop can train.

An estimator needs ``fit`` and ``predict``. These are optional:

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
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import clone
from sklearn.utils.validation import has_fit_parameter

from .._core.norms import check_inner_product
from .._core.rows import with_columns
from .._core.typing import Array, Posterior
from ..committee import CommitteeRegressor
from ..gp import SumPosterior
from ..network import DNNRegressor
from ..tables import Columns, Encoded, Outputs, Results

OWN = (CommitteeRegressor, DNNRegressor)
MEASURES = ("l2", "spread", "relative")


def split_pipeline(estimator: Any) -> tuple[list[Any], Any]:
    """Return the transformers, and the regressor that ends them."""
    head, final = [], estimator
    while hasattr(final, "steps"):
        *earlier, final = (step for _, step in final.steps)
        head += [step for step in earlier if step not in (None, "passthrough")]
    return head, final


@dataclass
class Learner:
    """A Pipeline's transformers are fitted once, so that warm starts see the same features."""

    estimator: Any
    columns: Columns
    one_hot: bool = False  # whether categories are expanded for an estimator that cannot take them
    head_is_fitted: bool = False
    is_prepared: bool = False
    is_trained: bool = False

    @classmethod
    def of(cls, template: Any, columns: Columns, seed: int) -> "Learner":
        if not (hasattr(template, "fit") and hasattr(template, "predict")):
            raise TypeError(f"estimator must be a scikit-learn regressor; got {template!r}.")
        learner = cls(clone(template), columns)
        settings = learner.estimator.get_params()
        unseeded = [k for k, v in settings.items() if k.endswith("random_state") and v is None]
        learner.estimator.set_params(**dict.fromkeys(unseeded, seed))
        if learner.offers("prepare") and learner.offers("warm_start"):
            learner.final.set_params(warm_start=True)
        learner.one_hot = bool(columns.categories) and not (learner.head or learner.is_own)
        return learner

    @property
    def head(self) -> list[Any]:
        return split_pipeline(self.estimator)[0]

    @property
    def final(self) -> Any:
        return split_pipeline(self.estimator)[1]

    @property
    def is_own(self) -> bool:
        """A subclass is not: its methods may expect the user's table."""
        return type(self.final) in OWN

    @property
    def gram(self) -> Any:
        return check_inner_product(getattr(self.final, "inner_product", None))

    @property
    def measure(self) -> str:
        error = getattr(self.final, "error", None)
        return error if isinstance(error, str) and error in MEASURES else "l2"

    def offers(self, name: str) -> bool:
        return hasattr(self.final, name)

    def framed(self, X: Array) -> Any:
        """Restore the names and levels, which a transformer or the user's code may rely on."""
        if self.columns.categories:
            return self.columns.decode(X)
        return with_columns(X, self.columns.names)

    def head_input(self, X: Array) -> Any:
        return self.columns.one_hot(X) if self.one_hot else self.framed(X)

    def features(self, X: Array) -> Any:
        head, final = split_pipeline(self.estimator)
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

    def train(self, X: Array, Y: Array, weights: Array, outputs: Outputs) -> None:
        y: Any = outputs.shaped(Y) if len(outputs.shape) < 2 else Y
        if not self.head_is_fitted:
            self._fit_head(X, y)
        if self.is_own:
            y = Results(Y, outputs)
        weighted = has_fit_parameter(self.final, "sample_weight")
        self.final.fit(self.features(X), y, **({"sample_weight": weights} if weighted else {}))
        self.is_trained = True

    def predict(self, X: Array, **options: Any) -> Any:
        return self.final.predict(self.features(X), **options)

    def forecast(self, X: Array) -> Array:
        """Return the flat means and standard deviations, NaN if it has none; shape (n, 2, k)."""
        if "return_std" in inspect.signature(self.final.predict).parameters:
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
