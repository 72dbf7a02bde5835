"""Faults that are not the simulator's: lost runs, dying studies and stale workers."""

import importlib
import os
import signal
import subprocess
import sys
import threading
import warnings
from concurrent.futures import (
    CancelledError,
    Executor,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
)
from contextlib import ExitStack
from copy import copy
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
from numpy.testing import assert_array_equal

from sklearn_cas4dl import OracleError, OracleWarning, PointwiseOracle, read_journal
from sklearn_cas4dl._core.processes import start_time, wait_for_death
from sklearn_cas4dl.oracles._batch import Batch
from tests import simulators
from tests.helpers import quick_study
from tests.paths import ROOT
from tests.processes import is_alive, pids_in, wait_until

X = np.arange(6.0)[:, None]


@pytest.fixture(autouse=True)
def no_pause(monkeypatch):
    monkeypatch.setattr("sklearn_cas4dl.oracles._dispatch.FIRST_PAUSE", 0)


class Unreliable(Executor):
    """Runs each task at once, but hands the submissions numbered in ``lost`` to ``lose``."""

    def __init__(self, lost, lose):
        self.lost, self.lose, self.count = lost, lose, 0
        self._renamed_client = SimpleNamespace(generation=0)

    def submit(self, function, *arguments):
        future, self.count = Future(), self.count + 1
        if self.count in self.lost:
            self.lose(self, future)
        else:
            future.set_result(function(*arguments))
        return future


def restart_and_forget(executor, future):
    executor._renamed_client.generation += 1


def refuse(executor, future):
    raise RuntimeError("cannot schedule new futures after shutdown")


