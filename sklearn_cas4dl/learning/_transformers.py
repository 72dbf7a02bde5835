"""scikit-learn's transformers as pieces, for exports and for converting gradients.

Each class in `FORMS` has a function that builds its piece from its fitted attributes. Any other
class is refused, and so is a subclass, which may transform differently.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from sklearn import decomposition, preprocessing, random_projection
from sklearn.compose import ColumnTransformer
from sklearn.feature_selection import SelectorMixin
from sklearn.frozen import FrozenEstimator
from sklearn.impute import SimpleImputer
from sklearn.pipeline import FeatureUnion, Pipeline

from .._core.typing import Array
from ..surrogate import Chain, Join, Layer, Map, Piece
from ..tables import Columns
from ..tables._numbers import plain_array

KNOWN_STEPS = (
    "Known steps are scikit-learn's scalers, PCA and its other linear projections, its encoders of "
    "categories, its feature selectors, and a FunctionTransformer of one NumPy function such as "
    "np.log, np.sqrt, np.square or np.exp, also inside a ColumnTransformer."
)

# What a FunctionTransformer may hold.
FUNCTIONS: dict[Any, Map] = {
    np.positive: Map(),
    np.negative: Map(scale=-1),
    np.log: Map("log"),
    np.log1p: Map("log", center=-1),
    np.log2: Map("log", scale=1 / np.log(2)),
    np.log10: Map("log", scale=1 / np.log(10)),
    np.exp: Map("exp"),
    np.expm1: Map("exp", offset=-1),
    np.exp2: Map("exp", factor=np.log(2)),
    np.sqrt: Map("sqrt"),
    np.square: Map("square"),
    np.arcsinh: Map("asinh"),
}
IDENTITIES = (None, np.array, np.asarray, np.copy)


class Features(NamedTuple):
    """A table part of the way through a Pipeline, as a function of the study's encoded inputs."""

    pieces: tuple[Piece, ...]  # applied in turn, they give the encoded table
    columns: Columns  # of that table, in which a category is the position of its level

    @property
    def piece(self) -> Piece:
        return Chain(self.pieces or [Map()])

    def then(self, *pieces: Piece) -> "Features":
        """Apply pieces that give numbers."""
        width = Chain(pieces).width(self.columns.n_features)
        return Features((*self.pieces, *pieces), Columns.of_floats(width))

    def take(self, positions: Sequence[int] | Array) -> "Features":
        kinds = [self.columns.kinds[j] for j in positions]
        levels = [self.columns.levels[j] for j in positions]
        columns = Columns(None, kinds, levels, self.columns.library)
        return Features((*self.pieces, Map(columns=positions)), columns)

    def one_hot(self) -> "Features":
        """Replace each category, in its place, by a column for each level."""
        blocks = []
        for j, levels in enumerate(self.columns.levels):
            if levels is None:
                blocks.append(Map(columns=[j]))
            else:
                blocks.append(_indicators(j, len(levels)))
        return self.then(Join(blocks))

    def encoded_as(self, target: Columns) -> "Features":
        """Give each category the target's codes, or its levels' values where that has numbers."""
        if not self.columns.categories:
            return self
        blocks: list[Piece] = []
        for j, levels in enumerate(self.columns.levels):
            target_levels = target.levels[j]
            if levels is None:
                blocks.append(Map(columns=[j]))
            elif target_levels is None:
                blocks.append(_look_up(j, [float(level) for level in levels]))
            else:
                blocks.append(_look_up(j, [target_levels.index(level) for level in levels]))
        return Features((*self.pieces, Join(blocks)), target)

    def as_numbers(self) -> "Features":
        """A scaler takes a category whose levels are numbers as those numbers."""
        return self.encoded_as(Columns.of_floats(self.columns.n_features))


def transform_features(steps: Sequence[Any], features: Features) -> Features:
    """Apply fitted transformers in turn. A TypeError names the one that has no known form."""
    for step in steps:
        if step in (None, "passthrough"):
            continue
        if isinstance(step, SelectorMixin):
            features = features.take(step.get_support(indices=True))
        elif type(step) in FORMS:
            features = FORMS[type(step)](step, features)
        else:
            raise TypeError(f"{type(step).__name__} is not a known step")
    return features


def _indicators(column: int, n_levels: int) -> Map:
    return Map("indicator", [column] * n_levels, center=np.arange(n_levels))


