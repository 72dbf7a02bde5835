"""What the command says of an output's ``default``."""

import sys
from pathlib import Path

import pytest

pytestmark = [
    pytest.mark.skipif(sys.platform == "win32", reason="the solver is awk"),
    pytest.mark.filterwarnings("default"),
]
STUDY = """command = ["awk", 'BEGIN { print "Overflow =", {{k:.5f}} }']
runs = 3
[inputs]
k = [1, 3]
[outputs]
printed = { after = "Overflow =", default = 0 }
spill = { after = "Spill =", default = 0 }
"""


def test_a_default_that_always_counts_is_pointed_out(cas4dl, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("study.toml").write_text(STUDY)
    why = "spill = 0.0, from its default, not from stdout\n  no line has 'Spill ='"
    assert why in cas4dl("check")

    warning = "spill has its default, 0, in every run"
    said = cas4dl("run")
    assert warning in said
    assert "printed has its default" not in said
    assert warning in cas4dl("status")
    cas4dl("report")
    assert warning in Path("study.html").read_text("utf-8")

    Path("study.toml").write_text(STUDY.replace("runs = 3", "runs = 4"))
    said = cas4dl("status")
    assert "It is stopped" in said
    assert warning in said
