"""The ``cas4dl`` command, on a shell script as the solver."""

import csv
import io
import re
import shutil
import subprocess
import sys
import textwrap
from html.parser import HTMLParser
from io import StringIO
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sklearn_cas4dl import load, read_journal
from sklearn_cas4dl.cli import main
from sklearn_cas4dl.cli._activity import Activity
from sklearn_cas4dl.cli._notes import outline
from sklearn_cas4dl.cli._study import StudyFile
from sklearn_cas4dl.goals import Calibration
from sklearn_cas4dl.journal import Run
from sklearn_cas4dl.pools import Domain
from tests.paths import ROOT

pytestmark = [
    pytest.mark.skipif(sys.platform == "win32", reason="the solver is a shell script"),
    pytest.mark.filterwarnings("default"),
]
LEVEL, NAME = '=$(touch ran) "<script>', "<script>$x^$"
STUDY = f"""command = ["./solve.sh", "{{{{metal}}}}"]
template = "case"
runs = 14
[inputs]
load = [1, 5]
metal = ['{LEVEL}', "iron"]
[outputs]
'{NAME}' = {{ after = "stress =" }}
"""
SOLVER = """#!/bin/sh
echo {{load:.3f}} >> ../../calls
awk -v x={{load:.3f}} -v n=${#1} 'BEGIN {
    if (x > 4.4) { print "=1+1 <script>alert(" x ")</script>" > "/dev/stderr"; exit 9 }
    printf "stress = %.10g\\n", 2 * x + (n == 4) }'
"""


def set_up(folder):
    (folder / "case").mkdir(parents=True)
    (folder / "case/solve.sh").write_text(SOLVER)
    (folder / "case/solve.sh").chmod(0o755)
    (folder / "study.toml").write_text(STUDY)
    return folder / "study.toml"


@pytest.fixture
def study(tmp_path):
    return set_up(tmp_path / "ma pièce")


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    study = set_up(tmp_path_factory.mktemp("original"))
    assert main(["run", str(study)]) == 0
    return study


@pytest.fixture
def finished(original, tmp_path):
    return shutil.copytree(original.parent, tmp_path / "déplacé ici") / "study.toml"


@pytest.fixture
def cas4dl(capsys):
    def cas4dl(*arguments, code=0):
        capsys.readouterr()
        assert main(list(map(str, arguments))) == code
        out, err = capsys.readouterr()
        assert not code or len(err.splitlines()) == 1
        return out, err

    return cas4dl


def calls(study):
    log = study.with_name("calls")
    return log.read_text().split() if log.exists() else []


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def test_check_shows_the_deck_and_the_match(cas4dl, study):
    out, _ = cas4dl("check", study)
    assert "echo 3.000 >>" in out
    assert "line 1: stress = 6" in out
    assert calls(study) == ["3.000"]
    assert not list(study.parent.rglob("ran"))


@pytest.mark.parametrize(
    ("settings", "n_parallel"), [("", None), ("jobs = 3", 3), ("jobs = 3\nrounds = true", None)]
)
def test_several_jobs_work_without_rounds(cas4dl, study, monkeypatch, settings, n_parallel):
    def fit(model, pool):
        raise ValueError(f"n_parallel is {model.n_parallel}")

    monkeypatch.setattr("sklearn_cas4dl.CAS4DLRegressor.fit", fit)
    edit(study, "runs = 14", f"runs = 14\n{settings}")
    assert f"n_parallel is {n_parallel}" in cas4dl("run", study, code=2)[1]


def test_status_counts_the_runs_under_way_and_queued(cas4dl, study):
    """The third run asks, in a round of eight, and then stops the study by editing the template."""
    edit(study, "runs = 14", "runs = 16")
    asking = f"""if [ $(wc -l < ../../calls) = 3 ]; then
        '{sys.executable}' -m sklearn_cas4dl status ../../study.toml > ../../status
        echo >> ../../case/solve.sh
    fi\nawk"""
    edit(study.parent / "case/solve.sh", "awk", asking)
    cas4dl("run", study, code=1)
    made, now, *rest = study.with_name("status").read_text().splitlines()
    assert made.startswith("2 of 16 runs made")
    assert "1 under way, 5 queued." in [now, *rest]
    assert re.search(r"busy \d+% of the time.*the rest need.*It is running", " ".join(rest))


