"""Members that use an output's structure: an amplitude, a moving peak, a jump."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from sklearn_cas4dl import CAS4DLRegressor, CommitteeRegressor, load, make_pool, save
from sklearn_cas4dl.committee.members._fields import grid_of
from sklearn_cas4dl.surrogate import Shift
from tests.exports import predict_in_c

POOL = make_pool([(-1, 1)] * 3, 512, random_state=0)
FRESH = POOL[256:]


def quick(**settings):
    return CommitteeRegressor(0, n_jobs=1, random_state=0, **settings)


def spread_error(predicted, truth):
    return np.sqrt(np.mean((predicted - truth) ** 2) / truth.var(0).mean())


def blob(X, shape=(6, 40)):
    """Its height spans a decade, and it moves along the last axis alone."""
    cells = np.moveaxis(np.indices(shape), 0, -1) - np.array(shape) / 2
    gaps = (
        cells
        - np.multiply.outer(shape[-1] / 3 * X[:, 1], np.ones(shape))[..., None]
        * np.eye(len(shape))[-1]
    )
    heights, widths = (np.multiply.outer(v, np.ones(shape)) for v in (3 ** X[:, 0], 8 + X[:, 2]))
    return heights * np.exp(-(gaps**2).sum(-1) / widths)


def margin(X):
    return X[:, 0] + 0.6 * X[:, 1] ** 2 - 0.3


def cliff(X):
    return np.where(margin(X) > 0, 4 + np.sin(X[:, 2]), 0.3 * X[:, 1])


def weight_of(name, members):
    return dict(members[0]).get(name, 0.0)


def pieces_of(piece):
    return [piece, *(inner for part in piece.parts for inner in pieces_of(part))]


@pytest.fixture(scope="module")
def field_model():
    return quick().fit(POOL[:32], blob(POOL[:32]))


@pytest.fixture(scope="module")
def jump_study():
    study = CAS4DLRegressor(quick(), oracle=cliff, n_samples=[24, 36, 48, 60], random_state=0)
    return study.fit(POOL[:256])


@pytest.mark.parametrize("shape", [(60,), (10, 16), (16, 12), (6, 8, 16)])
def test_a_grid_is_found_from_flat_fields(shape):
    Y = blob(POOL[:16], shape).reshape(16, -1)
    assert grid_of(Y - Y.mean(0)) == shape


def test_a_spot_is_followed_along_two_axes_from_few_runs():
    cells = np.indices((16, 16)).reshape(2, -1).T

    def spot(X):
        return np.exp(-((cells - 7.5 - 3.5 * X[:, None, :2]) ** 2).sum(2) / (2.5 + X[:, 2:] / 2))

    assert spread_error(quick().fit(POOL[:16], spot(POOL[:16])).predict(FRESH), spot(FRESH)) < 0.15


def test_a_peak_is_followed_along_the_axis_that_it_moves_on(field_model):
    mean, std = field_model.predict(FRESH, return_std=True)
    truth = blob(FRESH)
    assert spread_error(mean, truth) < 0.03
    shifts = [piece for piece in pieces_of(field_model.freeze().piece) if isinstance(piece, Shift)]
    assert [shift.axis for shift in shifts] == [1]
    in_peak = truth > 0.3 * truth.max((1, 2), keepdims=True)
    assert np.mean((np.abs(mean - truth) <= 1.96 * std)[in_peak]) > 0.85


def test_a_curve_of_one_shape_is_learned_as_well_as_its_size():
    def size(X):
        return -((2 + X[:, 0]) ** 3) * (1.2 + X[:, 1]) / (3 + X[:, 2]) ** 3

    def ratio(X):
        tip = quick().fit(X, np.outer(size(X), np.linspace(0, 1, 5) ** 2)).predict(FRESH)[:, -1]
        alone = quick().fit(X, size(X)).predict(FRESH)
        return spread_error(tip, size(FRESH)) / spread_error(alone, size(FRESH))

    # Rounding moves one fit's error severalfold, so this takes the mean over several designs.
    assert stats.gmean([ratio(POOL[start : start + 30]) for start in range(0, 160, 32)]) < 3


def test_runs_go_to_a_jump_and_bars_span_it(jump_study):
    assert weight_of("two regimes", jump_study.estimator_.members_) > 0.5
    assert np.median(np.abs(margin(jump_study.X_[24:]))) < np.median(np.abs(margin(POOL))) / 2
    mean, std = jump_study.predict(FRESH, return_std=True)
    is_clear = np.abs(margin(FRESH)) > 0.3
    assert spread_error(mean[is_clear], cliff(FRESH)[is_clear]) < 0.05
    on_edge = FRESH - np.outer(margin(FRESH), [1, 0, 0])
    at_edge = np.median(jump_study.predict(on_edge, return_std=True)[1])
    assert at_edge > 1
    assert np.median(std[is_clear]) < at_edge / 10


def test_a_jump_is_noticed_under_a_trend_and_not_without_one():
    X = POOL[:64]
    ramp = 3 * X[:, 2] + 2 * X[:, 1]
    assert "two regimes" in dict(quick().fit(X, ramp + 1.5 * (margin(X) > 0)).members_[0])
    assert "two regimes" not in dict(quick().fit(X, ramp + np.exp(2 * margin(X))).members_[0])


@pytest.mark.parametrize("name", ["field_model", "jump_study"])
def test_they_save_and_export(name, request, tmp_path):
    model, X = request.getfixturevalue(name), FRESH[:8]
    model = getattr(model, "estimator_", model)
    save(model, tmp_path / "model.cas4dl")
    loaded = load(tmp_path / "model.cas4dl")
    assert_array_equal(loaded.predict(X, return_std=True), model.predict(X, return_std=True))
    frozen = model.freeze()
    assert_allclose(predict_in_c(frozen, X, tmp_path), model.predict(X), atol=1e-6)
    assert_allclose(frozen.to_torch()(torch.tensor(X)), model.predict(X), atol=1e-6)


def test_an_exact_law_goes_on_beyond_the_pool():
    def law(X):
        return X[:, 0] * X[:, 1] ** 3 / X[:, 2] ** 2

    pool = make_pool([stats.lognorm(0.3)] * 3, 256, random_state=0)
    model = quick().prepare(pool).set_params(warm_start=True).fit(pool[:24], law(pool[:24]))
    beyond = np.array([[5.0, 1, 1], [1, 0.2, 1], [1, 1, 6]])
    assert_allclose(model.predict(beyond), law(beyond), rtol=1e-8)
    assert_allclose(model.freeze().to_torch()(torch.tensor(beyond)), law(beyond), rtol=1e-8)
    far = np.array([[1, 100.0, 1]])  # where a logarithm's exponential is capped
    mean, std = model.predict(far, return_std=True)
    assert abs(mean - law(far)) <= 1.96 * std


def test_bars_keep_growing_beyond_the_runs():
    def crease(X):
        return np.abs(X[:, 0] - X[:, 1])

    model = quick().fit(POOL[:32], crease(POOL[:32]))
    ray = np.outer([1.5, 3, 10, 100, 1000], [1, 0, 0])
    mean, std = model.predict(ray, return_std=True)
    assert (np.diff(std) > 0).all()
    assert (np.abs(mean - crease(ray)) <= 1.96 * std).all()
