"""A journal is found again, and nothing is paid twice, whatever has changed around it."""

import os
import shutil
import sqlite3
import subprocess
import sys
import threading
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path, PureWindowsPath
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config
from numpy.testing import assert_array_equal
from sklearn.linear_model import Ridge

from sklearn_cas4dl import (
    CAS4DLRegressor,
    CommitteeRegressor,
    OracleWarning,
    PointwiseOracle,
    make_pool,
    read_journal,
)
from sklearn_cas4dl.journal import _schema
from sklearn_cas4dl.journal._claims import Claim, claimed_points
from sklearn_cas4dl.journal._database import sqlite_uri
from tests.helpers import Counting, cheap_study, smooth, smooth_point
from tests.paths import FIXTURES

OLD_POOL = np.loadtxt(FIXTURES / "v1_pool.txt")

pytestmark = pytest.mark.filterwarnings("error::sklearn_cas4dl.OracleWarning")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "runs.db"


def other_processor(pool):
    return np.where(np.random.default_rng(1).random(pool.shape) < 0.5, np.nextafter(pool, 2), pool)


@pytest.mark.parametrize("seed", [0, None])
def test_resuming_needs_neither_the_last_bit_nor_the_same_arguments(pool, path, seed):
    oracle = Counting()
    study = partial(cheap_study, oracle=oracle, journal=path, random_state=seed)
    first = study().fit(pool)
    again = study(estimator=Ridge(alpha=3), n_samples=256).fit(other_processor(pool))
    assert_array_equal(again.X_[:30], first.X_)
    assert_array_equal(again.sample_indices_[:30], first.sample_indices_)
    assert len(oracle.points) == len(set(again.sample_indices_)) == 256


@pytest.mark.parametrize("change", ["seed", "pool", "weights", "sampling"])
def test_another_study_says_so_before_it_spends(pool, path, change):
    cheap_study(oracle=Counting(), journal=path).fit(pool)
    model = cheap_study(oracle=Counting(), journal=path, random_state=int(change == "seed"))
    if change == "sampling":
        model.set_params(sampling="christoffel", extra_dictionary=np.cos)
    X = make_pool([(-1, 1)] * 2, 256, random_state=int(change == "pool"))
    with pytest.raises(OracleWarning, match="holds 30 runs, but no study"):
        model.fit(X, sample_weight=2 + X[:, 0] if change == "weights" else None)
    assert not model.oracle.batches


def test_a_study_interrupted_inside_a_batch_goes_on_as_if_unbroken(pool, path):
    simulate = Counting(smooth_point, on_batch=14, misbehave=KeyboardInterrupt())
    model = cheap_study(oracle=PointwiseOracle(simulate), journal=path, warm_start=True)
    with pytest.raises(KeyboardInterrupt):
        model.fit(pool)
    unbroken = cheap_study(oracle=smooth).fit(pool)
    assert_array_equal(model.fit(pool).X_, unbroken.X_)
    assert_array_equal(model.set_params(warm_start=False).fit(pool).X_, unbroken.X_)
    assert len(simulate.batches) == 31


def test_a_script_of_several_stages_runs_again_for_nothing(pool, path):
    oracle, sizes = Counting(), []
    for _ in range(2):
        model = cheap_study(oracle=oracle, journal=path, warm_start=True, n_samples=100)
        sizes += [len(model.set_params(target_error=t).fit(pool).y_) for t in (0.9, 0.8)]
        sizes.append(len(model.set_params(target_error=None, n_samples=120).fit(pool[::-1]).y_))
    assert sizes[:3] == sizes[3:] == sorted(set(sizes))
    assert len(oracle.points) == 120


def test_a_resumed_fit_takes_corrections_and_replicates(pool, path):
    X = cheap_study(oracle=Counting(), journal=path).fit(pool).X_
    cheap_study(journal=path).tell(X[:1], [0.25], replace=True).tell(X[1:2], [0.5]).forget(X[2:3])
    model = cheap_study(oracle=Counting(), journal=path).fit(pool)
    assert (len(model.oracle.points), len(model.y_), model.n_oracle_calls_) == (1, 31, 30)
    assert model.y_[0] == 0.25
    assert sorted(model.y_[(X[1] == model.X_).all(1)]) == sorted([0.5, smooth(X)[1]])


