"""SIGKILL at seeded moments: in the oracle, in training, and inside a write."""

import itertools
import os
import signal
import sqlite3
from functools import partial
from multiprocessing import get_context

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sklearn_cas4dl import (
    CAS4DLRegressor,
    CommitteeRegressor,
    PointwiseOracle,
    make_pool,
    read_journal,
)
from sklearn_cas4dl.network._gauss_newton import GaussNewton
from sklearn_cas4dl.oracles._task import Task
from tests import simulators

POOL = make_pool([(-1, 1)] * 2, 128, random_state=0)
MOMENTS = {"oracle": 18, "training": 40, "write": 18}  # at least this many come up in a study


def study(folder):
    oracle = PointwiseOracle(partial(simulators.logged, log=folder / "log"))
    return CAS4DLRegressor(
        CommitteeRegressor(1), oracle=oracle, n_samples=[6, 12, 18], journal=folder / "runs.db"
    ).fit(POOL)


def die_during(folder, phase, moment):
    counter = itertools.count()

    def tick(now):
        if now == phase and next(counter) == moment:
            os.kill(os.getpid(), signal.SIGKILL)

    def connect(*args, connect=sqlite3.connect, **kwargs):
        connection, inserted = connect(*args, **kwargs), []

        def trace(statement):  # dies with the row written and its commit about to start
            if statement == "COMMIT" and inserted:
                tick("write")
            inserted[:] = [1] * (statement.startswith("INSERT INTO runs") or bool(inserted))
            if statement == "COMMIT":
                inserted.clear()

        connection.set_trace_callback(trace)
        return connection

    step = GaussNewton.step
    GaussNewton.step = lambda self: tick("training") or step(self)
    attempt = Task.__call__
    Task.__call__ = lambda *arguments: tick("oracle") or attempt(*arguments)
    sqlite3.connect = connect
    study(folder)


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    return study(tmp_path_factory.mktemp("unbroken"))


@pytest.mark.parametrize("seed", range(20))
def test_a_killed_study_resumes(tmp_path, unbroken, seed):
    phase = list(MOMENTS)[seed % 3]
    moment = np.random.default_rng(seed).integers(MOMENTS[phase])
    context = get_context("forkserver")
    context.set_forkserver_preload([__name__])
    process = context.Process(target=die_during, args=(tmp_path, phase, moment))
    process.start()
    process.join()
    assert process.exitcode == -signal.SIGKILL

    log, committed = tmp_path / "log", read_journal(tmp_path / "runs.db")
    log.touch()
    finished = len(log.read_text().splitlines())
    assert len(committed["y"]) == finished - (phase == "write")
    log.unlink()
    resumed = study(tmp_path)
    log.touch()
    assert len(log.read_text().splitlines()) == 18 - len(committed["y"])
    assert_array_equal(resumed.X_, unbroken.X_)
    assert_array_equal(resumed.predict(POOL), unbroken.predict(POOL))
