"""Results on disk, one JSON line each, so that any benchmark resumes where it stopped.

Each result names the commit that made it. One of ours also has a digest of the code that it
measured, and counts as missing once that code has changed.

The environment variable BENCHMARK_RESULTS names another folder for them, for a trial.
"""

import argparse
import json
import os
from itertools import product
from pathlib import Path

import pandas as pd
from joblib import Parallel, delayed, parallel_config

from . import provenance

RESULTS = Path(os.environ.get("BENCHMARK_RESULTS", Path(__file__).parent / "results"))
SEEDS = (0, 1, 2)


class NoResults(LookupError):
    """What a report needs has not been measured, or not since the code last changed."""


def parser(description, seeds=True, jobs=True, problems=()):
    """Start a benchmark's command line with the options that most of them share."""
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--redo", action="store_true", help="forget the chosen cases first")
    if seeds:
        options.add_argument("--seeds", nargs="+", type=int, default=SEEDS)
    if jobs:
        options.add_argument("--jobs", type=int, default=2)
    if problems:
        options.add_argument("--problems", nargs="+", choices=problems, default=problems)
    return options


def cases(**choices):
    """Return every combination of the choices. The last one changes fastest."""
    return [dict(zip(choices, values, strict=True)) for values in product(*choices.values())]


def read(name):
    """Return the results that still hold."""
    path = RESULTS / f"{name}.jsonl"
    lines = path.read_text().splitlines() if path.exists() else []
    return [row for row in map(json.loads, lines) if provenance.is_current(row)]


def write(name, rows):
    RESULTS.mkdir(parents=True, exist_ok=True)
    (RESULTS / f"{name}.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))


def frame(name):
    rows = read(name)
    if not rows:
        raise NoResults(name)
    return pd.DataFrame(rows).drop(columns=provenance.FIELDS, errors="ignore")


def is_result_of(row, case):
    return case.items() <= row.items()


def complete(name, cases):
    """Return the results of these cases, if each has one: a mean over some is another figure."""
    rows = [row for row in read(name) if any(is_result_of(row, case) for case in cases)]
    if len(rows) < len(cases):
        raise NoResults(name)
    return pd.DataFrame(rows).drop(columns=provenance.FIELDS, errors="ignore")


def run_missing(name, cases, measure, n_jobs=1, redo=False, code="study"):
    """Call ``measure(**case)`` for each case with no current result, and store what it returns.

    ``code`` is the key in ``provenance.CODE`` of what is measured, or None for a peer. A file's
    outdated results are dropped.
    """
    done = read(name)
    if redo:
        done = [row for row in done if not any(is_result_of(row, case) for case in cases)]
    write(name, done)
    missing = [case for case in cases if not any(is_result_of(row, case) for row in done)]
    stamp = provenance.stamp(code)

    def labelled(case):
        return case | measure(**case)

    with parallel_config("loky", inner_max_num_threads=1):
        rows = Parallel(n_jobs, batch_size=1, return_as="generator_unordered")(
            map(delayed(labelled), missing)
        )
        for row in rows:
            with (RESULTS / f"{name}.jsonl").open("a") as file:
                print(json.dumps(row | stamp), file=file)
            print({k: v for k, v in row.items() if not isinstance(v, list)}, flush=True)