def test_the_busy_share_and_the_time_left(monkeypatch):
    monkeypatch.setattr("time.time", lambda: 1100.0)
    earlier, later = Run(None, seconds=50, finished=500), Run(None, seconds=30, finished=1030)
    activity = Activity(under_way=[70.0])
    assert activity.busy_share({1: earlier, 2: later}, workers=2, began=990) == 0.5
    assert activity.describe_time_left(20, n_left=5, workers=2, busy=0.5).endswith("need 90 s.")


def test_check_reports_a_failed_run(cas4dl, study):
    edit(study, "[1, 5]", "[4.5, 5]")
    assert "exit code 9; stderr ends: =1+1" in cas4dl("check", study, code=1)[1]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("runs =", "rnus =", "line 3: rnus: unknown key. Did you mean runs?"),
        ("runs = 14", "runs = 0", "line 3: runs must be"),
        ("[1, 5]", "{ low = 1, hi = 5 }", "line 5: inputs.load.hi: unknown key"),
        ("[1, 5]", "[5, 1]", "line 5: inputs.load: needs"),
        ("[1, 5]", "[1, 2, 4]", "levels"),
        ("[1, 5]", '{ distribution = "normal" }', "Did you mean norm?"),
        ("[1, 5]", '{ distribution = "norm", mean = 1 }', "inputs.load.mean: unknown key"),
        ("[1, 5]", "[1e-6, 2e-6]", "rounds all its values to one"),
        ("load =", "lod =", "case/solve.sh, line 2: the placeholder 'load'"),
        ("[outputs]", "idle = [0, 1]\n[outputs]", "line 7: inputs.idle: unused"),
        ("[outputs]", "[outputs]\njobs = 2", "above the first [table]"),
        ("[outputs]", "[slurm]\njobs = 2\n[outputs]", "line 8: slurm.jobs: move this"),
        ("[outputs]", "[slurm]\ntime = 12:00:00\n[outputs]", "line 8: slurm.time: must be"),
        ("after =", "afetr =", "line 8: outputs."),
        ("./solve.sh", "no-such-solver", "line 1: command: the executable 'no-such-solver'"),
        ('"case"', '"."', "line 2: template must be a folder of its own"),
        ("[inputs]", "[inputs", "line 4"),
        ("[outputs]", "[correlation]\nload.lode = 0.5\n[outputs]", "line 7: correlation names"),
        ("runs =", "title = 1\nruns =", "line 3: title: must be text"),
        ("runs =", 'constraint = "lode < 2"\nruns =', "line 3: constraint: 'lode' is none"),
        ("runs =", 'constraint = "load + 2"\nruns =', "line 3: constraint: 'load + 2' is no"),
        ("runs =", 'constraint = "metal < 2"\nruns =', "line 3: constraint: in 'metal < 2'"),
        ("runs =", 'stdin = "absent.txt"\nruns =', "line 3: stdin"),
        ("runs =", "env = { A = [1] }\nruns =", "line 3: env"),
        ("runs =", "fail_if = [1]\nruns =", "line 3: fail_if"),
        ("runs =", 'link = ["absent/*"]\nruns =', "line 3: link"),
        ("[outputs]", '[derived]\n"a b" = "load /"\n[outputs]', "line 8: derived.a b: "),
        ("[outputs]", '[derived]\nconstraint = "load < 2"\n[outputs]', "line 8: derived.const"),
        ("[outputs]", '[outputs]\nz.formula = "2 * y"', "line 8: outputs.z"),
        ("[1, 5]", "{ low = 1, high = 5, unit = 1 }", "line 5: inputs.load.unit: must be text"),
        ("[inputs]", '[goal]\nkind = "exceedance"\n[inputs]', "needs threshold"),
        (
            '"iron"',
            str([f"l{k}" for k in range(256)])[1:-1],
            "line 6: inputs.metal: has 257 levels",
        ),
        ('"iron"', '"-a", "\'-a"', "line 6: inputs.metal: a CSV cannot tell"),
        ("[1, 5]", "[-1e308, 1e308]", "line 5: inputs.load: its values overflow"),
        ("[1, 5]", '{ distribution = "lognorm", s = 200 }', "inputs.load: its values overflow"),
        ("runs =", 'constraint = "load < 1.002"\nruns =', "line 3: constraint: Only"),
        (
            "[1, 5]",
            "{ low = 0, high = 1e19, integer = true }",
            "inputs.load: whole numbers overflow",
        ),
        ("14", "[" * 5000, "nested too deeply"),
    ],
    ids=lambda value: value[:20],
)
def test_a_mistake_is_named_with_its_place(cas4dl, study, old, new, message):
    edit(study, old, new)
    for action in "check", "run":
        assert message in cas4dl(action, study, code=2)[1]
    assert not calls(study)


