"""A calibration's measurements, from a CSV file as people save it."""

import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_cas4dl import load, read_journal
from sklearn_cas4dl.cli._study import StudyFile
from sklearn_cas4dl.goals._calibration.labelled import abscissae
from sklearn_cas4dl.goals._calibration.observations import ObservedData
from sklearn_cas4dl.tables import Outputs, read_run
from tests.paths import ROOT

pytestmark = [
    pytest.mark.skipif(sys.platform == "win32", reason="the solver is awk"),
    pytest.mark.filterwarnings("default"),
]
NAN = np.nan
# The solver prints near = k t and far = 10 + k t at whole times, and notes each of its runs.
STUDY = """command = ["awk", '''BEGIN { print "time,near,far"; print "run" >> "CALLS"
    for (t = 0; t < 9; t++) print t "," {{k:.5f}} * t "," 10 + {{k:.5f}} * t }''']
runs = 4
[inputs]
k = [1, 3]
[outputs]
near = { column = "near", x = "time", unit = "m²" }
far = { column = "far", x = "time" }
OUTPUTS
[goal]
kind = "calibration"
observed = "measured.csv"
"""


@pytest.fixture(autouse=True)
def write(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def write(measured, outputs="", goal=""):
        text = STUDY.replace("CALLS", str(tmp_path / "calls")).replace("OUTPUTS", outputs)
        Path("study.toml").write_text(text + goal, encoding="utf-8")
        Path("measured.csv").write_text(measured, encoding="utf-8")

    return write


def read_study():
    return StudyFile.read(Path("study.toml"))


def observed_data(study):
    """Return what the goal makes of the file, given the outputs of a real run."""
    oracle = study.oracle()
    trial = oracle.trial(oracle.case(study.columns()), {"k": 2.0})
    values, outputs = read_run({name: each.value for name, each in trial.readings.items()})
    goal = study.goal(outputs)
    return ObservedData(goal.observed, goal.noise, outputs), values


@pytest.mark.parametrize(
    "measured",
    [
        "time,near,far\n0.25,0.5,10.5\n2,4.125,\n7.5,,25\n",
        "time;near;far\n0,25;0,5;10,5\n2;4,125;\n7,5;;25\n",
        "Heads near and far, against time\n\ntime,near,far\n0.25,0.5,10.5\n2,4.125,\n7.5,,25\n",
        "FAR\tTime (d)\tNear [m^2]\n10.5\t0.25\t0.5\n#N/A\t2\t4.125\n25\t7.5\tdry\n",
        "time,near,far,\n,,,\n7.5,,25,\n\n0.25,0.5,10.5,\n# moved\n2,4.125,,\n99,,,\n",
        ",time,near,far\n0,0.25,0.5,10.5\n1,2,4.125,\n2,7.5,,25\n",
        "time,near,Remarks,far\n0.25,0.5,2 pumps on,10.5\n2,4.125,,\n7.5,,2 pumps on,25\n",
        "time,near,far,Wetter,By\nd,m2,,,\n0.25,0.5,10.5,klar,A\n2,4.125,,,A\n7.5,,25,Regen,A\n",
    ],
    ids=["plain", "semicolons", "title", "case and units", "untidy", "pandas", "remarks", "text"],
)
def test_each_value_meets_the_run_at_its_own_time(write, measured):
    write(measured)
    seen, run = observed_data(read_study())
    assert_array_equal(seen.values, [0.5, 4.125, 10.5, 25])
    assert_allclose(run[seen.positions], [2 * 0.25, 2 * 2, 10 + 2 * 0.25, 10 + 2 * 7.5])


@pytest.mark.parametrize(
    ("first", "second", "goal"),
    [
        ("2024-03-01 06:00", "2024-03-13T18:30:00", ""),
        ("01.03.2024 06:00", "13.03.2024 18:30", ""),
        ("3/1/2024 6:00 AM", "3/13/2024 6:30 PM", ""),
        ("1 Mar 2024 06:00", "13 Mar 2024 18:30", ""),
        ("01/03/24 06:00", "13/03/24 18:30", "day_first = true"),
    ],
)
def test_dates_are_positions_however_they_are_spelled(write, first, second, goal):
    write(f"time,near\n{first},1\n{second},2\n", goal=goal)
    at = read_study().settings["outputs"]["near"]["at"]
    assert at == ["2024-03-01T06:00:00", "2024-03-13T18:30:00"]


def test_a_date_and_its_time_may_have_a_column_each(write):
    write("Date;Time;near\n13.03.2024;23:50;1,5\n14.03.2024;00:10;2,5\n")
    study = read_study()
    axis = abscissae(study.goal().observed, Outputs((2,), ["near[0]", "near[1]"]))["near"]
    assert_array_equal(axis.for_axis(), np.array(["2024-03-13T23:50", "2024-03-14T00:10"], "M8"))


def test_a_column_of_noise_goes_before_the_key_and_a_blank_falls_back(write):
    measured = "time,near,near_std,far\n2,4,0.2,14\n1,2,0.1,12\n3,6,,16\n"
    write(measured)
    assert_array_equal(observed_data(read_study())[0].stds, [0.1, 0.2, NAN, NAN, NAN, NAN])
    write(measured, goal="noise = 0.5")
    assert_array_equal(observed_data(read_study())[0].stds, [0.1, 0.2, 0.5, 0.5, 0.5, 0.5])
    write(measured, goal="noise = { far = 0.7 }")
    assert_array_equal(observed_data(read_study())[0].stds, [0.1, 0.2, NAN, 0.7, 0.7, 0.7])


def test_formulas_and_single_numbers_are_observed_beside_curves(write):
    outputs = """drop = { formula = "50 - near" }
        most = { formula = "max(far)" }
        last = { column = "near", row = -1 }"""
    write("time,drop,most,last,last_std\n0.5,49,,,\n2.5,45,15,,\n,,,16,0.3\n", outputs)
    seen, run = observed_data(read_study())
    assert_allclose(run[seen.positions], seen.values)
    assert_array_equal(seen.stds, [NAN, NAN, NAN, 0.3])


def test_a_loggers_fill_value_is_a_gap(write):
    write("time,near\n1,2\n2,-9999\n3,6\n4,8\n")
    with pytest.warns(UserWarning, match="line 3, near: -9999 is taken for a gap"):
        assert read_study().settings["outputs"]["near"]["at"] == [1, 3, 4]


@pytest.mark.parametrize(
    ("measured", "message"),
    [
        ("time,naer,far\n1,2,3\n", "column 2, 'naer', is no output.* Did you mean near"),
        ("tme,near\n1,2\n", "'tme', is no output.* Did you mean time"),
        ("time,near,near_sd\n1,2,3\n", "Did you mean near_std"),
        ("time,near (ft2)\n1,2\n", "nothing is converted"),
        ("time,near\nd,ft2\n1,2\n", "has near in 'ft2', and the study file in 'm²'"),
        ("time;near;fra\n1;2;dry\n2;3;<0,1\n", "'fra', is no output"),
        ("time,well,near\n1,OW1,2\n1,OW2,3\n", "'well', may say which sensor"),
        ("time,well,near\n1,a,2\n2,b,3\n3,a,4\n4,b,5\n", "'well', may say which sensor"),
        ("time,near,Near\n1,2,3\n", "ambiguous which column is 'near'"),
        ("near,far\n1,2\n2,3\n", "needs a column 'time' with the positions of near"),
        ("time,near,far_std\n1,2,3\n", "has far_std, but no column far"),
        ("time,near,near_std\n1,2,0\n", "line 2, near_std: a standard deviation must be positive"),
        ("time,near\n1,2\nMean,2\n", "line 3, time: this row has a value, but no position"),
        ("time,near\n1,\n", "has no number"),
        ("time;near\n1;1.234\n", "'1.234' is ambiguous.* four decimals"),
        ("time,near\n01/02/2024,1\n01/03/2024,2\n", r"which part .* is the day.* under \[goal\]"),
        ("time,near\n23:50,1\n00:10,2\n", "line 3, time: '00:10' is earlier"),
        ("1,2\n3,4\n", "no header"),
    ],
)
def test_a_doubtful_file_is_refused_before_any_run(write, cas4dl, measured, message):
    write(measured)
    assert re.search(f"line 12: goal.observed: measured.csv.*{message}", cas4dl("run", code=2))
    assert not Path("calls").exists()


@pytest.mark.parametrize(
    ("time", "message"), [("8.5", "runs from 0 to 8, short of 8.5"), ("0:05", "holds numbers")]
)
def test_a_time_that_the_run_lacks_fails_it(write, cas4dl, time, message):
    write(f"time,near\n{time},2\n")
    assert message in cas4dl("check", code=1)


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("time(d),near [m^2]", None),
        ("time,near", None),
        ("time [h],near", "'time' is in 'd', and the measurements are in 'h'"),
        ("time(h),near", "'time' is in 'd', and the measurements are in 'h'"),
        ("time,near\nh,m2", "'time' is in 'd', and the measurements are in 'h'"),
        ("time,far\n,(m)", "'far' is in 'ft', and the measurements are in 'm'"),
    ],
)
def test_the_files_units_must_be_the_solvers(write, cas4dl, header, message):
    write(f"{header}\n1,2\n")
    study = Path("study.toml")
    text = study.read_text("utf-8").replace("time,near,far", "time (d),near (m2),far (ft)")
    study.write_text(text, "utf-8")
    if message:
        assert message in cas4dl("check", code=1)
    else:
        assert "near = a curve of 1 values" in cas4dl("check")


