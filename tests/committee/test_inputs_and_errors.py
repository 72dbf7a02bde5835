"""What the committee makes of physical inputs, and of the error that the user names."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from sklearn_cas4dl import CAS4DLRegressor, CommitteeRegressor, DNNRegressor, make_pool
from sklearn_cas4dl.committee._outputs import saturation
from sklearn_cas4dl.transforms import suits_logarithm
from tests.helpers import Counting, error, smooth

DECADES = [stats.loguniform(1e-3, 1e3), (0, 1)]


def quick(**settings):
    return CommitteeRegressor(**({"n_networks": 0, "random_state": 0} | settings))


@pytest.mark.parametrize(
    ("law", "expected"),
    [
        (stats.loguniform(1e-15, 1e-13), True),
        (stats.lognorm(1), True),
        (stats.uniform(0, 1), False),
        (stats.uniform(1, 499), False),
        (stats.gamma(3), False),
        (stats.norm(), False),
        (stats.loguniform(1, 2), False),
    ],
)
@pytest.mark.parametrize("sign", [1, -1])
def test_which_inputs_get_a_logarithm(law, expected, sign):
    column = sign * make_pool([law], 1024, random_state=0)[:, 0]
    assert suits_logarithm(column, np.ones(1024)) is expected


@pytest.mark.parametrize(("acts", "tolerance"), [(np.log, 1e-12), (np.positive, 1e-5)])
def test_an_input_over_six_decades(acts, tolerance):
    def truth(X):
        return acts(X[:, 0]) * (X[:, 1] - 0.3) - X[:, 1] ** 2

    pool, test = (make_pool(DECADES, 1024, random_state=seed) for seed in (0, 1))
    model = CAS4DLRegressor(quick(), oracle=truth, n_samples=[18, 30], random_state=0).fit(pool)
    assert error(model.predict(test), truth(test)) < tolerance
    assert np.histogram(np.log10(model.X_[:18, 0]), 3, (-3, 3))[0].min() >= 4


def test_a_logged_input_may_later_be_zero():
    X = make_pool(DECADES, 32, random_state=0)
    model = quick(warm_start=True).fit(X, X.sum(1))
    assert np.isfinite(model.predict([[0, 0.5], [-1, 0.5]], return_std=True)).all()
    X = np.vstack([X, [[0, 0.5], [-100, 0.5]]])
    assert_allclose(model.fit(X, X.sum(1)).predict([[-50, 0.1]]), -49.9, rtol=1e-6)


@pytest.mark.parametrize("learner", [quick(), DNNRegressor(8, random_state=0)], ids=repr)
def test_categories_are_not_ordered(learner):
    def truth(X):
        return X.fluid.map({"a": 3.0, "b": -1.0, "c": 2.0, "d": 0.0}).astype(float) + X.t**2

    X = make_pool({"fluid": list("abcd"), "t": (0, 1)}, 64, random_state=0)
    learner.fit(X[:32], truth(X[:32]))
    assert error(learner.predict(X[32:]), truth(X[32:])) < 5e-3
    with pytest.raises(ValueError, match="unseen level 'e'"):
        learner.predict(pd.DataFrame({"fluid": ["e"], "t": [0.5]}))


def test_relative_errors_hold_for_small_values_too(pool, rng):
    y = -np.exp(8 * np.tanh(2 * pool[:, 0]) + pool[:, 1] + 0.005 * rng.normal(size=len(pool)))
    model = quick(error="relative").fit(pool[:64], y[:64])
    mean, std = model.predict(pool[64:], return_std=True)
    pointwise = np.sqrt(np.mean((mean / y[64:] - 1) ** 2))
    assert pointwise < 0.02
    assert 0.5 < model.error_estimate_ / pointwise < 2
    assert np.mean(np.abs(mean - y[64:]) < 1.96 * std) > 0.8
    with pytest.raises(ValueError, match="one sign"):
        model.fit(pool, pool[:, 0])


def test_the_error_over_the_spread_ignores_an_offset(pool, rng):
    y = 1000 + smooth(pool) + 0.1 * rng.normal(size=len(pool))
    by_size, by_spread = (quick(error=name).fit(pool[:100], y[:100]) for name in ("l2", "spread"))
    assert by_size.error_estimate_ == pytest.approx(0.1 / 1000, rel=0.4)
    assert by_spread.error_estimate_ == pytest.approx(0.1 / y.std(), rel=0.4)
    assert by_size.spread_error_estimate_ == pytest.approx(by_spread.error_estimate_)


def test_predictions_keep_to_given_bounds(pool):
    Y = pool[:, :2]
    model = quick(bounds=([-0.5, None], 0.8)).fit(pool[:20], Y[:20])
    assert_array_equal(model.predict([[-0.7, 0.9]]), [[-0.5, 0.8]])
    assert_allclose(model.predict([[0.0, -0.7]]), [[0.0, -0.7]], atol=1e-6)


def test_a_bound_is_inferred_only_where_runs_sit_on_it(pool, rng):
    floored = np.maximum(pool[:, 0], 0.25)
    assert quick().fit(pool[:40], floored[:40]).predict(pool).min() == 0.25
    points = np.arange(200)
    positive, rounded = rng.uniform(size=(200, 1)), rng.integers(10, size=(200, 1))
    for Y in (positive, rounded, np.hstack([positive, np.zeros((200, 1))])):
        assert saturation(Y, points) == (-np.inf, np.inf)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"error": "max"}, "error must be"),
        ({"bounds": (1, 0)}, "low < high"),
        ({"bounds": 0}, "bounds must be"),
        ({"bounds": (0, np.nan)}, "bounds must be"),
        ({"coordinates": [0, 1, 1]}, "none of them twice"),
        ({"coordinates": "time"}, "coordinates must"),
        ({"baseline": "coarse"}, "baseline must be"),
        ({"baseline": DNNRegressor()}, "not fitted"),
        ({"baseline": lambda X: np.full(len(X), np.nan)}, "NaN"),
        ({"baseline": lambda X: X[:3, 0]}, "baseline must give"),
    ],
)
def test_bad_settings_spend_nothing(pool, settings, message):
    oracle = Counting()
    with pytest.raises((ValueError, TypeError), match=message):
        CAS4DLRegressor(quick(**settings), oracle=oracle).fit(pool)
    assert not oracle.batches


def test_a_number_beside_a_curve_keeps_its_own_scale(pool):
    times = np.linspace(0, 1, 60)
    answers = {"gain": 1e-9 * smooth(pool), "wave": 1e3 * np.sin(times + pool[:, :1])}
    model = quick().fit(pool[:40], {name: values[:40] for name, values in answers.items()})
    predicted = model.predict(pool)
    assert model.output_names_[:2] == ["gain", "wave[0]"]
    assert error(predicted[:, 0], answers["gain"]) < 1e-3
    assert error(predicted[:, 1:], answers["wave"]) < 1e-3


def test_a_moving_front_is_won_by_alignment(rng):
    X, times = rng.uniform(-1, 1, (160, 2)), np.linspace(0, 1, 100)
    Y = np.tanh(40 * (times - 0.5 - 0.25 * X[:, :1] - 0.05 * X[:, 1:] ** 2))
    model = quick().fit(X[:40], Y[:40])
    mean, std = model.predict(X[40:], return_std=True)
    assert dict(model.field_members_[0])["aligned"] > 0.5
    assert error(mean, Y[40:]) < 0.02
    assert np.mean(np.abs(mean - Y[40:]) < 1.96 * std) > 0.85