KINDS_OF_INPUT = """command = ["true"]
runs = 9
outputs.y.after = "y"
[inputs]
a = { low = 1, high = 900, log = true, unit = "m" }
b = { low = -2, high = 5, integer = true }
c = { levels = [4, 1, 2], unit = "kg" }
d = { levels = [0.5, 2] }
e = ["tin", "10", "Zinc"]
f = [true, false]
g = { distribution = "norm", loc = 3, scale = 2, unit = "K" }
h = { distribution = "lognorm", s = 0.5, loc = 1, scale = 2 }
i = { distribution = "uniform", loc = -1, scale = 3 }
j = { distribution = "weibull_min", c = 2 }
k = { distribution = "poisson", mu = 4 }
"""


def test_the_inputs_without_scipy_are_those_of_the_pool():
    study = StudyFile.of_text(Path("study.toml"), KINDS_OF_INPUT)
    domain, shares = Domain(study.pool_inputs()), np.random.default_rng(0).random((50, 11))
    values = {each.name: each.quantile(u) for each, u in zip(study.inputs, shares.T, strict=True)}
    assert study.columns() == domain.columns
    assert_allclose(study.columns().encode(values), domain.points(shares), rtol=1e-12)
    assert study.units == {"a": "m", "c": "kg", "g": "K"}
    assert [study.inputs[k].limits()[0] for k in (7, 8, 9)] == [1, -1, 0]


def test_the_constraint_holds_for_the_numbers_in_the_deck(cas4dl, study):
    edit(study, "runs = 14", 'runs = 6\nconstraint = "twice > 4 and load < 2.003"')
    edit(study, "[1, 5]", "[1.99, 2.01]")
    edit(study, "[outputs]", '[derived]\ntwice = "2 * load"\n[outputs]')
    cas4dl("run", study)
    assert set(calls(study)) == {"2.001", "2.002"}
    study.with_name("points.csv").write_text("load,metal\n2.002,iron\n1.995,iron")
    out, err = cas4dl("predict", study, study.with_name("points.csv"))
    assert pd.read_csv(StringIO(out)).outside_pool.tolist() == [0, 1]
    assert "by the constraint, on line 3" in err


def test_a_study_file_from_notepad(cas4dl, study):
    study.write_bytes(STUDY.replace("\n", "\r\n").encode("utf-16"))
    assert "0 of 14 runs" in cas4dl("status", study)[0]
    assert "`cas4dl run` first" in cas4dl("predict", study, "points.csv", code=2)[1]


