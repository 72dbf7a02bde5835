"""Learners from other libraries in a study, and scikit-learn's wrappers around one."""

import pickle
import sys
import threading

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.compose import TransformedTargetRegressor
from sklearn.decomposition import PCA
from sklearn.ensemble import BaggingRegressor, ExtraTreesRegressor, VotingRegressor
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.multioutput import MultiOutputRegressor
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeRegressor
from skorch import NeuralNetRegressor
from skorch.callbacks import EarlyStopping
from torch import nn

from sklearn_cas4dl import CAS4DLRegressor, CommitteeRegressor, load, save
from sklearn_cas4dl.learning import _targets
from sklearn_cas4dl.learning._skorch import SkorchLearner
from tests.helpers import Counting, cheap_study, error, quick_study, small_network, smooth
from tests.modules import Fourier, Residual, plain
from tests.network.test_regressor import PressCtrlC

# A stock skorch net


def skorch_net(module=plain, **settings):
    usual = dict(max_epochs=60, lr=0.03, optimizer=torch.optim.Adam, verbose=0)
    return NeuralNetRegressor(module, **usual | settings)


@pytest.mark.parametrize("module", [plain, Fourier, Residual()])
def test_a_skorch_net_learns_from_every_run_and_is_seeded(pool, module):
    frame, before = pd.DataFrame(pool, columns=["a", "b"]), torch.random.get_rng_state()
    study, again = (
        quick_study(estimator=skorch_net(module), oracle=smooth).fit(frame) for _ in range(2)
    )
    mean = study.predict(frame)
    assert error(mean, smooth(pool)) < 0.2
    assert_array_equal(again.predict(frame), mean)
    assert_array_equal(pickle.loads(pickle.dumps(study)).predict(frame), mean)
    assert study.sample_weight_.std() > 0.1  # so the sampling was Christoffel's
    assert study.estimator_.history[-1, "batches", 0, "train_batch_size"] == 30
    assert torch.equal(torch.random.get_rng_state(), before)


class TakesWeights(nn.Linear):
    def __init__(self):
        super().__init__(1, 1)

    def forward(self, data, sample_weight):
        return super().forward(data)


class WeighsItself(NeuralNetRegressor):
    def get_loss(self, y_pred, y_true, X, training):
        return (X["sample_weight"][:, None] * (y_pred - y_true) ** 2).mean()


@pytest.mark.parametrize(
    "net",
    [
        skorch_net(nn.Linear(1, 1), batch_size=7, iterator_train__shuffle=True, lr=0.01),
        skorch_net(nn.Linear(1, 1), criterion__reduction="sum"),
        WeighsItself(TakesWeights, lr=0.3, verbose=0),
    ],
)
def test_a_skorch_net_minimises_the_weighted_loss(net):
    X, y = np.repeat(np.linspace(-1, 1, 10), 2)[:, None], np.tile([0.0, 1.0], 10)
    learner = SkorchLearner(net.set_params(max_epochs=250), seed=0)
    learner.start()
    learner.fit(X, y, np.tile([1.0, 3.0], 10))
    assert_allclose(learner.predict(X), 0.75, atol=0.05)


def test_a_skorch_net_keeps_the_validation_rows_that_it_watches(pool):
    net = skorch_net(callbacks=[EarlyStopping(patience=1, threshold=0.99)])
    study = quick_study(estimator=net, oracle=smooth).fit(pool)
    assert study.n_oracle_calls_ == 30
    assert len(study.estimator_.history[:, "valid_loss"]) < 20


def test_ctrl_c_in_a_skorch_net_stops_the_study(pool):
    oracle = Counting()
    with pytest.raises(KeyboardInterrupt):
        quick_study(estimator=skorch_net(callbacks=[PressCtrlC()]), oracle=oracle).fit(pool)
    assert len(oracle.batches) == 1


# A transformed target


def on_logarithm(regressor):
    return TransformedTargetRegressor(regressor, func=np.log, inverse_func=np.exp)


