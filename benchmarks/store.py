"""Results on disk, one JSON line each, so that any benchmark resumes where it stopped.

The environment variable BENCHMARK_RESULTS names another folder for them, for a trial.
"""

import argparse
import json
import os
from pathlib import Path

import pandas as pd
from joblib import Parallel, delayed, parallel_config

RESULTS = Path(os.environ.get("BENCHMARK_RESULTS", Path(__file__).parent / "results"))
SEEDS = (0, 1, 2)


class NoResults(LookupError):
    """What a report needs has not been measured."""


def parser(description, seeds=True, jobs=True):
    """Start a benchmark's command line with the options that most of them share."""
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--redo", action="store_true", help="forget the chosen cases first")
    if seeds:
        options.add_argument("--seeds", nargs="+", type=int, default=SEEDS)
    if jobs:
        options.add_argument("--jobs", type=int, default=2)
    return options


def read(name):
    path = RESULTS / f"{name}.jsonl"
    lines = path.read_text().splitlines() if path.exists() else []
    return [json.loads(line) for line in lines]


def write(name, rows):
    """Replace the results of a benchmark whose rows belong to one run."""
    RESULTS.mkdir(parents=True, exist_ok=True)
    (RESULTS / f"{name}.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))


def frame(name):
    if not (rows := read(name)):
        raise NoResults(name)
    return pd.DataFrame(rows)


def is_result_of(row, case):
    return case.items() <= row.items()


def forget(name, cases):
    kept = [row for row in read(name) if not any(is_result_of(row, case) for case in cases)]
    write(name, kept)


def run_missing(name, cases, measure, n_jobs=1, redo=False):
    """Call ``measure(**case)`` for each case not yet on file, and append what it returns."""
    RESULTS.mkdir(parents=True, exist_ok=True)
    if redo:
        forget(name, cases)
    done = read(name)
    cases = [case for case in cases if not any(is_result_of(row, case) for row in done)]

    def labelled(case):
        return case | measure(**case)

    with parallel_config("loky", inner_max_num_threads=1):
        rows = Parallel(n_jobs, batch_size=1, return_as="generator_unordered")(
            map(delayed(labelled), cases)
        )
        for row in rows:
            with (RESULTS / f"{name}.jsonl").open("a") as file:
                print(json.dumps(row), file=file)
            print({k: v for k, v in row.items() if not isinstance(v, list)}, flush=True)
