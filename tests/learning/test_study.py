import random
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.linear_model import LinearRegression
from sklearn.neighbors import KNeighborsRegressor
from threadpoolctl import threadpool_info

from sklearn_cas4dl import CAS4DLRegressor, CommitteeRegressor, OracleShapeError, make_pool
from sklearn_cas4dl.learning import _pool
from sklearn_cas4dl.learning._loop import automatic_schedule
from tests.helpers import Counting, error, quick_study, small_network, smooth
from tests.network.test_regressor import PressCtrlC

SAMPLINGS = ["tangent", "christoffel", "uniform"]


@pytest.mark.parametrize("sampling", SAMPLINGS)
def test_the_budget_is_spent_exactly_and_never_twice(pool, sampling):
    oracle, repeated = Counting(), np.tile(pool[:40], (3, 1))
    model = quick_study(oracle=oracle, sampling=sampling).fit(repeated)
    assert len(set(oracle.points)) == len(oracle.points) == model.n_oracle_calls_ == 30
    assert_array_equal(repeated[model.sample_indices_], model.X_)
    assert_array_equal(model.y_, smooth(model.X_))
    assert list(pd.DataFrame(model.history_).n_samples) == [10, 20, 30]
    assert model.stop_reason_ == "budget"
    table = np.full(len(repeated), 1e9)  # rows that were not chosen must not be read
    table[model.sample_indices_] = model.y_
    from_table = quick_study(sampling=sampling).fit(repeated, table)
    assert_array_equal(from_table.predict(pool), model.predict(pool))
    other = quick_study(oracle=smooth, sampling=sampling, random_state=1).fit(pool)
    assert set(other.sample_indices_) != set(quick_study(oracle=smooth).fit(pool).sample_indices_)


class Quadratic(LinearRegression):
    def dictionary(self, X):
        return np.vander(X[:, 0], 3)

    def fit(self, X, y, sample_weight=None):
        return super().fit(self.dictionary(X), y, sample_weight)

    def predict(self, X):
        return super().predict(self.dictionary(X))


def test_history_against_a_direct_computation(pool):
    model = quick_study(estimator=Quadratic(), oracle=smooth, count_repeats=True)
    model.fit(pool[:40], X_val=pool, y_val=smooth(pool))
    Q = np.linalg.qr(np.vander(pool[:40, 0], 3))[0][model.sample_indices_] * np.sqrt(40)
    draws = model.sample_weight_ * np.mean(Q**2, axis=1)
    assert_allclose(draws, draws.round())
    assert draws.sum() == pytest.approx(30)
    assert model.n_oracle_calls_ < 30
    last, residuals = model.history_[-1], model.predict(model.X_) - model.y_
    alpha = np.linalg.svd(Q * np.sqrt(model.sample_weight_ / 30)[:, None], compute_uv=False)[-1]
    assert (last["numerical_dimension"], last["n_draws"]) == (3, 30)
    assert last["inverse_alpha"] == pytest.approx(1 / alpha)
    assert last["train_loss"] == pytest.approx(
        np.average(residuals**2, weights=model.sample_weight_)
    )
    assert last["validation_error"] == pytest.approx(error(model.predict(pool), smooth(pool)))


def test_batch_error_is_measured_before_training(pool):
    whole = quick_study(oracle=smooth).fit(pool)
    earlier = quick_study(oracle=smooth, n_samples=[10, 20]).fit(pool)
    expected = error(earlier.predict(whole.X_[20:]), whole.y_[20:])
    assert whole.history_[-1]["batch_error"] == pytest.approx(expected)


def test_prior_runs_are_used_and_not_repeated(pool):
    oracle = Counting()
    model = quick_study(oracle=oracle, n_samples=5)
    model.fit(pool[:40], X_init=pool[:35], y_init=smooth(pool[:35]))
    assert set(oracle.points) == set(map(tuple, pool[35:40]))
    assert (len(model.X_), model.n_oracle_calls_) == (40, 5)


def test_a_small_pool_caps_the_budget(pool):
    with pytest.warns(UserWarning, match="12 distinct unused rows"):
        model = quick_study(oracle=smooth).fit(pool[:12])
    assert (model.n_oracle_calls_, model.stop_reason_) == (12, "pool_exhausted")


@pytest.mark.parametrize("budget", [1, 2, 5])
def test_tiny_budgets(pool, budget):
    model = CAS4DLRegressor(oracle=smooth, n_samples=budget, random_state=0).fit(pool)
    assert model.n_oracle_calls_ == budget
    assert np.isfinite(model.predict(pool, return_std=True)).all()


@pytest.mark.parametrize("sampling", SAMPLINGS)
def test_a_thinned_weighted_pool(pool, monkeypatch, sampling):
    monkeypatch.setattr(_pool, "GRID_ROWS", 50)
    model = quick_study(oracle=smooth, sampling=sampling).fit(pool, sample_weight=pool[:, 0] > 0)
    assert_array_equal(pool[model.sample_indices_], model.X_)
    assert model.X_[:, 0].min() > 0


def test_automatic_schedules_end_at_the_budget(rng):
    for budget, dim, prior in rng.integers([1, 1, 0], [3000, 60, 2], (300, 3)):
        schedule = automatic_schedule(budget, dim, prior * rng.integers(1000))
        assert schedule[-1] == budget
        assert (np.diff([0, *schedule]) > 0).all()


def test_a_regressor_without_a_dictionary_samples_uniformly(pool):
    model = quick_study(estimator=KNeighborsRegressor(1), oracle=smooth).fit(pool)
    assert_array_equal(model.predict(model.X_), model.y_)


