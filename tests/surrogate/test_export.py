"""Fitted committees, through a file and out to C and torch."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.ensemble import RandomForestRegressor

from sklearn_cas4dl import CommitteeRegressor, ModelFileError, Surrogate, load, make_pool, save
from sklearn_cas4dl.surrogate import Resample
from tests.exports import predict_in_c
from tests.helpers import quick_study, small_network, smooth


def pieces_of(piece):
    return [piece, *(inner for part in piece.parts for inner in pieces_of(part))]


def assert_forms_agree(model, X, folder):
    """To 1e-9 of the outputs' size, or to what the inputs' last bits do to them."""
    save(model, path := folder / "model.cas4dl")
    assert_array_equal(load(path).predict(X, True), model.predict(X, True))
    surrogate, expected = Surrogate.load(path), model.predict(X)
    points = surrogate.columns.encode(X)
    nudge = 1 + 2e-15 * (np.array(surrogate.columns.kinds) == "float")
    rounding = np.abs(surrogate.piece(points * nudge) - surrogate.piece(points)).max()
    allowed = max(1e-9 * np.abs(expected).max(), 20 * rounding)
    assert allowed < 1e-5 * np.ptp(expected)
    in_torch = surrogate.to_torch()(torch.tensor(points))
    for values in (surrogate.predict(X), in_torch, predict_in_c(surrogate, X, folder)):
        assert_allclose(values, expected, rtol=0, atol=allowed)
    return surrogate


def rough(X):
    return smooth(X) + 0.3 * np.sin(7 * X[:, 0] * X[:, 1])


def fine(X):
    return 1.5 * rough(X) + 0.1 * X[:, 0]


def test_named_outputs_of_categories_and_decades(tmp_path):
    X = make_pool(
        {"u": (-3, 3), "alloy": ["steel", "brass", "tin"], "v": (0, 1)}, 64, random_state=0
    )
    X["u"] = 10 ** X["u"]
    y = {"life": X["u"] ** 0.3 * (1 + (X["alloy"] == "tin")), "gap": np.abs(X["v"] - 0.4)}
    model = CommitteeRegressor(1, random_state=0).fit(X[:40], {k: v[:40] for k, v in y.items()})
    assert_forms_agree(model, X, tmp_path)


def test_a_curve_with_a_moving_front(pool, tmp_path):
    t = np.linspace(0, 1, 40)
    Y = np.tanh((t - 0.5 - 0.3 * pool[:, :1]) * 40) * (1 + 0.2 * pool[:, 1:])
    model = CommitteeRegressor(1, coordinates=t, random_state=0).fit(pool[:30], Y[:30])
    surrogate = assert_forms_agree(model, pool[:60], tmp_path)
    assert any(isinstance(piece, Resample) for piece in pieces_of(surrogate.piece))


def test_a_baseline_of_ours_is_saved_and_exported_within(pool, tmp_path):
    cheap = quick_study(estimator=small_network(max_iter=60), oracle=rough, n_samples=[80]).fit(
        pool
    )
    model = CommitteeRegressor(0, baseline=cheap, random_state=0).fit(pool[:16], fine(pool[:16]))
    surrogate = assert_forms_agree(model, pool[:60], tmp_path)
    assert model._trained_baseline.freeze().piece in pieces_of(model.freeze().piece)
    assert len(pieces_of(surrogate.piece)) == len(pieces_of(model.freeze().piece))
    assert_array_equal(load(tmp_path / "model.cas4dl").baseline.X_, cheap.X_)


@pytest.mark.parametrize("is_forest", [False, True])
def test_a_baseline_that_is_code_must_be_passed_again(pool, tmp_path, is_forest):
    cheap = RandomForestRegressor(5, random_state=0).fit(pool, rough(pool)) if is_forest else rough
    learner = CommitteeRegressor(0, baseline=cheap)
    model = quick_study(estimator=learner, oracle=fine, n_samples=[14]).fit(pool)
    with pytest.warns(UserWarning, match=r"load\(path, baseline=") as caught:
        save(model, path := tmp_path / "model.cas4dl")
    assert len(caught) == 1
    with pytest.raises(ModelFileError, match="baseline"):
        Surrogate.load(path)
    without, whole = load(path), load(path, baseline=cheap)
    assert_array_equal(without.y_, model.y_)
    with pytest.raises(TypeError, match=r"load\(path, baseline="):
        without.predict(pool)
    assert_array_equal(whole.predict(pool, True), model.predict(pool, True))
    assert_array_equal(whole.ask(pool, 3), model.ask(pool, 3))
