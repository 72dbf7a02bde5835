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
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import clone
from sklearn.utils.validation import has_fit_parameter

from .._core.norms import check_inner_product
from .._core.rows import with_columns
from .._core.typing import Array, Posterior
from .._core.validation import warn_user
from ..committee import CommitteeRegressor
from ..gp import SumPosterior
from ..network import DNNRegressor
from ..surrogate import Chain, Join, Layer, Map, Piece, Surrogate
from ..tables import Columns, Encoded, Outputs, Results

OWN = (CommitteeRegressor, DNNRegressor)
MEASURES = ("l2", "spread", "relative")
EXACT = 1e-9  # of a feature's spread: the most by which a fold may differ from its transformer
BLENDS = 256  # points between the known ones, so that a few runs cannot agree by chance
FLAT = 1e-7  # a feature's slope, in spreads of both, below which it does not follow an input
FORMS: list[dict[str, Any]] = [
    {"function": function} for function in ("identity", "log", "sqrt", "square", "exp", "asinh")
]
FORMS.append({"function": "log", "center": -1.0})
CHECKED_ROWS = 256  # of a pool, at which transformers are tried with gradients
WITHOUT_HEAD = "Leave the transformers out: this package's regressors scale their inputs."


def _split_pipeline(estimator: Any) -> tuple[list[Any], Any]:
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
        return _split_pipeline(self.estimator)[0]

    @property
    def final(self) -> Any:
        return _split_pipeline(self.estimator)[1]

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

    def resolve_sampling(self, sampling: str, has_extra: bool) -> str:
        supported = {
            "tangent": self.offers("posterior"),
            "christoffel": self.offers("dictionary") or has_extra,
            "uniform": True,
        }
        if sampling == "auto":
            return next(name for name, works in supported.items() if works)
        if not supported[sampling]:
            method = "posterior()" if sampling == "tangent" else "dictionary(X)"
            raise ValueError(
                f"sampling={sampling!r} needs an estimator with a {method} method, which "
                f"{type(self.final).__name__} lacks. Use sampling='auto', or a DNNRegressor."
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
        head, final = _split_pipeline(self.estimator)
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
        self.final.fit(self.features(X), Results(Y, outputs) if self.is_own else y, **options)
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
                f"{type(self.final).__name__}.fit takes no dy, so it cannot learn from gradients. "
                "Use a CommitteeRegressor or a DNNRegressor, or leave the gradients out."
            )
        if not (self.head or self.one_hot):
            return dy
        try:
            return _chain_rule(Chain(_fold_head(self, X)), X, self.columns, dy)
        except (TypeError, ValueError) as error:  # a step may refuse points between the runs
            names = ", ".join(type(step).__name__ for step in self.head)
            raise TypeError(
                f"Gradients cannot be carried through the Pipeline's {names}. Its steps must keep "
                "one feature for each numeric input, and only shift, scale or rotate them, or "
                f"take logarithms, roots or squares. {WITHOUT_HEAD}"
            ) from error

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


def freeze(learner: Learner, points: Array, outputs: Outputs) -> Surrogate:
    """Fold a Pipeline's transformers in. ``points`` are encoded rows that cover the inputs' range.

    What a transformer does is read off its values, so any that has one of the `FORMS` will do.
    """
    if not learner.offers("freeze"):
        raise TypeError("Only a CommitteeRegressor or a DNNRegressor can be frozen or exported.")
    inner = learner.final.freeze()
    if not (learner.head or learner.one_hot):
        return Surrogate(inner.piece, learner.columns, outputs, points)
    pieces = _fold_head(learner, points, inner.columns)
    return Surrogate(Chain([*pieces, inner.piece]), learner.columns, outputs, points)


def _fold_head(learner: Learner, points: Array, features: Columns | None = None) -> list[Piece]:
    """Return the pieces from encoded inputs to the regressor's ``features``."""
    before, columns = _with_blends(points, learner.columns), learner.columns
    values, pieces = learner.head_input(before), []
    for step in learner.head[:-1]:
        values = step.transform(values)
        if not Columns.of(_dense(values)).categories:  # else fold it along with the next step
            after = Columns.of(_dense(values)).encode(_dense(values))
            pieces.append(_fold(before, after, columns, step))
            before, columns = after, Columns.of_floats(after.shape[1])
    last = learner.head[-1] if learner.head else None
    values = _dense(values if last is None else last.transform(values))
    after = (features or Columns.of(values)).encode(values)
    return [*pieces, _fold(before, after, columns, last)]