@pytest.mark.parametrize("sampling", ["tangent", "christoffel"])
def test_an_extra_dictionary_draws_samples(pool, sampling):
    def three_rows(X):
        return (X[:, :1] == pool[[5, 50, 150], 0]).astype(float)

    model = quick_study(oracle=smooth, sampling=sampling, extra_dictionary=three_rows).fit(pool)
    assert {5, 50, 150} <= set(model.sample_indices_)


def test_the_oracle_gets_the_users_frame(pool):
    frame = pd.DataFrame({"a": pool[:, 0].astype(np.float32), "b": np.arange(256) % 3})
    frame.index = ["same"] * 256
    oracle = Counting()
    model = quick_study(oracle=oracle).fit(frame)
    assert dict(oracle.batches[0].dtypes) == {"a": np.float64, "b": np.int64}
    assert_array_equal(frame.iloc[model.sample_indices_], model.X_)


def test_an_oracle_may_overwrite_its_input(pool):
    def vandal(X):
        y, X[:] = smooth(X), 0
        return y

    model = quick_study(oracle=vandal).fit(pool)
    assert_array_equal(model.y_, smooth(model.X_))


@pytest.mark.parametrize(
    ("settings", "arguments", "message"),
    [
        ({}, {"X": [[0.0, np.nan]]}, "NaN"),
        ({}, {"X": [[0.0, np.inf]]}, "infinity"),
        ({}, {"sample_weight": -np.ones(256)}, "not negative"),
        ({}, {"sample_weight": np.zeros(256)}, "zero"),
        ({}, {"oracle_X": np.ones((3, 2))}, "oracle_X has 3 rows"),
        ({}, {"X_init": np.ones((3, 2))}, "together"),
        ({}, {"X_init": np.ones((1, 3)), "y_init": [1.0]}, "3 columns"),
        ({}, {"X_val": np.ones((1, 2)), "y_val": [np.nan]}, "y_val"),
        ({"n_samples": [20, 10]}, {}, "increasing schedule"),
        ({"n_samples": 2.5}, {}, "positive integer"),
        ({"oracle": "simulate.exe"}, {}, "callable"),
        ({"sampling": "sobol"}, {}, "sampling must be"),
        ({"target_error": 0}, {}, "target_error"),
        ({"journal": "no/such/folder/runs.db"}, {}, "existing folder"),
        ({"extra_dictionary": lambda X: X[:, 0]}, {}, "n_functions"),
        ({"estimator": small_network(solver="sgd")}, {}, "solver must be"),
        ({"estimator": CommitteeRegressor(inner_product=-np.eye(2))}, {}, "semi-definite"),
        ({"estimator": LinearRegression(), "sampling": "tangent"}, {}, "posterior"),
    ],
)
def test_bad_input_spends_nothing_and_loses_nothing(pool, settings, arguments, message):
    model, oracle = quick_study(oracle=smooth, n_samples=[5]).fit(pool), Counting()
    before = model.predict(pool)
    with pytest.raises((ValueError, TypeError), match=message):
        model.set_params(**({"oracle": oracle} | settings)).fit(**({"X": pool} | arguments))
    assert not oracle.batches
    assert len(model.X_) == 5
    assert_array_equal(model.predict(pool), before)


def test_a_misshapen_answer_is_kept(pool):
    model = quick_study(oracle=Counting(on_batch=2, misbehave=np.transpose))
    with pytest.raises(OracleShapeError, match=r"shape \(10,\); got shape \(2, 10\)") as caught:
        model.fit(pool)
    assert_array_equal(caught.value.answer.T, caught.value.X)
    assert_array_equal(model.rejected_answers_[0][1], caught.value.answer)
    assert len(model.X_) == 10


def test_ctrl_c_keeps_the_runs_and_the_study_can_go_on(pool):
    model = quick_study(oracle=Counting(on_batch=3, misbehave=KeyboardInterrupt()))
    with pytest.raises(KeyboardInterrupt):
        model.fit(pool)
    assert (len(model.y_), model.stop_reason_) == (20, "interrupted")
    model.set_params(warm_start=True).fit(pool)
    assert_array_equal(model.X_, quick_study(oracle=smooth).fit(pool).X_)


def test_ctrl_c_in_training_spends_no_more(pool):
    oracle = Counting()
    model = quick_study(estimator=small_network(callbacks=[PressCtrlC()]), oracle=oracle)
    with pytest.raises(KeyboardInterrupt):
        model.fit(pool)
    assert len(oracle.points) == len(model.y_) == 10


def test_target_error_stops_early(pool):
    model = CAS4DLRegressor(oracle=smooth, target_error=1e-3, random_state=0).fit(pool)
    assert model.stop_reason_ == "target_error"
    assert model.n_oracle_calls_ < 80
    assert error(model.predict(pool), smooth(pool)) < 3e-3


def test_progress_bar(pool, capsys):
    quick_study(oracle=smooth, verbose=True).fit(pool)
    assert "30/30" in capsys.readouterr().err
    quick_study(oracle=smooth).fit(pool)
    assert capsys.readouterr() == ("", "")


def test_global_state_is_left_alone():
    def state():
        generators = random.getstate(), np.random.get_state()[1:3], torch.get_rng_state().tolist()
        threads = torch.get_num_threads(), [p["num_threads"] for p in threadpool_info()]
        return repr(generators), threads, torch.get_default_dtype(), list(warnings.filters)

    model, before = CAS4DLRegressor(oracle=smooth, n_samples=16), state()
    clone(model).fit(make_pool([(0, 1)] * 2, 64)).predict([[0, 0]], return_std=True)
    assert state() == before
