"""The error bars of a study whose runs a goal chose."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import BayesianRidge

from sklearn_cas4dl import CAS4DLRegressor, CommitteeRegressor, load, make_pool, save
from sklearn_cas4dl.goals import Aim, Goal, Optimum
from tests.helpers import cheap_study, smooth


class Corner(Goal):
    needs_learner = False

    def aim(self, evidence):
        return Aim(evidence.pool, np.exp(-20 * np.square(evidence.pool - 0.7).sum(1)))


def kinked(X):
    y = np.abs(X[:, 0] + 0.2) + np.sin(3 * X[:, 1])
    return {"y": y, "curve": np.sin(np.outer(y, np.linspace(0, 1, 12)))}


@pytest.fixture(scope="module")
def model():
    learner = CommitteeRegressor(0, n_jobs=1)
    study = CAS4DLRegressor(learner, oracle=kinked, goal=Corner(), n_samples=[14, 36])
    return study.set_params(random_state=0).fit(make_pool([(-1, 1)] * 2, 1024, random_state=0))


def test_bars_are_the_learners_own_at_most_runs_and_wider_elsewhere(model, rng):
    std, own = (each.predict(model.X_, return_std=True)[1] for each in (model, model.estimator_))
    rounding = 1e-5  # an interpolating kernel's bar at its own runs is no more than that
    assert (np.isclose(std, own, atol=rounding).mean(0) >= 0.5).all()
    X = rng.uniform(-1, 1, (1000, 2))
    mean, std = model.predict(X, return_std=True)
    own = model.estimator_.predict(X, return_std=True)[1]
    errors = np.abs(mean - np.column_stack(list(kinked(X).values())))
    assert (std >= own * (1 - 1e-12)).all()
    assert np.mean(errors[:, 1:] < 1.96 * std[:, 1:]) > 0.9
    # Too few runs meet the kink for any bars to hold 95% there.
    assert np.mean(errors[:, 0] < 1.96 * std[:, 0]) > np.mean(errors[:, 0] < 1.96 * own[:, 0])


def test_they_are_saved(model, pool, tmp_path):
    goal, model.goal = model.goal, Optimum(output="y")  # a file holds no goal of the user's own
    save(model, tmp_path / "model")
    model.goal = goal
    loaded = load(tmp_path / "model")
    assert_allclose(loaded.predict(pool, return_std=True), model.predict(pool, return_std=True))


def test_another_learners_bars_are_doubled(pool):
    model = cheap_study(estimator=BayesianRidge(), oracle=smooth, goal=Corner()).fit(pool)
    own = model.estimator_.predict(pool, return_std=True)[1]
    assert_array_equal(model.predict(pool, return_std=True)[1], 2 * own)


def test_runs_that_crowd_at_an_optimum_do_not_pass_for_a_perfect_fit():
    def waves(X):
        return np.sin(4 * X[:, 0] * X[:, 1]) + np.exp(X[:, 0]) * np.cos(3 * X[:, 1])

    rng = np.random.default_rng(3)
    X = np.vstack([rng.uniform(-1, 1, (22, 2)), rng.normal([0.9, -0.9], 1e-4, (28, 2))])
    learner = CommitteeRegressor(0, n_jobs=1, random_state=0).fit(X, waves(X))
    mean, std = learner.predict(X := rng.uniform(-1, 1, (500, 2)), return_std=True)
    assert np.mean(np.abs(mean - waves(X)) < 1.96 * std) > 0.5  # a polynomial through them: 0.001
