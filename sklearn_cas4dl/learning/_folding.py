"""A Pipeline's transformers as pieces, for exports and for converting gradients.

What a transformer does is read off its values, so any that has one of the `FORMS` will do.
"""

from typing import Any

import numpy as np

from .._core.typing import Array
from ..surrogate import Chain, Join, Layer, Map, Piece
from ..tables import Columns

EXACT = 1e-9  # of a feature's spread: the most by which a fold may differ from its transformer
BLENDS = 256  # points between the known ones, so that a few runs cannot agree by chance
FLAT = 1e-7  # a feature's slope, in spreads of both, below which it does not follow an input
FORMS: list[dict[str, Any]] = [
    {"function": function} for function in ("identity", "log", "sqrt", "square", "exp", "asinh")
]
FORMS.append({"function": "log", "center": -1.0})


def fold_head(learner: Any, points: Array, features: Columns | None = None) -> list[Piece]:
    """Return the pieces from a `Learner`'s encoded inputs to its regressor's ``features``."""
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


def chain_rule(head: Piece, X: Array, columns: Columns, dy: Array) -> Array:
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
