"""Runs that are paid for stay useful: import, forget, and reading kept folders again.

The study is the one that the release left in ``fixtures/v2_studies/rod``.
"""

import csv
import io
import os
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sklearn_cas4dl import load, read_journal
from sklearn_cas4dl.cli import _run
from tests.paths import FIXTURES

pytestmark = pytest.mark.filterwarnings("default")
STUDY, JOURNAL = Path("study.toml"), Path("study.sqlite")
MASS = '[outputs]\nmass = { after = "mass =" }'
RUNS = """Trials of May;;;;;;;
No.;Metal;LOAD;stress;sag[0];sag[1];sag[2];remark
1;Steel;1,5;6,75;1,5;6;13,5;first
;;;;;;;
2;copper;2;12;4;16;36;
3;copper;4,5;#N/A;;;;diverged
"""


@pytest.fixture(autouse=True)
def rod(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", os.path.dirname(sys.executable), prepend=os.pathsep)
    source = FIXTURES / "v2_studies" / "rod"
    monkeypatch.chdir(shutil.copytree(source, tmp_path / "rod"))


@pytest.fixture
def trainings(monkeypatch):
    """Stop `run` short of the solver and the learner, and list the times that it got there."""
    calls = []
    monkeypatch.setattr(_run, "_train", lambda *arguments: calls.append(arguments) or [])
    return calls


def edit(old, new, path=STUDY):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def runs():
    return pd.DataFrame(read_journal(JOURNAL))


def folders():
    return sorted(Path("study.runs").glob("cas4dl-run-*"))


def lose_folders(count=None):
    for folder in folders()[:count]:
        shutil.rmtree(folder)


def numbers(cas4dl):
    return [int(row["run"]) for row in csv.DictReader(io.StringIO(cas4dl("status", "--csv")))]


def test_an_added_output_comes_from_the_kept_folders_and_the_study_goes_on(cas4dl):
    before = runs()
    cas4dl("forget", "2")
    edit("[outputs]", MASS)
    assert "folders of 7 runs were read again" in cas4dl("run")
    after = runs()
    assert len(folders()) == 9
    assert_allclose(after.load[:7], before.load.drop(1))
    assert_allclose(after.mass, after.load + 1 + (after.metal == "copper"))
    assert load("study.cas4dl").output_names_[:2] == ["mass", "stress"]
    assert numbers(cas4dl) == [1, 3, 4, 5, 6, 7, 8, 9]
    assert read_journal(JOURNAL, superseded=True)["stress"][1] == before.stress[1]
    (earlier,) = Path("study.runs").glob("before-*/study.sqlite")
    assert "mass" not in read_journal(earlier)


def test_a_corrected_rule_is_applied_to_the_old_runs(cas4dl, trainings):
    edit('"peak stress ="', '"mass ="')
    cas4dl("run")
    assert_allclose(runs().stress, runs().load + 1 + (runs().metal == "copper"))
    edit('"mass ="', '"peak stress ="')
    cas4dl("run")
    assert_allclose(runs().stress, 3 * runs().load ** 2)


def test_folders_of_the_release_are_told_by_their_results_if_not_by_a_deck(cas4dl, trainings):
    for folder in folders():
        (folder / "solve").unlink()
    twin = shutil.copytree(folders()[0], "study.runs/cas4dl-run-twin")
    edit("[outputs]", MASS)
    assert "the folders of run " in cas4dl("run", code=3)
    shutil.rmtree(twin)
    cas4dl("run")
    assert_allclose(runs().mass, runs().load + 1 + (runs().metal == "copper"))


def test_a_slip_in_a_rule_changes_nothing(cas4dl, trainings):
    cas4dl("run")  # which brings the journal's format up to date
    trainings.clear()
    before = JOURNAL.read_bytes()
    edit('"peak stress ="', '"peek stress ="')
    for flags in [], ["--keep-runs"]:
        assert "runs 1-8 would fail" in cas4dl("run", *flags, code=3)
    assert (JOURNAL.read_bytes(), trainings) == (before, [])


def test_fail_if_is_applied_to_the_old_runs_and_can_be_taken_back(cas4dl, trainings):
    before = runs()
    cas4dl("run")
    edit("keep = true", f'keep = true\nfail_if = ["peak stress = {str(before.stress[0])[:6]}"]')
    cas4dl("run")
    assert runs().cause.notna().tolist() == [True] + [False] * 7
    edit("fail_if", "# fail_if")
    for folder in folders():  # a failed run's folder is always kept, and no other is needed
        if folder.name not in runs().cause[0]:
            shutil.rmtree(folder)
    cas4dl("run")
    pd.testing.assert_frame_equal(runs(), before)


def test_without_the_folders_nothing_is_spent(cas4dl, trainings):
    lose_folders(1)
    edit("[outputs]", MASS)
    for flags in [], ["--keep-runs"]:
        said = cas4dl("run", *flags, code=3)
        assert "were not kept" in said
        assert "--start-over" in said
    assert not trainings
    cas4dl("forget", said.split("folders of run ")[1].split()[0])
    cas4dl("run")
    assert runs().mass.notna().tolist() == [True] * 7


def test_a_formula_a_new_name_and_a_removal_need_no_folder(cas4dl, trainings):
    before = runs()
    cas4dl("run")
    lose_folders()
    edit("stress = {", 'per_load = { formula = "peak / load", unit = "1" }\npeak = {')
    edit("sag =", "# sag =")
    cas4dl("run")
    assert list(runs())[2:-2] == ["per_load", "peak"]
    assert_allclose(runs().peak, before.stress)
    assert_allclose(runs().per_load, 3 * before.load)


def test_a_misreading_by_the_release_is_mended_from_the_folders(cas4dl, trainings):
    for log in Path("study.runs").glob("*/cas4dl-stdout.txt"):  # as if it had read another table
        log.write_text(log.read_text().split("\n1 ")[0] + "\n1 7\n2 8\n3 9\n")
    assert "runs 1-8 are revised" in cas4dl("run")
    assert (runs()["sag[1]"] == 8).all()


def test_values_of_the_release_are_not_mixed_with_new_ones_unasked(cas4dl, trainings):
    lose_folders()
    assert "Before any further run" in cas4dl("run")
    edit("runs = 8", "runs = 9")
    assert "sag come from an earlier release" in cas4dl("run", code=3)
    assert len(trainings) == 1
    cas4dl("run", "--keep-runs")
    assert cas4dl("run").startswith("The model is saved")


def test_lines_read_by_the_release_need_no_decision(cas4dl, trainings):
    lose_folders()
    edit("sag =", "# sag =")
    edit("runs = 8", "runs = 9")
    cas4dl("run")
    assert trainings


def test_a_run_with_nothing_to_do_still_notices_each_change(cas4dl, trainings):
    def trains():
        before = len(trainings)
        cas4dl("run")
        return len(trainings) > before

    assert trains()
    edit("runs = 8", 'title = "Rod"  # none of this matters\njobs = 2\nruns = 8')
    assert not trains()
    assert "It has finished" in cas4dl("status")
    for old, new in ("[1, 5]", "[1, 6]"), ("runs = 8", "runs = 9"), ("jobs", "seed"):
        edit(old, new)
        assert (trains(), trains()) == (True, False)
    for change in (lambda: cas4dl("forget", "1")), Path("study.cas4dl").unlink:
        change()
        assert (trains(), trains()) == (True, False)
    edit("3 * load", "4 * load", Path("case/solve"))
    assert "The template (solve) changed" in cas4dl("run", code=3)


def test_imported_runs_count_and_are_trained_on(cas4dl):
    Path("runs.csv").write_text(RUNS, "utf-16")
    said = cas4dl("import", "runs.csv")
    assert "3 of the 3 rows" in said
    assert "1 count as failed, and the study will avoid their region: line 6" in said
    assert "0 of the 3 rows" in cas4dl("import", "runs.csv")
    assert runs().iloc[8:10, :4].to_numpy().tolist() == [
        [1.5, "steel", 6.75, 1.5],
        [2, "copper", 12, 4],
    ]
    assert "not seen the last 3 runs" in cas4dl("predict", "runs.csv")
    cas4dl("run")
    model = load("study.cas4dl")
    assert (len(model.y_), len(model.failures_), len(folders())) == (10, 1, 8)
    cas4dl("forget", "9,11")
    edit("runs = 8", "runs = 10")
    cas4dl("run")
    assert (len(load("study.cas4dl").y_), len(folders())) == (10, 9)


def test_status_and_import_carry_runs_to_a_study_with_another_input(cas4dl, trainings):
    table = pd.read_csv(io.StringIO(cas4dl("status", "--csv")))
    edit("[inputs]", "[inputs]\nspan = [1, 3]")
    edit("[outputs]", '[outputs]\nmoment = { formula = "load * span" }')
    assert "import --start-over" in cas4dl("run", code=3)
    table.assign(span=2).to_csv("runs.csv")
    cas4dl("import", "runs.csv", "--start-over")
    assert_allclose(runs().moment, 2 * table.load)
    assert_allclose(runs().seconds, table.seconds)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (";stress;", ";strain;", "no column 'stress'"),
        ("sag[1]", "sag[3]", "needs the columns sag[0], and so on"),
        ("sag[2]", "other", "do not go with the study's own"),
        (";12;", ";12 MPa;", "line 5, stress: '12 MPa' is no plain number"),
        ("2;copper", "Average;copper", "line 5: 'Average' looks like a summary"),
        (";2;12", ";;12", "line 5, load: it is empty"),
    ],
)
def test_a_bad_file_imports_nothing(cas4dl, old, new, message):
    Path("runs.csv").write_text(RUNS.replace(old, new))
    assert message in cas4dl("import", "runs.csv", code=2)
    assert len(runs()) == 8


def test_numbers_stay_put_so_forgetting_twice_forgets_once(cas4dl):
    before = runs()
    for wrong in ["0"], ["2", "9"], ["4-2"], ["x"]:
        cas4dl("forget", *wrong, code=2)
    assert f"Forgot run 3: load = {before.load[2]}" in cas4dl("forget", "2-3", "8")
    assert "withdrawn already" in cas4dl("forget", "2")
    assert numbers(cas4dl) == [1, 4, 5, 6, 7]
    assert np.array_equal(runs().load, before.load[[0, 3, 4, 5, 6]])
    Path("runs.csv").write_text(RUNS)
    assert "since been forgotten" in cas4dl("predict", "runs.csv")