LOSSES = {
    "cancelled": lambda executor, future: future.cancel(),
    "disconnected": lambda executor, future: future.set_exception(ConnectionError("no route")),
    "forgotten": restart_and_forget,
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("loss", LOSSES)
def test_a_lost_run_is_submitted_again(loss):
    executor = Unreliable({2, 5}, LOSSES[loss])
    assert_array_equal(PointwiseOracle(simulators.plane, executor=executor)(X), X[:, 0])
    assert executor.count == 8


@pytest.mark.parametrize("lose", [LOSSES["cancelled"], LOSSES["disconnected"], refuse])
def test_a_lasting_outage_is_raised_and_blames_no_point(pool, tmp_path, lose):
    journal, calls = tmp_path / "runs.db", []
    oracle = PointwiseOracle(simulators.plane, executor=Unreliable(range(14, 1000), lose))
    with pytest.raises(OracleError, match="7 runs could not be made"):
        quick_study(oracle=oracle, journal=journal).fit(pool)
    assert list(read_journal(journal)["cause"]) == [None] * 13
    healthy = PointwiseOracle(lambda x: calls.append(x) or x.sum())
    model = quick_study(oracle=healthy, journal=journal, keep_runs=True).fit(pool)
    assert (len(model.y_), len(calls)) == (30, 17)


def test_a_cluster_without_workers_is_waited_for_only_if_some_may_come(monkeypatch):
    monkeypatch.setattr("sklearn_cas4dl.oracles._dispatch.CENSUS_SECONDS", 0)
    executor = Unreliable(range(100), lambda executor, future: None)
    executor._renamed_client.nthreads, executor._renamed_client.cluster = (
        dict,
        SimpleNamespace(workers={}),
    )
    with pytest.raises(OracleError, match="has asked for none"):
        PointwiseOracle(simulators.plane, executor=executor)(X)
    executor._renamed_client.cluster.workers["queued job"] = None
    with warnings.catch_warnings(action="error"), pytest.raises(OracleWarning, match="waits"):
        PointwiseOracle(simulators.plane, executor=executor)(X)


def test_a_cancellation_inside_the_simulator_is_no_failure():
    def waits_on_a_cluster(x):
        if x[0] == 2:
            raise CancelledError("the scheduler restarted")
        return x[0]

    finished = []
    with pytest.raises(OracleError, match="scheduler restarted"):
        finished.extend(PointwiseOracle(waits_on_a_cluster).stream(X))
    assert [position for position, _ in finished] == [0, 1]


def test_a_broken_executor_is_named_in_every_batch():
    with ProcessPoolExecutor(2, get_context("spawn")) as executor:
        oracle = PointwiseOracle(simulators.crashes_at_two, executor=executor)
        with pytest.warns(OracleWarning):
            oracle(X[2:3])
        with pytest.warns(OracleWarning, match="broken.*2 at a time"):
            assert_array_equal(oracle(X[3:4]), [9])


def test_halting_keeps_the_runs_under_way_and_starts_no_more():
    halt, both_started, calls = threading.Event(), threading.Barrier(2), []
    second_may_end = threading.Event()

    def simulate(x):
        calls.append(x[0])
        if x[0] < 2:
            both_started.wait(60)
        if x[0] > 0:
            second_may_end.wait(60)
        return x[0]

    with ThreadPoolExecutor(2) as executor:
        stream = PointwiseOracle(simulate, executor=executor).stream(np.arange(40.0)[:, None], halt)
        finished = [next(stream)]
        halt.set()
        threading.Timer(1, second_may_end.set).start()
        finished += stream
    assert sorted(position for position, _ in finished) == sorted(calls)
    assert len(calls) <= 3


def test_a_timeout_ends_a_solver_that_left_the_session(tmp_path):
    simulate = partial(simulators.starts_a_daemon_and_hangs, pids=tmp_path / "pids")
    with pytest.warns(OracleWarning, match="timed out"):
        PointwiseOracle(simulate, timeout=2)(X[:1])
    (daemon,) = pids_in(tmp_path / "pids")
    wait_until(lambda: not is_alive(daemon), 10)


@pytest.mark.parametrize(
    "startup",
    [
        "print('Loading the site environment', flush=True)",
        "print('still in the buffer')",
        r"import os; os.write(1, b'\x80\x05 no pickle, and no end of line' * 9000)",
    ],
    ids=["flushed", "buffered", "binary"],
)
def test_what_python_prints_as_it_starts_is_no_reply(tmp_path, monkeypatch, startup):
    (tmp_path / "sitecustomize.py").write_text(startup)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    assert_array_equal(PointwiseOracle(simulators.plane, timeout=60)(X), X[:, 0])


def test_a_python_that_dies_as_it_starts_blames_no_point(tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text("import os; os._exit(5)")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    with pytest.raises(OracleError, match=r"exit code 5 as it started.*No point is recorded"):
        PointwiseOracle(simulators.plane, timeout=60)(X)


def test_a_process_that_took_over_the_id_of_a_study_is_not_that_study():
    here, parent = os.getpid(), os.getppid()
    assert Batch().is_in_study()
    assert Batch(study=parent, started=start_time(parent)).is_in_child_of_study()
    assert not Batch(started=start_time(here) - 60).is_in_study()
    assert not Batch(study=parent, started=start_time(parent) - 60).is_in_child_of_study()
    warden = threading.Thread(
        target=wait_for_death, args=(here, start_time(here) - 60), daemon=True
    )
    warden.start()
    wait_until(lambda: not warden.is_alive())


def test_a_worker_can_tell_a_halted_batch_from_an_ended_one(tmp_path):
    batch = Batch(folder=str(tmp_path))
    in_worker = copy(batch)
    batch.halt()
    assert (in_worker.is_halted, in_worker.was_ended, batch.was_ended) == (True, False, False)
    with pytest.raises(KeyboardInterrupt), batch.guarded(delay=60):
        raise KeyboardInterrupt
    assert in_worker.was_ended


STUDY = """
import signal, sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from copy import copy
from functools import partial
from sklearn_cas4dl import PointwiseOracle
from tests.simulators import starts_a_daemon_and_hangs
signal.signal(signal.SIGINT, signal.default_int_handler)
simulate = partial(starts_a_daemon_and_hangs, pids=sys.argv[1])
PointwiseOracle(simulate, {})([[0.0]] * 8)
"""


@pytest.mark.parametrize(
    ("settings", "at_a_time", "end"),
    [
        ("", 1, signal.SIGINT),
        ("", 1, signal.SIGKILL),
        ("timeout=600", 1, signal.SIGINT),
        ("n_jobs=2", 2, signal.SIGKILL),
        ("n_jobs=2, timeout=600", 2, signal.SIGTERM),
        ("executor=ProcessPoolExecutor(2)", 2, signal.SIGINT),
        ("executor=ThreadPoolExecutor(2), retries=2", 2, signal.SIGINT),
    ],
)
def test_nothing_outlives_the_study(tmp_path, settings, at_a_time, end):
    pids, root = tmp_path / "pids", ROOT
    command = [sys.executable, "-c", STUDY.format(settings), pids]
    with subprocess.Popen(command, cwd=root, stderr=subprocess.DEVNULL) as study:
        family = psutil.Process(study.pid)
        wait_until(lambda: len(pids_in(pids)) == at_a_time)
        wait_until(lambda: any(".halt" in "".join(p.cmdline()) for p in family.children()))
        started = [process.pid for process in family.children(recursive=True)] + pids_in(pids)
        study.send_signal(end)
        study.wait(60)
    wait_until(lambda: not any(map(is_alive, started)), 30)
    assert len(pids_in(pids)) == at_a_time


@pytest.fixture
def module(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "edited_physics.py").write_text("def law(x): return x[0]")
    (tmp_path / "edited_simulator.py").write_text(
        "import edited_physics\nUNITS = {'a', 'b', 'c', 'd', 'e', 'f'}\n"
        "SCALE = 1\ndef run(x): return SCALE * edited_physics.law(x)"
    )
    yield importlib.import_module("edited_simulator")
    del sys.modules["edited_simulator"], sys.modules["edited_physics"]


@pytest.mark.parametrize("workers", ["timeout", "n_jobs", "executor"])
def test_an_edited_simulator_never_runs_its_old_code(module, workers):
    with ExitStack() as stack:
        settings = {"timeout": {"timeout": 60}, "n_jobs": {"n_jobs": 2}}.get(workers) or {
            "executor": stack.enter_context(ProcessPoolExecutor(1, get_context("spawn")))
        }
        oracle = PointwiseOracle(module.run, **settings)
        assert_array_equal(oracle(X), X[:, 0])
        Path(module.edited_physics.__file__).write_text("def law(x): return 3 * x[0]")
        importlib.reload(module.edited_physics)
        assert_array_equal(oracle(X), 3 * X[:, 0])


def test_a_forked_worker_does_not_run_a_replaced_function(module):
    with ProcessPoolExecutor(1, get_context("fork")) as executor:
        executor.submit(int).result()
        Path(module.__file__).write_text("def run(x): return -x[0]")
        importlib.reload(module)
        with pytest.warns(OracleWarning, match="older version"):
            assert_array_equal(PointwiseOracle(module.run, executor=executor)(X), -X[:, 0])
