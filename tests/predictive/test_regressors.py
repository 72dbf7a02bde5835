"""The account that each of the three regressors gives, on simulators whose noise is known."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.compose import TransformedTargetRegressor
from sklearn.linear_model import BayesianRidge, Ridge

from sklearn_cas4dl import CAS4DLRegressor, CommitteeRegressor, DNNRegressor, load, make_pool, save

POOL = make_pool([(0, 1)] * 2, 512, random_state=0)
NEW = POOL[256:]
NOISE = stats.norm.ppf((np.random.default_rng(0).permutation(512) + 0.5) / 512)


def committee(**settings):
    return CommitteeRegressor(0, n_jobs=1, random_state=0, **settings)


def wave(X):
    return np.sin(3 * X[:, 0]) - X[:, 1]


@pytest.fixture(scope="module", params=["committee", "network", "study"])
def noisy(request):
    y = wave(POOL) + 0.2 * NOISE
    if request.param == "study":
        return CAS4DLRegressor(committee(), n_samples=[120], random_state=0).fit(POOL, y)
    model = committee() if request.param == "committee" else DNNRegressor((8,), random_state=0)
    return model.fit(POOL[:120], y[:120])


def test_the_bars_tell_the_noise_from_the_error_of_the_mean(noisy):
    mean, total = noisy.predict(NEW, return_std=True)
    _, of_mean = noisy.predict(NEW, return_std=True, noise=False)
    assert np.median(np.sqrt(total**2 - of_mean**2)) == pytest.approx(0.2, rel=0.3)
    assert np.median(of_mean) < 0.15
    assert np.mean(np.abs(mean - wave(NEW)) < 1.96 * of_mean) > 0.75


@pytest.mark.parametrize("noise", [True, False])
def test_bars_quantiles_and_draws_agree(noisy, noise):
    mean, std = noisy.predict(NEW[:5], return_std=True, noise=noise)
    draws = noisy.sample_y(NEW[:5], 4000, noise=noise)
    quantiles = noisy.predict_quantiles(NEW[:5], [0.1, 0.8], noise=noise)
    assert_allclose((draws.mean(1) - mean) / std, 0, atol=0.07)
    assert_allclose(draws.std(1), std, rtol=0.07)
    assert_allclose((draws[:, None] < quantiles[..., None]).mean(2), [[0.1, 0.8]] * 5, atol=0.03)


def test_draws_are_seeded_and_survive_a_file(noisy, tmp_path):
    draws = noisy.sample_y(NEW, 3, random_state=4)
    assert not np.array_equal(draws, noisy.sample_y(NEW, 3, random_state=5))
    save(noisy, tmp_path / "model.cas4dl")
    assert_allclose(load(tmp_path / "model.cas4dl").sample_y(NEW, 3, 4), draws, atol=1e-3)


@pytest.mark.parametrize("levels", [[5, 95], [0, 0.5], [], "median", [[0.5]], [np.nan]])
def test_bad_levels_are_refused(noisy, levels):
    with pytest.raises(ValueError, match="between 0 and 1"):
        noisy.predict_quantiles(NEW, levels)


def test_too_many_draws_are_refused(noisy):
    with pytest.raises(ValueError, match="fewer draws"):
        noisy.sample_y(NEW, 10**8)


@pytest.mark.parametrize("error", ["spread", "relative"])
def test_under_noise_that_multiplies_the_prediction_is_the_mean(error):
    truth = np.exp(3 * POOL[:, 0] + POOL[:, 1])
    y = truth * np.exp(0.8 * NOISE - 0.32)
    model = committee(error=error).fit(POOL[:200], y[:200])
    # The median lies 27% below the mean.
    level = np.exp(np.mean(0.8 * NOISE[:200]))
    assert np.median(model.predict(NEW) / truth[256:]) == pytest.approx(level, rel=0.12)
    low, high = model.predict_quantiles(NEW, [0.05, 0.95]).T
    assert low.min() > 0
    assert 0.82 < np.mean((low < y[256:]) & (y[256:] < high)) < 0.98


def test_a_fields_draws_keep_its_shape_its_bounds_and_its_smoothness():
    cells = np.linspace(0, 1, 8)
    field = np.sin(3 * POOL[:, :1, None] + cells[:, None]) * np.cos(POOL[:, 1:, None] + cells)
    model = committee(bounds=(None, 0.6)).fit(POOL[:12], np.minimum(field[:12], 0.6))
    draws = model.sample_y(NEW[:7], 200)
    assert draws.shape == (7, 8, 8, 200) and draws.max() == 0.6
    assert model.predict_quantiles(NEW[:7], [0.1, 0.9]).shape == (7, 8, 8, 2)
    errors = (draws - draws.mean(-1, keepdims=True))[:, :, 5:7]
    assert stats.pearsonr(errors[:, :, 0].ravel(), errors[:, :, 1].ravel()).statistic > 0.8


def test_a_study_draws_through_its_transformers_and_categories():
    X = pd.DataFrame({"x": POOL[:, 0], "metal": pd.Categorical(["tin", "iron"] * 256)})
    y = np.exp(2 * POOL[:, 0] + (X.metal == "tin") + 0.3 * NOISE)
    learner = TransformedTargetRegressor(BayesianRidge(), func=np.log, inverse_func=np.exp)
    study = CAS4DLRegressor(learner, n_samples=[100], random_state=0).fit(X, y)
    low, median, high = study.predict_quantiles(X[:4], [0.16, 0.5, 0.84]).T
    assert_allclose(median, study.predict(X[:4]), rtol=1e-6)
    assert_allclose(np.log(high / low), 0.6, rtol=0.25)
    assert study.sample_y(X[:4], 6).shape == (4, 6)
    with pytest.raises(TypeError, match="Ridge has no error bars"):
        study.set_params(estimator=Ridge()).fit(X, y).sample_y(X)


def test_where_runs_fail_the_chance_is_high_and_the_bars_are_wide():
    study = CAS4DLRegressor(committee(), n_samples=[40], random_state=0)
    assert_array_equal(study.fit(POOL, wave(POOL)).failure_probability(NEW), np.zeros(256))
    study.fit(POOL, np.where(POOL[:, 0] < 0.7, wave(POOL), np.nan))
    points = [[0.3, 0.5], [0.95, 0.5]]
    assert_allclose(study.failure_probability(points), [0, 1], atol=0.15)
    working, failing = study.predict(points, return_std=True, noise=False)[1]
    assert working < 0.01 and failing > 0.2


def test_accidents_have_their_rate_everywhere():
    y = np.where(stats.norm.ppf(0.25) > NOISE, np.nan, POOL[:, 0])
    study = CAS4DLRegressor(BayesianRidge(), n_samples=[120], random_state=0).fit(POOL, y)
    assert_allclose(study.failure_probability(NEW), len(study.failures_) / 120)


@pytest.mark.parametrize("model", [committee(), DNNRegressor((4,), random_state=0)])
def test_nothing_is_certain_without_evidence(model):
    X = np.column_stack([POOL[:20] + 1, np.full(20, 300.0)])
    model.fit(X, X[:, 0] * X[:, 2] / X[:, 1])
    mean, std = model.predict([[1.5, 1.5, 300], [1.5, 1.5, 600]], return_std=True)
    assert std[0] < 30 and abs(mean[1] - 600) < 2 * std[1]
    for n_runs in 1, 3:
        _, std = model.fit(POOL[:n_runs], np.full(n_runs, 5.0)).predict(NEW, return_std=True)
        assert std.min() > 1


def test_inputs_moved_one_at_a_time_may_multiply():
    levels = 0, 0.15, 0.3, 0.7, 0.85, 1
    X = 0.5 + np.vstack([np.zeros(3), np.kron(np.eye(3), np.array(levels)[:, None] - 0.5)])
    new = make_pool([(0, 1)] * 3, 256, random_state=0)
    model = committee().fit(X, X.prod(1))
    mean, std = model.predict(new, return_std=True)
    assert np.mean(abs(mean - new.prod(1)) < 1.96 * std) > 0.85
    assert model.spread_error_estimate_ > 0.3
