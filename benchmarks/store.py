"""Results on disk, one JSON line each, so that any benchmark resumes where it stopped."""

import json
from pathlib import Path

import pandas as pd
from joblib import Parallel, delayed, parallel_config

RESULTS = Path(__file__).parent / "results"


def read(name):
    path = RESULTS / f"{name}.jsonl"
    lines = path.read_text().splitlines() if path.exists() else []
    return [json.loads(line) for line in lines]


def frame(name):
    return pd.DataFrame(read(name))


def medians(name):
    """Errors by problem and budget, a column a method; those under 1e-7 count as 1e-7."""
    errors = frame(name).groupby(["problem", "budget", "method"]).error.median()
    return errors.unstack().clip(lower=1e-7)


def best_peer():
    """The sparse grid is left out: it runs off the pool, and only on boxes."""
    return medians("peers").drop(columns="sparse-grid").min(axis=1)


def forget(name):
    (RESULTS / f"{name}.jsonl").unlink(missing_ok=True)


def run_missing(name, cases, measure, n_jobs=1):
    """Call ``measure(**case)`` for each case not yet on file, and append what it returns."""
    done = read(name)
    cases = [case for case in cases if not any(case.items() <= row.items() for row in done)]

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
