"""The Gaussian process, against scikit-learn, dense solves and finite differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

from sklearn_cas4dl.gp import Kernel, Observations, Points, StandardProcess, light_process
from sklearn_cas4dl.surrogate import correlation
from tests.gp.test_loss import FAMILIES, near_the_prior, observations_with
from tests.helpers import smooth


def test_process_matches_scikit_learn(rng):
    X, new = rng.uniform(-1, 1, (40, 2)), rng.uniform(-1, 1, (9, 2))
    y = smooth(X) + 0.05 * rng.normal(size=40)
    y -= y.mean()
    seen, kind = Observations(X, y[:, None], np.ones(40)), StandardProcess("matern")
    theta = kind.tune(seen, None, 1.0)
    process, left_out, _ = kind.train(theta, seen)
    matern = kernels.Matern(np.exp(theta[:2]), nu=2.5)
    peer = GaussianProcessRegressor(matern, alpha=np.exp(theta[-1]), optimizer=None)
    mean, covariance = peer.fit(X, y).predict(new, return_cov=True)
    assert_allclose(process.piece(new)[:, 0], mean, atol=1e-8)
    assert_allclose(process.posterior.covariance(new), covariance, atol=1e-8)
    assert_allclose(process.posterior.variance(new), covariance.diagonal(), atol=1e-8)
    without = peer.fit(np.delete(X, 3, 0), np.delete(y, 3))
    assert left_out[3, 0] == pytest.approx(y[3] - without.predict(X[3:4])[0])


def test_light_process_matches_a_dense_solve(rng):
    X, new, slack = rng.normal(size=(30, 2)), rng.normal(size=(7, 2)), rng.random(30)
    Y = np.column_stack([smooth(X), 5 * X[:, 0]]) + 0.1 * rng.normal(size=(30, 2))
    model = light_process(lambda points: points, X, Y, slack, ["matern"])

    def kernel(A, B):
        A, B = model.process.embedding(A), model.process.embedding(B)
        return kernels.Matern(nu=2.5)(A[:, :2], B[:, :2]) + A[:, 2:] @ B[:, 2:].T

    gain = np.linalg.solve(kernel(X, X) + np.diag(model.noise_at(slack)), kernel(X, new)).T
    covariance = kernel(new, new) - gain @ kernel(X, new)
    mean, variance = model.predict(new)
    assert_allclose(mean, Y.mean(0) + gain @ (Y - Y.mean(0)), atol=1e-7)
    assert_allclose(model.mean(new), mean, atol=1e-7)
    assert_allclose(model.covariance(new), covariance, atol=1e-8)
    assert_allclose(model.covariance_by_column(new)(3), covariance[3], atol=1e-8)
    assert_allclose(variance, np.outer(covariance.diagonal(), model.amplitudes), rtol=1e-5)


@pytest.mark.parametrize("profile", ["gaussian", "matern"])
def test_the_kernel_of_derivatives_is_that_of_finite_differences(rng, profile):
    X, new, step = rng.uniform(-1, 1, (5, 3)), rng.uniform(-1, 1, (4, 3)), 1e-4
    seen = Points(X, rng.uniform(-1, 1, (8, 3)), np.array([0, 0, 0, 1, 3, 3, 4, 4]))
    points = np.vstack([X, *(X[seen.rows] + s * seen.directions for s in (step, -step))])
    differences = np.kron([[1, -1]], np.eye(8)) / (2 * step)
    operator = np.block([[np.eye(5), np.zeros((5, 16))], [np.zeros((8, 5)), differences]])
    dense = operator @ correlation(points, points, profile) @ operator.T
    assert_allclose(Kernel(profile).gram(seen).matrix, dense, atol=1e-5)
    with_new = correlation(new, points, profile) @ operator.T
    assert_allclose(Kernel(profile).between(new, seen), with_new, atol=1e-6)


def test_a_value_is_left_out_with_its_derivatives(rng):
    family, parts = FAMILIES["gradient"]
    seen = observations_with(parts, rng, 7)
    process, residuals, variances = family.train(near_the_prior(family, rng), seen, 100)
    K = process.kernel.gram(process.seen).matrix + np.diag(process.noise)
    targets = process.centered(seen)
    for run in range(7):
        rest = process.seen.runs != run
        weights = np.linalg.solve(K[rest][:, rest], K[rest, run])
        assert_allclose(residuals[run], targets[run] - weights @ targets[rest], 1e-5)
        assert_allclose(variances[run], K[run, run] - weights @ K[rest, run], 1e-5)