def steep(X):
    return np.exp(4 * smooth(X))


@pytest.mark.parametrize("sampling", ["auto", "christoffel"])
def test_a_target_transformer_is_the_study_of_the_transformed_output(pool, sampling):
    def in_a_pipeline(regressor):
        return make_pipeline(StandardScaler(), regressor)

    direct = quick_study(estimator=in_a_pipeline(small_network()), sampling=sampling)
    log_mean, log_std = direct.fit(pool, np.log(steep(pool))).predict(pool, return_std=True)
    for learner in (
        on_logarithm(in_a_pipeline(small_network())),
        in_a_pipeline(on_logarithm(small_network())),
    ):
        study = quick_study(estimator=learner, sampling=sampling).fit(pool, steep(pool))
        mean, std = study.predict(pool, return_std=True)
        assert_array_equal(study.sample_indices_, direct.sample_indices_)
        assert_allclose(mean, np.exp(log_mean))
        assert_allclose(mean + 1.96 * std, np.exp(log_mean + 1.96 * log_std))
        assert_allclose(study.estimator_.predict(pool), mean)


def test_a_study_with_a_target_transformer_is_saved_but_not_frozen(pool, tmp_path):
    study = quick_study(estimator=on_logarithm(small_network())).fit(pool, steep(pool))
    save(study, tmp_path / "model.cas4dl")
    assert_allclose(load(tmp_path / "model.cas4dl").predict(pool, True), study.predict(pool, True))
    for export in study.freeze, study.to_torch:
        with pytest.raises(TypeError, match="inverse transform yourself"):
            export()


def test_a_transformer_that_suits_only_the_real_results_is_not_refused(pool):
    learner = TransformedTargetRegressor(
        Ridge(), func=lambda y: np.log(y - 1e6), inverse_func=lambda z: np.exp(z) + 1e6
    )
    study = quick_study(estimator=learner, oracle=lambda X: 1e6 + steep(X)).fit(pool)
    assert study.n_oracle_calls_ == 30


def test_error_bars_through_a_transformer_that_mixes_outputs(rng):
    Y, std = rng.normal(size=(20, 3)), rng.uniform(0.5, 1, (20, 3))
    wrapper = TransformedTargetRegressor(Ridge(), transformer=PCA())
    mean, found = _targets.inverse_with_std(wrapper, _targets.fit_transform(wrapper, Y, Y), std)
    assert_allclose(mean, Y)
    assert_allclose(found**2, std**2 @ wrapper.transformer_.components_**2)


# Learners with no dictionary


def test_runs_fill_the_space(pool):
    def largest_gap(sampling, seed):
        study = cheap_study(sampling=sampling, random_state=seed).fit(pool, smooth(pool))
        return cdist(pool, study.X_).min(1).max()

    assert largest_gap("auto", 0) < min(largest_gap("uniform", seed) for seed in range(10))


class UnsureOnTheRight(RegressorMixin, BaseEstimator):
    def fit(self, X, y):
        return self

    def predict(self, X, return_std=False):
        return (X[:, 0], 1.0 * (X[:, 0] > 0)) if return_std else X[:, 0]


@pytest.mark.parametrize(
    "learner",
    [
        UnsureOnTheRight(),
        ExtraTreesRegressor(20),
        BaggingRegressor(),
        VotingRegressor([("tree", DecisionTreeRegressor()), ("near", KNeighborsRegressor(2))]),
    ],
    ids=repr,
)
def test_runs_follow_a_learners_spread(pool, learner):
    y = np.where(pool[:, 0] > 0, np.sin(9 * pool[:, 0]) * np.cos(7 * pool[:, 1]), 0)
    study = quick_study(estimator=learner, n_samples=[20, 30, 40, 50]).fit(pool, y)
    assert np.mean(study.X_[20:, 0] > 0) > 0.6


