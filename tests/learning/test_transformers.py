"""The pieces of scikit-learn's transformers, against the transformers themselves."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn import decomposition, preprocessing, random_projection
from sklearn.compose import ColumnTransformer, make_column_selector, make_column_transformer
from sklearn.feature_selection import VarianceThreshold
from sklearn.frozen import FrozenEstimator
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline, make_union
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler

from sklearn_cas4dl import CAS4DLRegressor, DNNRegressor
from sklearn_cas4dl.learning._transformers import FUNCTIONS, Features, transform_features
from sklearn_cas4dl.tables import Columns
from tests.helpers import Counting

rng = np.random.default_rng(0)
NUMBERS = pd.DataFrame(rng.uniform(1, 2, (40, 3)) * [1, 3, 0.1], columns=["a", "b", "c"])
MIXED = NUMBERS.assign(
    wood=["oak", "ash", "oak", "ash", "elm"] * 8, grade=pd.Categorical([30, 10] * 20, [30, 10])
)


def assert_same_features(step, table):
    """The new rows go beyond those that the step was fitted to, so that clipping shows."""
    step.fit(table, table.a)
    columns = Columns.of(table)
    features = transform_features([step], Features((), columns)).as_numbers()
    new = table.assign(a=2 * table.a, b=table.b / 2)
    expected = step.transform(new)
    if hasattr(expected, "toarray"):
        expected = expected.toarray()
    assert_allclose(features.piece(columns.encode(new)), np.array(expected, float), atol=1e-10)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    "step",
    [
        StandardScaler(),
        StandardScaler(with_mean=False),
        StandardScaler(with_std=False),
        preprocessing.RobustScaler(unit_variance=True),
        preprocessing.RobustScaler(with_centering=False, with_scaling=False),
        preprocessing.MinMaxScaler((-1, 2)),
        preprocessing.MinMaxScaler(clip=True),
        preprocessing.MaxAbsScaler(),
        preprocessing.PolynomialFeatures(1),
        decomposition.PCA(),
        decomposition.PCA(2, whiten=True),
        decomposition.IncrementalPCA(whiten=True),
        decomposition.FastICA(random_state=0),
        decomposition.FactorAnalysis(2, max_iter=5),
        decomposition.TruncatedSVD(2),
        random_projection.GaussianRandomProjection(3, random_state=0),
        random_projection.SparseRandomProjection(3, random_state=0),
        SimpleImputer(),
        VarianceThreshold(0.01),
        FrozenEstimator(StandardScaler().fit(2 * NUMBERS)),
        make_union(StandardScaler(), "drop", "passthrough"),
        make_column_transformer((preprocessing.PolynomialFeatures(), ["b"])),
        *[FunctionTransformer(function) for function in [None, np.asarray, *FUNCTIONS]],
    ],
    ids=lambda step: type(step).__name__,
)
def test_steps_of_numbers(step):
    assert_same_features(step, NUMBERS)


@pytest.mark.parametrize(
    "encoder",
    [
        OneHotEncoder(),
        OneHotEncoder(drop="first"),
        OneHotEncoder(drop="if_binary", min_frequency=10),
        preprocessing.OrdinalEncoder(),
        preprocessing.TargetEncoder(),
        make_pipeline(SimpleImputer(strategy="most_frequent"), OneHotEncoder()),
    ],
    ids=lambda step: type(step).__name__,
)
def test_encoders_of_categories(encoder):
    step = make_column_transformer((encoder, ["grade", "wood"]), remainder=StandardScaler())
    assert_same_features(step, MIXED)


@pytest.mark.parametrize(
    "selection",
    [
        ["grade", "a"],
        [-1, 1],
        slice("b", "c"),
        slice(0, 2),
        [True, False, True, False, False],
        make_column_selector(dtype_include=float),
        [],
    ],
)
def test_each_way_to_choose_columns(selection):
    branches = [("scaled", StandardScaler(), selection), ("kept", "passthrough", ["b", "grade"])]
    assert_same_features(ColumnTransformer(branches, transformer_weights={"scaled": 3}), MIXED)


def test_a_category_that_reaches_the_regressor_is_frozen_with_it():
    step = make_column_transformer((StandardScaler(), ["a"]), remainder="passthrough")
    learner = make_pipeline(step, DNNRegressor((4,), max_iter=2))
    model = CAS4DLRegressor(learner, n_samples=[12], random_state=0).fit(MIXED, MIXED.a)
    assert_allclose(model.freeze().predict(MIXED), model.predict(MIXED))


class Doubled(StandardScaler):
    def transform(self, X):
        return 2 * super().transform(X)


@pytest.mark.parametrize(
    ("step", "cause"),
    [
        (Doubled(), "Doubled is not a known step"),
        (FunctionTransformer(lambda X: 2 * X), "<lambda> of its FunctionTransformer"),
        (make_union(preprocessing.Normalizer()), "Normalizer is not a known step"),
        (decomposition.PCA(2), "3 numeric inputs become 2 features"),
    ],
)
def test_a_refusal_names_the_cause_and_the_known_steps_before_any_run(step, cause):
    oracle = Counting()
    model = CAS4DLRegressor(make_pipeline(step, DNNRegressor()), oracle=oracle, jac=True)
    with pytest.raises(TypeError, match=f"{cause}.*Known steps are"):
        model.fit(NUMBERS)
    assert not oracle.batches
