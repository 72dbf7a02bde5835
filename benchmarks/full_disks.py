"""Fill the disk at a random moment of `cas4dl run`, and count the runs lost or paid for twice.

Give it an empty folder on a small disk of its own, such as a tmpfs of 8 MB. The solver notes on
another disk when it starts and when it has printed its result. The study stops, room is made, and
the command is run again. Each command is forked from this process, so it needs POSIX.
"""

import argparse
import os
import shutil
import tempfile
import time
from collections import Counter
from contextlib import suppress
from importlib import import_module
from pathlib import Path

import numpy as np

from sklearn_cas4dl import cli, read_journal

N_TRIALS, RUNS, JOBS = 50, 9, 3
LARGEST_DISK = 2**28  # bytes; a larger disk is somebody's real one
SOLVER = """echo $1 >> {notes}/started
sleep 0.$(($$ % 3 + 1))
echo y = $1 && echo $1 >> {notes}/finished
"""
STUDY = """command = ["sh", "{notes}/solve.sh", "{{{{a}}}}"]
runs = {runs}
jobs = {jobs}
inputs = {{ a = [1, 2] }}
outputs = {{ y = {{ after = "y =" }} }}
"""


def start_command(study, log):
    if (pid := os.fork()) == 0:
        with open(log, "a", buffering=1) as file:
            os.dup2(file.fileno(), 1)
            os.dup2(file.fileno(), 2)
            os._exit(cli.main(["run", str(study)]))
    return pid


def exit_code(pid):
    return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])


def fill(filler):
    with suppress(OSError), open(filler, "ab", buffering=0) as file:
        while True:
            file.write(bytes(2**16))


def noted(path):
    return [float(line) for line in path.read_text().split()] if path.exists() else []


def trial(disk, notes, rng):
    """The disk fills just after a run starts, any of them, and stays full until the study ends."""
    study, filler, log = disk / "study.toml", disk / "filler", notes / "log"
    (notes / "solve.sh").write_text(SOLVER.format(notes=notes))
    study.write_text(STUDY.format(notes=notes, runs=RUNS, jobs=JOBS))
    n_before, pid = rng.integers(RUNS + 1), start_command(study, log)
    while len(noted(notes / "started")) < n_before:
        time.sleep(0.005)
    time.sleep(rng.uniform(0, 0.4))
    while os.waitid(os.P_PID, pid, os.WEXITED | os.WNOHANG | os.WNOWAIT) is None:
        fill(filler)
        time.sleep(0.02)
    was_stopped = exit_code(pid) != 0
    filler.unlink(missing_ok=True)

    has_ended = exit_code(start_command(study, log)) == 0
    table = read_journal(disk / "study.sqlite")
    started, finished = noted(notes / "started"), noted(notes / "finished")
    is_right = has_ended and len(table["y"]) == RUNS and np.array_equal(table["a"], table["y"])
    counts = Counter(
        trials=1,
        stopped=was_stopped,
        lost=len(set(finished) - set(table["y"].tolist())),
        repeated=len(finished) - len(set(finished)),
        could_not_print=len(started) - len(finished),
        not_resumed_whole=not is_right,
    )
    if counts["lost"] or counts["repeated"] or not is_right:
        print(dict(counts), log.read_text(), sep="\n")
    return counts


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("disk", type=Path)
    parser.add_argument("--trials", type=int, default=N_TRIALS)
    options = parser.parse_args()
    if shutil.disk_usage(options.disk).total > LARGEST_DISK:
        parser.error(f"this fills the disk, so it must hold at most {LARGEST_DISK:,} bytes")
    for module in "cli._run", "learning", "persistence", "report":  # once, and not in each fork
        import_module(f"sklearn_cas4dl.{module}")

    totals, rng = Counter(), np.random.default_rng(0)
    for _ in range(options.trials):
        with (
            tempfile.TemporaryDirectory(dir=options.disk) as disk,
            tempfile.TemporaryDirectory() as notes,
        ):
            totals.update(trial(Path(disk).resolve(), Path(notes), rng))
    row = {name: int(count) for name, count in totals.items()}
    print(row)
