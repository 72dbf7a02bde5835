import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

from sklearn_cas4dl import CommitteeRegressor
from sklearn_cas4dl._base import evaluate
from sklearn_cas4dl.committee._kernels import Kernel
from sklearn_cas4dl.committee._likelihood import Likelihood
from sklearn_cas4dl.committee._modes import decompose
from sklearn_cas4dl.committee._polynomial import Polynomial
from sklearn_cas4dl.committee._process import Process

from .helpers import error, smooth


@pytest.mark.parametrize("profile", ["gaussian", "matern"])
@pytest.mark.parametrize("product", [False, True])
def test_likelihood_gradient_matches_finite_differences(rng, profile, product):
    X = rng.uniform(-1, 1, (25, 2))
    rows = map(torch.tensor, (X, smooth(X), rng.uniform(0.5, 2, 25)))
    likelihood = Likelihood(Kernel(profile, product, warped=True), *rows)
    theta = likelihood.start(0.7, 1e-2) + 0.3 * torch.tensor(rng.normal(size=9))
    steps = 1e-5 * torch.eye(9, dtype=torch.float64)
    numeric = [
        (likelihood.at(theta + h).loss - likelihood.at(theta - h).loss) / 2e-5 for h in steps
    ]
    assert_allclose(likelihood.gradient_and_curvature(likelihood.at(theta))[0], numeric, atol=1e-5)


def test_process_matches_scikit_learn(rng):
    X, new = rng.uniform(-1, 1, (40, 2)), rng.uniform(-1, 1, (9, 2))
    y = smooth(X) + 0.05 * rng.normal(size=40)
    y -= y.mean()
    process = Process(Kernel("matern", product=False, warped=False))
    process.fit(X, y, np.ones(40), 1.0)
    posterior, nugget = process.posterior(), np.exp(process.theta[-1])
    kernel = posterior.noise / nugget * kernels.Matern(np.exp(process.theta[:2]), nu=2.5)
    peer = GaussianProcessRegressor(kernel, alpha=posterior.noise, optimizer=None)
    mean, covariance = peer.fit(X, y).predict(new, return_cov=True)
    assert_allclose(evaluate(process.module(), new)[:, 0], mean, atol=1e-8)
    assert_allclose(posterior.covariance(new), covariance, atol=1e-8)
    left_out = y[3] - peer.fit(np.delete(X, 3, 0), np.delete(y, 3)).predict(X[3:4])[0]
    assert process.leave_one_out()[0][3] == pytest.approx(left_out)


def test_polynomial_recovers_a_sparse_expansion(rng):
    def truth(X):
        return 2 + X[:, 0] ** 3 * X[:, 4] - 0.5 * X[:, 2] ** 4 + X[:, 1]

    X, new = rng.uniform(-1, 1, (60, 6)), rng.uniform(-1, 1, (50, 6))
    polynomial = Polynomial(np.array([[-1.0] * 6, [1.0] * 6]))
    polynomial.fit(X, truth(X), np.ones(60), 1.0)
    assert_allclose(evaluate(polynomial.module(), new)[:, 0], truth(new), atol=1e-10)


def test_modes_match_a_dense_weighted_svd(rng):
    root = np.linalg.cholesky(np.eye(60) + 0.4 * (np.eye(60, k=1) + np.eye(60, k=-1)))
    Y = rng.normal(size=(30, 5)) * np.logspace(0, -8, 5) @ rng.normal(size=(5, 60))
    singular = np.linalg.svd((Y - Y.mean(0)) @ root, compute_uv=False)
    modes = decompose(Y, np.ones(30), root @ root.T, 1e-7, None)
    assert_allclose(modes.sizes, singular[:4] / np.linalg.norm(singular), rtol=1e-6)
    assert_allclose(modes.shapes @ root @ root.T @ modes.shapes.T, np.eye(4), atol=1e-7)
    assert_allclose(modes.center + modes.coefficients(Y) @ modes.shapes, Y, atol=1e-6)


def test_noise_is_neither_fitted_nor_hidden(rng):
    X = rng.uniform(-1, 1, (2150, 5))
    y = smooth(X) + 0.3 * rng.normal(size=2150)
    model = CommitteeRegressor(random_state=0).fit(X[:150], y[:150])
    mean, std = model.predict(X[150:], return_std=True)
    assert np.std(mean - smooth(X[150:])) < 0.15
    assert 0.88 < np.mean(np.abs(mean - y[150:]) < 1.96 * std) < 0.995
    assert model.error_estimate_ == pytest.approx(error(mean, y[150:]), rel=0.4)


def test_networks_that_fit_noise_do_not_spoil_the_committee(rng):
    X = rng.uniform(-1, 1, (1200, 3))
    truth = np.cos(3 * X[:, 0] + X[:, 1]) * np.exp(-X[:, 2])
    y = truth[:200] + 0.1 * rng.normal(size=200)
    peer = GaussianProcessRegressor(1.0 * kernels.RBF(np.ones(3)) + kernels.WhiteKernel(0.01))
    ours, theirs = (
        error(model.fit(X[:200], y).predict(X[200:]), truth[200:])
        for model in (CommitteeRegressor(random_state=0), peer)
    )
    assert ours < 1.2 * theirs


def test_threads_do_not_change_the_result(pool):
    one, two = (
        CommitteeRegressor(n_jobs=n, random_state=0).fit(pool[:40], smooth(pool[:40]))
        for n in (1, 2)
    )
    assert_array_equal(one.predict(pool), two.predict(pool))


@pytest.mark.parametrize("n_outputs", [3, 7])
def test_each_output_counts_whatever_its_size(pool, n_outputs):
    columns = [1e12 * smooth(pool), 1e-12 * np.cos(pool[:, 0]), np.full(len(pool), 5.0)]
    Y = np.column_stack((columns * 3)[:n_outputs])
    mean, std = CommitteeRegressor(1, random_state=0).fit(pool[:64], Y[:64]).predict(pool, True)
    assert max(error(mean[:, k], Y[:, k]) for k in range(n_outputs)) < 1e-3
    assert std[:, 1].max() < 1e-13
    assert std[:, 2].max() < 1e-12


def test_a_sign_change_dismisses_the_logarithms(pool):
    X = pool[np.argsort(-pool[:, 0])][::4]
    y = X[:, 0] + 0.1 * X[:, 1] + 0.5
    model = CommitteeRegressor(warm_start=True, random_state=0).fit(X[:20], y[:20])
    assert any("log" in name for name, _ in model.members_[0])
    assert_allclose(model.fit(X, y).predict(X), y, atol=1e-6)
    assert not any("log" in name for name, _ in model.members_[0])
