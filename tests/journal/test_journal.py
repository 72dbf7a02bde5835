import resource
import signal
import sqlite3
import threading
from contextlib import closing, contextmanager
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import cross_validate

from sklearn_cas4dl import (
    JournalError,
    OracleError,
    OracleShapeError,
    OracleWarning,
    PointwiseOracle,
    read_journal,
    save,
)
from sklearn_cas4dl.learning._loop import Loop
from tests import simulators
from tests.helpers import Counting, quick_study, smooth, smooth_point


@pytest.fixture
def path(tmp_path):
    return tmp_path / "what? runs #1.db"


@pytest.mark.parametrize("seed", [0, None])
@pytest.mark.parametrize("sampling", ["tangent", "christoffel", "uniform"])
def test_resume_extend_and_shrink(pool, path, sampling, seed):
    oracle = Counting()
    study = partial(quick_study, oracle=oracle, journal=path, sampling=sampling, random_state=seed)
    first, again = study(n_samples=24).fit(pool), study(n_samples=24).fit(pool)
    assert len(oracle.points) == 24
    assert_array_equal(again.predict(pool), first.predict(pool))
    assert_array_equal(study(n_samples=37).fit(pool).X_[:24], first.X_)
    assert_array_equal(study(n_samples=20).fit(pool).X_, first.X_[:20])
    assert len(oracle.points) == len(set(oracle.points)) == 37


def test_resuming_does_not_depend_on_choosing_alike(pool, path, monkeypatch):
    first = quick_study(oracle=smooth, journal=path).fit(pool)
    monkeypatch.delattr(Loop, "choose")
    assert_array_equal(quick_study(oracle=smooth, journal=path).fit(pool).X_, first.X_)


def test_parallel_folds_share_runs_but_not_rows(pool, path, tmp_path):
    X, log = pool[:45], tmp_path / "log"
    model = quick_study(oracle=PointwiseOracle(partial(simulators.logged, log=log)), journal=path)
    folds = cross_validate(
        model, X, X[:, 0] + X[:, 1] ** 2, cv=4, n_jobs=2, return_estimator=True, return_indices=True
    )
    for fitted, train in zip(folds["estimator"], folds["indices"]["train"], strict=True):
        assert_array_equal(fitted.X_, X[train][fitted.sample_indices_])
    calls = log.read_text().splitlines()
    assert len(calls) == len(set(calls)) == len(read_journal(path)["y"]) <= 45
    assert sorted(tmp_path.iterdir()) == [log, path]


def test_failures_are_remembered_until_retried(pool, path):
    def patchy(X):
        return np.where(X[:, 0] > 0.5, np.nan, smooth(X))

    with pytest.warns(OracleWarning):
        first = quick_study(oracle=patchy, journal=path).fit(pool)
    mended = Counting()
    with pytest.warns(OracleWarning):
        quick_study(oracle=mended, journal=path, keep_runs=True).fit(pool)
    assert not mended.points
    assert len(quick_study(oracle=mended, journal=path, retry_failed=True).fit(pool).X_) == 30
    assert set(mended.points) == {tuple(failure["x"]) for failure in first.failures_}


def test_a_broken_first_attempt_does_not_poison_the_journal(pool, path):
    oracle = Counting(lambda X: 1 / 0)
    with pytest.raises(OracleError):
        quick_study(oracle=oracle, journal=path).fit(pool)
    oracle.function = smooth
    assert len(quick_study(oracle=oracle, journal=path).fit(pool).X_) == 30


def test_text_is_stored_as_data(pool, path):
    text = "'); DROP TABLE runs; -- \"é\0"
    oracle = PointwiseOracle(Counting(smooth_point, on_batch=12, misbehave=ValueError(text)))
    with pytest.warns(OracleWarning):
        model = quick_study(oracle=oracle, journal=path).fit(
            pd.DataFrame(pool, columns=[text, "y"])
        )
    table = pd.DataFrame(read_journal(path))
    assert list(table) == [text, "y", "y_", "cause", "seconds"]
    assert set(table.cause.dropna()) == {f"ValueError: {text}"}
    assert_array_equal(table.y_.dropna(), model.y_)


