"""Designed tables, whose pattern hides something from every row that is held out or left out."""

from itertools import product

import numpy as np
import pandas as pd
import pytest

from sklearn_cas4dl import CAS4DLRegressor, CommitteeRegressor, load, make_pool, save
from sklearn_cas4dl.committee._training_set import RunOrder


def grid(*axes):
    return np.array(list(product(*axes)), dtype=float)


def cube(n_levels):
    return grid(*[np.linspace(0, 1, n_levels)] * 3)


def fitted(X, y, **data):
    return CommitteeRegressor(1, random_state=0).fit(X, y, **data)


def covered(model, X, y):
    mean, std = model.predict(X, return_std=True)
    return np.mean(np.abs(mean - y) <= 1.96 * std)


def quadratic(X):
    return X[:, 0] ** 2 - X[:, 1] * X[:, 2] + X[:, 2]


def wave(X):
    return np.sin(3 * X[:, 0]) + X[:, 1] ** 2 * X[:, 2]


def decay(X):
    times = np.linspace(0, 1, 20)
    return np.exp(-times * (1 + 3 * X[:, :1])) * (1 + X[:, 1:2]) + np.sin(2 * X[:, 2:]) * times


@pytest.mark.parametrize("n_levels", [3, 4, 5])
def test_a_quadratic_is_exact_between_the_levels(n_levels, rng):
    X, new = cube(n_levels), rng.random((200, 3))
    assert fitted(X, quadratic(X)).predict(new) == pytest.approx(quadratic(new), abs=1e-9)


@pytest.mark.parametrize(("function", "n_levels"), [(wave, 3), (wave, 5), (decay, 3)])
def test_bars_and_estimate_count_what_lies_between_the_levels(function, n_levels, rng):
    X, new = cube(n_levels), rng.random((500, 3))
    model, truth = fitted(X, function(X)), function(new)
    error = np.linalg.norm(model.predict(new) - truth) / np.linalg.norm(truth - truth.mean(0))
    assert error < 0.15
    assert model.spread_error_estimate_ > error / 2
    assert covered(model, new, truth) > 0.9


def test_bars_stay_narrow_on_the_levels_and_grow_beyond_them(tmp_path):
    X = cube(3)
    save(fitted(X, wave(X)), tmp_path / "model.cas4dl")
    model = load(tmp_path / "model.cas4dl")
    assert model.predict(X, return_std=True)[1].max() < 1e-9
    beyond = np.array([[1.3, 0.5, 0.5], [-0.3, 0.5, 0.5]])
    assert covered(model, beyond, wave(beyond)) == 1


def test_a_sweep_over_decades(rng):
    def saturating(X):
        return X[:, 0] / (30 + X[:, 0]) * (1 + X[:, 1])

    X = grid([1, 10, 100, 1000], np.linspace(0, 1, 5))
    new = np.column_stack([1000 ** rng.random(500), rng.random(500)])
    model = fitted(X, saturating(X))
    assert np.std(model.predict(new) - saturating(new)) < 0.1 * np.std(saturating(new))
    assert covered(model, new, saturating(new)) > 0.9


def test_switches_and_categories_cost_a_table_no_confidence(rng):
    def table(n):
        columns = {"x": rng.random(n), "on": rng.integers(2, size=n)}
        X = pd.DataFrame(columns | {"kind": pd.Categorical(rng.choice(list("abc"), n))})
        return X, X.x**2 + X.on + 2 * (X.kind == "b")

    model, (new, truth) = fitted(*table(60)), table(50)
    mean, std = model.predict(new, return_std=True)
    assert np.asarray(mean) == pytest.approx(truth, abs=1e-9)
    assert max(np.max(std), model.error_estimate_) < 1e-9


def table_of_kinds(kinds, rng):
    X = pd.DataFrame(rng.random((len(kinds), 3)), columns=list("xyz"))
    X["kind"] = pd.Categorical(list(kinds))
    return X


def test_a_level_with_too_few_runs_for_its_slopes_is_no_tie(rng):
    X, new = table_of_kinds(20 * "ab" + "cc", rng), table_of_kinds(20 * "abc", rng)
    model = fitted(X, X.x + 2 * X.y - X.z)
    assert model.predict(new, return_std=True)[1].max() < 1e-6


