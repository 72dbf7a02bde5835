"""The amplifier example: the report's error beside that on fresh runs, and what commands cost.

It needs ngspice, and Linux for the memory.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from functools import cache, partial
from pathlib import Path

import numpy as np

from sklearn_cas4dl import load, make_pool
from sklearn_cas4dl.cli._study import StudyFile

from . import store
from .cells import figures

EXAMPLE = Path(__file__).parent.parent / "examples" / "amplifier"
N_FRESH = 4096  # a few hundred can miss the corners that hold most of the error
OUTPUTS = ("gain", "wave")
COMMANDS = {
    "check": "``check``",
    "predict": "``predict`` of ten points",
    "run": "``run`` with nothing left to do",
}


def python(*arguments):
    """Run a new interpreter, and return its processor seconds and its peak memory in GB."""
    process = subprocess.Popen([sys.executable, *arguments], stdout=subprocess.DEVNULL)
    _, process.returncode, usage = os.wait4(process.pid, 0)
    if process.returncode:
        raise RuntimeError(f"{arguments} failed")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1e6


cas4dl = partial(python, "-m", "sklearn_cas4dl")


@cache
def finished_study(folder, seed):
    path = shutil.copytree(EXAMPLE / "case", Path(folder, str(seed), "case")).with_name(
        "study.toml"
    )
    path.write_text(f"seed = {seed}\n" + (EXAMPLE / "study.toml").read_text())
    cas4dl("run", path)
    return StudyFile.read(path)


@cache
def fresh_runs(folder):
    study = finished_study(folder, 0)
    X = make_pool(study.pool_inputs(), N_FRESH, random_state=1000)
    return X, study.oracle()(X)


def errors(folder, seed):
    study, (X, results) = finished_study(folder, seed), fresh_runs(folder)
    verdict = " ".join(study.note("trained")["verdict"])
    reported = re.findall(r"The estimated error is (\d[\d.e+-]*\d|\d)", verdict)
    squares = np.asarray(load(study.model_file).predict(X) - results) ** 2
    measured = np.sqrt([squares[:, 0].mean(), squares[:, 1:].mean()])
    row = {}
    for name, said, found in zip(OUTPUTS, reported, measured, strict=True):
        row |= {f"{name}_reported": float(said), f"{name}_measured": float(found)}
    return row


def costs(folder):
    study, few, many = finished_study(folder, 0), Path(folder, "few.csv"), Path(folder, "many.csv")
    for path, size in ((few, 10), (many, 10**6)):
        make_pool(study.pool_inputs(), size, random_state=1).to_csv(path, index=False)
    return {
        "imports": python("-c", "import torch, sklearn")[0],
        "check": cas4dl("check", study.path)[0],
        "predict": cas4dl("predict", study.path, few)[0],
        "run": cas4dl("run", study.path)[0],
        "million_points_gb": cas4dl("predict", study.path, many)[1],
    }


def error_figures():
    seeds = store.frame("command_errors")
    for name in OUTPUTS:
        ratios = seeds[f"{name}_reported"] / seeds[f"{name}_measured"]
        label = f"The reported error of ``{name}`` over the measured one, {len(seeds)} seeds"
        yield label, f"{ratios.min():.2g} to {ratios.max():.2g}"


def cost_figures():
    run = store.frame("command_costs").iloc[0]
    for name, label in COMMANDS.items():
        yield f"Time of {label} over that of the imports", f"{run[name] / run.imports:.2g}"
    yield "Peak memory of ``predict`` on a million points, in GB", f"{run.million_points_gb:.2f}"


TABLES = {"command": partial(figures, error_figures, cost_figures)}


def main():
    parser = store.parser(__doc__, jobs=False)
    parser.add_argument("--parts", nargs="+", choices=["errors", "costs"])
    args = parser.parse_args()
    parts = {"errors": (errors, [{"seed": seed} for seed in args.seeds]), "costs": (costs, [{}])}
    with tempfile.TemporaryDirectory() as folder:
        for part in args.parts or parts:
            measure, cases = parts[part]
            store.run_missing(f"command_{part}", cases, partial(measure, folder), redo=args.redo)
