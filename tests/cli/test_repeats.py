"""The command repeats the designs of a noisy solver, each time in a folder of its own."""

import sys
from pathlib import Path

import pytest

from sklearn_cas4dl import read_journal

STUDY = f"""
command = ['{sys.executable}', "-S", "../../solver.py", "{{{{lanes}}}}"]
runs = 12
jobs = 2
[inputs]
lanes = {{ levels = [1, 2, 3, 4, 5, 6] }}
[outputs]
wait = {{ after = "wait =" }}
"""
SOLVER = """
import random, sys
wait = random.random() + [0, 5, 1, 4, 0, 6, 2][int(sys.argv[1])]
print("wait =", wait)
print("twice =", 2 * wait)
"""


@pytest.mark.filterwarnings("default")
def test_replicates_are_run_and_read_again_one_by_one(cas4dl, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("solver.py").write_text(SOLVER)
    Path("study.toml").write_text(STUDY)
    cas4dl("run")
    before = read_journal("study.sqlite")
    assert len(set(before["wait"])) == 12

    Path("study.toml").write_text(STUDY + 'twice = { after = "twice =" }\n')
    assert "folders of 12 runs were read again" in cas4dl("run")
    after = read_journal("study.sqlite")
    assert sorted(after["twice"]) == sorted(2 * wait for wait in before["wait"])
