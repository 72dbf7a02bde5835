"""The goals' answers against closed forms, through real studies with a cheap learner."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Ridge

from sklearn_cas4dl import CAS4DLRegressor, make_pool
from sklearn_cas4dl.goals import Calibration, Exceedance, Optimum
from sklearn_cas4dl.plotting import (
    CalibrationDisplay,
    CalibrationFitDisplay,
    ExceedanceDisplay,
    OptimumDisplay,
)

NORMAL = stats.norm()
SQUARE = [(-1, 1)] * 2
DESIGN = np.array([[1.0, 0.5], [0.2, 1.0], [1.0, -1.0], [0.7, 0.7]])

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_cas4dl.OracleWarning")


def study(oracle, goal, n_samples, pool=None, **settings):
    pool = make_pool(goal.inputs, 512, random_state=0) if pool is None else pool
    settings = {"estimator": Ridge(), "random_state": 0} | settings
    return CAS4DLRegressor(oracle=oracle, goal=goal, n_samples=n_samples, **settings).fit(pool)


def assert_holds(answer, truth, within=0.05):
    assert answer.low <= truth <= answer.high
    assert answer.value == pytest.approx(truth, rel=within)


def test_a_probability_of_1e_8_when_every_early_run_is_safe_and_positive():
    def margin(X):
        return np.exp(0.3 * NORMAL.isf(1e-8)) - np.exp(0.3 * X.sum(1) / 2)

    goal = Exceedance(0, below=True, inputs=[NORMAL] * 4)
    pool = make_pool(goal.inputs, 512, random_state=0)
    model = CAS4DLRegressor(oracle=margin, goal=goal, n_samples=[6, 12, 18, 30], random_state=0)
    model.fit(pool, X_init=pool[:12], y_init=margin(pool[:12]))
    assert (model.y_[:12] > 0).all()
    assert_holds(model.answer_, 1e-8)


def test_two_failure_regions_are_found_and_the_target_stops_on_the_bounds():
    goal = Exceedance(16.0, inputs=[NORMAL] * 2)
    model = study(lambda X: X[:, 0] ** 2, goal, 60, target_error=0.1)
    answer = model.answer_
    assert_holds(answer, 2 * NORMAL.sf(4))
    assert model.stop_reason_ == "target_error"
    assert answer.high - answer.low <= 0.1 * answer.value
    assert model.history_[-1]["answer"] == str(answer)
    display = ExceedanceDisplay.from_estimator(model)
    above = display.ax_[0, 0].collections[1].get_offsets()[:, 1]
    assert sorted(above) == sorted(model.y_[model.y_ > 16])


def test_the_probability_is_conditional_on_the_constraint_and_covers_levels():
    def simulate(X):
        return {"cost": X.load, "stress": X.load + 1.0 * (X.alloy == "weak")}

    inputs = {"load": NORMAL, "alloy": ["weak", "strong"]}
    goal = Exceedance(4.0, output="stress", inputs=inputs, constraint=lambda X: X.load > 0)
    pool = make_pool(inputs, 512, random_state=0)[["alloy", "load"]]
    model = study(simulate, goal, [8, 14, 20], pool)
    assert_holds(model.answer_, NORMAL.sf(3) + NORMAL.sf(4))
    assert (model.X_.load > 0).all()
    assert ExceedanceDisplay.from_estimator(model).ax_[0, 0].get_ylabel() == "stress"


def test_without_inputs_the_bounds_hold_the_pools_sampling_error(rng):
    pool = rng.normal(size=(3000, 2))
    model = study(lambda X: X.sum(1), Exceedance(3.0), [8, 14, 20], pool)
    assert model.answer_.value == pytest.approx(np.mean(pool.sum(1) > 3), abs=1e-3)
    assert_holds(model.answer_, NORMAL.sf(3 / 2**0.5), within=0.4)
    assert (model.sample_indices_ >= 0).all()
    unseen = study(lambda X: X.sum(1), Exceedance(9.0), [8, 14], pool).answer_
    assert unseen.value == unseen.low == 0
    assert 1 / len(pool) < unseen.high < 10 / len(pool)


@pytest.mark.parametrize("function", [lambda X: X.sum(1), lambda X: np.zeros(len(X))])
def test_an_impossible_event_is_never_given_a_sure_answer(function):
    model = study(function, Exceedance(5.0, inputs=SQUARE), [8, 12, 24], target_error=0.5)
    assert model.stop_reason_ == "budget"
    assert model.answer_.value == model.answer_.low == 0 < model.answer_.high


def test_a_linear_calibration_with_correlated_noise_and_a_gap_matches_the_closed_form():
    covariance = 0.01 * (0.6 + 0.4 * np.eye(4))
    observed, seen = np.array([0.9, np.nan, 0.1, 0.8]), [0, 2, 3]
    weights = np.linalg.solve(covariance[np.ix_(seen, seen)], DESIGN[seen])
    posterior = np.linalg.inv(np.eye(2) + DESIGN[seen].T @ weights)
    mean, std = posterior @ weights.T @ observed[seen], np.sqrt(posterior.diagonal())
    goal = Calibration(observed, covariance, inputs={"a": NORMAL, "b": NORMAL})
    model = study(lambda X: X.to_numpy() @ DESIGN.T, goal, 40, target_error=0.1)
    answer = model.answer_
    assert model.stop_reason_ == "target_error"
    assert answer.converged
    assert (abs(answer.mean - mean) < 0.1 * std).all()
    np.testing.assert_allclose(answer.draws.cov(), posterior, atol=0.12 * std.max() ** 2)
    np.testing.assert_allclose(answer.std[["a", "b"]], std, rtol=0.06)
    assert np.array_equal(answer.chains["b"].ravel(), answer.draws.b)
    corner = CalibrationDisplay.from_estimator(model).ax_
    assert np.array_equal(corner[1, 0].collections[0].get_offsets(), answer.draws)
    assert CalibrationFitDisplay.from_estimator(model).positions.tolist() == seen


def test_both_modes_keep_their_share():
    def simulate(X):
        return {"square": X[:, 0] ** 2, "idle": X[:, 0], "level": X[:, 1]}

    goal = Calibration(
        {"level": 0.3, "square": 1.0},
        {"square": 0.02, "level": 0.05},
        inputs=[stats.norm(0.4, 1), (-1, 1)],
    )
    draws = study(simulate, goal, [12, 20, 30]).answer_.draws
    assert np.mean(draws[:, 0] > 0) == pytest.approx(1 / (1 + np.exp(-0.8)), abs=0.06)
    assert abs(draws[:, 0]).std() == pytest.approx(0.01, rel=0.15)


def test_the_draws_widen_for_what_the_surrogate_does_not_know():
    def wavy(X):
        return X + 0.2 * np.sin(9 * X[:, ::-1])

    rough = study(wavy, Calibration([0.1, 0.2], 1e-4, inputs=SQUARE), [8]).answer_
    assert (rough.std > 100 * 1e-4).all()


def test_observations_that_nothing_explains_give_a_warning():
    goal = Calibration([0.5, 0.5, 2.0, -2.0], 0.05, inputs=SQUARE)
    with pytest.warns(UserWarning, match="No input was found that can explain"):
        model = study(lambda X: X @ DESIGN.T, goal, [12, 18])
    fitted = np.linalg.lstsq(DESIGN, goal.observed)[1].item() / 0.05**2
    assert model.answer_.chi_square == pytest.approx(fitted, rel=0.02)


def test_a_pool_is_reweighted_and_says_when_it_is_too_coarse():
    pool = make_pool(SQUARE, 4096, random_state=0)
    answer = study(lambda X: X, Calibration([0.2, -0.1], [0.2, 0.1]), [12, 18], pool).answer_
    np.testing.assert_allclose(answer.mean, [0.2, -0.1], atol=0.02)
    np.testing.assert_allclose(answer.std, [0.2, 0.1], rtol=0.1)
    with pytest.warns(ConvergenceWarning, match="Give the goal inputs="):
        study(lambda X: X, Calibration([0.2, -0.1], 0.005), [12, 18], pool)


def test_the_deeper_of_two_basins_is_found_and_polished():
    def basins(X):
        wide = np.exp(-np.sum((X + 0.5) ** 2, 1) / 0.3)
        return np.maximum(wide, 1.2 * np.exp(-np.sum((X - 0.6) ** 2, 1) / 0.1))

    model = study(basins, Optimum(maximize=True, inputs=SQUARE), 56)
    assert model.answer_.value == model.y_.max() == pytest.approx(1.2, abs=1e-4)
    assert np.array_equal(model.answer_.x, model.X_[model.y_.argmax()])
    assert np.linalg.norm(model.X_[-10:] - model.answer_.x, axis=1).max() > 0.3  # still exploring
    best_so_far = OptimumDisplay.from_estimator(model).ax_[0, 0].lines[0].get_ydata()
    assert np.array_equal(best_so_far, np.maximum.accumulate(model.y_))


def test_an_optimum_on_the_edge_of_a_constraint():
    goal = Optimum(inputs=SQUARE, constraint=lambda X: np.sum(X**2, 1) <= 1)
    model = study(lambda X: X @ [3, 4], goal, 20)
    assert model.answer_.value == pytest.approx(-5, abs=1e-4)
    assert np.sum(model.X_**2, 1).max() <= 1


def test_an_optimum_over_levels_beside_a_failing_region():
    def cost(X):
        value = (X.teeth - 7) ** 2 / 10 + (X.width - 0.4) ** 2 + (X.alloy != "tin")
        return value.where(X.width < 0.7)

    inputs = {"alloy": ["zinc", "tin", "lead"], "teeth": range(3, 12), "width": (0, 1)}
    model = study(cost, Optimum(inputs=inputs), 36)
    best = model.answer_.x
    assert (best["alloy"], best["teeth"]) == ("tin", 7)
    assert best["width"] == pytest.approx(0.4, abs=0.02)
    assert 0 < len(model.failures_) < 12


def test_a_run_outside_the_inputs_is_not_the_optimum():
    goal, pool = Optimum(inputs=[(0, 1)]), np.linspace(0, 1, 50)[:, None]
    model = CAS4DLRegressor(Ridge(), oracle=lambda X: X[:, 0], goal=goal, n_samples=8)
    model.set_params(random_state=0).fit(pool, X_init=[[-3.0], [0.5]], y_init=[-3.0, 0.5])
    assert model.answer_.value == 0


def test_runs_that_lack_the_output_are_not_sought_again_and_again():
    def simulate(X):
        return pd.DataFrame({"a": X[:, 0], "b": np.where(X[:, 0] < -0.2, np.nan, (X**2).sum(1))})

    settings = {"estimator": None, "n_samples": [10, 13, 16, 19, 28]}
    model = study(simulate, Optimum(output="b", inputs=SQUARE), **settings)
    assert model.answer_.value < 1e-3
    assert np.isnan(model.y_[10:, 1]).mean() < 0.4


def test_probes_find_a_way_of_failing_that_another_hides():
    def margin(X):  # the second branch shows only just before it fails
        return np.minimum(3.5 - X[:, 0], 8 * (3.5 - X[:, 1]))

    model = study(margin, Exceedance(0, below=True, inputs=[NORMAL] * 3), [8, 16, 24, 32, 44, 60])
    assert ((model.X_[:, 1] > 3.5) & (model.X_[:, 0] < 3.5)).any()
    assert model.answer_.low <= 2 * NORMAL.sf(3.5) <= model.answer_.high


def test_a_calibration_whose_outputs_span_decades():
    def growth(X):
        return X[:, [0]] * np.exp(X[:, [1]] * np.arange(7))

    truth = np.array([[1.0, 0.5]])
    goal = Calibration(growth(truth)[0], 0.1, inputs=[stats.loguniform(0.01, 100), (0, 3)])
    answer = study(growth, goal, 75).answer_
    slopes = growth(truth).T * np.column_stack([np.ones(7), np.arange(7)]) / 0.1
    std = np.sqrt(np.linalg.inv(slopes.T @ slopes).diagonal())
    assert (abs(answer.mean - truth) < 0.25 * std).all()
    np.testing.assert_allclose(answer.std, std, rtol=0.25)
