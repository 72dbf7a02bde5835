"""What more runs would buy."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import BayesianRidge, LinearRegression

from sklearn_cas4dl import CAS4DLRegressor, DNNRegressor, load, make_pool, save
from sklearn_cas4dl.learning._learning_curve import LearningCurve
from sklearn_cas4dl.report import verdict

RUNS = np.array([20.0, 40, 80, 160, 320, 640])
NOISE = 0.3
FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture(scope="module")
def points():
    return make_pool([(-1, 1), (-1, 1)], 512, random_state=0)


@pytest.fixture(scope="module")
def study(points):
    """One output is noisy, and the other exact. Runs fail along one edge."""
    noise = NOISE * np.random.default_rng(0).normal(size=len(points))
    y = {"noisy": points[:, 0] + noise, "exact": np.sin(3 * points[:, 0] * points[:, 1])}
    y["exact"][points[:, 1] > 0.9] = np.nan
    model = CAS4DLRegressor(n_samples=[30, 60], random_state=0)
    with pytest.warns(UserWarning, match="failed"):
        return model.fit(points, y)


@pytest.mark.parametrize("rate", [0.3, 1, 2.5])
def test_a_long_history_sets_the_rate(rate):
    curve = LearningCurve.fit(RUNS, RUNS**-rate, np.full(6, np.nan))
    assert curve.at(2) == pytest.approx(1280**-rate, rel=0.05)
    assert curve.at(2, -2) < curve.at(2) < curve.at(2, 2)


def test_steady_noise_is_a_floor_and_falling_noise_is_none():
    steady = LearningCurve.fit(RUNS, np.hypot(0.2, 5 / RUNS), np.full(6, 0.2))
    assert steady.at(100) == pytest.approx(0.2, rel=0.05)
    rough = RUNS**-0.5
    assert LearningCurve.fit(RUNS, rough, 0.95 * rough).at(4) == pytest.approx(2560**-0.5, rel=0.1)


def test_each_output_has_its_own_forecast(study, points):
    floor = NOISE / np.hypot(NOISE, points[:, 0].std())
    now = study.expected_error(60)
    later = study.expected_error(6000)
    assert later.value[0] == pytest.approx(floor, rel=0.3)
    assert later.value[1] < now.value[1] / 4
    assert np.all((later.low < later.value) & (later.value < later.high))
    last = study.history_[-1]
    assert_allclose([last["output_error[noisy]"], last["output_error[exact]"]], now.value)
    assert last["output_noise[noisy]"] == pytest.approx(floor, rel=0.3)


def test_the_verdict_names_the_floor_of_the_noisy_output_alone(study):
    noisy, exact = verdict(study)[-2:]
    assert noisy.startswith("noisy: Twice the runs")
    assert "Noise sets a floor" in noisy
    assert exact.startswith("exact: Twice the runs")
    assert "floor" not in exact


def test_a_copy_foretells_the_same(study, points, tmp_path):
    save(study, tmp_path / "model.cas4dl")
    for copy in load(tmp_path / "model.cas4dl"), pickle.loads(pickle.dumps(study)):
        assert_allclose(copy.expected_error(200).value, study.expected_error(200).value, rtol=1e-4)
        assert_allclose(copy.failure_probability(points), study.failure_probability(points))
        assert copy.sample_y(points[:3], 2).shape == (3, 2, 2)
    with pytest.raises(NotFittedError):
        clone(study).expected_error(200)
    with pytest.raises(ValueError, match="n_samples"):
        study.expected_error(0)


@pytest.mark.parametrize("name", ["v1_models/scalar", "v2_studies/optimum"])
def test_a_study_of_an_earlier_release_has_a_forecast(name):
    model = load(FIXTURES / f"{name}.cas4dl")
    now = model.expected_error(model.n_oracle_calls_).value
    later = model.expected_error(4 * model.n_oracle_calls_).value
    assert np.all((later > 0) & (later < now))


@pytest.mark.parametrize("learner", [LinearRegression(), BayesianRidge()], ids=repr)
def test_a_learner_that_has_stalled_is_promised_little(learner, points):
    y = points[:, 0] + points[:, 1] ** 2
    model = CAS4DLRegressor(learner, n_samples=[20, 40, 80, 160, 320], random_state=0)
    forecast = model.fit(points, y).expected_error(640)
    assert forecast.value == pytest.approx(np.std(points[:, 1] ** 2) / y.std(), rel=0.3)


def test_a_networks_curve_is_one_output_and_a_constant_has_no_forecast(points):
    y = {"curve": points[:, :1] * np.arange(6), "constant": np.ones(len(points))}
    model = CAS4DLRegressor(DNNRegressor(max_iter=5), n_samples=[12], random_state=0)
    of_curve, of_constant = model.fit(points, y).expected_error(24).value
    assert 0 < of_curve < 1
    assert np.isnan(of_constant)