@pytest.mark.parametrize(
    ("learner", "message"),
    [
        (LogisticRegression(), "not a classifier"),
        (Ridge(alpha=-1), "'alpha' parameter"),
        (KNeighborsRegressor(15), "n_neighbors"),
        (make_pipeline(PCA(5), Ridge()), "n_components"),
        (make_pipeline(PCA(5), small_network()), "n_components"),
        (skorch_net(module__n_inputs=5), "shapes cannot be multiplied"),
    ],
)
def test_a_learner_that_cannot_work_costs_no_run(pool, learner, message):
    oracle = Counting()
    with pytest.raises((TypeError, ValueError), match=message):
        quick_study(estimator=learner, oracle=oracle).fit(pool)
    assert not oracle.batches


def test_nor_does_it_propose_any(pool):
    with pytest.raises(ValueError, match="'alpha' parameter"):
        CAS4DLRegressor(Ridge(alpha=-1)).ask(pool, 5)


@pytest.mark.parametrize(
    "learner",
    [MultiOutputRegressor(Ridge()), skorch_net(module__n_outputs=7)],
    ids=["wrapper", "skorch"],
)
def test_a_learner_of_several_outputs_is_not_refused(pool, learner):
    study = quick_study(estimator=learner, oracle=lambda X: X[:, :1] * np.arange(7)).fit(pool)
    assert study.predict(pool).shape == (len(pool), 7)


# Wrappers around a study


@pytest.mark.parametrize(
    "wrap",
    [
        lambda study: make_pipeline(StandardScaler(), study),
        lambda study: make_pipeline(StandardScaler(), make_pipeline(study)),
        lambda study: make_pipeline(StandardScaler(), GridSearchCV(study, {}, error_score="raise")),
        lambda study: GridSearchCV(make_pipeline(StandardScaler(), study), {}, error_score="raise"),
    ],
)
def test_a_transformer_before_an_oracle_is_refused(pool, wrap):
    oracle = Counting()
    with pytest.raises(ValueError, match=r"Move the transformer inside.*oracle_X"):
        wrap(cheap_study(oracle=oracle)).fit(pool, smooth(pool))
    assert not oracle.batches


def test_a_target_transformer_around_an_oracle_is_refused(pool):
    with pytest.raises(ValueError, match="Move it inside the study"):
        on_logarithm(cheap_study(oracle=steep)).fit(pool, steep(pool))


def test_a_pipeline_that_changes_nothing_is_not(pool):
    pipeline = make_pipeline("passthrough", quick_study(oracle=smooth)).fit(pool)
    assert error(pipeline.predict(pool), smooth(pool)) < 0.05


# A baseline, and the progress bar


@pytest.mark.parametrize("as_method", [False, True])
def test_a_fitted_baseline_is_copied(pool, as_method):
    cheap = GaussianProcessRegressor(optimizer=None).fit(pool[:40], 0.9 * smooth(pool[:40]))
    model = CommitteeRegressor(0, baseline=cheap.predict if as_method else cheap, random_state=0)
    before = model.fit(pool[:12], smooth(pool[:12])).predict(pool)
    cheap.fit(pool[:40], pool[:40, 0])
    assert_array_equal(model.predict(pool), before)


def test_but_not_its_oracle(pool):
    oracle = Counting()
    oracle.lock = threading.Lock()
    cheap = quick_study(oracle=oracle).fit(pool)
    model = CommitteeRegressor(0, baseline=cheap).fit(pool[:12], 2 * smooth(pool[:12]))
    assert error(model.predict(pool), 2 * smooth(pool)) < 0.05


def test_a_notebook_without_widgets_shows_progress(pool, capsys, monkeypatch):
    cheap_study(oracle=smooth).fit(pool)
    assert not capsys.readouterr().err
    monkeypatch.setitem(sys.modules, "ipykernel", object())
    cheap_study(oracle=smooth).fit(pool)
    assert "30/30 done" in capsys.readouterr().err
