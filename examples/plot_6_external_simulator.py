"""
A resumable external simulator
==============================

The simulator is a separate program that reads and writes files, and it fails in one corner. Each
run gets a folder of its own, two run at a time, and a journal keeps every result.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd

from sklearn_cas4dl import CAS4DLRegressor, PointwiseOracle, make_pool, read_journal
from sklearn_cas4dl.plotting import SampleDisplay

project = tempfile.TemporaryDirectory()  # use a lasting folder for real work
solver, journal = Path(project.name, "solver.py"), Path(project.name, "runs.sqlite")
solver.write_text("""
import json, math, pathlib, sys
case = json.loads(pathlib.Path("input.json").read_text())
if case["load"] * case["length"] ** 2 > 7.5:
    sys.exit("the beam buckled")
pathlib.Path("output.txt").write_text(repr(math.tan(0.15 * case["load"] * case["length"] ** 2)))
""")


def simulate(point):
    with tempfile.TemporaryDirectory() as folder:
        point.to_json(Path(folder, "input.json"), double_precision=15)
        run = subprocess.run([sys.executable, solver], cwd=folder, capture_output=True, text=True)
        if run.returncode:
            raise RuntimeError(run.stderr.strip())
        return float(Path(folder, "output.txt").read_text())


def study(budget):
    pool = make_pool({"load": (1, 3), "length": (1, 2)}, random_state=0)
    oracle = PointwiseOracle(simulate, n_jobs=2, timeout=60)
    return CAS4DLRegressor(oracle=oracle, n_samples=budget, journal=journal, random_state=0).fit(
        pool
    )


# %%
# Running the study again, after a crash or with a larger budget, pays only for new points.
for budget in (25, 25, 45):
    model = study(budget)
    runs = pd.DataFrame(read_journal(journal))
    print(f"Budget {budget}: the journal holds {len(runs)} runs")
print(runs.cause.value_counts())

# %%
# The study learns where runs fail, and keeps away.
ax = SampleDisplay.from_estimator(model).ax_
failed = runs[runs.cause.notna()]
ax.scatter(failed.load, failed.length, marker="x", color="red", label="Failed")
ax.legend(loc="lower left")
project.cleanup()
