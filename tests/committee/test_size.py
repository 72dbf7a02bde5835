"""Many rows, many inputs and large fields. The thresholds are lowered, so that this is quick."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_cas4dl import CAS4DLRegressor, CommitteeRegressor, load, save
from sklearn_cas4dl.committee import _progress, _round, _training_set, _trial
from sklearn_cas4dl.committee.members import (
    Modal,
    SampledKernel,
    Screened,
    SparsePolynomial,
    StandardKernel,
    WideNetwork,
    _screened,
    _wide_network,
)
from sklearn_cas4dl.committee.members._screening import find_relevant_inputs
from sklearn_cas4dl.gp import Observations, _family
from sklearn_cas4dl.network import random_layers
from sklearn_cas4dl.network._batches import _backpropagate
from sklearn_cas4dl.network._layers import forward
from tests.helpers import error, smooth


@pytest.fixture
def only(monkeypatch):
    return lambda *kinds: monkeypatch.setattr(_round, "KINDS", list(kinds))


@pytest.fixture
def low_thresholds(monkeypatch):
    monkeypatch.setattr(_training_set, "MANY_ROWS", 200)
    monkeypatch.setattr(_trial, "TRIAL_ROWS", 60)
    monkeypatch.setattr(_family, "MOST_RUNS", 100)
    monkeypatch.setattr(_wide_network, "STEPS_A_ROOT_ROW", 8)


def committee(**settings):
    return CommitteeRegressor(n_jobs=1, random_state=0, **settings)


def reloaded(model, folder):
    save(model, folder / "model.cas4dl")
    return load(folder / "model.cas4dl")


# Many rows


def test_backpropagation_matches_autograd(rng):
    layers = random_layers([3, 5, 4, 2], output_bias=True, std=None, rng=rng)
    X = rng.normal(size=(7, 3))
    Y = rng.normal(size=(7, 2))
    tensors = [torch.tensor(layer, requires_grad=True) for layer in layers]
    misfit = forward(tensors, "silu", torch.tensor(X)) - torch.tensor(Y)
    (misfit.square().sum() / 2).backward()
    gradients, _ = _backpropagate(layers, "silu", X, Y)
    for gradient, tensor in zip(gradients, tensors, strict=True):
        assert_allclose(gradient, tensor.grad, atol=1e-12)


def test_many_noisy_rows_are_averaged_saved_and_continued(rng, only, low_thresholds, tmp_path):
    only(WideNetwork, StandardKernel, SparsePolynomial)
    X = rng.uniform(-1, 1, (3000, 2))
    y = smooth(X) + 0.1 * rng.normal(size=3000)
    model = committee(n_networks=1, warm_start=True).fit(X[:800], y[:800])
    assert len(model.members_[0]) == 3
    mean, std = model.predict(X[1000:], return_std=True)
    assert np.std(mean - smooth(X[1000:])) < 0.04
    assert 0.92 < np.mean(np.abs(y[1000:] - mean) < 1.96 * std) < 0.98

    copy = reloaded(model, tmp_path)
    assert_array_equal(copy.predict(X[1000:], return_std=True), (mean, std))
    assert_allclose(copy.to_torch()(torch.tensor(X[1000:])).detach(), mean, atol=1e-7)
    assert np.std(copy.fit(X[:1000], y[:1000]).predict(X) - smooth(X)) < 0.04


def test_a_wide_network_learns_a_field_and_knows_its_error(rng, only, low_thresholds):
    only(WideNetwork)
    X = rng.uniform(-1, 1, (1000, 2))
    Y = np.sin(2 * X[:, :1] + np.linspace(0, 3, 20) * X[:, 1:])
    model = committee(n_networks=1).fit(X[:600], Y[:600])
    mean, std = model.predict(X[600:], return_std=True)
    assert error(mean, Y[600:]) < 0.1
    assert np.mean(np.abs(Y[600:] - mean) < 1.96 * std) > 0.9
    posterior = model.posterior()
    assert_allclose(posterior.covariance(X[:9]).diagonal(), posterior.variance(X[:9]))


# Many inputs


@pytest.mark.parametrize("noise", [0, 0.5])
def test_five_inputs_are_found_among_a_thousand(rng, noise):
    X = rng.uniform(size=(150, 1000))
    chosen = rng.choice(1000, 5, replace=False)
    a, b, c, d, e = X[:, chosen].T
    y = 10 * np.sin(np.pi * a * b) + 20 * (c - 0.5) ** 2 + 10 * d + 5 * e
    y += noise * rng.normal(size=150)
    found = find_relevant_inputs(Observations(X, y[:, None], np.ones(150)), most=32)
    assert set(chosen) <= set(found)
    assert len(found) <= 10


def test_screened_members_predict_and_are_saved(rng, only, monkeypatch, tmp_path):
    only(Screened)
    monkeypatch.setattr(_screened, "SampledKernel", lambda seed: SparsePolynomial())
    X = rng.uniform(-1, 1, (260, 120))
    y = np.sin(2 * X[:, 7]) + X[:, 90] ** 2
    model = committee(n_networks=0).fit(X[:60], y[:60])
    assert error(model.predict(X[60:]), y[60:]) < 0.02
    copy = reloaded(model, tmp_path)
    assert_array_equal(copy.predict(X, return_std=True), model.predict(X, return_std=True))


@pytest.mark.parametrize(
    ("shape", "message"),
    [((3, 2001), "2,001 inputs.*at most 2,000.*PCA"), ((200_001, 1), "at most 200,000.*sample")],
)
def test_a_table_beyond_the_limits_is_refused(rng, shape, message):
    X = rng.uniform(size=shape)
    with pytest.raises(ValueError, match=message):
        committee().fit(X, X[:, 0])


def test_a_study_of_too_many_inputs_is_refused_before_any_run(rng):
    study = CAS4DLRegressor(oracle=lambda X: pytest.fail("A run was paid for."), n_samples=10)
    with pytest.raises(ValueError, match="2,001 inputs"):
        study.fit(rng.uniform(size=(20, 2001)))


# Large fields


def test_a_saved_field_is_small_and_goes_on(rng, only, tmp_path):
    only(Modal, SampledKernel, StandardKernel)
    X = rng.uniform(size=(130, 2))
    Y = np.exp(X[:, :1] * np.linspace(0, 1, 8000)) + X[:, 1:]
    model = committee(warm_start=True).fit(X[:24], Y[:24])
    copy = reloaded(model, tmp_path)
    assert (tmp_path / "model.cas4dl").stat().st_size < 4 * Y[:24].nbytes
    assert_array_equal(copy.predict(X, return_std=True), model.predict(X, return_std=True))
    assert error(copy.fit(X[:30], Y[:30]).predict(X[30:]), Y[30:]) < 1e-3
    assert len(copy.field_members_[0]) == 2


# Progress


@pytest.mark.parametrize(
    ("verbose", "seconds", "shows"), [(True, 0, True), (True, 1e9, False), (None, 0, False)]
)
def test_only_a_long_fit_shows_progress(pool, only, monkeypatch, capsys, verbose, seconds, shows):
    only(SparsePolynomial)
    monkeypatch.setattr(_progress, "SILENT_SECONDS", seconds)
    committee(verbose=verbose).fit(pool[:20], smooth(pool[:20]))
    assert ("members trained" in capsys.readouterr().err) == shows


def test_a_committee_shows_progress_as_its_study_does(pool, only, monkeypatch, capsys):
    only(SparsePolynomial)
    monkeypatch.setattr(_progress, "SILENT_SECONDS", 0)
    CAS4DLRegressor(committee(), oracle=smooth, n_samples=[10], verbose=True).fit(pool)
    assert "members trained" in capsys.readouterr().err
