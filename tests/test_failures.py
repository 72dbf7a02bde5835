import numpy as np
import pytest

from sklearn_cas4dl import OracleError, OracleWarning, PointwiseOracle, make_pool
from sklearn_cas4dl.sampling import Feasibility

from .helpers import Counting, error, quick_study, smooth, smooth_point


def fragile(x):
    if x[0] > 0.8:
        raise ArithmeticError("diverged")
    return [smooth_point(x), np.inf if x[0] < -0.8 else 1.0]


def test_failures_are_recorded_counted_and_left_out(pool):
    with pytest.warns(OracleWarning) as caught:
        model = quick_study(oracle=PointwiseOracle(fragile), sampling="uniform").fit(pool)
    assert len(caught) == 1
    assert model.n_oracle_calls_ == len(model.X_) + len(model.failures_) == 30
    assert np.abs(model.X_[:, 0]).max() <= 0.8
    for failure in model.failures_:
        expected = "ArithmeticError: diverged" if failure["x"][0] > 0 else "infinity"
        assert expected in failure["cause"]
    assert model.history_[-1]["n_failed"] == len(model.failures_) > 0


def test_on_error_raise_keeps_the_runs(pool):
    model = quick_study(oracle=Counting(on_batch=2, misbehave=KeyError("lost")), on_error="raise")
    with pytest.raises(KeyError, match="lost"):
        model.fit(pool)
    assert (len(model.X_), model.stop_reason_) == (10, "error")


def test_a_failed_first_batch_stops_the_study(pool):
    oracle = Counting(on_batch=1, misbehave=NameError("typo"))
    with pytest.raises(OracleError, match="NameError: typo"):
        quick_study(oracle=oracle).fit(pool)
    assert len(oracle.batches) == 1


@pytest.mark.parametrize("sampling", ["tangent", "christoffel"])
def test_the_budget_does_not_pour_into_a_failing_quarter(sampling):
    pool = make_pool([(-1, 1)] * 2, 2048, random_state=0)
    oracle = Counting(lambda X: np.where(X.min(1) > 0, np.nan, smooth(X)))
    with pytest.warns(OracleWarning):
        model = quick_study(oracle=oracle, n_samples=100, sampling=sampling).fit(pool)
    assert len(model.failures_) <= 30
    assert len(set(oracle.points)) == 100
    good = pool[pool.min(1) <= 0]
    assert error(model.predict(good), smooth(good)) < 0.01


def test_accidents_rule_nothing_out(pool, rng):
    runs = rng.uniform(-1, 1, (200, 2))
    assert Feasibility(runs[40:], runs[:40], pool, np.asarray, 0).on_pool.min() == 1
    worked = runs[:, 0] < 0.6
    chance = Feasibility(runs[worked], runs[~worked], pool, np.asarray, 0).on_pool
    assert np.mean((chance > 0.5) == (pool[:, 0] < 0.6)) > 0.95
