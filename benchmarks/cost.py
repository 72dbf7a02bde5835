"""Time and peak memory of whole studies, each in a new process.

Methods ending in "+" use every core and report wall time, so leave the machine idle. The others
use one thread and report processor time.
"""

import os
import re
import resource
import signal
import time
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd

from . import store
from .cells import METHOD_LABELS, times

LIMIT = 300  # processor seconds for a peer


def prepare(method, runs):
    """Return the work to time. Imports are local, so that peers are not charged for torch."""
    from .peers.surrogates import PEERS
    from .problems import formulas

    if method in PEERS:
        task = formulas.PROBLEMS["f1-8"](0, None)
        return lambda: PEERS[method](task, runs, 0)

    from sklearn_cas4dl import CAS4DLRegressor, make_pool, paper, problems

    model = CAS4DLRegressor(oracle=problems.f1, n_samples=runs, verbose=False, random_state=0)
    pool = make_pool([(-1, 1)] * 8, random_state=0)
    if method == "tenth-of-protocol":
        model, pool = (
            paper.published_protocol(problems.f1, random_state=0),
            paper.published_grid(8, 0),
        )
        model.set_params(estimator__max_iter=500)  # a tenth of the epochs of every round
    elif method == "field":
        model.oracle = problems.ParametricDiffusion(8)
    elif method == "one-node":
        pde = problems.ParametricDiffusion(8)
        model.oracle = lambda X: pde(X)[:, 544]
    elif method.startswith("pool-"):
        pool = np.random.default_rng(0).uniform(-1, 1, (int(method[5:]), 16))
        return lambda: model.set_params(oracle=formulas.weak_inputs).fit(pool).predict(pool)
    return lambda: model.fit(pool)


def peak_gb(pid):
    """Linux only. A process that has ended reports 0."""
    found = re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())
    return int(found[0]) * 1024 / 1e9 if found else 0.0


def timed(method, runs, results):
    from .peers.surrogates import PEERS

    work = prepare(method.rstrip("+"), runs)
    if method in PEERS:
        resource.setrlimit(resource.RLIMIT_CPU, (LIMIT, LIMIT))
    clock = time.perf_counter if method.endswith("+") else time.process_time
    start = clock()
    work()
    results.put({"seconds": clock() - start, "peak_gb": peak_gb("self")})


def measure(method, runs):
    os.environ["OMP_NUM_THREADS"] = str(os.cpu_count() if method.endswith("+") else 1)
    context = get_context("spawn")
    results = context.SimpleQueue()
    process = context.Process(target=timed, args=(method, runs, results))
    process.start()
    peak = 0.0
    while process.is_alive():
        peak = max(peak, peak_gb(process.pid))
        process.join(1)
    if process.exitcode == -signal.SIGKILL:
        return {"seconds": None, "peak_gb": peak}
    if process.exitcode:
        raise RuntimeError(f"{method} failed")
    return results.get()


METHODS = ("default", "gp", "gp-variance", "kriging", "chaos", "mlp")
CASES = [
    *((method, runs) for runs in (100, 400, 4000) for method in METHODS),
    *[("field", 300), ("one-node", 300), ("pool-100000", 200), ("pool-1000000", 200)],
    *[("default+", 400), ("tenth-of-protocol+", 5000)],
]


def table():
    def cell(run):
        time = f"over {LIMIT}" if pd.isna(run.seconds) else times(run.seconds)
        return f"{time} s, {run.peak_gb:.2f} GB"

    every = store.frame("cost").set_index(["method", "runs"]).apply(cell, axis=1).unstack()
    cells = every.reindex(METHODS).dropna(how="all").dropna(axis=1, how="all").fillna("n/a")
    if "default" not in cells.index:
        raise store.NoResults("default")
    cells = cells.rename(index=METHOD_LABELS, columns="{:,} runs".format)
    return cells.reset_index(names="Method")


TABLES = {"cost": table}


def main():
    args = store.parser(__doc__, seeds=False, jobs=False).parse_args()
    cases = [{"method": method, "runs": runs} for method, runs in CASES]
    store.run_missing("cost", cases, measure, redo=args.redo)
