"""Goals in every way of running a study, and their arguments."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.base import clone
from sklearn.linear_model import Ridge

from sklearn_cas4dl import CAS4DLRegressor, load, make_pool, save
from sklearn_cas4dl.goals import Aim, Calibration, Exceedance, Goal, Optimum
from tests.helpers import Counting
from tests.paths import ROOT

SQUARE = [(-1, 1)] * 2
GOALS = [
    Exceedance(1.5, inputs=SQUARE),
    Calibration(1.0, 0.1, inputs=SQUARE),
    Optimum(maximize=True, inputs=SQUARE),
]
each_goal = pytest.mark.parametrize("goal", GOALS, ids=lambda goal: type(goal).__name__)


def total(X):
    return np.asarray(X).sum(1)


def study(goal, **settings):
    defaults = {"oracle": total, "n_samples": [8, 12, 16], "random_state": 0}
    return CAS4DLRegressor(Ridge(1e-9), goal=goal, **(defaults | settings))


def assert_right(answer):
    if hasattr(answer, "draws"):
        assert total(answer.draws).mean() == pytest.approx(0.99, abs=0.02)
    elif hasattr(answer, "high"):
        assert answer.low <= 1 / 32 <= answer.high < 1.2 / 32
    else:
        assert answer.value > 1.8


@each_goal
def test_an_answer_table_keeps_a_goal_in_the_pool(goal, pool):
    model = study(clone(goal), oracle=None).fit(pool, total(pool))
    assert np.array_equal(model.X_, pool[model.sample_indices_])
    assert_right(model.answer_)


@each_goal
def test_propose_and_tell_across_saved_files(goal, pool, tmp_path):
    model = study(goal, oracle=None)
    first = model.propose(pool, 10)
    model.tell(first[:1], total(first[:1])).tell(first[1:], total(first[1:]))
    save(model, tmp_path / "model")
    loaded = load(tmp_path / "model")
    assert str(loaded.answer_) == str(model.answer_)
    later = np.vstack([loaded.propose(pool, 3), loaded.propose(pool, 3)])
    assert len(np.unique(np.vstack([pool, first, later]), axis=0)) == len(pool) + 16
    assert_right(loaded.tell(later, total(later)).answer_)


def test_a_finished_global_study_is_continued_with_a_goal(pool):
    oracle = Counting(total)
    model = study(None, oracle=oracle, n_samples=12, sampling="uniform").fit(pool)
    model.set_params(goal=GOALS[2], warm_start=True, n_samples=16).fit(pool)
    assert len(set(oracle.points)) == len(oracle.points) == 16
    assert model.answer_.value == pytest.approx(2)


KILLED = """
import os, sys
from sklearn_cas4dl import make_pool
from tests.goals.test_studies import GOALS, SQUARE, Counting, study, total
oracle = Counting(total, on_batch=4, misbehave=lambda X: os._exit(9))
study(GOALS[0], oracle=oracle, journal=sys.argv[1]).fit(make_pool(SQUARE, 256, random_state=0))
"""


def test_a_killed_study_resumes_and_repeats_no_run(pool, tmp_path):
    command = [sys.executable, "-c", KILLED, tmp_path / "runs.db"]
    assert subprocess.run(command, cwd=ROOT).returncode == 9
    oracle = Counting(total)
    resumed = study(GOALS[0], oracle=oracle, journal=tmp_path / "runs.db", keep_runs=True).fit(pool)
    unbroken = study(GOALS[0]).fit(pool)
    assert np.array_equal(resumed.X_, unbroken.X_)
    assert sorted(oracle.points) == sorted(map(tuple, unbroken.X_[12:]))
    assert resumed.answer_ == unbroken.answer_


class RightHalf(Goal):
    def aim(self, evidence):
        is_right = evidence.pool[:, 0] > 0
        mean = evidence.predictor.predict(evidence.pool[is_right]).mean()
        return Aim(evidence.pool, evidence.measure * is_right, answer=mean, summary=f"{mean:.2f}")


def test_a_users_own_goal(pool):
    model = study(RightHalf()).fit(pool)
    assert (model.X_[8:, 0] > 0).all()
    assert model.answer_ == pytest.approx(0.5, abs=0.02)
    assert model.history_[-1]["answer"] == f"{model.answer_:.2f}"


def test_a_signature_tells_goals_apart_but_not_their_copies():
    goals = [
        Exceedance(1, inputs=[stats.norm(0, 1), {1, 2}]),
        Exceedance(1, inputs=[stats.norm(0, 2), {1, 2}]),
        Exceedance(2, inputs=[stats.norm(0, 1), {1, 2}]),
        Calibration(np.arange(2000.0), 1),
        Calibration(np.where(np.arange(2000) == 999, 0, np.arange(2000.0)), 1),
    ]
    assert len({goal.signature() for goal in goals}) == len(goals)
    assert [clone(goal).signature() for goal in goals] == [goal.signature() for goal in goals]


@pytest.mark.parametrize(
    ("goal", "message"),
    [
        (Exceedance(np.nan), "threshold must be"),
        (Exceedance([1, 2]), "threshold must be"),
        (Exceedance(1, below="no"), "below must be"),
        (Exceedance(1, output=0.5), "output must be"),
        (Optimum(maximize="max"), "maximize must be"),
        (Optimum(inputs=[(0, 1)]), "1 inputs and the pool has 2"),
        (Optimum(inputs={"a": (0, 1), "c": (0, 1)}), "the pool's are"),
        (Optimum(inputs=[(0, 1), (1, 0)]), "low <= high"),
        (Optimum(inputs=[(0, 1), ["x", "y"]]), "takes the level 'x'"),
        (Optimum(constraint=3), "constraint must be"),
        (Optimum(constraint=lambda X: X.a), "one boolean a point"),
        (Optimum(constraint=lambda X: X.a > 9), "No row of the pool"),
        (Calibration([np.nan], 1), "at least one number"),
        (Calibration([np.inf, 1], 1), "no infinity"),
        (Calibration("high", 1), "Cannot use observed"),
        (Calibration([1, 2], 0), "positive"),
        (Calibration([1, 2], [1, -1]), "positive"),
        (Calibration([1, 2], np.nan), "positive"),
        (Calibration([1, 2], [1, 1, 1]), "for 2 observations"),
        (Calibration([1, 2], [[1, 2], [2, 1]]), "positive definite"),
        (Calibration([1, 2], [[1, 0.5], [0, 1]]), "symmetric"),
        (Calibration({"p": 1, "q": 2}, {"p": 1}), "no value for the observed output 'q'"),
    ],
)
def test_bad_arguments_cost_no_run(goal, message, pool):
    oracle = Counting(total)
    with pytest.raises((ValueError, TypeError), match=message):
        study(goal, oracle=oracle).fit(pd.DataFrame(pool, columns=["a", "b"]))
    assert not oracle.batches


@pytest.mark.parametrize(
    ("goal", "message"),
    [
        (Optimum(), "Give the goal output="),
        (Optimum(output="lift"), "'lift' is unknown: a run has 3 outputs, 'drag'"),
        (Exceedance(0, output=3), "3 is unknown"),
        (Calibration([1, 2], 1), "observed has 2 values"),
        (Calibration({"lift": 1}, 1), "unknown output 'lift'"),
        (Calibration({"curve": [1, 2, 3]}, 1), "has 3 values, but a run has 2"),
    ],
)
def test_what_only_a_result_can_show_costs_one_run_which_is_kept(goal, message, pool):
    oracle = Counting(lambda X: {"drag": total(X), "curve": X})
    model = study(goal, oracle=oracle)
    with pytest.raises(ValueError, match=message):
        model.fit(pool)
    assert len(oracle.points) == len(model.y_) == 1


def study_and_fresh_points(function, goal, n_samples):
    model = CAS4DLRegressor(oracle=function, goal=goal, n_samples=n_samples, random_state=0)
    model.fit(make_pool(goal.inputs, random_state=0))
    return model, make_pool(goal.inputs, 256, random_state=1)


def test_a_plane_stays_exact_when_the_runs_crowd_onto_its_threshold():
    def plane(X):
        return 5 * np.sqrt(10) - X.sum(1)

    goal = Exceedance(0.0, below=True, inputs=[stats.norm()] * 10)
    model, X = study_and_fresh_points(plane, goal, 100)
    np.testing.assert_allclose(model.predict(X), plane(X), atol=1e-8)


def test_error_bars_hold_away_from_the_goal():
    def ripples(X):
        return np.sum(X**2, 1) + 0.3 * np.cos(9 * X).sum(1) + np.abs(X[:, 0] - X[:, 1])

    model, X = study_and_fresh_points(ripples, Optimum(inputs=[(-1, 1)] * 4), 60)
    mean, std = model.predict(X, return_std=True)
    assert np.mean(np.abs(mean - ripples(X)) < 1.96 * std) > 0.85
