import pickle
import threading

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.metrics import make_scorer, r2_score
from sklearn.model_selection import GridSearchCV, cross_val_score, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import (
    check_dataframe_column_names_consistency,
    parametrize_with_checks,
)

from sklearn_cas4dl import (
    CAS4DLRegressor,
    ChristoffelSampler,
    CommitteeRegressor,
    DNNRegressor,
    OracleWarning,
)
from tests.helpers import Counting, error, quick_study, small_network, smooth
from tests.modules import AnyInputs

DEFAULTS = [ChristoffelSampler(), DNNRegressor(), CommitteeRegressor(), CAS4DLRegressor()]
DEFAULTS.append(
    DNNRegressor(
        module=AnyInputs, module__width=8, max_iter=12, activation="tanh", initial_noise=0.01
    )
)


@pytest.mark.usefixtures("least_training")
@parametrize_with_checks(DEFAULTS)
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.usefixtures("least_training")
@pytest.mark.parametrize("estimator", DEFAULTS, ids=repr)
def test_feature_names(estimator):
    check_dataframe_column_names_consistency(type(estimator).__name__, estimator)


def test_a_pipeline_around_the_study(pool):
    raw = 100 + 10 * pool

    def oracle(X):
        return smooth((X - 100) / 10)

    pipeline = make_pipeline(StandardScaler(), quick_study(oracle=oracle))
    with pytest.raises(ValueError, match="oracle_X"):
        pipeline.fit(raw, oracle(raw))
    with pytest.warns(OracleWarning, match="oracle_X"):
        quick_study(oracle=oracle).fit(pool, oracle(raw))
    pipeline.fit(raw, cas4dlregressor__oracle_X=raw)
    assert error(pipeline.predict(raw), oracle(raw)) < 0.05


@pytest.mark.parametrize("sampling", ["tangent", "christoffel"])
@pytest.mark.parametrize(
    "head",
    [make_column_transformer((StandardScaler(), ["b", "a"])), SelectKBest(f_regression, k=2)],
    ids=["by name", "supervised"],
)
def test_a_pipeline_inside_the_study(pool, head, sampling):
    frame = pd.DataFrame(pool, columns=["a", "b"])
    inside = make_pipeline(head, small_network())
    model = quick_study(estimator=inside, oracle=smooth, sampling=sampling).fit(frame)
    assert error(model.predict(frame), smooth(pool)) < 0.05
    assert_allclose(model.estimator_.predict(frame), model.predict(frame))


def test_cross_validation_and_grid_search(pool):
    assert cross_val_score(quick_study(), pool, smooth(pool), cv=3).min() > 0.99
    search = GridSearchCV(quick_study(), {"estimator__max_iter": [1, 20]}, cv=2, n_jobs=2)
    assert search.fit(pool, smooth(pool)).best_params_ == {"estimator__max_iter": 20}


def test_clone_shares_an_oracle_that_cannot_be_copied(pool):
    oracle = Counting()
    oracle.lock = threading.Lock()
    clone(quick_study(oracle=oracle)).fit(pool)
    assert len(oracle.points) == 30


def test_pickle(pool):
    model = CAS4DLRegressor(oracle=smooth, n_samples=16, random_state=0).fit(pool)
    copy = pickle.loads(pickle.dumps(model))
    assert_array_equal(copy.predict(pool, return_std=True), model.predict(pool, return_std=True))


@pytest.mark.parametrize("routing", [False, True])
def test_sample_weight_reaches_the_loss(pool, rng, routing):
    weights = rng.integers(2, size=len(pool))
    y = np.where(weights, smooth(pool), 100)
    with sklearn.config_context(enable_metadata_routing=routing):
        scaler, network = StandardScaler(), small_network(random_state=0)
        scorer = make_scorer(r2_score)
        if routing:
            scaler.set_fit_request(sample_weight=False)
            network.set_fit_request(sample_weight=True)
            scorer.set_score_request(sample_weight=True)
        params = {"sample_weight" if routing else "dnnregressor__sample_weight": weights}
        pipeline = make_pipeline(scaler, network)
        result = cross_validate(
            pipeline, pool, y, scoring=scorer, params=params, cv=2, return_estimator=True
        )
    assert error(result["estimator"][0].predict(pool), smooth(pool)) < 0.05


@pytest.mark.parametrize("routing", [False, True])
def test_christoffel_weights_reach_a_network_in_a_pipeline(pool, routing):
    inside = make_pipeline(StandardScaler(), small_network(max_iter=2))
    with sklearn.config_context(enable_metadata_routing=routing):
        model = quick_study(estimator=inside, oracle=smooth, sampling="christoffel").fit(pool)
    squares = (model.predict(model.X_) - model.y_) ** 2
    variance = np.cov(model.y_, aweights=model.sample_weight_, ddof=0)
    assert model.sample_weight_.std() > 0.1
    expected = np.average(squares, weights=model.sample_weight_) / variance
    assert model.estimator_[-1].loss_ == pytest.approx(expected)
