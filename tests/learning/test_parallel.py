"""``n_parallel``. Runs and trainings wait for one another's events, so nothing here is timed."""

import _thread
import itertools
import os
import re
import threading
import warnings
from concurrent.futures import CancelledError, ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Ridge

from sklearn_cas4dl import (
    CAS4DLRegressor,
    CommitteeRegressor,
    OracleError,
    OracleShapeError,
    OracleWarning,
    PointwiseOracle,
    read_journal,
)
from sklearn_cas4dl.goals import Aim, Optimum
from sklearn_cas4dl.journal import Journal
from sklearn_cas4dl.learning._progress import Progress
from tests import simulators
from tests.helpers import cheap_study, error, smooth, smooth_point
from tests.learning.test_rounds import Lowest, Within, left_of
from tests.processes import wait_until

N, BUDGET, FIRST_ROUND = 4, 40, 20


@pytest.fixture(autouse=True)
def threads():
    with parallel_config("threading"):
        yield


@pytest.fixture
def journal(tmp_path):
    return tmp_path / "runs.db"


class Simulator:
    """Numbers its calls from 0, and lets ``before(number, x)`` hold them up or fail them."""

    def __init__(self, before=lambda number, x: None, function=smooth_point):
        self.before, self.function, self.lock = before, function, threading.Lock()
        self.started, self.ended, self.most_at_once = [], [], 0

    def __call__(self, x):
        with self.lock:
            number = len(self.started)
            self.started.append(tuple(x))
            self.most_at_once = max(self.most_at_once, len(self.started) - len(self.ended))
        try:
            self.before(number, x)
            return self.function(x)
        finally:
            self.ended.append(tuple(x))


def study(simulate, **settings):
    """The simulators here differ in how they hang or fail, and not in their results."""
    defaults = {"oracle": PointwiseOracle(simulate), "n_parallel": N, "n_samples": BUDGET}
    return cheap_study(**(defaults | settings), keep_runs=True)


def learner_that(act):
    class Learner(Ridge):
        def fit(self, X, y):
            if np.allclose(y, smooth(X)):  # and so no trial with made-up results
                act(len(X))
            return super().fit(X, y)

    return Learner()


def n_journalled(journal):
    return len(read_journal(journal).get("cause", ()))


def points(X):
    return [tuple(x) for x in X]


def test_a_slow_run_holds_up_neither_the_others_nor_the_training(pool):
    together, trained = threading.Barrier(N, timeout=60), []

    def before(number, x):
        if number < N:
            together.wait()
        if number == 0:
            wait_until(lambda: len(simulate.ended) == BUDGET - 1)

    simulate = Simulator(before)
    model = study(simulate, estimator=learner_that(trained.append)).fit(pool)
    assert (simulate.most_at_once, model.stop_reason_) == (N, "budget")
    assert len(set(simulate.started)) == len(simulate.started) == trained[-1] == BUDGET
    assert trained[0] < BUDGET - N
    assert_array_equal(model.X_, pool[model.sample_indices_])
    assert_allclose(model.y_, smooth(model.X_))
    assert_allclose(model.predict(pool), Ridge().fit(model.X_, model.y_).predict(pool))


def test_runs_start_and_reach_the_disk_during_a_training(pool, journal):
    is_training = threading.Event()

    def train(n_runs):
        if not is_training.is_set():
            assert len(simulate.started) <= FIRST_ROUND + N
            is_training.set()
            wait_until(lambda: n_journalled(journal) == FIRST_ROUND + 2 * N)

    simulate = Simulator(lambda number, x: number < FIRST_ROUND or is_training.wait(60))
    model = study(simulate, estimator=learner_that(train), journal=journal).fit(pool)
    assert model.history_[0]["n_samples"] == FIRST_ROUND
    assert_array_equal(read_journal(journal)["y"], model.y_)
    assert [path.name for path in journal.parent.iterdir()] == [journal.name]


