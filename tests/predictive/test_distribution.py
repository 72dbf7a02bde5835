"""Quantiles and draws, against SciPy's laws and against covariances that are known."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF
from sklearn.linear_model import BayesianRidge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_cas4dl.predictive import ErrorShape, JointDraws, Predictive, predictive_of
from sklearn_cas4dl.predictive._distribution import skewed_scores

LEVELS = np.array([0.05, 0.5, 0.9])


def account(x, mean, std, noise=0.0, **shape):
    """Errors at the positions ``x`` have the correlation of a Gaussian kernel."""
    x = np.reshape(x, (-1, 1))
    mean = np.ones((len(x), 1)) * mean
    k = mean.shape[1]
    shape = replace(ErrorShape.unknown(k), **{n: np.array(v) for n, v in shape.items()})
    covariances = [(np.arange(k), lambda rows: 7 * RBF(0.3)(x[rows]))]
    std = np.full_like(mean, std)
    return Predictive(mean, std, x, (k,), lambda: noise**2, lambda: shape, lambda: covariances)


@pytest.mark.parametrize("skew", [-0.7, 0.0, 0.4])
def test_skewed_scores_are_a_standardised_log_normal_law(skew):
    law = stats.lognorm(abs(skew)) if skew else stats.norm()
    side = -1 if skew < 0 else 1
    expected = side * (law.ppf(0.5 + side * (LEVELS - 0.5)) - law.mean()) / law.std()
    assert_allclose(skewed_scores(stats.norm.ppf(LEVELS), np.array(skew)), expected, atol=1e-6)


@pytest.mark.parametrize("n_points", [30, 1500])
def test_draws_have_the_covariance_of_the_model_the_bias_and_the_noise(rng, n_points):
    x = rng.random(n_points)
    draws = JointDraws(account(x, 3.0, 0.5, 0.3, common_share=0.25), rng).draw(3000)[:30, 0]
    expected = 0.16 * (0.75 * RBF(0.3)(x[:30, None]) + 0.25) + 0.09 * np.eye(30)
    assert_allclose(np.cov(draws), expected, atol=0.025)
    assert_allclose(draws.mean(1), 3, atol=0.04)


def test_rows_at_one_point_share_the_models_error_but_not_the_noise(rng):
    joint = JointDraws(account(np.append(rng.random(600), [0.2, 0.2]), 0.0, 1.0, 0.5), rng)
    assert_array_equal(*joint.draw(5, noise=False)[-2:])
    assert np.std(np.subtract(*joint.draw(2000)[-2:])) == pytest.approx(0.5 * 2**0.5, rel=0.1)


@pytest.mark.parametrize("noise", [True, False])
def test_quantiles_are_those_of_the_draws_within_sign_and_bounds(rng, noise):
    shape = dict(nearest_zero=[0.4, -0.4], bounds=[[-np.inf, -1.5], [np.inf] * 2])
    predictive = account([0.1], [1.0, -1.0], 0.9, 0.8, skews=np.full((3, 2), -0.3), **shape)
    draws = JointDraws(predictive, rng).draw(40_000, noise)
    expected = np.moveaxis(np.quantile(draws, LEVELS, axis=-1), 0, -1)
    assert_allclose(predictive.quantiles(LEVELS, noise), expected, atol=0.03)
    assert draws[0, 0].min() > 0 > draws[0, 1].max() and draws[0, 1].min() == -1.5


def test_an_output_may_change_sign_where_the_model_says_so():
    quantiles = account([0.1], -1.0, 0.5, nearest_zero=[0.4]).quantiles(LEVELS)
    assert_allclose(quantiles[0, 0], stats.norm(-1, 0.5).ppf(LEVELS), atol=1e-6)


def test_quantiles_keep_their_order_under_a_falling_map():
    predictive = replace(account([0.1], 0.0, 0.5), to_outputs=lambda z: np.exp(-z))
    assert_allclose(predictive.quantiles(LEVELS)[0, 0], stats.lognorm(0.5).ppf(LEVELS), 1e-6)


def test_the_shape_has_the_skew_of_each_level_and_the_outputs_correlation(rng):
    level, z = rng.random(4000), rng.normal(size=(2, 4000))
    first = skewed_scores(z[0], np.where(level < 0.5, 0.6, -0.4))
    residuals = np.column_stack([first, 100 * (0.6 * first + 0.8 * z[1]), 0 * first])
    Y = residuals + level[:, None] + [20, 0, -3]
    shape = ErrorShape.of(Y, residuals, np.ones_like(Y), ErrorShape.unknown(3).bounds)
    assert_allclose(shape.skews[[0, 2], 0], [0.6, -0.4], atol=0.07)
    assert (shape.loadings.T @ shape.loadings)[0, 1] == pytest.approx(0.6, abs=0.03)
    assert np.sign(shape.nearest_zero).tolist() == [1, 0, -1]


def test_another_librarys_covariance_is_drawn_from(rng):
    X, new = rng.random((6, 1)), rng.random((9, 1))
    model = make_pipeline(StandardScaler(), GaussianProcessRegressor(RBF(0.4), optimizer=None))
    _, expected = model.fit(X, X[:, 0]).predict(new, return_cov=True)
    draws = JointDraws(predictive_of(model, new), rng).draw(8000)
    assert_allclose(np.cov(draws), expected, atol=0.06 * expected.max())


def test_errors_of_unknown_correlation_share_their_sign(rng):
    X = rng.random((20, 2))
    model = BayesianRidge().fit(X, rng.random(20))
    assert_allclose(np.corrcoef(JointDraws(predictive_of(model, X), rng).draw(50)), 1)
