"""The amplifier example: the report's error beside that on fresh runs, and `predict`'s memory.

Usage: python -m benchmarks.command [RUNS [SEED ...]]. Needs ngspice, and Linux for the memory.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from sklearn_cas4dl import load, make_pool
from sklearn_cas4dl.cli._study import StudyFile

EXAMPLE = Path(__file__).parent.parent / "examples" / "amplifier"
N_FRESH = 4096  # a few hundred can miss the corners that hold most of the error


def cas4dl(*arguments):
    """Run the command, and return its peak memory in GB."""
    command = [sys.executable, "-m", "sklearn_cas4dl", *arguments]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = status
    assert not status, arguments
    return usage.ru_maxrss / 1e6


def make_study(folder, runs, seed):
    path = shutil.copytree(EXAMPLE / "case", folder / "case").with_name("study.toml")
    text = (EXAMPLE / "study.toml").read_text()
    path.write_text(text.replace("runs = 100", f"runs = {runs}\nseed = {seed}"))
    return StudyFile.read(path)


def compare_errors(study, fresh, results):
    cas4dl("run", study.path)
    verdict = " ".join(study.note("trained")["verdict"])
    reported = re.findall(r"The estimated error is (\S+):", verdict)
    squares = (load(study.model_file).predict(fresh) - results) ** 2
    measured = np.sqrt([squares[:, 0].mean(), squares[:, 1:].mean()])
    for name, said, found in zip(("gain", "wave"), reported, measured, strict=True):
        print(f"seed {study.settings['seed']}, {name}: reported {said}, measured {found:.2g}")


def main(runs=100, *seeds):
    with tempfile.TemporaryDirectory() as folder:
        studies = [make_study(Path(folder, str(seed)), runs, seed) for seed in seeds or range(3)]
        fresh = make_pool(studies[0].pool_inputs(), N_FRESH, random_state=1000)
        results = studies[0].oracle()(fresh)
        for study in studies:
            compare_errors(study, fresh, results)
        if not seeds:
            points = Path(folder, "points.csv")
            make_pool(study.pool_inputs(), 10**6, random_state=1).to_csv(points, index=False)
            print(f"A million points: {cas4dl('predict', study.path, points):.2f} GB")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
