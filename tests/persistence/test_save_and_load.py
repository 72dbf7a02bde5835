import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats
from sklearn import config_context
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, PolynomialFeatures, StandardScaler

from sklearn_cas4dl import (
    CAS4DLRegressor,
    ChristoffelSampler,
    CommitteeRegressor,
    DNNRegressor,
    ModelFileError,
    OracleShapeError,
    Surrogate,
    goals,
    load,
    make_pool,
    save,
)
from sklearn_cas4dl.learning._transformers import FORMS
from sklearn_cas4dl.surrogate import Map
from tests.exports import predict_in_c
from tests.helpers import Counting, quick_study, small_network, smooth
from tests.learning.test_study import Quadratic


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.cas4dl"


def reloaded(model, path, **options):
    save(model, path)
    return load(path, **options)


@pytest.mark.parametrize(
    "estimator",
    [
        None,
        small_network(solver="adam", dtype=np.float32, random_state=np.random.RandomState(0)),
        small_network(solver="lbfgs", random_state=np.random.default_rng(0)),
        make_pipeline(
            make_column_transformer((StandardScaler(), ["a"]), remainder="passthrough"),
            PolynomialFeatures(),
            small_network(),
        ),
    ],
    ids=["default", "adam", "lbfgs", "pipeline"],
)
def test_a_loaded_study_predicts_and_goes_on_identically(pool, path, estimator):
    X = pd.DataFrame(pool, columns=["a", "b"])
    model = quick_study(estimator=estimator, oracle=smooth, n_samples=[12]).fit(X)
    copy = reloaded(model, path)
    assert copy.oracle is None
    assert_array_equal(copy.predict(X, return_std=True), model.predict(X, return_std=True))
    pd.testing.assert_frame_equal(pd.DataFrame(copy.history_), pd.DataFrame(model.history_))
    for study in (model, copy):
        study.set_params(oracle=Counting(), warm_start=True, n_samples=[20]).fit(X)
    assert len(copy.oracle.points) == 8
    assert_array_equal(copy.predict(X), model.predict(X))


def test_a_sampler_continues_its_draws(pool, path):
    sampler = ChristoffelSampler().fit(pool)
    sampler.sample(3)
    assert_array_equal(reloaded(sampler, path).sample(9), sampler.sample(9))


def test_a_field_model(field_study, pool, path):
    model, _ = field_study
    assert_array_equal(reloaded(model, path).predict(pool, True), model.predict(pool, True))


def test_an_unfitted_model_keeps_its_settings(path):
    assert reloaded(CommitteeRegressor(5), path).get_params() == CommitteeRegressor(5).get_params()


def test_a_model_from_a_gpu_loads_here(pool, path):
    model = small_network().fit(pool, smooth(pool))
    expected, model.device_ = model.predict(pool), "cuda:99"
    for copy in (reloaded(model, path), pickle.loads(pickle.dumps(model))):
        assert_array_equal(copy.predict(pool), expected)


def test_code_is_neither_stored_nor_imported(pool, path):
    model = quick_study(estimator=Quadratic(), oracle=smooth, extra_dictionary=np.cos).fit(pool)
    with pytest.warns(UserWarning, match="extra_dictionary is code"):
        save(model, path)
    with pytest.raises(ModelFileError, match="trusted"):
        load(path)
    copy = load(path, trusted=[Quadratic])
    assert_array_equal(copy.predict(pool), model.predict(pool))
    assert len(copy.ask(pool, 3)) == 3
    with pytest.raises(TypeError, match="without storing code"):
        save(FunctionTransformer(lambda X: X), path)
    with pytest.raises(TypeError, match="without storing code"):
        save(FunctionTransformer(np.load), path)
    with pytest.raises(ModelFileError, match="no surrogate"):
        Surrogate.load(path)


class Annotated(DNNRegressor):
    def fit(self, X, y, sample_weight=None):
        self.rows_seen_ = len(X)
        return super().fit(X, y, sample_weight)


def test_a_subclass_and_a_users_notes_are_kept(pool, path):
    model = quick_study(estimator=Annotated((8,), max_iter=15), oracle=smooth).fit(pool)
    model.design = {"revision": 3}
    copy = reloaded(model, path, trusted=[Annotated])
    assert type(copy.estimator_) is Annotated
    assert (copy.design, copy.estimator_.rows_seen_) == (model.design, model.estimator_.rows_seen_)
    assert_array_equal(Surrogate.load(path).predict(pool), model.predict(pool))


@pytest.mark.parametrize("function", [np.log, np.log10, np.round, special.logit])
def test_named_functions_are_kept(path, function):
    assert reloaded(FunctionTransformer(function), path).func is function


def test_metadata_requests_are_kept(pool, path):
    with config_context(enable_metadata_routing=True):
        scaler = StandardScaler().set_fit_request(sample_weight=False)
        network = small_network(random_state=0).set_fit_request(sample_weight="cost")
    model, cost = make_pipeline(scaler, network), 1 + pool[:, 0]
    copy = reloaded(model, path)
    with config_context(enable_metadata_routing=True):
        fits = [each.fit(pool, smooth(pool), cost=cost) for each in (model, copy)]
        assert_array_equal(*(each.predict(pool) for each in fits))


