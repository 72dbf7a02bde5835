"""The member for outputs that step where single inputs pass thresholds."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_cas4dl import CommitteeRegressor, load, save
from sklearn_cas4dl.committee import _round
from sklearn_cas4dl.committee.members import BoxSum, StandardKernel
from sklearn_cas4dl.committee.members._boxes import EdgePosterior, _wins_trial
from sklearn_cas4dl.surrogate import Map
from tests.committee.test_members import training_set
from tests.exports import predict_in_c


def switch(X):
    return 2.0 * ((X[:, 0] > -0.2) & (X[:, 1] < 0.3))


def test_a_step_is_a_ramp_across_the_gap_and_is_least_sure_there():
    X = np.concatenate([np.linspace(-1, 0.1, 24), np.linspace(0.3, 1, 16)])[:, None]
    boxes = BoxSum().fit(training_set(X, 1.0 * (X > 0.2)), 1.0).model
    new = np.array([[-0.5], [0.1], [0.15], [0.2], [0.3], [0.8]])
    assert_allclose(boxes.piece(new)[:, 0], [0, 0, 0.25, 0.5, 1, 1], atol=1 / len(X))
    variances = boxes.posterior.variance(new)
    assert variances.argmax() == 3
    assert variances.min() > 1e-6


def test_a_staircase_is_told_from_a_smooth_trend(rng):
    def truth(X):
        return 0.5 * np.floor(2 * X[:, 2]) + np.sin(1.5 * X[:, 0] + X[:, 1])

    X, new = rng.uniform(-1, 1, (150, 4)), rng.uniform(-1, 1, (500, 4))
    boxes = BoxSum().fit(training_set(X, truth(X)), 1.0).model
    heights = np.abs(boxes.heights)
    assert_allclose(heights[heights > 0.01], [0.5, 0.5, 0.5], atol=0.02)
    assert np.median(np.abs(boxes.piece(new)[:, 0] - truth(new))) < 0.01


def test_runs_of_little_weight_hardly_count(rng):
    X, new = rng.uniform(-1, 1, (160, 2)), rng.uniform(-1, 1, (500, 2))
    is_wrong = np.arange(160) >= 120
    data = training_set(X, switch(X) + 3 * is_wrong * rng.normal(size=160))
    boxes = BoxSum().fit(replace(data, weights=np.where(is_wrong, 1e-6, 1.0)), 1.0).model
    assert np.mean(np.abs(boxes.piece(new)[:, 0] - switch(new)) < 0.05) > 0.9


def test_the_covariance_is_that_of_boxes_with_random_edges(rng):
    ramps = Map(columns=[0, 1], center=[0.0, 1.0], factor=[1.0, -1.0], low=0, high=1)
    posterior = EdgePosterior(BoxSum([ramps], np.array([[2.0]])))
    X = rng.uniform(-0.3, 1.3, (12, 2))
    lower, upper = rng.uniform(size=(2, 40_000))
    sampled = np.cov(2.0 * ((X[:, :1] > lower) & (X[:, 1:] < upper)))
    assert_allclose(posterior.covariance(X), sampled, atol=0.03)
    assert_allclose(posterior.variance(X), sampled.diagonal(), atol=0.03)


@pytest.mark.parametrize("noise", [0.0, 0.1])
def test_only_steps_win_the_trial(rng, noise):
    X = rng.uniform(-1, 1, (160, 3))
    errors = noise * rng.normal(size=160)
    assert _wins_trial(training_set(X, switch(X) + errors), [None])
    assert not _wins_trial(training_set(X, np.exp(-4 * np.sum(X**2, axis=1)) + errors), [None])


def test_a_committee_with_boxes_covers_saves_and_exports(rng, tmp_path, monkeypatch):
    def truth(X):
        return switch(X) + 1.0 * ((X[:, 1] > -0.4) & (np.abs(X[:, 2]) < 0.5))

    monkeypatch.setattr(_round, "KINDS", [BoxSum, StandardKernel])
    X, new = rng.uniform(-1, 1, (160, 3)), rng.uniform(-1, 1, (500, 3))
    model = CommitteeRegressor(n_jobs=1, random_state=0).fit(X, truth(X))
    mean, std = model.predict(new, return_std=True)
    assert dict(model.members_[0])["boxes"] > 0.5
    assert np.mean(np.abs(mean - truth(new)) < 1.96 * std) > 0.9
    save(model, tmp_path / "boxes.cas4dl")
    assert_array_equal(load(tmp_path / "boxes.cas4dl").predict(new, return_std=True), (mean, std))
    assert_allclose(predict_in_c(model.freeze(), new, tmp_path), mean, atol=1e-9)
