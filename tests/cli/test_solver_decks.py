"""The examples' study files: on CalculiX itself, and on what the other solvers printed."""

import shutil
import sys
import tomllib

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sklearn_cas4dl import CommandOracle, make_pool, read_journal
from sklearn_cas4dl.cli import main
from sklearn_cas4dl.cli._study import StudyFile
from tests.paths import ROOT, TESTS
from tests.slurm import why_unavailable

EXAMPLES, PRINTED = ROOT / "examples", TESTS / "printed"
pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="the stand-ins are shell commands")


def replayed(example, script, folder, **point):
    """Run an example's rules on a stand-in that prints what the solver did."""
    study = tomllib.loads((EXAMPLES / example / "study.toml").read_text())
    keys = {key: study[key] for key in ("stdin", "fail_if") if key in study}
    oracle = CommandOracle(
        ["sh", "-c", script, PRINTED],
        EXAMPLES / example / "case",
        study["outputs"],
        folder=folder,
        **keys,
    )
    ((_, outcome),) = oracle.stream(pd.DataFrame([dict.fromkeys(study["inputs"], 2) | point]))
    return outcome


@pytest.mark.parametrize(
    ("log", "lift", "drag"), [("xfoil", 0.7146, 0.00693), ("xfoil_harmless", 1.409, 0.02001)]
)
def test_xfoil(tmp_path, log, lift, drag):
    outcome = replayed("airfoil", f'cat "$0/{log}.txt"', tmp_path)
    assert_allclose(outcome.value, [lift, drag, lift / drag])
    assert ("Convergence failed" in (PRINTED / f"{log}.txt").read_text()) == (log != "xfoil")


def test_an_unconverged_xfoil_run_fails(tmp_path):
    outcome = replayed("airfoil", 'cat "$0/xfoil_unconverged.txt"', tmp_path)
    assert outcome.value is None
    assert "says 'VISCAL: Convergence failed'" in outcome.cause


def test_getdp(tmp_path):
    values = replayed("magnet", 'cp "$0/energy.txt" "$0/axis.txt" .', tmp_path, current=2).value
    assert len(values) == 11
    assert_allclose(values[[0, 1, 9, 10]], [0.00591726, 0.102599, 0.00222952, 0.00295863], 1e-5)


@pytest.mark.parametrize(
    ("report", "expected"),
    [("swmm", [0.262, 1.37, 0.114, 0.0, 0.006]), ("swmm_dry", [0.266, 1.41, 0, 0.0, 0.006])],
)
def test_swmm(tmp_path, report, expected):
    values = replayed("pond", f'cp "$0/{report}.txt" pond.rpt', tmp_path).value
    assert len(values) == 3 + 24 + 1
    assert_allclose(values[:5], expected)


def test_lammps(tmp_path):
    assert_allclose(replayed("melt", 'cat "$0/lammps.txt"', tmp_path).value, 5.4249425)


@pytest.fixture
def bracket(tmp_path):
    if not shutil.which("ccx"):
        pytest.skip("needs CalculiX: apt install calculix-ccx")
    return shutil.copytree(EXAMPLES / "bracket", tmp_path / "bracket") / "study.toml"


def test_calculix(bracket, capsys):
    assert main(["check", str(bracket)]) == 0
    shown = capsys.readouterr()
    assert "tip = -0.001078342 m" in shown.out
    assert "stress = 55207130.0 Pa" in shown.out
    assert not shown.err
    study = StudyFile.read(bracket)
    runs = make_pool(study.pool_inputs(), 8, random_state=0)
    tip = study.oracle()(runs)[:, -2]
    # A cantilever's deflection by Euler and Bernoulli, of a beam that bends across its height
    inertia = runs.width * runs.height**3 / 12
    assert_allclose(tip, -runs.load * runs.length**3 / (3 * 2.1e11 * inertia), rtol=0.1)


@pytest.mark.skipif(not why_unavailable(), reason="test_slurm.py takes the bracket this way")
def test_calculix_from_run_to_report(bracket):
    bracket.write_text(bracket.read_text().replace("runs = 30", "runs = 6"))
    assert main(["run", str(bracket)]) == main(["report", str(bracket)]) == 0
    assert len(read_journal(bracket.with_suffix(".sqlite"))["tip"]) == 6


@pytest.fixture
def check(tmp_path, capsys):
    def check(placeholder, settings):
        study = tmp_path / "study.toml"
        command = f'command = ["echo", "y = {placeholder}"]\nruns = 8\noutputs.y.after = "y ="\n'
        study.write_text(command + settings)
        return main(["check", str(study)]), *capsys.readouterr()

    return check


@pytest.mark.filterwarnings("always::sklearn_cas4dl.OracleWarning")
def test_check_names_the_cure_for_a_format_that_writes_long_numbers(check):
    code, out, err = check("{{a}}", "inputs.a = [1e-5, 4e-5]")
    assert (code, err) == (0, "")
    assert len(out.split("line 1: y = ")[1].split()[0]) <= 20
    code, out, err = check("{{a:.16e}}", "inputs.a = [1e-5, 4e-5]")
    assert code == 0
    assert len(out.split("line 1: y = ")[1].split()[0]) == 22
    assert "Write {{a:.12g}}" in err
    assert check("{{a:.12g}}", "inputs.a = [1e-5, 4e-5]")[2] == ""


def test_check_tries_a_point_that_meets_the_constraint(check):
    _, out, _ = check("{{a}}", 'inputs.a = [1, 2]\nconstraint = "a > 1.9"')
    assert "y = 1.9" in out
    assert check("{{a}}", 'inputs.a = [1, 2]\nconstraint = "a > 3"')[0] == 2
