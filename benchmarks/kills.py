"""SIGKILL a study at random moments, and count the runs that are lost or paid for twice.

The studies take turns: a fit, a laboratory that asks and tells, a fit that first has to migrate a
format-1 journal, and a fit with n_parallel. The study notes in a plain file each result that it has
moved on from; those are the committed runs. Each study is forked from this process, so it needs
POSIX.
"""

import argparse
import os
import shutil
import signal
import sqlite3
import tempfile
import time
import warnings
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import numpy as np
from sklearn.linear_model import Ridge

from sklearn_cas4dl import CAS4DLRegressor, PointwiseOracle, read_journal
from sklearn_cas4dl.journal import _journal

FIXTURES = Path(__file__).parents[1] / "tests" / "fixtures"
POOL = np.loadtxt(FIXTURES / "v1_pool.txt")
BUDGET, N_KILLS, N_PARALLEL = 16, 250, 3
OTHER_OLD_RUNS = 300  # of other studies in the format-1 journal


def note(folder, name, line):
    with open(folder / name, "a") as file:
        file.write(f"{line}\n")


def notes(folder, name):
    return (folder / name).read_text().splitlines() if (folder / name).exists() else []


def key(x):
    return (np.asarray(x, dtype=float) + 0.0).tobytes().hex()  # -0.0 is 0.0


def fit(folder):
    made = []

    def simulate(x):
        if made:
            note(folder, "committed", made[-1])
        made.append(key(x))
        note(folder, "paid", key(x))
        return x.sum()

    oracle, journal = PointwiseOracle(simulate), folder / "runs.db"
    return CAS4DLRegressor(Ridge(), oracle=oracle, n_samples=[8, BUDGET], journal=journal).fit(POOL)


def parallel(folder):
    """It has moved on from what it trains on, and from all but N_PARALLEL of the runs paid for."""
    waits = np.random.default_rng(0).lognormal(np.log(0.004), 0.8, BUDGET).tolist()

    def simulate(x):
        note(folder, "paid", key(x))
        time.sleep(waits.pop())
        return x.sum()

    class Learner(Ridge):
        def fit(self, X, y):
            if np.array_equal(y, X.sum(1)):  # and so no trial with made-up results
                note(folder, "committed", "\n".join(map(key, X)))
            return super().fit(X, y)

    with ThreadPoolExecutor(N_PARALLEL) as executor:
        oracle = PointwiseOracle(simulate, executor=executor)
        settings = {"n_samples": BUDGET, "n_parallel": N_PARALLEL, "journal": folder / "runs.db"}
        return CAS4DLRegressor(Learner(), oracle=oracle, **settings).fit(POOL)


def laboratory(folder):
    model = CAS4DLRegressor(Ridge(), journal=folder / "runs.db")
    model.ask(POOL, 1)
    while len(model.y_) < BUDGET:
        model.ask(POOL, 4)
        X = model.pending_[:4]
        for x in X:
            note(folder, "paid", key(x))
        model.tell(X, X.sum(1))
        for x in X:
            note(folder, "committed", key(x))
    return model


def migration(folder):
    upgrade = _journal.upgrade

    def noted(journal):
        note(folder, "migration", "begun")
        upgrade(journal)
        note(folder, "migration", "ended")

    _journal.upgrade = noted
    try:
        return fit(folder)
    finally:
        _journal.upgrade = upgrade


def write_old_journal(path):
    """Return the runs of an unfinished format-1 study, to whose journal others are added."""
    shutil.copy(FIXTURES / "v1_unseeded_unfinished.journal", path)
    with closing(sqlite3.connect(path)) as file, file:
        for x in np.random.default_rng(0).uniform(-1, 1, (OTHER_OLD_RUNS, 2)):
            insert = "INSERT INTO runs (x, y, seconds, finished) VALUES (?, ?, 0, 0)"
            file.execute(insert, (x.tobytes(), x.sum().tobytes()))
        return {x.hex() for (x,) in file.execute("SELECT x FROM runs")}


