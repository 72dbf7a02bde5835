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
``error_estimate_``
    Its own estimate of its relative L2 error.
"""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from sklearn.base import clone
from sklearn.utils.validation import has_fit_parameter

from .._norms import check_inner_product
from .._posterior import SumPosterior
from .._rows import with_columns
from .._scaling import Scaling
from .._typing import Array, Posterior


@dataclass
class Learner:
    """A Pipeline's transformers are fitted once, so that warm starts see the same features."""

    estimator: Any
    columns: list[str] | None
    head_is_fitted: bool = False
    is_prepared: bool = False
    is_trained: bool = False

    @classmethod
    def of(cls, template: Any, columns: list[str] | None, seed: int) -> "Learner":
        if not (hasattr(template, "fit") and hasattr(template, "predict")):
            raise TypeError(f"estimator must be a scikit-learn regressor; got {template!r}.")
        learner = cls(clone(template), columns)
        settings = learner.estimator.get_params()
        unseeded = [k for k, v in settings.items() if k.endswith("random_state") and v is None]
        learner.estimator.set_params(**dict.fromkeys(unseeded, seed))
        if learner.offers("prepare") and learner.offers("warm_start"):
            learner.final.set_params(warm_start=True)
        return learner

    def _split(self) -> tuple[list[Any], Any]:
        """Return the transformers, and the regressor that ends them."""
        head, final = [], self.estimator
        while hasattr(final, "steps"):
            *earlier, final = (step for _, step in final.steps)
            head += [step for step in earlier if step not in (None, "passthrough")]
        return head, final

    @property
    def final(self) -> Any:
        return self._split()[1]

    @property
    def gram(self) -> Any:
        return check_inner_product(getattr(self.final, "inner_product", None))

    def offers(self, name: str) -> bool:
        return hasattr(self.final, name)

    def framed(self, X: Array) -> Any:
        """Restore the column names, which a ColumnTransformer or the user's code may rely on."""
        return with_columns(X, self.columns)

    def features(self, X: Array) -> Any:
        values = self.framed(X)
        for step in self._split()[0]:
            values = step.transform(values)
        return values

    def _fit_head(self, X: Array, y: Array | None) -> None:
        values = self.framed(X)
        for step in self._split()[0]:
            values = step.fit(values, y).transform(values)
        self.head_is_fitted = True

    def see_pool(self, points: Array, measure: Array, n_samples: int) -> None:
        if not self.head_is_fitted:
            with suppress(TypeError, ValueError):  # a supervised step must wait for answers
                self._fit_head(points, None)
        if not self.head_is_fitted:
            return
        if self.offers("prepare") and not (self.is_prepared or self.is_trained):
            self.final.prepare(self.features(points), measure, n_samples)
            self.is_prepared = True
        elif self.offers("focus"):
            self.final.focus(self.features(points), measure)

    def train(self, X: Array, y: Array, weights: Array) -> None:
        if not self.head_is_fitted:
            self._fit_head(X, y)
        weighted = has_fit_parameter(self.final, "sample_weight")
        self.final.fit(self.features(X), y, **({"sample_weight": weights} if weighted else {}))
        self.is_trained = True

    def predict(self, X: Array, **options: Any) -> Any:
        return self.final.predict(self.features(X), **options)

    def dictionary(self, X: Array) -> Array | None:
        if not (self.offers("dictionary") and (self.is_prepared or self.is_trained)):
            return None
        return np.asarray(self.final.dictionary(self.features(X)))

    def posterior(self) -> Posterior:
        return SumPosterior([(1.0, self.final.posterior())], self.features)

    def to_torch(self, X: Array) -> torch.nn.Module:
        """Export the regressor, with transformers folded in if they only scale the runs ``X``."""
        if not self.offers("to_torch"):
            raise TypeError("Only a CommitteeRegressor or a DNNRegressor can be exported to torch.")
        if not self._split()[0]:
            return self.final.to_torch()
        features = np.asarray(self.features(X), dtype=np.float64)
        before, after = Scaling.of(X), Scaling.of(features)
        if X.shape != features.shape or not np.allclose(
            before.apply(X), after.apply(features), rtol=0, atol=1e-9
        ):
            raise TypeError(
                "The Pipeline does more than shift and scale columns, so it has no torch form. "
                "Export estimator_[-1], which takes the transformed inputs."
            )
        return torch.nn.Sequential(
            before.apply_module(), after.undo_module(), self.final.to_torch()
        )