def test_each_choice_is_given_every_run_that_its_model_has_not_seen(pool, monkeypatch):
    choose, missed, given = Aim.choose, [], []

    def watched(aim, n_samples, usable, pending, evidence):
        known = set(points(pending) + points(evidence.X))
        missed.extend(set(simulate.started[: FIRST_ROUND // 4]) - known)
        given.append(points(pending))
        return choose(aim, n_samples, usable, pending, evidence)

    monkeypatch.setattr(Aim, "choose", watched)
    simulate = Simulator(lambda n, x: n or wait_until(lambda: len(simulate.ended) == BUDGET - 1))
    model = study(simulate, goal=Lowest()).fit(pool)
    assert not missed
    assert len(given) > 2
    assert all(simulate.started[0] in pending for pending in given[1:])
    assert model.answer_ == model.y_.min()
    assert (model.sample_indices_ < 0).any()


def test_a_search_finds_the_optimum_with_gradients_and_failures(pool, journal):
    def bowl(x):
        if x[0] < -0.8:
            raise RuntimeError("the mesh tangled")
        return np.square(x - 0.3).sum(), 2 * (x - 0.3)

    goal, learner = Optimum(inputs=[(-1, 1)] * 2), CommitteeRegressor(1)
    model = study(bowl, estimator=learner, goal=goal, jac=True, n_parallel=2, journal=journal)
    with pytest.warns(OracleWarning, match="mesh tangled"):
        model.fit(pool)
    assert model.y_.min() < 1e-4 < np.square(pool - 0.3).sum(1).min()
    assert_allclose(model.dy_, 2 * (model.X_ - 0.3))
    assert n_journalled(journal) == model.n_oracle_calls_ == len(model.y_) + len(model.failures_)


def test_the_target_stops_new_runs_and_keeps_those_under_way(pool):
    simulate = Simulator()
    model = CAS4DLRegressor(
        CommitteeRegressor(1),
        oracle=PointwiseOracle(simulate),
        n_parallel=N,
        target_error=1e-2,
        random_state=0,
    ).fit(pool)
    assert model.stop_reason_ == "target_error"
    assert len(simulate.started) == len(model.y_) == model.history_[-1]["n_samples"] < 100
    assert error(model.predict(pool), smooth(pool)) < 1e-2


def interrupted(pool, **settings):
    """Press Ctrl-C with a run of the first N, and the last N - 1, under way. Return those."""
    over, hung = threading.Event(), []

    def before(number, x):
        if number == 1 or number > 30:
            hung.append(tuple(x))
            if len(hung) == N:
                wait_until(lambda: n_journalled(settings["journal"]) == 30)
                _thread.interrupt_main()
            over.wait(60)

    model = study(Simulator(before), **settings)
    with pytest.raises(KeyboardInterrupt):
        model.fit(pool)
    over.set()
    assert (model.stop_reason_, len(model.y_), len(model.pending_)) == ("interrupted", 30, 0)
    return model, hung


@pytest.mark.parametrize("n_parallel", [N, 1, None])
@pytest.mark.parametrize("goal", [None, Within(left_of(0.5), lambda Y: Y[:, 0] ** 2)])
def test_a_resumed_study_takes_up_the_runs_under_way(pool, journal, n_parallel, goal):
    first, hung = interrupted(pool, journal=journal, goal=goal)
    simulate = Simulator()
    model = study(simulate, journal=journal, goal=goal, n_parallel=n_parallel).fit(pool)
    assert set(hung) <= set(simulate.started[: N + bool(n_parallel)])
    assert len(simulate.started) == BUDGET - 30
    assert set(points(first.X_)) <= set(points(model.X_))
    assert len(model.history_) < 8

    again = study(simulate, journal=journal, goal=goal, n_parallel=n_parallel).fit(pool)
    assert len(simulate.started) == BUDGET - 30
    assert sorted(points(again.X_)) == sorted(points(model.X_))


def test_a_lower_budget_takes_paid_runs_first_and_a_warm_start_goes_on(pool, journal):
    first, hung = interrupted(pool, journal=journal)
    simulate = Simulator()
    assert_array_equal(study(simulate, journal=journal, n_samples=30).fit(pool).X_, first.X_)
    assert not simulate.started
    first.forget(first.X_[:1])
    first.set_params(oracle=PointwiseOracle(simulate), warm_start=True, n_samples=33).fit(pool)
    assert sorted(simulate.started) == sorted(hung)


def test_a_forgotten_point_is_taken_up_only_if_it_was_started_again(pool, journal):
    def fit(simulate):
        return study(simulate, journal=journal, n_samples=3).fit(pool[:3])

    fit(smooth_point).forget(pool[:1])
    with pytest.raises(OracleError):
        fit(raises(CancelledError))

    def stop_once_it_has_ended(n_runs):
        wait_until(lambda: n_journalled(journal) == 3)
        raise OSError

    learner = learner_that(stop_once_it_has_ended)
    model = study(smooth_point, journal=journal, n_samples=3, estimator=learner)
    with pytest.raises(OSError), warnings.catch_warnings(action="ignore"):
        model.fit(pool[:3])  # which gets no further than the runs that it takes up
    assert n_journalled(journal) == 3


def test_a_study_in_rounds_goes_on_in_parallel_in_the_oracles_units(pool, journal):
    raw = pd.DataFrame(10 * pool, columns=["a", "b"])
    simulate = Simulator(function=lambda x: x["a"] - x["b"])
    rounds = study(simulate, journal=journal, n_parallel=None, n_samples=25).fit(pool, oracle_X=raw)
    for _ in range(2):
        model = study(simulate, journal=journal).fit(pool, oracle_X=raw)
        assert_array_equal(model.X_[:25], rounds.X_)
        assert_allclose(model.y_, 10 * (model.X_[:, 0] - model.X_[:, 1]))
        assert len(simulate.started) == BUDGET


@pytest.mark.parametrize("interrupt", [KeyboardInterrupt, SystemExit])
def test_a_solver_that_ctrl_c_kills_has_not_failed(pool, journal, interrupt):
    is_training = threading.Event()

    def before(number, x):
        if number >= FIRST_ROUND and is_training.wait(60):
            raise RuntimeError("the solver got SIGINT")

    def train(n_runs):
        is_training.set()
        wait_until(lambda: n_journalled(journal) > FIRST_ROUND)
        raise interrupt

    model = study(Simulator(before), estimator=learner_that(train), journal=journal)
    with pytest.raises(interrupt):
        model.fit(pool)
    assert (model.failures_, n_journalled(journal)) == ([], FIRST_ROUND)
    assert len(study(smooth_point, journal=journal).fit(pool).y_) == BUDGET


def test_an_error_in_training_lets_the_runs_under_way_finish(pool, journal):
    has_failed = threading.Event()

    def train(n_runs):
        wait_until(lambda: len(simulate.started) == FIRST_ROUND + N)
        raise MemoryError("no room")

    simulate = Simulator(lambda number, x: number < FIRST_ROUND or has_failed.wait(60))
    model = study(simulate, estimator=learner_that(train), journal=journal)
    with pytest.warns(OracleWarning, match="waits for the 4 runs") as said:
        threading.Thread(target=lambda: (wait_until(lambda: len(said)), has_failed.set())).start()
        with pytest.raises(MemoryError):
            model.fit(pool)
    assert len(model.y_) == n_journalled(journal) == len(simulate.started) == FIRST_ROUND + N


def raises(kind):
    def function(x):
        raise kind("no licence")

    return function


@pytest.mark.parametrize(
    ("misbehave", "settings", "kind", "n_failed"),
    [
        (raises(RuntimeError), {"on_error": "raise"}, RuntimeError, 1),
        (raises(CancelledError), {}, OracleError, 0),
        (raises(KeyboardInterrupt), {}, KeyboardInterrupt, 0),
        (lambda x: x, {}, OracleShapeError, 0),
    ],
)
def test_what_stops_a_study_starts_no_further_run(
    pool, journal, misbehave, settings, kind, n_failed
):
    calls = itertools.count()
    model = study(lambda x: misbehave(x) if next(calls) == 9 else x[0], journal=journal, **settings)
    with pytest.raises(kind):
        model.set_params(n_parallel=1).fit(pool)
    assert (next(calls), len(model.y_), len(model.failures_)) == (10, 9, n_failed)
    assert n_journalled(journal) == 9 + n_failed
    assert len(model.rejected_answers_) == (kind is OracleShapeError)


def test_a_broken_set_up_stops_but_quick_failures_do_not(pool, journal):
    broken = Simulator(function=raises(RuntimeError))
    with pytest.raises(OracleError, match=r"All \d+ runs of the first batch failed.*no licence"):
        study(broken, journal=journal, n_samples=200).fit(pool)
    assert len(broken.started) < BUDGET
    assert len(study(smooth_point, journal=journal).fit(pool).y_) == BUDGET

    def before(number, x):
        if number == 0:
            wait_until(lambda: len(simulate.ended) >= FIRST_ROUND)
        elif number <= FIRST_ROUND:
            raise RuntimeError("the mesh tangled")

    simulate = Simulator(before)
    with pytest.warns(OracleWarning, match="20 runs failed"):
        assert study(simulate).fit(pool).n_oracle_calls_ == BUDGET


def test_a_goal_is_checked_against_the_first_result(pool):
    simulate = Simulator(function=lambda x: {"mass": x[0]})
    with pytest.raises(ValueError, match="sag"):
        study(simulate, goal=Optimum(output="sag")).fit(pool)
    assert len(simulate.started) <= N


def test_a_full_disk_loses_no_run(pool, journal, monkeypatch):
    write, simulate = Journal.write, Simulator()

    def filling(self, runs, outputs):
        if len(simulate.ended) > 10:
            raise OSError("disk full")
        write(self, runs, outputs)

    model = study(simulate, journal=journal, warm_start=True)
    with monkeypatch.context() as patch, pytest.raises(OSError, match="disk full"):
        patch.setattr(Journal, "write", filling)
        model.fit(pool)
    assert n_journalled(journal) < len(model.y_) == len(simulate.started) <= 10 + N
    model.fit(pool)
    assert n_journalled(journal) == len(set(simulate.started)) == len(simulate.started) == BUDGET


def test_studies_that_share_a_journal_pay_for_a_point_once(pool, journal):
    def fit():
        with parallel_config("threading"):
            return study(simulate, journal=journal, n_samples=12).fit(pool[:12])

    simulate = Simulator(lambda number, x: wait_until(lambda: len(simulate.started) > N))
    with ThreadPoolExecutor(2) as both:
        models = [future.result() for future in [both.submit(fit), both.submit(fit)]]
    assert [len(model.y_) for model in models] == [12, 12]
    assert len(simulate.started) == n_journalled(journal) == 12


def test_a_function_runs_in_processes_where_a_crash_costs_one_run():
    X = np.arange(6.0)[:, None]
    with parallel_config("loky"), pytest.warns(OracleWarning, match="exit code 7"):
        model = study(lambda x: os._exit(7) if x[0] == 2 else os.getpid(), n_parallel=2).fit(X)
    assert [failure["position"] for failure in model.failures_] == [2]
    assert os.getpid() not in model.y_
    assert 2 <= len(set(model.y_)) <= 3


def test_a_broken_executor_is_replaced():
    X = np.arange(6.0)[:, None]
    with ProcessPoolExecutor(1, get_context("spawn")) as executor:
        oracle = PointwiseOracle(simulators.crashes_at_two, executor=executor)
        with pytest.warns(OracleWarning) as said:
            model = study(abs, oracle=oracle, n_parallel=1).fit(X)
    assert any("workers are broken" in str(warning.message) for warning in said)
    assert sorted(model.y_) == [0, 1, 9, 16, 25]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"n_parallel": 0}, "at least 1"),
        ({"oracle": smooth}, "needs a PointwiseOracle"),
        ({"oracle": None}, "needs a PointwiseOracle"),
        ({"oracle": PointwiseOracle(abs, n_jobs=2)}, "allows only 2"),
        ({"n_samples": [10, 20]}, "one budget"),
        ({"count_repeats": True}, "Leave one of them out"),
        ({}, "cannot be pickled"),
    ],
)
def test_what_needs_rounds_is_refused(pool, settings, message):
    simulate = Simulator()
    with parallel_config("loky"), pytest.raises((TypeError, ValueError), match=message):
        study(simulate, **settings).fit(pool)
    assert not simulate.started