def journalled(folder):
    """Read a copy, so that the study itself has to recover from a half-finished commit."""
    if not (folder / "runs.db").exists():
        return []
    with tempfile.TemporaryDirectory() as copy:
        for path in folder.glob("runs.db*"):
            shutil.copy(path, copy)
        table = read_journal(Path(copy, "runs.db"))
    return [key(x) for x in zip(table.get("x0", ()), table.get("x1", ()), strict=True)]


def run_and_kill(study, folder, delay, from_migration):
    """Say whether the kill came before the study's end."""
    reader, writer = os.pipe()
    if (pid := os.fork()) == 0:
        try:
            upgrade = _journal.upgrade
            _journal.upgrade = lambda journal: (os.write(writer, b"."), upgrade(journal))
            if not from_migration:
                os.write(writer, b".")
            study(folder)
        except BaseException:
            os._exit(1)
        os._exit(0)
    os.close(writer)
    os.read(reader, 1)  # starts the clock
    time.sleep(delay)
    os.kill(pid, signal.SIGKILL)
    status = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
    os.close(reader)
    if status not in (0, -signal.SIGKILL):
        raise RuntimeError(f"{study.__name__} failed by itself.")
    return status != 0


def inspect_and_resume(study, folder, old_runs):
    held, paid = journalled(folder), notes(folder, "paid")
    counts = Counter(
        kills=1,
        during_migration=notes(folder, "migration") == ["begun"],
        during_commit=(folder / "runs.db-journal").exists(),
        lost=len({*old_runs, *notes(folder, "committed")} - set(held)),
        under_way=len(set(paid) - set(held)),
    )
    model, at_end = study(folder), journalled(folder)
    counts["repeated"] = len(set(notes(folder, "paid")[len(paid) :]) & set(held))
    counts["lost"] += len(set(held) - set(at_end))
    if study is parallel:
        counts["lost"] += max(counts["under_way"] - N_PARALLEL, 0)
        counts["not_taken_up"] = len(set(paid) - set(at_end))
    is_whole = len(model.y_) == BUDGET and len(at_end) == len(set(at_end))
    is_whole &= len(at_end) == BUDGET + OTHER_OLD_RUNS * bool(old_runs)
    counts["not_resumed_whole"] = int(not is_whole)
    return counts


STUDIES = {study.__name__: study for study in (fit, laboratory, migration, parallel)}


def measure(studies, n_kills):
    rng = np.random.default_rng(0)
    totals = {study: Counter() for study in studies}
    reach = dict.fromkeys(studies, 0.1)  # seconds; follows how long a study takes here
    warnings.simplefilter("error")
    with tempfile.TemporaryDirectory() as top:
        old_runs = write_old_journal(Path(top, "old.db"))
        while (done := sum(counts["kills"] for counts in totals.values())) < n_kills:
            study, folder = studies[done % len(studies)], Path(tempfile.mkdtemp(dir=top))
            if study is migration:
                shutil.copy(Path(top, "old.db"), folder / "runs.db")
            # Half the kills of a migrating study are timed from the migration's start.
            is_aimed = study is migration and rng.random() < 0.5
            delay = rng.uniform(0, reach[study] / (10 if is_aimed else 1))
            if was_killed := run_and_kill(study, folder, delay, is_aimed):
                earlier = old_runs if study is migration else set()
                totals[study].update(inspect_and_resume(study, folder, earlier))
            reach[study] *= 1.05 if was_killed else 0.7
            shutil.rmtree(folder)
    return [
        {"study": study.__name__} | {k: int(n) for k, n in totals[study].items()}
        for study in studies
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", nargs="+", choices=STUDIES, default=list(STUDIES))
    parser.add_argument("--kills", type=int, default=N_KILLS, help="for each study")
    options = parser.parse_args()
    studies = [STUDIES[name] for name in options.studies]
    rows = measure(studies, options.kills * len(studies))
    print(*rows, sep="\n")