@pytest.mark.parametrize("action", ["check", "run", "status", "predict"])
def test_a_quick_command_imports_nothing_slow(finished, action):
    edit(finished, "[1, 5]", "{ low = 1, high = 5, log = true }" if action == "check" else "[1, 5]")
    command = [sys.executable, "-X", "importtime", "-m", "sklearn_cas4dl", action, finished]
    points = {"input": "load,metal\n2,iron", "capture_output": True, "text": True}
    result = subprocess.run(command + ["-"] * (action == "predict"), **points, check=True)
    imported = {line.split()[-1] for line in result.stderr.splitlines()}
    assert "numpy" in imported
    assert not imported & {"torch", "sklearn", "pandas", "scipy.stats"}
    assert action == "predict" or "joblib" not in imported  # the committee uses it


def test_status_gives_the_runs_back(cas4dl, finished):
    out, _ = cas4dl("status", finished)
    assert "14 of 14 runs" in out
    assert "It has finished" in out
    rows = list(csv.DictReader(io.StringIO(cas4dl("status", finished, "--csv")[0])))
    assert sorted(float(row["load"]) for row in rows) == sorted(map(float, calls(finished)))
    assert {row["metal"] for row in rows} == {f"'{LEVEL}", "iron"}


def test_predict(cas4dl, finished):
    points = finished.with_name("points.csv")
    quoted = LEVEL.replace('"', '""')
    points.write_text(f'Title\nMetal;LOAD\niron;2,5\n"{quoted}";3\niron;7\n', "utf-16")
    out, err = cas4dl("predict", finished, points)
    header, *rows = csv.reader(io.StringIO(out))
    assert header == ["load", "metal", NAME, f"{NAME}_std", "outside_pool", "failure_probability"]
    assert [row[1] for row in rows] == ["iron", f"'{LEVEL}", "iron"]
    assert_allclose([float(row[2]) for row in rows[:2]], [6, 6], rtol=0.02)
    assert [row[4] for row in rows] == ["0", "0", "1"]
    assert [float(row[5]) > 0.5 for row in rows] == [False, False, True]
    assert "1 of 3 points lie outside the pool" in err
    assert "would overwrite" in cas4dl("predict", finished, points, "-o", points, code=2)[1]
    edit(finished, "[1, 5]", "[1, 9]")
    again, err = cas4dl("predict", finished, points)
    assert again == out
    assert "before the change to `inputs`" in err


def assert_predicts_as_in_python(cas4dl, study):
    model, points = load(study.with_suffix(".cas4dl")), study.with_name("points.csv")
    X = pd.DataFrame({"load": [1.1, 2.7, 4.9], "metal": "iron"})
    X.to_csv(points, index=False)
    printed = pd.read_csv(io.StringIO(cas4dl("predict", study, points)[0]))
    expected = np.hstack(model.predict(X, return_std=True))
    assert_allclose(printed[[NAME, f"{NAME}_std"]], expected, rtol=1e-9, atol=1e-13)


def test_predict_gives_the_models_own_error_bars(cas4dl, finished):
    assert_predicts_as_in_python(cas4dl, finished)


def test_predict_passes_other_columns_through_as_text(cas4dl, finished):
    points = finished.with_name("points.csv")
    header = f"case;load;metal;{NAME};;note"
    points.write_text(f'{header}\n007;2;iron;-1,5;;"a, b"\n=A1;3;iron;-2+3\n')
    header, *rows = csv.reader(io.StringIO(cas4dl("predict", finished, points)[0]))
    assert header[4:] == ["outside_pool", "case", f"{NAME}_", "note", "failure_probability"]
    assert [row[5:8] for row in rows] == [["007", "-1,5", "a, b"], ["'=A1", "'-2+3", ""]]


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_report_stands_alone_and_keeps_text_as_text(cas4dl, finished):
    edit(finished, "runs =", 'title = "Rod <b> 2"\nruns =')
    edit(finished, '"stress =" }', '"stress =", unit = "MPa" }')
    assert "warning" not in cas4dl("report", finished)[1]
    page = Page(finished.with_suffix(".html"))
    assert "script" not in page.tags
    assert page.links
    assert all(link.startswith("data:image/png") for link in page.links)
    assert all(text in page.text for text in (NAME, "Rod <b> 2", "MPa"))
    assert "exit code 9; stderr ends: =1+1 <script>alert(4." in page.text