def test_a_goals_rounds_are_no_smaller_than_the_workers(pool, journal):
    def rounds(n_samples, **workers):
        oracle = PointwiseOracle(smooth_point, **workers)
        model = cheap_study(oracle=oracle, goal=Lowest(), n_samples=n_samples, journal=journal)
        return [record["n_samples"] for record in model.fit(pool).history_]

    assert rounds(24) == [8, 12, 16, 20, 24]
    assert rounds(44, n_jobs=10) == [8, 12, 16, 20, 24, 34, 44]
    with ThreadPoolExecutor(12) as executor:
        assert rounds(60, executor=executor)[-3:] == [44, 56, 60]


@pytest.mark.parametrize("n_parallel", [N, None])
def test_the_bar_counts_the_runs(pool, capsys, n_parallel):
    oracle = PointwiseOracle(smooth_point, n_jobs=N)
    study(abs, oracle=oracle, n_parallel=n_parallel, verbose=True).fit(pool)
    shown = capsys.readouterr().err
    assert f"0/40 done, 4 under way, {24 if n_parallel else 16} queued" in shown
    assert re.search(r"40/40 done, 0 under way, 0 queued, \d+% busy", shown)


def test_the_busy_share_and_the_time_left(monkeypatch, capsys):
    now, waiting = [0.0], [0]
    monkeypatch.setattr("time.monotonic", lambda: now[0])
    progress = Progress(12, 0, n_workers=2, verbose=True, count_waiting=lambda: waiting[0])
    progress.count(queued=3, held=2)
    now[0], waiting[0] = 60, 1  # the second worker's next job waits in the cluster's queue
    progress.count(queued=2, held=2, made=1)
    now[0] = 120
    progress.count(queued=1, held=2, made=1)
    progress.close()
    assert "2/12 done, 1 under way, 2 queued, 75% busy, 10:00 left" in capsys.readouterr().err
