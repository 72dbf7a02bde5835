"""Inducing points and Newton steps over many inputs, against dense algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklearn_cas4dl.gp import Loss, Observations, StandardProcess, _family
from sklearn_cas4dl.gp._newton import LowRankCurvature, average_information, information_root
from tests.helpers import error, smooth

GAUSSIAN = StandardProcess("gaussian")


def test_inducing_points_give_the_exact_process_where_they_resolve_it(rng, monkeypatch):
    X = rng.uniform(-1, 1, (600, 2))
    weights = rng.uniform(0.5, 2, 600)
    y = smooth(X) + 0.1 * rng.normal(size=600) / np.sqrt(weights)
    runs = Observations(X, y[:, None], weights)
    theta = np.log([0.8, 0.8, 1e-2])
    exact = GAUSSIAN.train(theta, runs)
    monkeypatch.setattr(_family, "MOST_RUNS", 200)
    sparse = GAUSSIAN.train(theta, runs)

    new = rng.uniform(-1, 1, (200, 2))
    mean, variance = sparse.model.predict(new)
    exact_mean, exact_variance = exact.model.predict(new)
    assert len(sparse.model.seen.values) < 100
    assert np.all(np.abs(mean - exact_mean) < np.sqrt(exact_variance) / 2)
    assert 0.5 < np.median(variance / exact_variance) < 2
    assert_allclose(sparse.residuals, exact.residuals, atol=0.02)
    assert_allclose(sparse.variances, exact.variances, rtol=0.2)


@pytest.mark.parametrize("profile", ["gaussian", "matern"])
def test_runs_beyond_the_limit_still_lower_the_error_without_noise(rng, monkeypatch, profile):
    monkeypatch.setattr(_family, "MOST_RUNS", 100)
    X = rng.uniform(-1, 1, (2500, 2))
    new = rng.uniform(-1, 1, (500, 2))
    errors = []
    for n_runs in 100, 2500:
        runs = Observations(X[:n_runs], smooth(X[:n_runs])[:, None], np.ones(n_runs))
        fit = StandardProcess(profile).train(np.log([0.7, 0.7, 1e-14]), runs)
        errors.append(error(fit.model.piece(new)[:, 0], smooth(new)))
    assert errors[1] < errors[0] / 2


def test_a_step_over_more_hyperparameters_than_runs_matches_a_dense_solve(rng):
    X = rng.uniform(-1, 1, (12, 30))
    family = StandardProcess("matern", warped=True).family(30)
    loss = Loss(family, Observations(X, smooth(X)[:, None], np.ones(12)).standardised())
    at = loss.evaluate(family.prior.pack(log_length=1.5, log_nugget=-3))
    gradient = loss.differentiate(at)
    dense = average_information(loss, at) + np.diag(family.prior.precision + 0.1)
    curvature = LowRankCurvature(information_root(loss, at), family.prior.precision)
    assert_allclose(curvature.solve(gradient, 0.1), np.linalg.solve(dense, gradient), atol=1e-9)
