"""The README's code, the guide's, and every example."""

import doctest
import os
import re
import subprocess
import sys

import pandas as pd
import pytest

from tests.paths import ROOT

DOCS = ROOT / "docs"
BUILT_FOLDERS = {"_build", "gallery", "generated"}

EXPECTED = {
    "plot_0_runaway": r"Adaptive.* error \S+e-0[45].*\nUniform.* error \S+e-0[123]",
    "plot_1_quick_start": r"Adaptive sampling, 200 runs: relative L2 error \S+e-0[4-9]",
    "plot_2_pipelines": r"R2 with 50 runs: 0\.99",
    "plot_3_sampler": r"Christoffel: median error \S+e-(0[7-9]|1)",
    "plot_4_pde": r"Bochner error \S+e-0[4-9]",
    "plot_5_sensitivity": r"indices: \[ ?0\.31\d* +0\.44",
    "plot_6_external_simulator": r"(?s)25 runs.*25 runs.*45 runs.*the beam buckled",
    "plot_7_cheaper_model": r"Both: error (\S+e-04|[12]\.\de-03)",
    "plot_8_adjoint": r"\(12, 12\)",
    "plot_9_own_network": r"tangent: relative L2 error \S+e-0[2-9]",
    "plot_goal_calibration": r"positive side: 0\.[45]\d\nConverged: True",
    "plot_goal_exceedance": r"80 runs: probability 0\.004[2-6]",
    "plot_goal_optimum": r"best value (27|26\.9)\S* at material = steel",
}


def pages_with_doctests():
    pages = sorted(DOCS.rglob("*.rst"))
    written = [page for page in pages if page.relative_to(DOCS).parts[0] not in BUILT_FOLDERS]
    with_code = [page for page in written if ">>>" in page.read_text("utf-8")]
    return [page.relative_to(DOCS).as_posix() for page in with_code]


def run(folder, *arguments):
    environment = os.environ | {"MPLBACKEND": "Agg"}
    command = [sys.executable, *arguments]
    result = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return result.stdout


@pytest.mark.parametrize("name", sorted(p.stem for p in ROOT.glob("examples/plot_*.py")))
def test_what_an_example_printed_in_the_gallery(name):
    """`make docs` runs these, which takes minutes; `.ci/run` calls it before the tests."""
    page = ROOT / "docs" / "gallery" / f"{name}.rst"
    if not page.exists():
        pytest.skip("run `make docs` first")
    blocks = re.findall(
        r"sphx-glr-script-out\s+\.\. code-block:: none\n((?:\n| {4}.*)*)", page.read_text()
    )
    printed = [line.strip() for block in blocks for line in block.splitlines() if line.strip()]
    assert re.search(EXPECTED[name], "\n".join(printed))


def test_the_dask_example(tmp_path):
    assert "32 runs" in run(tmp_path, ROOT / "examples" / "workflow_dask_cluster.py")


def test_ask_and_tell_across_processes(tmp_path):
    script = ROOT / "examples" / "workflow_ask_and_tell.py"
    assert "0 results, 12 pending" in run(tmp_path, script, "ask", "todo.csv")
    done = pd.read_csv(tmp_path / "todo.csv")[:2:-1]
    done.assign(result=done.temperature / done.pressure).to_csv(tmp_path / "done.csv")
    assert "9 results, 3 pending" in run(tmp_path, script, "tell", "done.csv")


def test_readme(tmp_path):
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    check = (
        "\nfor found in mean, own.predict(new):"
        "\n    assert abs(found - simulate(new)).max() < 1e-2 * abs(mean).max()"
        "\nassert len(rows) == len(weights) == 50"
        "\nprint(len(model.y_))"
    )
    assert run(tmp_path, "-c", code + check).split()[-1] == "100"


@pytest.mark.filterwarnings("ignore::sklearn_cas4dl.OracleWarning")
@pytest.mark.parametrize("page", pages_with_doctests())
def test_a_page_of_the_manual(tmp_path, monkeypatch, page):
    monkeypatch.chdir(tmp_path)
    result = doctest.testfile(str(DOCS / page), module_relative=False, encoding="utf-8")
    assert result.attempted > 0
    assert result.failed == 0