def _chain_rule(head: Piece, X: Array, columns: Columns, dy: Array) -> Array:
    """Solve for the derivatives by the features, which must match the numeric inputs one to one.

    An input that no feature follows is left out, and a feature that follows none gets NaN.
    """
    spread = np.ptp(X, axis=0)
    spread[columns.categories] = 0
    features, slopes = head.differentiate(X, np.tile(np.diag(spread), (len(X), 1, 1)))
    feature_spread = np.ptp(features, axis=0)
    slopes = np.nan_to_num(slopes / np.where(feature_spread > 0, feature_spread, np.inf), posinf=0)
    follows = np.abs(slopes).max(0) > FLAT
    inputs, moving = np.flatnonzero(follows.any(1)), np.flatnonzero(follows.any(0))
    if len(inputs) != len(moving):
        raise TypeError(f"{len(inputs)} inputs become {len(moving)} features")
    converted = np.full((*dy.shape[:2], features.shape[1]), np.nan)
    for row, jacobian in enumerate(slopes[:, inputs][:, :, moving]):
        if len(inputs) and np.linalg.cond(jacobian) < 1 / FLAT:  # a square has no inverse at 0
            inverse, known = np.linalg.inv(jacobian).T, dy[row][:, inputs] * spread[inputs]
            is_unknown = np.isnan(known) @ (np.abs(inverse) > FLAT * np.abs(inverse).max(0))
            by_feature = np.nan_to_num(known) @ inverse / feature_spread[moving]
            converted[row][:, moving] = np.where(is_unknown, np.nan, by_feature)
    return converted


def _dense(values: Any) -> Any:
    return values.toarray() if hasattr(values, "toarray") else values


def _with_blends(points: Array, columns: Columns) -> Array:
    rng = np.random.default_rng(0)
    first, second = points[rng.integers(len(points), size=(2, BLENDS))]
    blends = first + rng.random(first.shape) * (second - first)
    for j, levels in enumerate(columns.levels):
        if levels is not None:
            blends[:, j] = np.arange(BLENDS) % len(levels)
    return np.vstack([points, blends])


def _fold(before: Array, after: Array, columns: Columns, step: Any) -> Piece:
    """Find ``after`` as an affine map of functions of single columns."""
    plain = [
        Map("indicator", [j], center=code) if levels else Map(columns=[j])
        for j, levels in enumerate(columns.levels)
        for code in range(len(levels or [0]))
    ]
    numeric = [j for j, levels in enumerate(columns.levels) if levels is None]
    curved = [Map(columns=[j], **form) for form in FORMS[1:] for j in numeric]
    linear = Join(plain) if columns.categories else Map()
    if (layer := _affine(linear(before), after)) is not None:
        return Chain([linear, layer])
    with np.errstate(all="ignore"):
        terms = [(term, term(before)) for term in plain + curved]
    terms = [(term, value) for term, value in terms if np.abs(value).max() < 1e100]
    parts = [_as_one_term(terms, feature[:, None]) for feature in after.T]
    if None not in parts:
        return Join([part for part in parts if part is not None])
    raise TypeError(
        f"The Pipeline's {type(step).__name__} does more than shift and scale, rotate or one-hot "
        "columns, or take their logarithms, roots or squares, so it has no torch form and cannot "
        "be frozen. Export estimator_[-1], which takes the transformed inputs."
    )


def _as_one_term(terms: list[tuple[Map, Array]], feature: Array) -> Piece | None:
    for term, value in terms:
        if (layer := _affine(value, feature)) is not None:
            return Chain([term, layer])
    return None


def _affine(before: Array, after: Array) -> Piece | None:
    origin, spread = before.mean(0), np.ptp(before, axis=0)
    factor = np.divide(1, spread, out=np.zeros_like(spread), where=spread > 0)
    scaled, mean = (before - origin) * factor, after.mean(0)
    weights = np.linalg.lstsq(scaled, after - mean, rcond=1e-12)[0]
    allowed = EXACT * np.ptp(after, axis=0) + 1e-14 * np.abs(after).max(0)
    if (np.abs(scaled @ weights + mean - after) > allowed).any():
        return None
    return Chain([Map(center=origin, factor=factor), Layer(weights, mean)])
