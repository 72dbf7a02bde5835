"""The Gaussian processes, against finite differences, SciPy, scikit-learn and dense solves."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import approx_fprime
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

from sklearn_cas4dl.gp import (
    GaussianProcess,
    Kernel,
    LightProcess,
    Likelihood,
    Observations,
    radial,
    tune,
)
from sklearn_cas4dl.gp._light import tuning_loss
from sklearn_cas4dl.gp._tuning import KernelSearch
from tests.helpers import smooth


def test_likelihood_is_the_normal_density_at_the_likeliest_amplitudes(rng):
    U, Y, noise = rng.normal(size=(12, 2)), rng.normal(size=(12, 2)), rng.uniform(0.1, 1, 12)
    counts = np.array([2.0, 0.5])
    likelihood = Likelihood.of(radial(U, "matern")[0], noise, Y, counts)
    covariance = kernels.Matern(nu=2.5)(U) + np.diag(noise)

    def loss(amplitudes):
        pairs = zip(Y.T, amplitudes, strict=True)
        return -counts @ [stats.multivariate_normal(cov=a * covariance).logpdf(y) for y, a in pairs]

    constant = counts.sum() * len(U) / 2 * np.log(2 * np.pi * np.e)
    assert likelihood.loss + constant == pytest.approx(loss(likelihood.amplitudes))
    assert_allclose(approx_fprime(likelihood.amplitudes, loss), 0, atol=1e-5)
    assert Likelihood.of(-covariance, noise, Y, counts) is None


@pytest.mark.parametrize(
    ("profile", "product"), [("gaussian", False), ("matern", False), ("gaussian", True)]
)
def test_a_kernels_gradient_matches_finite_differences(rng, profile, product):
    X = rng.uniform(-1, 1, (25, 2))
    seen = Observations(X, smooth(X)[:, None], rng.uniform(0.5, 2, 25))
    search = KernelSearch(Kernel(profile, product, True), seen)
    theta = search.start(0.7, 1e-2) + 0.3 * rng.normal(size=9)
    numeric = approx_fprime(theta, lambda t: search.at(t).loss, 1e-7)
    assert_allclose(search.gradient_and_curvature(search.at(theta))[0], numeric, atol=1e-4)


@pytest.mark.parametrize("profile", ["gaussian", "matern"])
def test_the_light_gradient_matches_finite_differences(rng, profile):
    U, Y, slack = rng.normal(size=(15, 3)), rng.normal(size=(15, 2)), rng.random(15)
    arguments = profile, U, slack, lambda K, noise: Likelihood.of(K, noise, Y, np.full(2, 0.5))
    theta = rng.normal(size=6) - 1
    numeric = approx_fprime(theta, lambda at: tuning_loss(at, *arguments)[0], 1e-6)
    assert_allclose(tuning_loss(theta, *arguments)[1], numeric, atol=1e-4)


def test_process_matches_scikit_learn(rng):
    X, new = rng.uniform(-1, 1, (40, 2)), rng.uniform(-1, 1, (9, 2))
    y = smooth(X) + 0.05 * rng.normal(size=40)
    y -= y.mean()
    seen, kernel = Observations(X, y[:, None], np.ones(40)), Kernel("matern", False, False)
    theta = tune(seen, kernel, None, 1.0)
    process, left_out, _ = GaussianProcess.of_kernel(seen, kernel, theta)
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
    process = LightProcess(lambda points: points, X, Y, slack)
    kernel = process.kernel
    gain = np.linalg.solve(kernel(X, X) + np.diag(kernel.noise(slack)), kernel(X, new)).T
    covariance = kernel(new, new) - gain @ kernel(X, new)
    mean, variance = process.predict(new)
    assert_allclose(mean, Y.mean(0) + gain @ (Y - Y.mean(0)), atol=1e-7)
    assert_allclose(process.mean(new), mean, atol=1e-7)
    assert_allclose(process.covariance(new), covariance, atol=1e-8)
    assert_allclose(variance, np.outer(covariance.diagonal(), process.amplitudes), rtol=1e-5)