def test_points_are_recorded_as_the_oracle_really_ran_them(pool, path):
    oracle = Counting(lambda X: smooth(X.round(1)))
    oracle.as_run = lambda points, columns: points.round(1)
    for _ in range(2):
        model = cheap_study(oracle=oracle, journal=path).fit(pool)
    assert len(oracle.points) == len(np.unique(model.X_, axis=0)) == 30
    assert_array_equal(model.X_, pool[model.sample_indices_].round(1))
    assert_array_equal(read_journal(path)["x0"], model.X_[:, 0])


def old_journal(name, path):
    shutil.copy(FIXTURES / f"v1_{name}.journal", path)
    with closing(sqlite3.connect(path)) as file:
        rows = file.execute("SELECT x, y FROM runs ORDER BY id").fetchall()
    return [tuple(np.frombuffer(x)) for x, _ in rows]


@pytest.mark.parametrize("pool", [OLD_POOL, other_processor(OLD_POOL)], ids=["same", "last bit"])
@pytest.mark.parametrize(
    ("name", "seed"),
    [("seeded_unfinished", 3), ("unseeded_unfinished", None), ("unseeded_finished", None)],
)
def test_the_scripts_that_wrote_format_1_resume(path, pool, name, seed):
    """Never regenerate these fixtures: they stand for the files that users hold."""
    paid, oracle = old_journal(name, path), Counting()
    for _ in range(2):
        model = cheap_study(oracle=oracle, n_samples=[8, 16], journal=path, random_state=seed)
        assert list(map(tuple, model.fit(pool).X_[: len(paid)])) == paid
        assert len(oracle.points) == 16 - len(paid)


@pytest.mark.parametrize(("name", "seed"), [("seeded_unfinished", 3), ("unseeded_finished", None)])
def test_an_old_study_goes_on_with_n_parallel_and_takes_corrections(path, name, seed):
    paid, simulate = old_journal(name, path), Counting(smooth_point)

    def fit():
        model = cheap_study(oracle=PointwiseOracle(simulate), journal=path, random_state=seed)
        with parallel_config("threading"):
            return model.set_params(n_samples=24, n_parallel=3).fit(OLD_POOL)

    X = fit().X_
    assert (set(map(tuple, X[: len(paid)])), len(simulate.batches)) == (set(paid), 24 - len(paid))
    cheap_study(journal=path).tell(X[-1:], [0.25], replace=True).tell(X[-2:-1], [0.5])
    model = fit()
    assert (len(simulate.batches), len(model.y_), model.n_oracle_calls_) == (24 - len(paid), 25, 24)
    assert {0.25, 0.5} < set(model.y_)


def test_each_old_script_finds_its_own_study(path):
    paid, oracle, found = old_journal("two_studies", path), Counting(), []
    for seed in (1, 0):
        settings = {"oracle": oracle, "n_samples": [5, 10], "journal": path, "random_state": seed}
        found.append(CAS4DLRegressor(CommitteeRegressor(1), **settings).fit(OLD_POOL).X_)
    assert list(map(tuple, found[1])) == paid[:10]
    assert set(map(tuple, np.vstack(found))) == set(paid)
    assert not oracle.batches


def test_an_old_laboratory_keeps_its_pending_runs(path):
    old_journal("ask_tell", path)
    frame, before = pd.DataFrame(OLD_POOL, columns=["a", "b"]), path.read_bytes()
    table = pd.DataFrame(read_journal(path))
    assert path.read_bytes() == before
    model = cheap_study(journal=path)
    asked = model.ask(frame, 1)
    assert list(model.sample_indices_) == [30, 12, 1, 0, 39, 43]
    assert [failure["position"] for failure in model.failures_] == [29]
    assert_array_equal(model.pending_, OLD_POOL[[35, 26, 44, *asked]])
    assert_array_equal(model.y_, table[["y0", "y1"]][:6])
    pd.testing.assert_frame_equal(pd.DataFrame(read_journal(path)), table)


