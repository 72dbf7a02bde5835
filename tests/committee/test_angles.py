"""Outputs that wrap, such as a phase."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklearn_cas4dl import CAS4DLRegressor, CommitteeRegressor, make_pool
from sklearn_cas4dl.committee._angles import unwrap_angles
from sklearn_cas4dl.gp import Observations
from tests.surrogate.test_export import assert_forms_agree

POOL = make_pool([(0, 1), (0, 1)], 512, random_state=0)


def phase(X):
    return 2 + 8 * X[:, 0] + 2 * np.sin(3 * X[:, 1])


def in_degrees(radians):
    return np.angle(np.exp(1j * radians), deg=True)


def committee(**settings):
    return CommitteeRegressor(0, n_jobs=1, random_state=0, **settings)


def unwrap(X, y):
    return unwrap_angles(Observations(2 * X - 1, y[:, None], np.ones(len(y))), [0])


@pytest.mark.parametrize("n_runs", [40, 512])
@pytest.mark.parametrize(
    ("start", "turn"), [(-180, 360), (0, 360), (-np.pi, 2 * np.pi), (0, 2 * np.pi)]
)
def test_the_turns_are_put_back(start, turn, n_runs):
    true = phase(POOL[:n_runs]) * turn / (2 * np.pi)
    unwrapped, angles = unwrap(POOL[:n_runs], (true - start) % turn + start)
    assert np.ptp(unwrapped[:, 0] - true) < 1e-9
    assert (angles.starts[0], angles.turns[0]) == (start, turn)


def test_runs_that_crowd_beside_the_seam_do_not_hide_it():
    true = np.concatenate([np.arange(0, 151, 15), np.arange(200, 206), np.arange(220, 520, 15)])
    unwrapped, _ = unwrap(true[:, None] / 520, (true + 180.0) % 360 - 180)
    assert np.ptp(unwrapped[:, 0] - true) < 1e-9


@pytest.mark.parametrize(
    "function",
    [
        lambda X: 3.1 * np.sin(9 * X[:, 0] + 4 * X[:, 1]),
        lambda X: 3.1 * np.tanh(30 * (X[:, 0] - X[:, 1])),
        lambda X: 355 * (X[:, 0] > 0.5) + X[:, 1] / 10,
        lambda X: 350 * np.exp(-40 * np.square(X - X[0]).sum(1)),
        lambda X: np.random.default_rng(0).uniform(0, 360, len(X)),
    ],
    ids=["wave", "front", "step", "peak", "scatter"],
)
def test_other_outputs_in_such_a_range_are_no_angles(function):
    for n_runs in 10, 30, 90:
        assert unwrap(POOL[:n_runs], function(POOL[:n_runs]))[1] is None


def test_a_phase_beside_another_output_is_learned_saved_and_exported(tmp_path):
    Y = np.column_stack([500 * POOL[:, 0] - POOL[:, 1], in_degrees(phase(POOL))])
    model = committee().fit(POOL[:50], Y[:50])
    predicted = model.predict(POOL)
    assert_allclose(predicted[:, 0], Y[:, 0], atol=0.1)
    assert np.abs(in_degrees(np.radians(predicted - Y)[:, 1])).max() < 2
    assert np.abs(predicted[:, 1]).max() <= 180

    assert_forms_agree(model, POOL, tmp_path)


def test_the_gradients_of_a_phase_are_believed():
    X = POOL[:24]
    dy = np.degrees(np.column_stack([np.full(24, 8), 6 * np.cos(3 * X[:, 1])]))
    model = committee().fit(X, in_degrees(phase(X)), dy=dy)
    assert model.gradient_warning_ is None
    assert in_degrees(np.radians(model.predict(POOL)) - phase(POOL)).std() < 1


def test_errors_of_a_noisy_phase_are_measured_round_the_circle(rng):
    def heading(X):  # from 0 to 360, with its seam at north
        return (60 * X[:, 0] - 30 + rng.normal(0, 5, len(X))) % 360

    y = heading(POOL)
    model = CAS4DLRegressor(committee(), oracle=heading, n_samples=[40, 70], random_state=0)
    mean, std = model.fit(POOL, X_val=POOL, y_val=y).predict(POOL, return_std=True)
    misses = in_degrees(np.radians(mean - y))
    assert 0 <= mean.min() < 5 and 355 < mean.max() <= 360
    assert misses.std() < 6.5 and std.max() < 15
    assert np.mean(np.abs(misses) < 2 * std) > 0.85

    record = model.history_[-1]
    spread = in_degrees(np.radians(y)).std()
    assert record["spread_error_estimate"] == pytest.approx(misses.std() / spread, rel=0.4)
    assert record["validation_error"] == pytest.approx(np.sqrt(np.sum(misses**2) / np.sum(y**2)))
    assert np.nanmax(np.abs(model.forecasts_["mean"][:, 0] - model.y_)) < 30
