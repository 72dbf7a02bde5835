import numpy as np
import pandas as pd
import pytest

from sklearn_cas4dl import (
    OracleError,
    OracleWarning,
    PointwiseOracle,
    load,
    make_pool,
    read_journal,
    save,
)
from sklearn_cas4dl.goals import Optimum
from sklearn_cas4dl.oracles._runner import Runner
from sklearn_cas4dl.sampling import learn_feasibility
from sklearn_cas4dl.tables import Columns
from tests.helpers import Counting, cheap_study, error, quick_study, smooth, smooth_point


def fragile(x):
    if x[0] > 0.8:
        raise ArithmeticError("diverged")
    return [smooth_point(x), np.inf if x[0] < -0.8 else 1.0]


def raising_at(bad_points):
    def simulate(X):
        if (X[:, None] == bad_points).all(2).any():
            raise RuntimeError("the mesh tangled")
        return smooth(X)

    return simulate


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
    assert (len(model.oracle.batches), model.failures_) == (2, [])


def test_a_failed_first_batch_stops_the_study_after_few_calls(pool):
    oracle = Counting(raising_at(pool))
    with pytest.raises(OracleError, match=r"All 100 runs.*the mesh tangled"):
        cheap_study(oracle=oracle, n_samples=[100]).fit(pool)
    assert [len(batch) for batch in oracle.batches] == [100, 50, 50] + [1] * 8


@pytest.mark.parametrize("bad_rows", [[0], [63], [5, 40], range(0, 64, 2), range(48)])
def test_only_the_bad_points_of_a_batch_fail(pool, bad_rows):
    X = pool[:64]
    oracle = Counting(raising_at(X[list(bad_rows)]))
    arrived = [pair for group in Runner(oracle, None).arrivals(X) for pair in group]
    assert sorted(row for row, _ in arrived) == list(range(64))
    assert sorted(row for row, outcome in arrived if outcome.cause) == list(bad_rows)
    assert all(o.cause or o.value == pytest.approx(smooth_point(X[row])) for row, o in arrived)
    assert len(oracle.batches) <= 1 + 12 * len(bad_rows)


def test_a_fresh_index_is_not_taken_for_the_labels_of_a_part():
    def simulate(X):
        if (X.a < 0).any():
            raise RuntimeError("the mesh tangled")
        return pd.DataFrame({"y": X.a.to_numpy()}, index=pd.Index(np.arange(len(X))))

    X = pd.DataFrame({"a": [1.0, 2.0, 3.0, -1.0]}, index=[1, 0, 7, 9])
    outcomes = dict(pair for group in Runner(simulate, None).arrivals(X) for pair in group)
    assert [outcomes[row].value.item() for row in range(3)] == [1, 2, 3]


def test_a_passing_error_of_a_batch_fails_no_point(pool):
    oracle = Counting(on_batch=2, misbehave=OSError("no licence"))
    model = cheap_study(oracle=oracle).fit(pool)
    assert (len(model.y_), model.failures_) == (30, [])
    assert [len(batch) for batch in oracle.batches] == [10, 10, 5, 5, 10]


def test_ctrl_c_in_the_search_for_a_bad_point_keeps_what_has_come(pool, tmp_path):
    errors = iter([None, ArithmeticError(), None, KeyboardInterrupt()])

    def simulate(X):
        if error := next(errors):
            raise error
        return smooth(X)

    with pytest.raises(KeyboardInterrupt):
        cheap_study(oracle=simulate, journal=tmp_path / "runs").fit(pool)
    assert list(read_journal(tmp_path / "runs")["cause"]) == [None] * 15


def test_an_oracle_that_breaks_later_is_blamed_on_no_untried_point(pool, tmp_path):
    oracle = Counting(raising_at(pool), on_batch=1, misbehave=smooth)
    with pytest.raises(OracleError, match="other 42 points are not recorded"):
        cheap_study(oracle=oracle, n_samples=[10, 60], journal=tmp_path / "runs").fit(pool)
    assert len(read_journal(tmp_path / "runs")["cause"]) == 18


