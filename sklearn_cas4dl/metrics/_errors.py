"""Relative errors, as functions and as scikit-learn scorers."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.metrics import make_scorer
from sklearn.utils import check_array

from .._core.norms import check_inner_product, squared_norms
from .._core.rows import as_fitted, in_chunks
from .._core.typing import Array
from ._rules import Rule, sobol_rule


class QuadratureWarning(UserWarning):
    """A rule's negative weights have made its result untrustworthy."""


def _squares(y_true: ArrayLike, y_pred: ArrayLike, inner_product: Any) -> Array:
    """Return two columns: each row's squared error and its squared size."""
    true, predicted = (check_array(y, dtype=np.float64, ensure_2d=False) for y in (y_true, y_pred))
    if len(true) != len(predicted) or true.size != predicted.size:
        raise ValueError(f"y_true has shape {true.shape}, but y_pred has {predicted.shape}.")
    true, predicted = true.reshape(len(true), -1), predicted.reshape(len(true), -1)
    gram = check_inner_product(inner_product, true.shape[1])
    return np.column_stack([squared_norms(true - predicted, gram), squared_norms(true, gram)])


def _ratio(squares: Array, sample_weight: ArrayLike | None) -> float:
    weights = np.ones(len(squares)) if sample_weight is None else np.asarray(sample_weight, float)
    if weights.shape != (len(squares),) or not 0 < weights.sum() < np.inf:
        raise ValueError("sample_weight must hold one weight a row, with a positive sum.")
    error, size = weights @ squares / weights.sum()
    if weights.min() < 0 and (size < 0 or not 0 <= error <= (1 + 1e-9) * squares[:, 0].max()):
        warnings.warn(
            "Negative weights gave a mean square outside the range of its terms, so the error is "
            "NaN. The residual is too rough for this rule; use sobol_rule.",
            QuadratureWarning,
            stacklevel=3,
        )
        return np.nan
    if size == 0:
        raise ValueError("y_true is zero everywhere, so a relative error has no meaning.")
    return float(np.sqrt(abs(error) / size))


def relative_l2_error(
    y_true: ArrayLike, y_pred: ArrayLike, *, sample_weight: ArrayLike | None = None
) -> float:
    """Compute ``||y_true - y_pred|| / ||y_true||``, over all outputs together.

    Parameters
    ----------
    y_true, y_pred : array-like of shape (n_points,) or (n_points, n_outputs)
        True and predicted values.
    sample_weight : array-like of shape (n_points,), optional
        Quadrature weights, which may be negative.

    Returns
    -------
    float

    Examples
    --------
    >>> from sklearn_cas4dl.metrics import relative_l2_error
    >>> round(relative_l2_error([3, 4], [3, 4.5]), 6)
    0.1
    """
    return _ratio(_squares(y_true, y_pred, None), sample_weight)


def relative_bochner_error(
    y_true: ArrayLike,
    y_pred: ArrayLike,
    inner_product: Any,
    *,
    sample_weight: ArrayLike | None = None,
) -> float:
    """Compute `relative_l2_error` for fields, in the norm of the Gram matrix ``inner_product``."""
    return _ratio(_squares(y_true, y_pred, inner_product), sample_weight)


def surrogate_error(
    model: Any, truth: Callable[[Array], Any], rule: Rule, inner_product: Any = None
) -> float:
    """Integrate a model's relative error with a quadrature rule.

    A rule with negative weights is checked against 8,192 Sobol points, with a
    `QuadratureWarning` if the two differ by more than a factor of 1.5.

    Parameters
    ----------
    model : fitted regressor
        The surrogate.
    truth : callable
        The true function of a batch of points.
    rule : Rule
        From `sparse_grid_rule` or `sobol_rule`.
    inner_product : matrix of shape (n_outputs, n_outputs), optional
        Makes it a Bochner error.

    Returns
    -------
    float
    """

    def squares(points: Array) -> Array:
        return _squares(truth(points), model.predict(as_fitted(model, points)), inner_product)

    error = _ratio(in_chunks(squares, rule.points, 8192), rule.weights)
    if rule.weights.min() < 0 and not np.isnan(error):
        check = surrogate_error(
            model, truth, sobol_rule(len(rule.bounds), bounds=rule.bounds), inner_product
        )
        if max(error, check) > max(1.5 * min(error, check), 1e-14):
            warnings.warn(
                f"This rule gives an error of {error:.2g} and Sobol points give {check:.2g}. Its "
                f"weights have an absolute sum of {np.abs(rule.weights).sum():,.0f}, which "
                "magnifies a rough residual; trust sobol_rule.",
                QuadratureWarning,
                stacklevel=2,
            )
    return error


def make_error_scorer(inner_product: Any = None) -> Any:
    """Make a scorer of minus the relative L2 error (Bochner, given ``inner_product``) on X, y."""
    return make_scorer(relative_bochner_error, greater_is_better=False, inner_product=inner_product)


def make_rule_scorer(
    truth: Callable[[Array], Any], rule: Rule, inner_product: Any = None
) -> Callable[..., float]:
    """Make a scorer of minus `surrogate_error`. It ignores the fold, so ``y`` may be None."""
    return partial(_score_on_rule, truth, rule, inner_product)


def _score_on_rule(
    truth: Callable[[Array], Any], rule: Rule, gram: Any, model: Any, X: Any, y: Any = None
) -> float:
    return -surrogate_error(model, truth, rule, gram)