def test_a_migration_that_is_cut_short_changes_nothing(path, monkeypatch):
    old_journal("seeded_unfinished", path)
    before = path.read_bytes()
    monkeypatch.delattr(_schema, "_upgrade_asked")
    with pytest.raises(NameError):
        cheap_study(journal=path).ask(OLD_POOL, 1)
    assert path.read_bytes() == before


def test_a_format_2_journal_still_opens(path):
    shutil.copy(FIXTURES / "v2.journal", path)
    table = pd.DataFrame(read_journal(path, superseded=True))
    assert list(table) == ["t", "gas", "u", "v", "cause", "seconds", "superseded"]
    assert table.superseded.value_counts().to_dict() == {"replaced": 1, "forgotten": 1}
    pool = pd.DataFrame({"t": np.arange(40) / 7, "gas": ["N2", "Ar"] * 20})
    model = cheap_study(oracle=Counting(), n_samples=[4, 8], journal=path)
    with pytest.warns(OracleWarning, match="1 runs failed"):
        model.fit(pool)
    assert not model.oracle.batches
    assert_array_equal(model.y_[:, 1], model.X_.gas == "Ar")


def test_processes_that_ask_at_once_get_different_points(pool, path):
    asked, start = [], threading.Barrier(4)

    def ask():
        start.wait()
        asked.extend(cheap_study(journal=path).ask(pool, 20))

    threads = [threading.Thread(target=ask) for _ in range(4)]
    for step in (threading.Thread.start, threading.Thread.join):
        list(map(step, threads))
    assert len(set(asked)) == 80


@pytest.fixture
def shared_path():
    """A journal in a folder that another user can enter."""
    with TemporaryDirectory() as folder:
        os.chmod(folder, 0o777)
        yield Path(folder, "runs.db")


@contextmanager
def as_colleague(path, mode):
    path.chmod(mode)
    user = os.geteuid()
    os.seteuid(user or 65534)  # root ignores file modes
    try:
        yield
    finally:
        os.seteuid(user)


@pytest.mark.parametrize("version", [1, 2])
def test_a_read_only_journal_is_refused_before_any_run(shared_path, version):
    old_journal("unseeded_finished", shared_path)
    study = partial(cheap_study, oracle=Counting(), journal=shared_path, random_state=None)
    study(n_samples=16, journal=shared_path if version == 2 else None, oracle=Counting()).fit(
        OLD_POOL
    )
    with as_colleague(shared_path, 0o444):
        assert len(study(n_samples=16).fit(OLD_POOL).y_) == 16
        with pytest.raises(OSError, match="readonly"):
            study(n_samples=20).fit(OLD_POOL)
        with pytest.raises(OSError, match="readonly"):
            study().ask(OLD_POOL, 1)
    assert not study().oracle.batches
    with as_colleague(shared_path, 0), pytest.raises(OSError, match="Cannot open"):
        read_journal(shared_path)


def test_a_colleague_sees_a_live_claim_and_leaves_it(shared_path):
    shared_path.touch()
    script = (
        "import os, pathlib, sys; from sklearn_cas4dl.journal._claims import claimed_points;"
        "os.seteuid(os.geteuid() or 65534); print(claimed_points(pathlib.Path(sys.argv[1]), True))"
    )
    with closing(Claim(shared_path, [b"x"])) as claim:
        claim.path.chmod(0o444)
        seen = subprocess.check_output([sys.executable, "-c", script, shared_path], text=True)
        assert (seen.strip(), claim.path.exists()) == ("{b'x'}", True)
        claim.connection.close()  # as when its owner dies
        assert not claimed_points(shared_path, clear_dead=True)
        assert list(shared_path.parent.iterdir()) == [shared_path]


@pytest.mark.parametrize("text", [r"\\server\share\a b#?.db", r"C:\runs\a.db"])
def test_sqlite_takes_the_address_of_a_windows_path(text):
    uri = sqlite_uri(PureWindowsPath(text), "mode=ro")
    assert uri in ("file:////server/share/a%20b%23%3F.db?mode=ro", "file:///C:/runs/a.db?mode=ro")
    with pytest.raises(sqlite3.OperationalError, match="unable to open"):  # and not "invalid uri"
        sqlite3.connect(uri, uri=True)