def test_a_part_of_a_batch_with_other_outputs_is_refused(pool):
    answers = iter([None, np.ones(2), np.ones((2, 3))])
    runner = Runner(lambda X: next(answers) + 1, None)
    assert [row for group in runner.arrivals(pool[:4]) for row, _ in group] == [0, 1]
    assert [rows for rows, _ in runner.rejected] == [[2, 3]]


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
    columns = Columns.of(pool)
    assert learn_feasibility(runs[40:], runs[:40], pool, columns, 0).chance(pool).min() == 1
    worked = runs[:, 0] < 0.6
    chance = learn_feasibility(runs[worked], runs[~worked], pool, columns, 0).chance(pool)
    assert np.mean((chance > 0.5) == (pool[:, 0] < 0.6)) > 0.95


def giving_up_with(code):
    return lambda X: np.where(X[:, 0] > 0.6, code, smooth(X))


@pytest.mark.parametrize("code", [-999.0, float(np.float32(-999.9)), 1e30, 9.96921e36])
def test_a_fill_value_fails_as_nan_does(pool, code):
    with pytest.warns(OracleWarning, match="fill value.*on_fill_value"):
        model = cheap_study(oracle=giving_up_with(code)).fit(pool)
    with pytest.warns(OracleWarning):
        with_nan = cheap_study(oracle=giving_up_with(np.nan)).fit(pool)
    assert np.array_equal(model.X_, with_nan.X_)
    assert np.array_equal(model.predict(pool), with_nan.predict(pool))
    assert len(model.failures_) == len(with_nan.failures_) > 0
    assert float(model.failures_[0]["cause"].split()[-1]) == pytest.approx(code)


@pytest.mark.filterwarnings("ignore::sklearn_cas4dl.OracleWarning")
def test_a_fill_value_is_kept_and_can_be_trained_on(pool, tmp_path):
    oracle = Counting(giving_up_with(-999.0))
    settings = {"oracle": oracle, "journal": tmp_path / "runs.sqlite"}
    first = cheap_study(**settings).fit(pool)
    paid = read_journal(settings["journal"])["y"]
    assert np.sum(paid == -999) == len(first.failures_) > 0

    resumed = cheap_study(**settings).fit(pool)
    assert np.array_equal(resumed.predict(pool), first.predict(pool))
    trusting = cheap_study(on_fill_value="train", **settings).fit(pool)
    assert sorted(trusting.y_) == sorted(paid) and not trusting.failures_

    trusting.set_params(on_fill_value="fail", warm_start=True).fit(pool)
    assert np.allclose(trusting.predict(pool), first.predict(pool))
    assert len(read_journal(settings["journal"])["y"]) == len(paid)
    with pytest.raises(ValueError, match="on_fill_value"):
        cheap_study(on_fill_value="drop").fit(pool)


def test_later_results_decide_what_was_a_fill_value(pool, tmp_path):
    model = cheap_study(oracle=None).tell(pool[:2], [-999.0, 1.0])
    with pytest.warns(OracleWarning, match="fill value -999"):
        model.tell(pool[2:6], np.ones(4))
    assert np.allclose(model.predict(pool), 1)

    save(model, tmp_path / "model.cas4dl")
    model = load(tmp_path / "model.cas4dl")
    assert len(model.failures_) == 1
    model.tell(pool[6:9], [-200.0, -500.0, -800.0])
    assert model.y_[0] == -999 and not model.failures_


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("y", [[1, 2, 3, 4, -998.7], [1, 2, 3, 4, 2e30], 10.0 ** np.arange(21)])
def test_a_true_extreme_is_no_fill_value(pool, y):
    assert np.array_equal(cheap_study().tell(pool[: len(y)], y).y_, y)


def test_a_fill_value_is_no_optimum(pool):
    model = cheap_study(oracle=giving_up_with(-999.0), goal=Optimum(), n_samples=14)
    with pytest.warns(OracleWarning, match="fill value -999"):
        model.fit(pool)
    assert model.failures_ and model.answer_.x[0] <= 0.6