def test_a_pipeline_around_a_learner_has_a_surrogate_only_if_it_is_right(pool, path):
    X = pd.DataFrame(np.exp(pool), columns=["a", "b"])
    steps = FunctionTransformer(np.log, np.exp), StandardScaler(), small_network()
    save(model := make_pipeline(*steps).fit(X, smooth(pool)), path)
    assert_allclose(Surrogate.load(path).predict(X[["b", "a"]]), model.predict(X), atol=1e-10)
    model = make_pipeline(PolynomialFeatures(), small_network()).fit(X, smooth(pool))
    assert_array_equal(reloaded(model, path).predict(X), model.predict(X))
    with pytest.raises(ModelFileError, match="cannot be folded"):
        Surrogate.load(path)


def test_the_file_does_not_grow_with_the_pool(path):
    pool = make_pool([(-1, 1)] * 8, 2**15, random_state=0)
    model = quick_study(oracle=smooth, n_samples=[12], sampling="christoffel").fit(pool)
    copy = reloaded(model, path)
    assert path.stat().st_size < pool.nbytes / 10
    assert_array_equal(copy.christoffel(pool[:9]), model.christoffel(pool[:9]))
    assert_array_equal(copy.ask(pool, 4), model.ask(pool, 4))


def test_a_rejected_answer_is_kept(pool, path):
    model = quick_study(oracle=Counting(on_batch=2, misbehave=lambda X: {"a": [1.5, 2], "b": "?"}))
    with pytest.raises(OracleShapeError):
        model.fit(pool)
    ((points, answer),) = reloaded(model, path).rejected_answers_
    assert_array_equal(points, model.rejected_answers_[0][0])
    assert (answer["a"].tolist(), answer["b"]) == ([1.5, 2], "?")


def test_a_study_of_categories_and_a_named_field_leaves_python(path, tmp_path):
    pool = make_pool({"load": (1, 2), "alloy": ["steel", "brass"], "ribs": range(3)}, 64)

    def oracle(X):
        mass = X["load"] + X["ribs"] * (X["alloy"] == "brass")
        return {"mass": mass, "curve": np.outer(X["load"], [1, 2, 3])}

    model = quick_study(oracle=oracle, n_samples=[20]).fit(pool)
    copy, surrogate = reloaded(model, path), Surrogate.load(path)
    pd.testing.assert_frame_equal(copy.X_, model.X_)
    assert copy.output_names_ == model.output_names_ == surrogate.outputs.names
    assert_allclose(predict_in_c(surrogate, pool, tmp_path), model.predict(pool), atol=1e-9)
    assert_array_equal(reloaded(surrogate, path).predict(pool), model.predict(pool))


INPUTS = {"a": stats.norm(0, scale=0.5), "b": range(-1, 2)}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "goal",
    [
        goals.Exceedance(0.8, inputs=INPUTS),
        goals.Optimum(maximize=True, inputs=INPUTS),
        goals.Calibration(pd.Series({"y": 0.5}), np.ma.masked_invalid([0.2])),
    ],
    ids=lambda goal: type(goal).__name__,
)
def test_a_goal_keeps_its_answer_and_goes_on_identically(path, goal):
    pool = make_pool(INPUTS, 128, random_state=0)
    model = quick_study(oracle=lambda X: {"y": smooth(X)}, n_samples=[12], goal=goal).fit(pool)
    copy = reloaded(model, path)
    assert type(copy.answer_) is type(model.answer_)
    np.testing.assert_equal(vars(copy.answer_), vars(model.answer_))
    pd.testing.assert_frame_equal(copy.propose(pool, 3), model.propose(pool, 3))


def test_a_study_does_not_go_on_without_its_constraint(pool, path):
    def is_left(X):
        return X[:, 0] < 0

    goal = goals.Optimum(constraint=is_left)
    model = quick_study(oracle=smooth, n_samples=[12], goal=goal).fit(pool)
    with pytest.warns(UserWarning, match="constraint is code"):
        copy = reloaded(model, path)
    assert copy.answer_.value == model.answer_.value
    with pytest.raises(TypeError, match="set it again"):
        copy.ask(pool, 3)
    assert_array_equal(copy.set_params(goal__constraint=is_left).ask(pool, 3), model.ask(pool, 3))


def test_a_surrogate_loads_without_torch_or_scikit_learn(field_study, path):
    save(model := field_study[0], path)
    code = (
        "import sys; from sklearn_cas4dl import Surrogate; "
        "print(Surrogate.load(sys.argv[1]).predict([[0.1, 0.2]]).max(), *sys.modules)"
    )
    value, *modules = subprocess.check_output([sys.executable, "-c", code, path], text=True).split()
    assert float(value) == pytest.approx(model.predict([[0.1, 0.2]]).max())
    assert not {"torch", "sklearn", "pandas"} & set(modules)


class Half(TransformerMixin, BaseEstimator):
    def fit(self, X, y=None):
        self.n_features_in_ = X.shape[1]
        return self

    def transform(self, X):
        return X / 2


def test_a_file_that_froze_a_transformer_of_the_users_own_opens(pool, tmp_path, monkeypatch):
    learner = make_pipeline(Half(), DNNRegressor((4,), max_iter=2))
    model = CAS4DLRegressor(learner, oracle=smooth, n_samples=[8], random_state=0).fit(pool)
    with monkeypatch.context() as earlier_release:
        earlier_release.setitem(FORMS, Half, lambda step, features: features.then(Map(factor=0.5)))
        save(model, tmp_path / "own.cas4dl")
    assert_allclose(Surrogate.load(tmp_path / "own.cas4dl").predict(pool), model.predict(pool))
    assert_allclose(
        load(tmp_path / "own.cas4dl", trusted=[Half]).predict(pool), model.predict(pool)
    )