def test_an_input_that_moved_at_one_level_only_may_act_otherwise_at_another(rng):
    def steeper_for_b(X):
        return X.x + 2 * X.y + (X.z - 0.5) * (1 + (X.kind == "b"))

    X, new = table_of_kinds(20 * "ab", rng), table_of_kinds(100 * "b", rng)
    X.loc[X.kind == "b", "z"] = 0.5
    assert covered(fitted(X, steeper_for_b(X)), new, steeper_for_b(new)) > 0.9


def test_a_study_does_not_stop_on_an_earlier_sweep(rng):
    X = cube(3)
    study = CAS4DLRegressor(oracle=wave, n_samples=80, target_error=1e-3, random_state=0)
    study.fit(make_pool([(0, 1)] * 3, 512, random_state=0), X_init=X, y_init=wave(X))
    new = rng.random((500, 3))
    assert np.linalg.norm(study.predict(new) - wave(new)) < 3e-3 * np.linalg.norm(wave(new))


def one_at_a_time(n_inputs, n_levels):
    steps = np.linspace(-0.5, 0.5, n_levels)[:, None]
    return np.unique(0.5 + np.kron(np.eye(n_inputs), steps), axis=0)


@pytest.mark.parametrize("n_levels", [5, 11])
def test_inputs_moved_one_at_a_time_add_up_and_may_interact(n_levels, rng):
    X, new = one_at_a_time(3, n_levels), rng.random((500, 3))
    model = fitted(X, quadratic(X))
    additive = quadratic(new) + (new[:, 1] - 0.5) * (new[:, 2] - 0.5)
    assert model.predict(new) == pytest.approx(additive, abs=1e-9)
    assert covered(model, new, quadratic(new)) > 0.9


def test_inputs_that_always_moved_together_are_trusted_only_so(rng, tmp_path):
    def linear(X):
        return X @ [1.0, 3.0, 0.5]

    X, apart = rng.random((40, 3))[:, [0, 0, 2]], rng.random((500, 3))
    save(fitted(X, linear(X)), tmp_path / "model.cas4dl")
    model = load(tmp_path / "model.cas4dl")
    assert model.predict(apart[:, [0, 0, 2]], return_std=True)[1].max() < 1e-9
    assert covered(model, apart, linear(apart)) > 0.8


def test_a_sweep_that_missed_its_levels_by_a_hair_is_still_one(rng):
    X, new = cube(4) + 1e-5 * rng.random((64, 3)), rng.random((200, 3))
    assert fitted(X, quadratic(X)).predict(new, return_std=True)[1].mean() > 1e-3


def test_designs_at_many_speeds_are_tested_on_new_designs(rng):
    def drag(X):
        return (1 + X[:, 0]) ** 2 * (1 + np.sin(3 * X[:, 1]) * X[:, 2] + np.exp(X[:, 3] - X[:, 4]))

    X, new = np.repeat(rng.random((20, 5)), 6, axis=0), rng.random((500, 5))
    X[:, 0] = np.tile(np.linspace(0, 1, 6), 20)
    model, truth = fitted(X, drag(X)), drag(new)
    error = np.std(model.predict(new) - truth) / np.std(truth)
    assert error / 4 < model.spread_error_estimate_ < 1
    assert covered(model, new, truth) > 0.75

    ranks = RunOrder().extended(np.arange(120, dtype=np.uint64), X, rng).ranks
    assert (np.ptp(ranks.reshape(20, 6), axis=1) == 5).all()


@pytest.mark.parametrize(("n_rows", "n_inputs"), [(12, 8), (30, 8), (60, 8), (30, 2)])
def test_random_rows_have_no_blind_spot(n_rows, n_inputs, rng):
    X, new = rng.random((2, n_rows, n_inputs))
    assert fitted(X, X[:, 0] - 2).predict(new, return_std=True)[1].max() < 1e-9


def test_two_rows_claim_no_more_than_their_spread(rng):
    X = rng.random((2, 3))
    assert fitted(X, wave(X)).predict(rng.random((9, 3)), return_std=True)[1].min() >= wave(X).std()
