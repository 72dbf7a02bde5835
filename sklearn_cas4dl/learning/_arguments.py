"""Checks of what the user gives a study, all made before any run is spent."""

import os
from typing import Any

import numpy as np
from sklearn.utils import check_array

from .._norms import check_inner_product
from .._rows import column_names
from .._typing import Array
from .._validation import check_option, check_positive
from ._history import Validation
from ._learner import Learner
from ._pool import check_points


def check_settings(model: Any) -> None:
    for name in ("oracle", "extra_dictionary"):
        if (value := getattr(model, name)) is not None and not callable(value):
            raise TypeError(
                f"{name} must be a callable that takes a batch of points; got {value!r}."
            )
    check_option(model.sampling, "sampling", ("auto", "tangent", "christoffel", "uniform"))
    check_option(model.on_error, "on_error", ("record", "raise"))
    if model.target_error is not None:
        check_positive(model.target_error, "target_error")
    if not isinstance(model.journal, str | os.PathLike | None):
        raise TypeError(f"journal must be the path of a file; got {model.journal!r}.")
    if model.sampler is not None and not hasattr(model.sampler, "sample"):
        raise TypeError(f"sampler must be a ChristoffelSampler; got {model.sampler!r}.")


def resolve_sampling(sampling: str, learner: Learner, has_extra: bool) -> str:
    supported = {
        "tangent": learner.offers("posterior"),
        "christoffel": learner.offers("dictionary") or has_extra,
        "uniform": True,
    }
    if sampling == "auto":
        return next(name for name, works in supported.items() if works)
    if not supported[sampling]:
        method = "posterior()" if sampling == "tangent" else "dictionary(X)"
        raise ValueError(
            f"sampling={sampling!r} needs an estimator with a {method} method, which "
            f"{type(learner.final).__name__} lacks. Use sampling='auto', or a DNNRegressor."
        )
    return sampling


def _check_outputs(y: Any, name: str, n_rows: int) -> Array:
    values = check_array(y, dtype=np.float64, ensure_2d=False, ensure_all_finite=False)
    if len(values) != n_rows:
        raise ValueError(f"{name} has {len(values)} rows for {n_rows} points; give one a point.")
    if not np.isfinite(values).any():
        raise ValueError(f"Input {name} contains only NaN or infinity; it holds no answer.")
    return values


def check_answers(y: Any, n_rows: int, required: bool) -> Array | None:
    if y is None and required:
        raise ValueError(
            "Without an oracle, CAS4DLRegressor requires y to be passed, but the target y is "
            "None. Set oracle=, or pass the table of answers as y."
        )
    return None if y is None else _check_outputs(y, "y", n_rows)


def check_labelled(
    X: Any, y: Any, suffix: str, pool: Any, n_features: int
) -> tuple[Array, Array] | None:
    """Check a pair such as X_init and y_init; named columns are put in the pool's order."""
    if X is None and y is None:
        return None
    if X is None or y is None:
        raise ValueError(f"Give X_{suffix} and y_{suffix} together.")
    names, expected = column_names(X), column_names(pool)
    if names and expected:
        if set(names) != set(expected):
            raise ValueError(f"X_{suffix} has the columns {names}, but the pool has {expected}.")
        X = X[expected]
    points = check_points(X, f"X_{suffix}")
    if points.shape[1] != n_features:
        raise ValueError(f"X_{suffix} has {points.shape[1]} columns; the pool has {n_features}.")
    return points, _check_outputs(y, f"y_{suffix}", len(points))


def check_validation_set(X: Any, y: Any, weights: Any, pool: Any, n_features: int) -> Validation:
    if (pair := check_labelled(X, y, "val", pool, n_features)) is None:
        return None
    rule = np.ones(len(pair[0])) if weights is None else np.asarray(weights, dtype=np.float64)
    if rule.shape != (len(pair[0]),) or not 0 < rule.sum() < np.inf:
        raise ValueError("sample_weight_val must hold one weight a row, with a positive sum.")
    if not np.isfinite(pair[1]).all():
        raise ValueError("y_val contains NaN or infinity; leave those rows out.")
    return *pair, rule


def check_agreement(
    outputs: list[Array | None], shape: tuple[int, ...] | None, gram: Any
) -> tuple[int, ...] | None:
    """Return the shape of one run's answer if anything tells it; all that do must agree."""
    shapes = ([] if shape is None else [shape]) + [y.shape[1:] for y in outputs if y is not None]
    if len({int(np.prod(shape)) for shape in shapes}) > 1:
        raise ValueError(
            f"y, y_init, y_val and earlier runs must have the same outputs; their rows have the "
            f"shapes {shapes}."
        )
    if shapes:
        check_inner_product(gram, int(np.prod(shapes[0])))
        return shapes[0]
    return None if gram is None else gram.shape[:1]
