"""The code in the README and in the manual, and the examples that the gallery does not run.

`make docs` runs the other examples, and docs/check_gallery.py checks what they print.
"""

import doctest
import os
import re
import subprocess
import sys

import pandas as pd
import pytest

from tests.paths import ROOT

DOCS = ROOT / "docs"
WRITTEN_BY_SPHINX = {"_build", "gallery", "generated", "sg_execution_times.rst"}
# What these pages print comes from the goals' own models, and not from the committee.
PAGES_OF_GOALS = {"calibration", "design", "goals"}


def pages_with_doctests():
    for path in sorted(DOCS.rglob("*.rst")):
        page = path.relative_to(DOCS)
        if page.parts[0] in WRITTEN_BY_SPHINX:
            continue
        if doctest.DocTestParser().get_examples(path.read_text("utf-8")):
            marks = [] if page.stem in PAGES_OF_GOALS else [pytest.mark.full_training]
            yield pytest.param(page.as_posix(), marks=marks)


def run(folder, *arguments):
    environment = os.environ | {"MPLBACKEND": "Agg"}
    command = [sys.executable, *arguments]
    result = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return result.stdout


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
@pytest.mark.parametrize("page", list(pages_with_doctests()))
def test_a_page_of_the_manual(tmp_path, monkeypatch, page):
    monkeypatch.chdir(tmp_path)
    result = doctest.testfile(str(DOCS / page), module_relative=False, encoding="utf-8")
    assert result.failed == 0