def test_a_changed_template_waits_for_a_decision(cas4dl, finished):
    edit(finished.parent / "case/solve.sh", "2 * x", "3 * x")
    assert "--keep-runs" in cas4dl("run", finished, code=3)[1]
    assert len(calls(finished)) == 14
    edit(finished, "runs = 14", "runs = 4")
    cas4dl("run", finished, "--start-over")
    (earlier,) = finished.with_suffix(".runs").glob("before-*/study.sqlite")
    assert len(read_journal(earlier)["load"]) == 14
    runs = read_journal(finished.with_suffix(".sqlite"))
    good = np.isfinite(runs[NAME])
    assert_allclose(runs[NAME][good], (3 * runs["load"] + (runs["metal"] == "iron"))[good])


def test_new_ranges_wait_for_a_decision_and_can_build_on_the_runs(cas4dl, finished):
    edit(finished, "[1, 5]", "[0, 4]")
    assert "The inputs" in cas4dl("run", finished, code=3)[1]
    assert "raise `runs` above the 14" in cas4dl("run", finished, "--keep-runs", code=2)[1]
    edit(finished, "runs = 14", "runs = 16")
    cas4dl("run", finished, "--keep-runs")
    cas4dl("run", finished)
    model = load(finished.with_suffix(".cas4dl"))
    assert len(calls(finished)) == len(model.y_) + len(model.failures_) == 16


def test_a_goal_and_a_larger_budget(cas4dl, finished):
    goal = '[goal]\nkind = "exceedance"\nthreshold = 4.5\nbelow = true\n[inputs]'
    edit(finished, "runs = 14\n[inputs]", f'runs = 17\nerror = "relative"\n{goal}')
    cas4dl("run", finished)
    assert len(calls(finished)) == 17
    model = load(finished.with_suffix(".cas4dl"))
    assert model.estimator.error == "relative"
    assert model.answer_.value == pytest.approx(0.25, abs=0.05)
    assert_predicts_as_in_python(cas4dl, finished)
    cas4dl("report", finished)
    assert f"{model.answer_.value:.3g}" in Page(finished.with_suffix(".html")).text


def test_a_calibration_with_a_gap_does_not_look_changed(cas4dl, finished):
    goal = f"[goal]\nkind = 'calibration'\nobserved = {{ '{NAME}' = nan }}\nnoise = 1\n"
    finished.write_bytes(b"# caf\xe9\n" + (STUDY + goal).encode())
    study = StudyFile.read(finished)
    study.write_note("trained", study.note("trained") | {"settings": outline(study.settings)})
    finished.with_name("points.csv").write_text("load,metal\n2,iron")
    assert cas4dl("predict", finished, finished.with_name("points.csv"))[1] == ""


def test_the_manual(tmp_path, monkeypatch):
    page = ROOT / "docs" / "reference" / "study_file.rst"
    monkeypatch.chdir(tmp_path)
    tables = re.findall(r"code-block:: toml\n\n((?:   .*\n|\n)+)", page.read_text())
    names = "load", "R1", "layers", "cells", "metal", "cooled", "wind"
    head = f"command = {['echo', *('{{' + name + '}}' for name in names)]}\nruns = 9\n"
    *general, of_measurements = tables
    study = StudyFile.of_text(Path("study.toml"), head + "".join(general))
    assert study.goal().threshold == 17.5
    assert study.units == {"R1": "ohm", "gain": "dB"}

    measured = re.search(r"code-block:: text\n\n((?:   .*\n)+)", page.read_text())[1]
    Path("measured.csv").write_text(textwrap.dedent(measured))
    head = 'command = ["echo", "{{K}}"]\nruns = 9\n[inputs]\nK = [1, 50]\n'
    study = StudyFile.of_text(Path("study.toml"), head + of_measurements)
    assert isinstance(study.goal(), Calibration)
    assert study.units["drawdown"] == "m"
