"""The journal is all that a study needs, and no loss beside it costs a run or shows a key."""

import csv
import io
import json
import os
import shutil
import sqlite3
import stat
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import Ridge

from sklearn_cas4dl import load, read_journal
from sklearn_cas4dl.cli import _paid_runs, main
from sklearn_cas4dl.cli._occupant import occupying
from sklearn_cas4dl.cli._report import load_with_formulas
from sklearn_cas4dl.cli._study import StudyFile

pytestmark = [
    pytest.mark.skipif(sys.platform == "win32", reason="the solver is a shell command"),
    pytest.mark.filterwarnings("default"),
]
STUDY, JOURNAL, MODEL = Path("study.toml"), Path("study.sqlite"), Path("study.cas4dl")
KEY = "made-up-key-51d0be"
SETTINGS = f"""command = ["sh", "-c", "echo >> ../../calls; echo y = {{{{a}}}} {{{{metal}}}}"]
runs = 6
env.LICENCE = "{KEY}"
[inputs]
a = [0, 4]
metal = ["tin", "iron"]
[outputs]
y = {{ after = "y =" }}
"""
FORMULAS = """twice = { formula = "2 * cost", unit = "EUR" }
cost = { formula = "90 * a + 500 * steps + where(metal == 'tin', 7, 0)" }
per_cost = { formula = "y / cost" }
[derived]
steps = "ceil(a)"
"""
RUNS = "a,metal,y\n0.1,tin,0.1\n1.5,iron,1.5\n2.8,tin,2.8\n3.3,iron,\n"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    STUDY.write_text(SETTINGS)
    Path("runs.csv").write_text(RUNS)


@pytest.fixture
def cheap_learner(monkeypatch):
    monkeypatch.setattr("sklearn_cas4dl.committee.CommitteeRegressor", Ridge)


def test_a_running_study_is_known_after_the_clock_is_set(cas4dl, monkeypatch):
    with occupying(StudyFile.read(STUDY)):
        # Linux dates a process from the boot time, which moves with the clock.
        boot_time, create_time = psutil.boot_time, psutil.Process.create_time
        shift = 3600 * psutil.LINUX
        monkeypatch.setattr(psutil, "boot_time", lambda: boot_time() + shift)
        monkeypatch.setattr(psutil.Process, "create_time", lambda self: create_time(self) + shift)
        assert f"It is running, as process {os.getpid()}" in cas4dl("status")
        assert "already running" in cas4dl("import", "runs.csv", code=2)
    assert "It is stopped" in cas4dl("status")


def n_calls():
    return len(Path("calls").read_text()) if Path("calls").exists() else 0


def runs():
    return pd.DataFrame(read_journal(JOURNAL)).drop(columns=["cause", "seconds"])


def inherited():
    return StudyFile.read(STUDY).note("inherited")


@pytest.mark.parametrize("loss", ["deleted", "emptied", "an older copy"])
def test_the_runs_of_a_lost_journal_come_back_from_the_model(cas4dl, cheap_learner, loss):
    cas4dl("import", "runs.csv")
    older = JOURNAL.read_bytes()
    cas4dl("run")
    before, model = runs(), MODEL.read_bytes()
    JOURNAL.unlink()
    if loss != "deleted":
        JOURNAL.write_bytes(b"" if loss == "emptied" else older)
    assert f"holds {2 if loss == 'an older copy' else 6} runs that" in cas4dl("run", code=3)
    assert (MODEL.read_bytes(), n_calls()) == (model, 2)
    cas4dl("run", "--keep-runs")
    assert n_calls() == 2
    pd.testing.assert_frame_equal(runs(), before)


def test_a_model_of_other_outputs_can_only_be_set_aside(cas4dl, cheap_learner):
    cas4dl("run")
    model = MODEL.read_bytes()
    JOURNAL.unlink()
    assert "journal is lost or empty" in cas4dl("status")
    STUDY.write_text(SETTINGS.replace("y = { after", "z = { after"))
    assert "the model's inputs and outputs" in cas4dl("run", "--keep-runs", code=3)
    JOURNAL.write_bytes(b"what a failed copy has left")
    cas4dl("run", "--start-over")
    assert [path.read_bytes() for path in Path().glob("study.runs/*/*.cas4dl")] == [model]


