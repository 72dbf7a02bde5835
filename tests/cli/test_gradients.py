"""The study file's ``gradient`` key, on a solver whose derivatives are known."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sklearn_cas4dl import CommandOracle, OracleWarning, load, read_journal
from sklearn_cas4dl.cli import _run, main
from sklearn_cas4dl.oracles.command import ChangedError

pytestmark = [
    pytest.mark.skipif(sys.platform == "win32", reason="the solver is a shell script"),
    pytest.mark.filterwarnings("default"),
]
SOLVER = """echo run >> ../../calls
awk -v a={{a}} -v b={{b}} -v m={{metal}} 'BEGIN {
    CONVFMT = OFMT = "%.12g"; k = (m == "iron") ? 2 : 1
    print "drag =", k * a * a * b; print "lift =", a + b
    print "input,right,flipped" > "adjoint.csv"
    print "a," 2 * k * a * b "," 2 * k * a * b > "adjoint.csv"
    print "b," k * a * a "," (-k * a * a) > "adjoint.csv" }'
"""
RULE = ', gradient = { file = "adjoint.csv", column = 2 }'
STUDY = f"""command = ["sh", "solve.sh"]
template = "case"
runs = 6
keep = true
[inputs]
a = [1, 2]
metal = ["iron", "tin"]
b = {{ low = 1, high = 100, log = true }}
[outputs]
lift = {{ after = "lift =" }}
drag = {{ after = "drag ="{RULE} }}
"""


@pytest.fixture
def cas4dl(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("case").mkdir()
    Path("case/solve.sh").write_text(SOLVER)

    def cas4dl(text, action, *arguments, code=0):
        Path("study.toml").write_text(text)
        assert main([action, "study.toml", *arguments]) == code
        return "".join(capsys.readouterr())

    return cas4dl


def n_calls():
    return len(Path("calls").read_text().split())


def assert_gradients(known):
    runs = read_journal("study.sqlite", gradients=True)
    a, b, k = runs["a"], runs["b"], 1 + (runs["metal"] == "iron")
    drag = [name for name in runs if name in ("lift", "drag")].index("drag")
    expected = np.full((len(a), 2, 3), np.nan)
    expected[known, drag] = np.column_stack([2 * k * a * b, np.nan * a, k * a * a])[known]
    assert_allclose(runs["dy"], expected)


def test_check_compares_with_finite_differences_and_says_the_cost_first(cas4dl):
    assert "for 4 runs more" in cas4dl(STUDY, "check")
    assert n_calls() == 1
    shown = cas4dl(STUDY, "check", "--gradient")
    assert shown.startswith("This takes 5 runs")
    assert "by a: 60 and 60: 0.0% apart" in shown
    assert n_calls() == 6
    shown = cas4dl(STUDY.replace("column = 2", "column = 3"), "check", "--gradient", code=1)
    assert "finite differences: drag by b. Check" in shown
    assert "no output has" in cas4dl(STUDY.replace(RULE, ""), "check", "--gradient", code=2)
    assert "not written" in cas4dl(STUDY.replace("adjoint", "other"), "check", code=1)


def test_a_study_s_gradients_follow_its_rules_with_no_new_run(cas4dl, monkeypatch):
    wrong_shape = STUDY.replace("column = 2", "column = 2, row = 1")
    assert "needs 2 numbers" in cas4dl(wrong_shape, "run", code=1)
    assert len(read_journal("study.sqlite")["drag"]) == n_calls() == 1
    cas4dl(STUDY.replace("runs = 6", "runs = 3\nseed = 1"), "run", "--keep-runs")
    cas4dl(STUDY, "run", "--keep-runs")  # with another seed, so those three are prior runs
    assert_gradients(slice(None))
    assert np.isfinite(load("study.cas4dl").dy_).sum() == 12

    monkeypatch.setattr(_run, "_train", lambda *_: [])
    assert "Nothing has been changed" in cas4dl(wrong_shape, "run", code=2)
    cas4dl(STUDY.replace(RULE, ""), "run")
    assert_gradients([])
    first, *_ = sorted(Path("study.runs").glob("cas4dl-run-*"), key=lambda f: f.stat().st_mtime)
    (first / "adjoint.csv").unlink()
    assert "without a gradient of run 1 " in cas4dl(STUDY, "run")
    assert_gradients(slice(1, None))
    Path("study.runs").rename("elsewhere")
    *head, lift, drag = STUDY.splitlines()
    cas4dl("\n".join([*head, drag, lift.replace("lift = {", "sum = {")]), "run")
    cas4dl(STUDY, "run")
    assert_gradients(slice(1, None))
    assert n_calls() == 6


def oracle_of(printed, outputs, folder):
    return CommandOracle(["sh", "-c", f"echo '{printed}' > r.json"], None, outputs, folder=folder)


def test_gradients_go_through_a_table_of_runs_and_back(cas4dl):
    rows = ["a,metal,b,lift,drag,d(drag)/d(a),D(Drag)/d(b)", "1,tin,4,5,4,8,1"]
    rows += ["2,iron,3,5,24,24,8", "1.5,tin,2,3.5,4.5,,"]
    Path("typo.csv").write_text("\n".join(rows).replace("d(b)", "d(c)"))
    assert "'D(Drag)/d(c)' is no derivative" in cas4dl(STUDY, "import", "typo.csv", code=2)
    Path("typo.csv").write_text("a,metal,b,lift,drag,d[drag] / d[a]\n1,tin,4,5,4,8")
    assert "Name it d(OUTPUT)/d(INPUT)" in cas4dl(STUDY, "import", "typo.csv", code=2)
    Path("runs.csv").write_text("\n".join(rows))
    cas4dl(STUDY, "import", "runs.csv")
    assert_gradients([0, 1])
    listed = cas4dl(STUDY, "status", "--csv")
    assert listed.splitlines()[0].endswith("seconds,d(drag)/d(a),d(drag)/d(b),run")
    Path("again.csv").write_text(listed)
    cas4dl(STUDY, "import", "again.csv", "--start-over")
    assert_gradients([0, 1])
    cas4dl(STUDY, "run")
    assert_gradients([0, 1, 3, 4, 5])
    assert n_calls() == 3


def test_the_oracle_returns_a_pair_with_the_inputs_last(tmp_path):
    printed = '{"u": [{{a}}, {{b}}, 0], "du": [[1, 2, 3], [4, null, 6]]}'
    outputs = {"u": {"file": "r.json", "gradient": {"key": "du"}}}
    y, dy = oracle_of(printed, outputs, tmp_path)(pd.DataFrame({"a": [7.0], "b": [8.0]}))
    assert_allclose(y, [[7, 8, 0]])
    assert_allclose(dy, [[[1, 4], [2, np.nan], [3, 6]]])


def test_a_missing_gradient_costs_the_run_nothing(tmp_path):
    outputs = {"u": {"file": "r.json", "gradient": {"key": "du"}}}
    with pytest.warns(OracleWarning, match="gradient, in r.json: there is no key 'du'"):
        y, dy = oracle_of('{"u": {{x0}} }', outputs, tmp_path)([[3.0]])
    assert y == 3
    assert dy.shape == (1, 1, 1) and np.isnan(dy).all()
    assert len(list(tmp_path.iterdir())) == 1


def test_a_journal_takes_an_added_gradient_but_not_another_rule(tmp_path):
    plain, first, second = (
        oracle_of("{{x0}}", {"u": {"file": "r.json"} | more}, tmp_path)
        for more in ({}, {"gradient": {"key": "du"}}, {"gradient": {"key": "dv"}})
    )
    with pytest.raises(ChangedError, match="The gradient of u changed"):
        second.signature(first.signature(plain.signature(None)))


@pytest.mark.parametrize(
    ("rule", "message"),
    [({}, "say where"), ({"formula": "2"}, "no place"), ({"colum": 2}, "unknown"), (2, "cannot")],
)
def test_a_bad_rule_is_refused(tmp_path, rule, message):
    with pytest.raises(ValueError, match=message):
        oracle_of("{{x0}}", {"u": {"after": "u", "gradient": rule}}, tmp_path)


def test_wrong_gradients_are_named_by_run_status_and_the_report(cas4dl):
    flipped = STUDY.replace("column = 2", "column = 3").replace("runs = 6", "runs = 10")
    flipped = flipped.replace('lift = { after = "lift =" }\n', "").replace("100", "3")
    assert "Warning: The gradients" in cas4dl(flipped, "run")
    assert "Warning: The gradients" in cas4dl(flipped, "status")
    cas4dl(flipped, "report")
    assert "The gradients" in Path("study.html").read_text()
    Path("study.cas4dl").unlink()  # as if the study had been stopped
    assert "The learner has warned: The gradients" in cas4dl(flipped, "status")
