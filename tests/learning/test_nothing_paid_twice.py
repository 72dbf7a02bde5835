"""Recovery journals, pools that are drawn again, and disks without locks."""

import os
import re
import sqlite3
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
from sklearn.model_selection import KFold, cross_validate

from sklearn_cas4dl import JournalError, OracleWarning, PointwiseOracle, make_pool, read_journal
from sklearn_cas4dl.journal import Claim, _claims, _locks
from sklearn_cas4dl.learning import _recovery, _resume
from tests.helpers import Counting, cheap_study, smooth, smooth_point

# With no journal


@pytest.fixture
def runs_are_dear(monkeypatch):
    monkeypatch.setattr(_recovery, "WORTH_KEEPING_SECONDS", 0.0)


def left_in(folder):
    return sorted(folder.rglob("*.sqlite"))


def interrupted(pool, **settings):
    oracle = Counting(on_batch=3, misbehave=KeyboardInterrupt())
    study = cheap_study(oracle=oracle, **settings)
    with (
        pytest.warns(OracleWarning, match="its runs are kept in"),
        pytest.raises(KeyboardInterrupt),
    ):
        study.fit(pool)
    return study, oracle


@pytest.mark.filterwarnings("error")
def test_quick_runs_leave_no_trace(pool, state_folder):
    cheap_study(oracle=smooth).fit(pool)
    assert not state_folder.exists()


@pytest.mark.usefixtures("runs_are_dear")
def test_the_next_start_names_the_journal_and_goes_on_from_it(pool, state_folder):
    study, oracle = interrupted(pool, random_state=None)
    (path,) = left_in(state_folder)
    assert path.parent.stat().st_mode & 0o077 == 0
    assert np.array_equal(read_journal(path)["y"], study.y_)

    with pytest.warns(OracleWarning) as said:
        cheap_study(oracle=smooth).fit(pool)
    assert re.search(f"left 20 runs in {re.escape(str(path))}", str(said[0].message))
    assert left_in(state_folder) == [path]

    with pytest.raises(JournalError, match="has changed"):
        cheap_study(oracle=lambda X: X[:, 0], journal=path).fit(pool)
    cheap_study(oracle=oracle, journal=path, random_state=None).fit(pool)
    assert [len(batch) for batch in oracle.batches] == [10] * 4


@pytest.mark.usefixtures("runs_are_dear")
def test_a_study_that_goes_on_to_its_end_removes_what_it_left(pool, state_folder):
    study, _ = interrupted(pool)
    with pytest.warns(OracleWarning) as said:
        study.set_params(warm_start=True).fit(pool)
    assert not any("did not end" in str(warning.message) for warning in said)
    assert not left_in(state_folder)


@pytest.mark.skipif(not psutil.LINUX, reason="only Linux dates a process by the present clock")
@pytest.mark.usefixtures("runs_are_dear")
def test_setting_the_clock_does_not_make_a_running_study_look_dead(pool, monkeypatch):
    boot_time = psutil.boot_time
    create_time = psutil.Process.create_time
    started_beside = []

    def simulate(X):
        if len(oracle.batches) == 2:  # the first batch is in the recovery journal by now
            with monkeypatch.context() as clock:
                clock.setattr(psutil, "boot_time", lambda: boot_time() + 3600)
                clock.setattr(psutil.Process, "create_time", lambda p: create_time(p) + 3600)
                started_beside.append(cheap_study(oracle=smooth).fit(pool))
        return smooth(X)

    oracle = Counting(simulate)
    with pytest.warns(OracleWarning) as said:
        cheap_study(oracle=oracle).fit(pool)
    assert started_beside
    assert not any("did not end" in str(warning.message) for warning in said)


@pytest.mark.usefixtures("runs_are_dear")
def test_parallel_runs_are_kept_as_they_end(pool, state_folder):
    counts = []

    def simulate(x):
        counts.extend(len(read_journal(path)["y"]) for path in left_in(state_folder))
        time.sleep(0.001)
        return smooth_point(x)

    with ThreadPoolExecutor(1) as threads, pytest.warns(OracleWarning, match="are kept in"):
        oracle = PointwiseOracle(simulate, executor=threads)
        cheap_study(oracle=oracle, n_parallel=1, n_samples=8).fit(pool)
    assert counts == list(range(1, 8))


@pytest.mark.usefixtures("runs_are_dear")
def test_a_state_folder_that_cannot_be_written_stops_nothing(pool, state_folder):
    state_folder.parent.mkdir(exist_ok=True)
    state_folder.write_text("a file is in the way")
    with pytest.warns(OracleWarning, match="cannot keep one"):
        assert len(cheap_study(oracle=smooth).fit(pool).y_) == 30


# A pool that is drawn again


