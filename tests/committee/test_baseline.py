"""Learning from a cheaper model."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.linear_model import LinearRegression

from sklearn_cas4dl import CAS4DLRegressor, CommitteeRegressor, make_pool
from tests.helpers import Counting, error

POOL = make_pool([(-1, 1)] * 2, 512, random_state=0)


def cheap(X):
    return np.sin(5 * X[:, 0] + 3 * X[:, 1] ** 2)


def fine(X):
    return 1.7 * cheap(X) + 0.3 * X[:, 0] - X[:, 1]


def quick(**settings):
    return CommitteeRegressor(0, random_state=0, **settings)


@pytest.fixture(scope="module")
def cheap_surrogate():
    return quick().fit(POOL[256:356], cheap(POOL[256:356]))


def test_a_factor_and_a_difference_are_found():
    oracle = Counting(fine)
    study = CAS4DLRegressor(
        quick(baseline=cheap), oracle=oracle, n_samples=[10, 16], random_state=0
    )
    assert error(study.fit(POOL).predict(POOL), fine(POOL)) < 1e-3
    assert len(oracle.points) == 16
    with pytest.raises(TypeError, match="baseline is code"):
        study.freeze()


def test_the_baseline_as_an_input():
    model = quick(baseline=cheap).fit(POOL[:24], cheap(POOL[:24]) ** 2)
    assert error(model.predict(POOL), cheap(POOL) ** 2) < 1e-3


def test_an_unrelated_baseline_does_no_harm():
    y = np.exp(POOL[:, 0]) * np.cos(POOL[:, 1]) - 1
    alone, misled = (quick(baseline=b).fit(POOL[:32], y[:32]) for b in (None, cheap))
    assert error(misled.predict(POOL), y) < 2 * error(alone.predict(POOL), y)


def test_the_bars_include_the_baselines_own_error(cheap_surrogate):
    model = quick(baseline=cheap_surrogate).fit(POOL[:24], fine(POOL[:24]))
    mean, std = model.predict(POOL[24:256], return_std=True)
    inherited = cheap_surrogate.predict(POOL[24:256], return_std=True)[1]
    assert np.mean(np.abs(mean - fine(POOL[24:256])) < 1.96 * std) > 0.8
    assert np.corrcoef(std, inherited)[0, 1] > 0.5


def test_three_levels_freeze_as_one(cheap_surrogate):
    def finest(X):
        return fine(X) + 0.1 * X[:, 0] * X[:, 1]

    middle = quick(baseline=cheap_surrogate).fit(POOL[100:140], fine(POOL[100:140]))
    top = quick(baseline=middle).fit(POOL[:16], finest(POOL[:16]))
    assert error(top.predict(POOL), finest(POOL)) < 0.05
    assert_allclose(top.freeze().predict(POOL), top.predict(POOL, return_std=True)[0], atol=1e-7)


def test_a_field():
    def coarse(X):
        return np.sin(np.linspace(0, 9, 70) * (2 + X[:, :1]) + 3 * X[:, 1:])

    Y = 0.9 * coarse(POOL) + 0.1 * POOL[:, :1] * np.linspace(0, 1, 70)
    assert error(quick(baseline=coarse).fit(POOL[:20], Y[:20]).predict(POOL), Y) < 0.01


def test_levels_and_columns_are_matched_by_name():
    def level(X):
        return X.kind.map({"a": 2.0, "b": -1.0, "c": 0.5}).astype(float) * np.sin(4 * X.t)

    X = make_pool({"kind": list("abc"), "t": (0, 1)}, 128, random_state=0)
    baseline = quick().fit(X[["t", "kind"]][:64], level(X[:64]))
    X = X[X.kind != "a"]
    model = quick(baseline=baseline).fit(X[:14], level(X[:14]) + X.t[:14])
    assert error(model.freeze().predict(X), level(X) + X.t) < 0.02


def test_clones_share_a_fitted_baseline():
    baseline = LinearRegression().fit(POOL, POOL[:, 0])
    copy = clone(CAS4DLRegressor(quick(baseline=baseline)))
    assert copy.estimator.baseline is baseline


def test_a_baseline_may_take_some_of_the_inputs_by_name():
    pool = make_pool({"gap": (-1, 1), "b": (-1, 1), "a": (-1, 1)}, 128, random_state=0)
    rough = quick().fit(pool[["a", "b"]][28:], cheap(pool[["a", "b"]].to_numpy()[28:]))
    y = 2 * cheap(pool[["a", "b"]].to_numpy()) + pool["gap"].to_numpy()
    model = quick(baseline=rough).fit(pool[:20], y[:20])
    assert error(model.predict(pool), y) < 0.02
    assert_allclose(
        model.freeze().predict(pool), model.predict(pool, return_std=True)[0], atol=1e-6
    )

    plane = LinearRegression().fit(pool[["a"]], y)
    assert quick(baseline=plane).fit(pool[:8], y[:8]).predict(pool).shape == y.shape
    with pytest.raises(ValueError, match="baseline needs the input 'a'"):
        quick(baseline=plane).prepare(pool[["gap", "b"]])