def test_a_model_that_cannot_be_read_is_kept(cas4dl, cheap_learner):
    MODEL.write_bytes(b"of a later release")
    cas4dl("run")
    (kept,) = Path().glob("study.runs/*/*.cas4dl")
    assert (kept.read_bytes(), len(load(MODEL).y_)) == (b"of a later release", 6)


def test_the_folder_of_runs_may_be_deleted(cas4dl, cheap_learner):
    cas4dl("import", "runs.csv")
    shutil.rmtree("study.runs")
    cas4dl("run")
    shutil.rmtree("study.runs")
    assert "It has finished" in cas4dl("status")
    assert n_calls() == 2


@pytest.mark.parametrize("command", [("import", "more.csv"), ("forget", "2")])
def test_runs_and_their_note_are_written_together(cas4dl, monkeypatch, command):
    def full_disk(*_):
        raise sqlite3.OperationalError("database or disk is full")

    cas4dl("import", "runs.csv")
    Path("more.csv").write_text("a,metal,y\n2,tin,2")
    monkeypatch.setattr(_paid_runs, "set_note", full_disk)
    cas4dl(*command, code=1)
    assert (len(runs()), inherited()) == (4, {"runs": 4})


def test_notes_in_files_move_into_the_journal_without_the_key(cas4dl, cheap_learner):
    cas4dl("import", "runs.csv")
    cas4dl("run")
    trained = StudyFile.read(STUDY).note("trained")
    as_released = {key: trained[key] for key in ("verdict", "state", "runs", "journal")}
    Path("study.runs/trained.json").write_text(json.dumps(as_released | {"study": SETTINGS}))
    Path("study.runs/inherited.json").write_text('{"runs": 4}')
    database = sqlite3.connect(JOURNAL, isolation_level=None)
    database.execute("DELETE FROM meta WHERE key LIKE 'command%'")
    database.close()
    assert "It has finished" in cas4dl("status")
    STUDY.write_text(SETTINGS.replace("runs = 6", "runs = 7"))
    cas4dl("run")
    assert (n_calls(), inherited()) == (3, {"runs": 4})
    assert not list(Path("study.runs").glob("*.json"))
    assert KEY.encode() not in JOURNAL.read_bytes()


def test_the_note_of_a_lost_journal_is_void(cas4dl, cheap_learner):
    Path("study.runs").mkdir()
    Path("study.runs/inherited.json").write_text('{"runs": 4}')
    cas4dl("run")
    assert (n_calls(), inherited()) == (6, {})


@pytest.mark.parametrize("mode", [0o600, 0o640, 0o644])
@pytest.mark.parametrize("command", [("run",), ("import", "runs.csv")])
def test_the_journal_is_as_private_as_the_study_file(cas4dl, cheap_learner, mode, command):
    STUDY.chmod(mode)
    umask = os.umask(0o022)
    try:
        cas4dl(*command)
    finally:
        os.umask(umask)
    assert stat.S_IMODE(JOURNAL.stat().st_mode) == mode
    files = [path for path in Path().rglob("*") if path.is_file()]
    assert [path for path in files if KEY.encode() in path.read_bytes()] == [STUDY]


def test_a_formula_of_the_inputs_is_computed(cas4dl):
    STUDY.write_text(SETTINGS.replace("runs = 6", "runs = 4") + FORMULAS)
    cas4dl("import", "runs.csv")
    assert "cost: It is computed from the inputs" in cas4dl("run")
    points = pd.DataFrame({"a": [2.0, 2.05], "metal": ["tin", "iron"]})
    points.to_csv("points.csv", index=False)
    printed = pd.read_csv(io.StringIO(cas4dl("predict", "points.csv")))
    costs = np.array([[2374, 1187], [3369, 1684.5]])
    assert_allclose(printed[["twice", "cost"]], costs)
    assert (printed[["twice_std", "cost_std"]] == 0).all(axis=None)
    assert (printed.per_cost_std > 0).all()

    mean, std = load_with_formulas(StudyFile.read(STUDY)).predict(points, return_std=True)
    assert_allclose(mean, printed[["y", "twice", "cost", "per_cost"]])
    assert not std[:, 1:3].any()

    assert "leaves out cost, which needs no model: cost = 90" in cas4dl("export", "model.c")
    if compiler := shutil.which("cc"):
        Path("main.c").write_text(
            '#include <stdio.h>\n#include "model.c"\nint main(void) { double x[] = {2, 1}, y[2];'
            'surrogate(x, y); printf("%.17g,%.17g", y[0], y[1]); }'
        )
        subprocess.run([compiler, "main.c", "-lm", "-o", "main"], check=True)
        exported = subprocess.check_output("./main", text=True).split(",")
        assert_allclose(list(map(float, exported)), printed.loc[0, ["y", "per_cost"]], rtol=1e-6)

    STUDY.write_text(STUDY.read_text().replace(KEY, "another"))
    assert "before the change to `env`" in cas4dl("predict", "points.csv")