def _look_up(column: int, values: Sequence[float]) -> Piece:
    """Map the code of a category's level to that level's entry of ``values``."""
    weights = np.reshape(values, (-1, 1))
    return Chain([_indicators(column, len(values)), Layer(weights, np.zeros(1))])


# Steps that work on each number by itself


def _standard_scaler(step: Any, features: Features) -> Features:
    """z = (x - mean) / scale"""
    features = features.as_numbers()
    if step.with_mean:
        features = features.then(Map(center=step.mean_))
    if step.with_std:
        features = features.then(Map(factor=1 / step.scale_))
    return features


def _robust_scaler(step: Any, features: Features) -> Features:
    """z = (x - median) / scale"""
    features = features.as_numbers()
    if step.with_centering:
        features = features.then(Map(center=step.center_))
    if step.with_scaling:
        features = features.then(Map(factor=1 / step.scale_))
    return features


def _min_max_scaler(step: Any, features: Features) -> Features:
    """z = x * scale + min, perhaps clipped to the feature range"""
    features = features.as_numbers().then(Map(scale=step.scale_, offset=step.min_))
    if step.clip:
        low, high = step.feature_range
        features = features.then(Map(low=low, high=high))
    return features


def _max_abs_scaler(step: Any, features: Features) -> Features:
    """z = x / scale, perhaps clipped to [-1, 1]"""
    features = features.as_numbers().then(Map(factor=1 / step.scale_))
    if step.get_params().get("clip"):
        features = features.then(Map(low=-1, high=1))
    return features


def _function_transformer(step: Any, features: Features) -> Features:
    if not step.kw_args:
        if step.func in IDENTITIES:
            return features
        if isinstance(step.func, np.ufunc) and step.func in FUNCTIONS:
            return features.as_numbers().then(FUNCTIONS[step.func])
    name = getattr(step.func, "__name__", type(step.func).__name__)
    raise TypeError(f"the function {name} of its FunctionTransformer is not a known one")


def _polynomial_features(step: Any, features: Features) -> Features:
    """Only a constant, the columns and their squares have pieces."""
    terms = []
    for powers in step.powers_:
        used = np.flatnonzero(powers)
        if len(used) == 0:
            terms.append(Map(columns=[0], scale=0, offset=1))
        elif powers.sum() == 1:
            terms.append(Map(columns=used))
        elif powers.sum() == 2 and len(used) == 1:
            terms.append(Map("square", used))
        else:
            raise TypeError("PolynomialFeatures makes products or cubes of its columns")
    return features.as_numbers().then(Join(terms))


def _simple_imputer(step: Any, features: Features) -> Features:
    """A study's inputs hold no NaN, so there is nothing to fill in."""
    if isinstance(step.missing_values, float) and np.isnan(step.missing_values):
        return features
    raise TypeError(f"SimpleImputer replaces the value {step.missing_values!r}")


# Linear projections


def _project(features: Features, center: Any, components: Any) -> Features:
    """z = (x - center) @ components.T, with components of shape (n_components, n_columns)"""
    weights = plain_array(components).T
    layer = Layer(weights, np.zeros(weights.shape[1]))
    return features.as_numbers().then(Map(center=center), layer)


def _uncentred_projection(step: Any, features: Features) -> Features:
    return _project(features, 0, step.components_)


def _pca(step: Any, features: Features) -> Features:
    components = step.components_
    if step.whiten:
        deviations = np.sqrt(step.explained_variance_)
        deviations = np.maximum(deviations, np.finfo(deviations.dtype).eps)  # as PCA bounds them
        components = components / deviations[:, None]
    return _project(features, step.mean_, components)


def _fast_ica(step: Any, features: Features) -> Features:
    if not step.whiten:
        return _uncentred_projection(step, features)
    return _project(features, step.mean_, step.components_)


def _factor_analysis(step: Any, features: Features) -> Features:
    """z = (I + W Psi^-1 W^T)^-1 W Psi^-1 (x - mean), for loadings W and noise variances Psi"""
    loadings = step.components_
    weighted = loadings / step.noise_variance_
    precision = np.eye(len(loadings)) + weighted @ loadings.T
    return _project(features, step.mean_, np.linalg.solve(precision, weighted))


# Categories