def test_a_changed_file_costs_no_run(write, cas4dl):
    write("time,near\n0.5,1\n2.5,5\n", goal="noise = 0.05")
    cas4dl("run")
    assert load("study.cas4dl").answer_.mean["k"] == pytest.approx(2, abs=0.05)

    write("TIME;near\n2,50;5\n0,5;1\n", goal="noise = 0.05")
    assert "It has finished" in cas4dl("status")
    write("time,near,far\n1.5,3.75,\n7.25,,28.125\n", goal="noise = 0.05")
    assert "It is stopped" in cas4dl("status")
    assert "read again, with no new run" in cas4dl("run")
    model = load("study.cas4dl")
    assert model.answer_.mean["k"] == pytest.approx(2.5, abs=0.05)
    assert Path("calls").read_text().count("run") == 4
    runs = read_journal("study.sqlite")
    assert_allclose(runs["far[1]"], 10 + 7.25 * runs["k"], rtol=1e-4)
    assert "would overwrite measured.csv" in cas4dl("report", "-o", "measured.csv", code=2)

    # The stored values are as many as the new ones, but belong to other times.
    shutil.rmtree("study.runs")
    write("time,near,far\n1,2.5,\n7,,27.5\n", goal="noise = 0.05")
    assert "were not kept" in cas4dl("run", "--keep-runs", code=3)


@pytest.mark.skipif(not shutil.which("mf6"), reason="needs MODFLOW 6: conda-forge's modflow6")
def test_the_pumping_test_meets_its_measurements_at_the_true_inputs(cas4dl):
    shutil.copytree(ROOT / "examples" / "pumping_test", ".", dirs_exist_ok=True)
    assert "OW2 = a curve of 21 values" in cas4dl("check")
    heads = read_study().oracle()(pd.DataFrame({"K": [20.0], "Ss": [1.5e-4], "Criv": [200.0]}))
    measured = pd.read_csv("measured.csv", index_col=0).to_numpy().T.ravel()
    assert np.nanstd(heads[0] - measured) == pytest.approx(0.005, rel=0.3)
    assert np.nanmax(abs(heads[0] - measured)) < 4 * 0.005
