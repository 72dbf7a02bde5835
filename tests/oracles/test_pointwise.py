import os
import pickle
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from multiprocessing import get_context

import dask
import numpy as np
import pandas as pd
import polars as pl
import psutil
import pytest
import torch
from distributed import Client, LocalCluster
from joblib import parallel_config
from numpy.testing import assert_array_equal
from sklearn.base import clone

from sklearn_cas4dl import OracleShapeError, OracleWarning, PointwiseOracle
from sklearn_cas4dl.oracles._dispatch import DaskCluster
from tests import simulators
from tests.helpers import cheap_study, quick_study, smooth

X = np.arange(6.0)[:, None]
WITHOUT_TWO = [0, 1, np.nan, 9, 16, 25]


@pytest.mark.parametrize("backend", ["loky", "threading", "multiprocessing", "sequential"])
def test_one_failure_spares_the_batch(backend):
    with parallel_config(backend), pytest.warns(OracleWarning, match="1 of 6.*Awkward"):
        assert_array_equal(PointwiseOracle(simulators.raises_at_two, n_jobs=2)(X), WITHOUT_TWO)


def test_a_crash_spares_the_batch():
    with ProcessPoolExecutor(2, get_context("spawn")) as executor:
        for settings in ({"n_jobs": 2}, {"executor": executor}):
            with pytest.warns(OracleWarning, match="exit code 7"):
                result = PointwiseOracle(simulators.crashes_at_two, **settings)(X)
            assert_array_equal(result, WITHOUT_TWO)


@pytest.mark.parametrize("n_jobs", [None, 2])
def test_a_timeout_kills_the_run_and_what_it_started(tmp_path, n_jobs):
    def hangs_at_two(x):
        print("chatter on standard output")
        if x[0] == 2:
            child = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(600)"])
            (tmp_path / "pid").write_text(str(child.pid))
            child.wait()
        return x[0] ** 2

    with pytest.warns(OracleWarning, match="timed out after 2 s"):
        assert_array_equal(PointwiseOracle(hangs_at_two, n_jobs=n_jobs, timeout=2)(X), WITHOUT_TWO)
    time.sleep(0.2)
    with suppress(psutil.NoSuchProcess):
        assert psutil.Process(int((tmp_path / "pid").read_text())).status() == psutil.STATUS_ZOMBIE


def test_retries():
    answers = iter([np.nan, np.nan, 5.0, 6.0])
    assert_array_equal(PointwiseOracle(lambda x: next(answers), retries=2)(X[:2]), [5, 6])


def test_named_points():
    frame = pd.DataFrame({"a": [1, 2], "b": [3.0, 4.0]}, index=[7, 7])
    assert_array_equal(PointwiseOracle(lambda x: [x["b"], x["a"]])(frame), [[3, 1], [4, 2]])


@pytest.mark.parametrize("library", [pd, pl])
@pytest.mark.parametrize("settings", [{}, {"timeout": 60}])
def test_each_input_comes_in_its_own_type(library, settings):
    frame = library.DataFrame({"a": [0.5], "n": [3], "wet": [True], "fluid": ["R32"]})
    kinds = {"a": float, "n": int, "wet": bool, "fluid": str}
    oracle = PointwiseOracle(lambda x: [type(x[k]) is t for k, t in kinds.items()], **settings)
    assert_array_equal(oracle(frame), [[1, 1, 1, 1]])


def test_answers_of_every_kind():
    def in_either_order(x):
        items = [("u", x[0]), ("v", -x[0])]
        return dict(items[:: 1 if x[0] % 2 == 0 else -1])

    for func in in_either_order, lambda x: pd.Series(in_either_order(x)):
        assert_array_equal(PointwiseOracle(func)(X), np.c_[X, -X])
    tracked = PointwiseOracle(lambda x: torch.tensor(x, requires_grad=True).sum())
    assert_array_equal(tracked(X), X[:, 0])
    field = PointwiseOracle(lambda x: x[0] * np.eye(2))
    assert_array_equal(field(X), X[:, :, None] * np.eye(2))


def test_an_executor_survives_clone(pool):
    with ThreadPoolExecutor(2) as executor:
        oracle = PointwiseOracle(simulators.plane, executor=executor)
        model = clone(quick_study(oracle=oracle)).fit(pool)
        assert clone(oracle).executor is executor
    assert_array_equal(model.y_, model.X_.sum(1))
    with pytest.warns(OracleWarning, match="serially"):
        assert_array_equal(pickle.loads(pickle.dumps(model)).y_, model.y_)


def test_one_misshapen_result_stops_the_batch(pool):
    answers = iter([1.0, 2.0, [3.0, 3.5], *range(7)])
    model = quick_study(oracle=PointwiseOracle(lambda x: next(answers)))
    with pytest.raises(OracleShapeError, match=r"a run has shape \(2,\)"):
        model.fit(pool)
    assert len(model.y_) == 2
    assert_array_equal(model.rejected_answers_[0][1], [3, 3.5])


def test_bad_settings():
    lock = threading.Lock()
    with pytest.raises(TypeError, match="cannot be pickled"):
        PointwiseOracle(lambda x: lock, timeout=1)
    with pytest.raises(ValueError, match="timeout"):
        PointwiseOracle(smooth, timeout=0)
    with pytest.raises(ValueError, match="retries"):
        PointwiseOracle(smooth, retries=-1)


@pytest.mark.filterwarnings("error::sklearn_cas4dl.OracleWarning")
def test_a_dask_worker_killed_mid_batch(pool, tmp_path):
    simulate = partial(simulators.kills_its_worker_once, marker=tmp_path / "killed")
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    # Else Dask takes the restart for the killed worker's failure to return, and gives it up.
    patience = dask.config.set({"distributed.deploy.lost-worker-timeout": "10 minutes"})
    with patience, LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        oracle = PointwiseOracle(simulate, executor=client.get_executor(pure=False))
        assert DaskCluster(oracle.executor).client is client
        model = quick_study(oracle=oracle).fit(pool)
        (tmp_path / "killed").unlink()
        beside = cheap_study(oracle=oracle, n_samples=30, n_parallel=2).fit(pool)
        worker = PointwiseOracle(lambda x: os.getpid(), executor=client.get_executor())(X[:1])
        assert worker[0] in client.run(os.getpid).values()
        with parallel_config("dask"):
            stream = PointwiseOracle(lambda x: time.sleep(0.1) or x[0], n_jobs=-1).stream(X)
            finished = [next(stream)]
            client.restart()
            finished += stream
            assert sorted(outcome.value for _, outcome in finished) == list(range(6))
            through_joblib = PointwiseOracle(simulators.plane, n_jobs=-1, timeout=30)(pool[:4])
    assert int((tmp_path / "killed").read_text()) != os.getpid()
    assert len(model.y_) == len(beside.y_) == 30
    assert_array_equal(model.y_, model.X_.sum(1))
    assert_array_equal(beside.y_, beside.X_.sum(1))
    assert_array_equal(through_joblib, pool[:4].sum(1))
