"""A row counts as far as its weight says: in training, in the members' tests and in the bars."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_cas4dl import CommitteeRegressor, DNNRegressor
from sklearn_cas4dl._core.rows import light_rows
from sklearn_cas4dl.committee import _round
from sklearn_cas4dl.committee.members import Modal, SparsePolynomial, StandardKernel

X, TESTS = np.split(np.random.default_rng(0).uniform(size=(340, 2)), [40])
IS_BAD = np.arange(len(X)) % 4 == 1


def number(X):
    return np.sin(5 * X[:, 0]) * X[:, 1] + np.abs(X[:, 1] - 0.4) ** 1.5


def curve(X):
    times = np.linspace(0, 1, 12)
    return np.outer(number(X), times) + np.outer(X[:, 0], np.cos(4 * times))


def spoilt(y):
    y[IS_BAD] += 30
    return y


def size(values):
    return np.sqrt(np.mean(values**2))


@pytest.fixture
def model(monkeypatch):
    monkeypatch.setattr(_round, "KINDS", [Modal, StandardKernel, SparsePolynomial])
    return CommitteeRegressor(n_jobs=1, random_state=0)


@pytest.mark.parametrize(
    ("weights", "n_light"),
    [
        ([1.0], 0),
        ([1, 100] * 15, 0),
        ([1e9] * 3 + [1] * 27, 0),
        ([1e-9] * 3 + [1] * 27, 3),
        ([1] * 90 + [1e6] * 10, 90),
    ],
)
def test_a_row_is_light_only_beside_enough_heavy_ones(weights, n_light):
    assert light_rows(np.array(weights)).sum() == n_light


@pytest.mark.parametrize("function", [number, curve])
def test_bad_rows_of_tiny_weight_count_as_next_to_none(function, model):
    def figures(weight):
        model.fit(X, spoilt(function(X)), sample_weight=np.where(IS_BAD, weight, 1))
        mean, std = model.predict(TESTS, return_std=True)
        return np.array([size(mean - function(TESTS)), size(std), model.spread_error_estimate_])

    ratios = figures(1e-12) / figures(0)
    assert (ratios < 4).all() and (ratios > 1 / 4).all()


def test_bad_rows_of_tiny_weight_leave_a_networks_bars_narrow():
    network = DNNRegressor(8, max_iter=20, warm_start=True, random_state=0)
    y = spoilt(number(X))
    weights = np.where(IS_BAD, 1e-12, 1)
    for n_rows in 20, 40:
        network.fit(X[:n_rows], y[:n_rows], sample_weight=weights[:n_rows])
        _, std = network.predict(TESTS, return_std=True)
        assert size(std) < 1


def test_weights_may_change_between_warm_starts(model):
    model.set_params(warm_start=True).prepare(TESTS)
    y = spoilt(number(X))
    tiny = np.where(IS_BAD, 1e-12, 1)
    model.fit(X[:20], y[:20])
    for n_rows in 30, 40:
        model.fit(X[:n_rows], y[:n_rows], sample_weight=tiny[:n_rows])
        assert model.spread_error_estimate_ < 0.3
    assert model.fit(X, y).spread_error_estimate_ > 0.5


def test_rows_of_tiny_weight_do_not_speak_against_gradients(model):
    weights = np.where(IS_BAD, 1e-12, 1)
    dy = np.column_stack([np.ones(len(X)), 2 * X[:, 1]])
    y = X[:, 0] + X[:, 1] ** 2
    y[IS_BAD] *= -30
    assert model.fit(X, y, sample_weight=weights, dy=dy).gradient_warning_ is None


def test_a_weight_of_k_counts_as_k_copies(model):
    counts = np.where(IS_BAD, 1, 1000)
    y = number(X)
    weighted = model.fit(X, y, sample_weight=counts).predict(TESTS, return_std=True)
    model.fit(X.repeat(counts, axis=0), y.repeat(counts))
    assert_array_equal(model.predict(TESTS, return_std=True), weighted)
    assert_allclose(weighted[0], number(TESTS), atol=0.2)