@pytest.fixture
def restart(monkeypatch):
    return lambda: monkeypatch.setattr(_resume, "_PLANS_IN_USE", set())


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "inputs", [[(0, 1), (1, 2)], {"a": (0, 1), "b": range(50)}, [range(40), range(50)]], ids=str
)
def test_an_unseeded_make_pool_goes_on(tmp_path, inputs):
    oracle = Counting()
    study = cheap_study(oracle=oracle, journal=tmp_path / "runs.db", random_state=None)
    for totals in [10, 20], [10, 20], [10, 20, 30], [10, 20, 30]:
        study.set_params(n_samples=totals).fit(make_pool(inputs, 256))
        assert len(oracle.points) == len(study.y_) == totals[-1]


def test_any_unseeded_pool_goes_on_after_a_restart(tmp_path, rng, restart):
    oracle = Counting()
    study = cheap_study(oracle=oracle, journal=tmp_path / "runs.db").fit(rng.random((256, 2)))
    restart()
    with pytest.warns(OracleWarning, match="another draw"):
        study.set_params(n_samples=[10, 20, 30, 40]).fit(rng.random((256, 2)))
    assert len(oracle.points) == len(study.y_) == 40


@pytest.mark.parametrize(
    "other", [dict(inputs=[(-2, 2)] * 2), dict(inputs=[(0, 2)] * 2), dict(random_state=1)], ids=str
)
def test_another_domain_or_seed_is_another_study(tmp_path, restart, other):
    draw = partial(make_pool, inputs=[(-1, 1)] * 2, n_points=1024)
    study = cheap_study(oracle=Counting(), journal=tmp_path / "runs.db").fit(draw())
    restart()
    with pytest.warns(OracleWarning, match="A new study starts"):
        study.fit(draw(**other))
    assert (study.sample_indices_ >= 0).all()


@pytest.mark.filterwarnings("ignore::sklearn_cas4dl.OracleWarning")
@pytest.mark.parametrize("n_folds", [2, 4])
@pytest.mark.parametrize("way", ["cross_validate", "a loop", "processes with y"])
def test_folds_never_see_their_test_rows(tmp_path, restart, n_folds, way):
    X, folds = make_pool([(0, 1)] * 2, 256), KFold(n_folds)
    study = partial(cheap_study, oracle=smooth, journal=tmp_path / "runs.db")
    if way == "cross_validate":

        def scorer(*args):
            restart()
            return 0.0

        result = cross_validate(study(), X, cv=folds, scoring=scorer, return_estimator=True)
        models = result["estimator"]
    elif way == "a loop":
        models = [study().fit(X[train]) for train, _ in folds.split(X)]
    else:
        models = [restart() or study().fit(X[t], smooth(X[t])) for t, _ in folds.split(X)]
    for model, (_, test) in zip(models, folds.split(X), strict=True):
        assert not set(map(tuple, model.X_)) & set(map(tuple, X[test]))


# Locks


def test_a_disk_that_ignores_locks_is_refused(pool, tmp_path, monkeypatch):
    connect = sqlite3.connect

    def without_locks(path, uri=False, **options):
        address = f"{path}&vfs=unix-none" if uri else f"file:{path}?vfs=unix-none"
        return connect(address, uri=True, **options)

    monkeypatch.setattr(sqlite3, "connect", without_locks)
    oracle = Counting()
    with pytest.raises(OSError, match="ignores file locks"):
        cheap_study(oracle=oracle, journal=tmp_path / "runs.db").fit(pool)
    assert not oracle.batches


def test_locks_of_one_machine_keep_another_out(pool, tmp_path, monkeypatch):
    study = cheap_study(oracle=smooth, journal=tmp_path / "runs.db")
    mount = SimpleNamespace(mountpoint=str(tmp_path), fstype="nfs", opts="rw,nolock")
    monkeypatch.setattr(_locks.psutil, "disk_partitions", lambda all: [mount])
    study.fit(pool)
    with closing(Claim(tmp_path / "runs.db", [])):
        study.fit(pool)
        monkeypatch.setattr(_claims.platform, "node", lambda: "another machine")
        with pytest.raises(OSError, match="do not reach between machines"):
            study.fit(pool)


@pytest.mark.skipif(os.name != "posix", reason="modes are POSIX's")
@pytest.mark.parametrize("mode", [0o600, 0o640, 0o666])
def test_a_claim_is_as_readable_as_its_journal(tmp_path, mode):
    (journal := tmp_path / "runs.db").touch()
    journal.chmod(mode)
    with closing(Claim(journal, [b"point"])):
        assert [path.stat().st_mode & 0o777 for path in tmp_path.iterdir()] == [mode] * 3


def test_trying_the_locks_leaves_no_half_made_journal(pool, tmp_path, monkeypatch):
    def die(journal):
        raise KeyboardInterrupt

    study = cheap_study(oracle=smooth, journal=tmp_path / "runs.db")
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("sklearn_cas4dl.journal._journal.create_tables", die)
        study.fit(pool)
    assert len(study.fit(pool).y_) == 30