# What `import` takes for a run

PLAIN = """command = ["echo", "y = {{a}} {{b}}"]
runs = 50
inputs = { a = [0, 9], b = [0, 9] }
outputs = { y = { after = "y =" }, steep = { formula = "exp(9 * a)" } }
"""
LABELLED = "name,a,b,y\nfirst,1,7,80\nsecond,5,2,20\nthird,2,4,33\nfourth,8,4,41\n"


@pytest.fixture
def enter(cas4dl):
    STUDY.write_text(PLAIN)

    def enter(text, code=0):
        Path("runs.csv").write_text(text)
        return cas4dl("import", "runs.csv", code=code)

    return enter


@pytest.mark.parametrize(
    "text",
    [
        "name,a,b,y\nx,1,2,3\n# diverged,3,3,9999\n#,4,4,9999\n// slow,5,5,9999\n",
        "y,a,b\n3,1,2\n#9999,3,3\n# 9999,4,4\n",
        "a,b,y\n1,2,3\n#3,3,9999\n",
        "name a b y\n#1 1 2 3\n# #2 3 3 9999\n",
    ],
)
def test_a_row_that_is_commented_out_is_no_run(enter, text):
    assert "1 of the 1 rows" in enter(text)
    assert runs().y.tolist() == [3]


def test_a_fill_value_is_a_failed_run_unless_the_study_says_otherwise(cas4dl, enter):
    enter("a,b,y\n1,2,3\n2,2,4\n3,3,-999\n1,3,5\n")
    assert "1 failed like this: the result holds the fill value -999 [run 3]" in cas4dl("status")
    assert runs().y.tolist() == [3, 4, -999, 5]
    STUDY.write_text('on_fill_value = "train"\n' + PLAIN)
    assert "4 succeeded, 0 failed" in cas4dl("status")


def test_a_mark_that_may_be_part_of_a_label_is_refused(enter):
    assert "line 3: '#2' may be a label" in enter("id,a,b,y\n1,1,2,3\n#2,3,3,9999\n", code=2)
    assert "1 count as failed" in enter("y,a,b\n3,1,2\n#NV,3,3\n")


@pytest.mark.parametrize("statistic", ["mean", "median", "min", "max", "sum", "std", "count"])
@pytest.mark.parametrize("label", ["Ergebnis", ""])
def test_a_summary_is_known_by_its_numbers(enter, statistic, label):
    numbers = pd.read_csv(io.StringIO(LABELLED), index_col=0).agg(statistic)
    row = ",".join([label, *(f"{number:.1f}" for number in numbers)])
    assert "line 6: " in enter(LABELLED + row, code=2)
    assert not JOURNAL.exists()


@pytest.mark.parametrize(
    ("text", "lines"),
    [
        (LABELLED + "Moy,4,4.25,43.5\nPire,1,2,20\nMieux,8,7,80", "lines 6-8"),
        (LABELLED.replace("y\n", "y\nMoy,4,4.25,43.5\n", 1), "line 2"),
        (LABELLED + "Moy,4,4.25,43.5\n" + "".join(f"r,{k},9,{k}\n" for k in range(20)), "line 6"),
        ("a,b,y\n1,7,80\n5,2,20\n2,4,33\n2.67,4.33,44.33", "line 5"),
        ("a,b,y\n1,7,80\n5,2,20\n\n1,2,20", "line 5"),
    ],
)
def test_a_summary_is_found_wherever_it_is(enter, text, lines):
    assert f"{lines}: " in enter(text, code=2)


@pytest.mark.parametrize(
    "text",
    [
        "a,b,y\n1,1,2\n1,3,4\n3,1,4\n3,3,6\n2,2,4",
        "id,a,b,y\nrun 1,1,1,5\nrun 2,1,3,5\nrun 3,3,1,5\nrun 10,3,3,5",
        "name,a,b,y\nmin,1,1,2\nnominal,2,2,4\nmax,3,3,6",
    ],
)
def test_a_centre_or_a_corner_of_a_design_is_a_run(enter, text):
    enter(text)
    assert len(runs()) == text.count("\n")