def execute(path, statement):
    with closing(sqlite3.connect(path)) as connection:
        connection.execute(statement)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.write_text("x,y\n1,2\n"), "not a sklearn_cas4dl journal"),
        (lambda path: execute(path, "PRAGMA application_id = 0"), "not a sklearn_cas4dl journal"),
        (lambda path: execute(path, "PRAGMA user_version = 4"), "newer"),
        (lambda path: path.write_bytes(path.read_bytes()[:5000]), "damaged"),
    ],
)
def test_other_files_are_refused_untouched(pool, path, spoil, message):
    quick_study(oracle=smooth, journal=path, n_samples=[5]).fit(pool)
    spoil(path)
    before, oracle = path.read_bytes(), Counting()
    with pytest.raises(JournalError, match=message):
        quick_study(oracle=oracle, journal=path).fit(pool)
    assert path.read_bytes() == before
    assert not oracle.batches


def test_another_simulators_journal_is_refused_untouched(pool, path):
    quick_study(oracle=smooth, journal=path, n_samples=[5]).fit(pool)
    before, model = path.read_bytes(), quick_study(oracle=np.square, journal=path)
    with pytest.raises(JournalError, match="inputs"):
        model.fit(np.hstack([pool, pool]))
    with pytest.raises(JournalError, match="outputs of shape"):
        model.fit(pool, np.square(pool))
    with pytest.raises(JournalError, match="has changed"):
        model.fit(pool + 1)
    assert path.read_bytes() == before
    with (
        pytest.warns(OracleWarning, match="no study with this pool"),
        pytest.raises(OracleShapeError, match="journal holds outputs of one shape"),
    ):
        model.set_params(keep_runs=True).fit(pool + 1)
    assert len(model.rejected_answers_[0][1]) == 10
    assert len(read_journal(path)["y"]) == 5


@contextmanager
def full_disk(size):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def test_a_full_disk_loses_nothing(pool, path, tmp_path):
    oracle = Counting(lambda X: np.outer(smooth(X), np.arange(300)))
    model = quick_study(oracle=oracle, journal=path, n_samples=[10], warm_start=True)
    model.set_params(estimator=LinearRegression()).fit(pool)
    save(model, tmp_path / "model")
    saved = (tmp_path / "model").read_bytes()
    with full_disk(path.stat().st_size), pytest.raises(OSError, match="warm_start=True"):
        model.set_params(n_samples=[10, 20]).fit(pool)
    assert (len(read_journal(path)["y0"]), len(model.y_)) == (10, 20)
    with full_disk(len(saved) // 2), pytest.raises(OSError, match="too large"):
        save(model, tmp_path / "model")
    assert (tmp_path / "model").read_bytes() == saved
    assert len(list(tmp_path.iterdir())) == 2
    model.fit(pool)
    assert len(read_journal(path)["y0"]) == len(oracle.points) == 20
    model.set_params(warm_start=False).fit(pool)
    assert len(oracle.points) == 20


@pytest.mark.parametrize(
    ("lock", "step"),
    [("IMMEDIATE", "ask"), ("EXCLUSIVE", "ask"), ("EXCLUSIVE", "read"), ("DEFERRED", "ask")],
)
def test_ctrl_c_ends_a_wait_for_the_lock(pool, path, lock, step):
    """Another writer blocks the beginning of a transaction, and a reader its commit."""
    steps = {
        "ask": lambda: quick_study(journal=path).ask(pool, 4),
        "read": lambda: read_journal(path),
    }
    steps["ask"]()
    before = path.read_bytes()
    ctrl_c = threading.Timer(0.5, signal.raise_signal, [signal.SIGINT])
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    with closing(sqlite3.connect(path, isolation_level=None, check_same_thread=False)) as other:
        other.execute(f"BEGIN {lock}")
        other.execute("SELECT * FROM runs").fetchall()
        give_up = threading.Timer(60, other.rollback)
        try:
            ctrl_c.start(), give_up.start()
            with pytest.raises(KeyboardInterrupt):
                steps[step]()
            assert other.in_transaction
        finally:
            ctrl_c.cancel(), give_up.cancel()
            signal.signal(signal.SIGINT, handler)
    assert path.read_bytes() == before


def test_a_lock_is_waited_for_up_to_a_limit(pool, path, monkeypatch):
    first = quick_study(journal=path).ask(pool, 4)
    with closing(sqlite3.connect(path, isolation_level=None, check_same_thread=False)) as other:
        other.execute("BEGIN EXCLUSIVE")
        with monkeypatch.context() as patch, pytest.raises(OSError, match="locked"):
            patch.setattr("sklearn_cas4dl.journal._database.LOCK_SECONDS", 0)
            quick_study(journal=path).ask(pool, 4)
        threading.Timer(0.7, other.rollback).start()
        assert not set(first) & set(quick_study(journal=path).ask(pool, 4))
