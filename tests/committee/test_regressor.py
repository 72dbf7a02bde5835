import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

from sklearn_cas4dl import CommitteeRegressor
from tests.helpers import error, smooth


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
    assert any(name.endswith(", log") for name, _ in model.members_[0])
    assert_allclose(model.fit(X, y).predict(X), y, atol=1e-6)
    assert not any(name.endswith(", log") for name, _ in model.members_[0])