@pytest.mark.parametrize("spec", [".9g", ".4g", ".4f"])
def test_rounded_runs_are_passed_over_and_replicates_are_not(enter, rng, spec):
    def sheet(table, spec):
        rows = [",".join(format(number, spec) for number in row) for row in table]
        return "\n".join(["a,b,y", *rows]).replace("nan", "")

    table = 9 * rng.random((8, 3))
    table[2, 2] = np.nan
    enter(sheet(table, ".17g"))
    assert "0 of the 8 rows" in enter(sheet(table, spec))
    assert "7 of the 8 rows" in enter(sheet(table + np.array([0, 0, 0.02]), spec))


def test_a_small_step_from_a_run_is_a_new_run(enter):
    enter("a,b,y\n1.0001,2,5.0003")
    assert "1 of the 2 rows" in enter("a,b,y\n1.0001,2,5.0003\n1,2,5")


def write_study(names, levels, output):
    first, second = map(json.dumps, names)
    STUDY.write_text(
        f'command = ["echo", "y = 3"]\nruns = 12\n[inputs]\n{first} = {json.dumps(levels)}\n'
        f'{second} = [0, 1]\n[outputs]\n{json.dumps(output)}.after = "y ="\n'
        f"sum.formula = {json.dumps(f'where(`{names[0]}` == `{names[0]}`, `{names[1]}`, 0)')}"
    )


@pytest.mark.parametrize(
    ("names", "levels", "output"),
    [
        (("cause", "seconds"), ["p", "SolverError"], "run"),
        (("Run", "Cause"), ["p", " p", "p ", ""], "superseded"),
        (("=a", "=A"), ["\u22125 °C", "# b", "=1", "a\r\nb"], "-y"),
        (("a b", " a  b"), ["Mean", "'q", '"'], "two\nlines"),
    ],
)
def test_what_status_prints_comes_back(cas4dl, cheap_learner, names, levels, output):
    write_study(names, levels, output)
    cas4dl("run")
    before = pd.DataFrame(read_journal(JOURNAL))
    assert set(before[names[0]]) == set(levels)
    Path("own.csv").write_text(cas4dl("status", "--csv"))
    assert "0 of the 12 rows" in cas4dl("import", "own.csv")
    assert "12 of the 12 rows" in cas4dl("import", "own.csv", "--start-over")
    pd.testing.assert_frame_equal(pd.DataFrame(read_journal(JOURNAL)), before)


def test_runs_at_a_dropped_level_come_back(cas4dl):
    cas4dl("import", "runs.csv")
    STUDY.write_text(SETTINGS.replace('"iron"', '"lead"'))
    Path("own.csv").write_text(cas4dl("status", "--csv"))
    assert "0 of the 4 rows" in cas4dl("import", "own.csv")


def test_a_study_of_failures_alone_comes_back(cas4dl, cheap_learner):
    STUDY.write_text(SETTINGS.replace("echo >>", "exit 1; echo >>").replace("\ny =", "\nz ="))
    cas4dl("run", code=1)
    Path("own.csv").write_text(printed := cas4dl("status", "--csv"))
    assert list(csv.DictReader(io.StringIO(printed)))
    assert cas4dl("import", "own.csv").startswith("0 of")


def test_a_goal_computes_a_formula_of_the_inputs(tmp_path):
    (study := tmp_path / "study.toml").write_text(
        'command = ["echo", "y = {{a}} {{b}}"]\nruns = 8\ninputs = { a = [1, 9], b = [0.5, 4] }\n'
        'outputs = { y = { after = "y =" }, cost = { formula = "90 * a + 500 * ceil(b)" } }\n'
        'goal = { kind = "optimum", output = "cost", limits = { y = { low = 3 } } }\n'
    )
    assert not main(["run", str(study)])
    assert load(tmp_path / "study.cas4dl").answer_.value == pytest.approx(770, abs=0.1)


def test_the_runs_beside_a_frozen_surrogate_are_guarded_too(cas4dl):
    """Such a file holds its columns once, with the surrogate."""
    STUDY.write_text(SETTINGS.replace("runs = 6", "runs = 4"))
    cas4dl("run")
    JOURNAL.unlink()
    assert "holds 4 runs that" in cas4dl("run", code=3)