def _encoder(step: Any, features: Features) -> Features:
    """An encoder gives each category columns of its own, so a row for each level describes it.

    With every category at its first level, the result is ``first``. Moving one category to
    another level adds that level's row of ``changes``.
    """
    columns = features.columns
    if len(columns.categories) < columns.n_features:
        raise TypeError(f"{type(step).__name__} is given numbers, and not only categories")

    codes = []
    for j, levels in enumerate(columns.levels):
        block = np.zeros((len(levels or ()), columns.n_features))
        block[:, j] = np.arange(len(block))
        codes.append(block)
    table = _as_fitted(step, columns).decode(np.vstack(codes))
    encoded = plain_array(step.transform(table)).astype(np.float64)

    first = encoded[0]
    changes = encoded - first
    return features.one_hot().then(Layer(changes, first))


def _as_fitted(step: Any, columns: Columns) -> Columns:
    """Give the columns the names that a step was fitted with, as it would warn of others."""
    if not hasattr(step, "feature_names_in_"):
        return replace(columns, names=None, library="numpy")
    if columns.library == "numpy":
        columns = replace(columns, library="pandas")
    return replace(columns, names=list(step.feature_names_in_))


# Steps made of other steps


def _pipeline(step: Any, features: Features) -> Features:
    return transform_features([inner for _, inner in step.steps], features)


def _frozen_estimator(step: Any, features: Features) -> Features:
    return transform_features([step.estimator], features)


def _feature_union(step: Any, features: Features) -> Features:
    everything = np.arange(features.columns.n_features)
    branches = [(name, inner, everything) for name, inner in step.transformer_list]
    return _side_by_side(branches, step.transformer_weights or {}, features)


def _column_transformer(step: Any, features: Features) -> Features:
    names = list(getattr(step, "feature_names_in_", ()))
    branches = []
    for name, inner, selection in step.transformers_:
        branches.append((name, inner, _positions(selection, names, step.n_features_in_)))
    return _side_by_side(branches, step.transformer_weights or {}, features)


def _positions(selection: Any, names: list[str], n_columns: int) -> Array:
    """Resolve a ColumnTransformer's choice of columns: names, positions, a mask or a slice."""
    everything = np.arange(n_columns)
    if isinstance(selection, slice):
        start = selection.start
        stop = selection.stop
        if isinstance(start, str):
            start = names.index(start)
        if isinstance(stop, str):
            stop = names.index(stop) + 1  # a slice of names includes its end
        return everything[start : stop : selection.step]
    keys = np.atleast_1d(selection).tolist()
    if all(isinstance(key, str) for key in keys):
        keys = [names.index(key) for key in keys]
    return everything[keys]


def _side_by_side(
    branches: list[tuple[str, Any, Array]], weights: dict[str, float], features: Features
) -> Features:
    """Join the results of named transformers, each of which takes the columns at its positions."""
    start = Features((), features.columns)
    results = []
    for name, step, positions in branches:
        if step == "drop" or not len(positions):
            continue
        result = transform_features([step], start.take(positions))
        if name in weights:
            result = result.as_numbers().then(Map(scale=weights[name]))
        results.append(result)

    joined = Join([result.piece for result in results])
    kinds = [kind for result in results for kind in result.columns.kinds]
    levels = [levels for result in results for levels in result.columns.levels]
    columns = Columns(None, kinds, levels, features.columns.library)
    return Features((*features.pieces, joined), columns)


FORMS: dict[type, Callable[[Any, Features], Features]] = {
    preprocessing.StandardScaler: _standard_scaler,
    preprocessing.RobustScaler: _robust_scaler,
    preprocessing.MinMaxScaler: _min_max_scaler,
    preprocessing.MaxAbsScaler: _max_abs_scaler,
    preprocessing.FunctionTransformer: _function_transformer,
    preprocessing.PolynomialFeatures: _polynomial_features,
    SimpleImputer: _simple_imputer,
    decomposition.PCA: _pca,
    decomposition.IncrementalPCA: _pca,
    decomposition.FastICA: _fast_ica,
    decomposition.FactorAnalysis: _factor_analysis,
    decomposition.TruncatedSVD: _uncentred_projection,
    random_projection.GaussianRandomProjection: _uncentred_projection,
    random_projection.SparseRandomProjection: _uncentred_projection,
    preprocessing.OneHotEncoder: _encoder,
    preprocessing.OrdinalEncoder: _encoder,
    preprocessing.TargetEncoder: _encoder,
    Pipeline: _pipeline,
    FrozenEstimator: _frozen_estimator,
    FeatureUnion: _feature_union,
    ColumnTransformer: _column_transformer,
}
