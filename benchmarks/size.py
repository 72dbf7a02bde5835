"""Time, memory and error of one fit, as the rows grow to 100,000 and the inputs to 1,000.

It needs Linux, and kin40k.csv in the folder: a header, and 12,000 rows of 8 inputs and the output.
"""

import resource
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from sklearn_cas4dl import CommitteeRegressor

from . import store
from .cells import percent, times
from .peers.large_tables import PEERS

N_TEST = 2000
SEED = 0
# The arm's noise, as a share of its standard deviation.
ARM_NOISE = 0.05
N_RELEVANT = 5

BY_ROWS = store.cases(problem=["arm"], rows=[1000, 10_000, 100_000], inputs=[8])
BY_INPUTS = store.cases(problem=["friedman"], rows=[150], inputs=[100, 1000])
KIN40K = dict(problem="kin40k", rows=10_000, inputs=8)


class Runs(NamedTuple):
    """The last `N_TEST` rows are the test rows."""

    X: np.ndarray
    y: np.ndarray
    truth: np.ndarray  # without the noise, if that is known


def relevant_inputs(n_inputs):
    return np.linspace(0, n_inputs - 1, N_RELEVANT).astype(int)


def make_runs(folder, problem, rows, inputs, seed=SEED):
    if problem == "kin40k":
        table = np.loadtxt(Path(folder) / "kin40k.csv", delimiter=",", skiprows=1)
        table = table[: rows + N_TEST]
        return Runs(table[:, :-1], table[:, -1], table[:, -1])

    rng = np.random.default_rng(seed)
    X = rng.uniform(size=(rows + N_TEST, inputs))
    if problem == "friedman":
        a, b, c, d, e = X[:, relevant_inputs(inputs)].T
        y = 10 * np.sin(np.pi * a * b) + 20 * (c - 0.5) ** 2 + 10 * d + 5 * e
        return Runs(X, y, y)

    lengths, turns = np.hsplit(X, 2)
    reach = np.abs(np.sum(lengths * np.exp(2j * np.pi * turns.cumsum(axis=1)), axis=1))
    return Runs(X, reach + ARM_NOISE * reach.std() * rng.normal(size=len(X)), reach)


def error_of(predicted, runs):
    truth = runs.truth[-N_TEST:]
    return float(np.sqrt(np.mean((predicted - truth) ** 2)) / truth.std())


def count_found(model, X):
    """Count the relevant inputs among the five whose shuffling changes the predictions most."""
    X = X[:32]
    as_given = model.predict(X)
    changes = []
    for j in range(X.shape[1]):
        shuffled = X.copy()
        shuffled[:, j] = np.roll(X[:, j], 1)
        changes.append(np.linalg.norm(model.predict(shuffled) - as_given))
    leading = np.argsort(changes)[-N_RELEVANT:]
    return len(np.intersect1d(leading, relevant_inputs(X.shape[1])))


def fit_and_score(folder, problem, rows, inputs):
    runs = make_runs(folder, problem, rows, inputs)
    model = CommitteeRegressor(n_jobs=1, random_state=SEED)
    start = time.process_time()
    model.fit(runs.X[:rows], runs.y[:rows])
    seconds = time.process_time() - start
    mean, std = model.predict(runs.X[rows:], return_std=True)
    result = {
        "seconds": seconds,
        "megabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
        "error": error_of(mean, runs),
        "coverage": float(np.mean(np.abs(runs.y[rows:] - mean) < 1.96 * std)),
    }
    if problem == "friedman":
        result["found"] = count_found(model, runs.X[rows:])
    return result


def measure_ours(folder, **case):
    """A fresh process has no peak of memory from an earlier fit."""
    with ProcessPoolExecutor(1, get_context("spawn")) as executor:
        return executor.submit(fit_and_score, folder, **case).result()


def measure_peer(folder, method):
    runs = make_runs(folder, **KIN40K)
    rows = KIN40K["rows"]
    start = time.process_time()
    predictions = PEERS[method](runs.X[:rows], runs.y[:rows], runs.X[rows:], SEED)
    errors = [error_of(predicted, runs) for predicted in predictions]
    return {"error": min(errors), "seconds": (time.process_time() - start) / len(errors)}


def growth(cases, size):
    results = store.complete("size", cases).sort_values(size)
    table = pd.DataFrame(
        {
            size.capitalize(): results[size].map("{:,}".format),
            "CPU seconds": results.seconds.map(times),
            "Over the line above": (results.seconds / results.seconds.shift()).map(times),
            "Peak MB": results.megabytes.map(times),
            "Error": results.error.map(times),
            "Coverage": results.coverage.map(percent),
        }
    )
    if "found" in results:
        table["Inputs found, of 5"] = results.found.astype(int)
    return table


def kin40k():
    names = {"mlp": "MLP", "boosting": "Boosting", "sparse_process": "Sparse variational GP"}
    peers = store.frame("size_peers").replace({"method": names})
    ours = store.complete("size", [KIN40K]).assign(method="Ours")
    results = pd.concat([ours, peers.sort_values("error")], ignore_index=True)
    return pd.DataFrame(
        {
            "Method": results.method,
            "Error": results.error.map(times),
            "Over ours": (results.error / results.error[0]).map(times),
            "CPU seconds": results.seconds.map(times),
        }
    )


TABLES = {
    "size_rows": partial(growth, BY_ROWS, "rows"),
    "size_inputs": partial(growth, BY_INPUTS, "inputs"),
    "size_kin40k": kin40k,
}


def main():
    parser = store.parser(__doc__, seeds=False, jobs=False)
    parser.add_argument("folder", help="that holds kin40k.csv")
    parser.add_argument("--peers", action="store_true", help="measure the peers, and not our side")
    args = parser.parse_args()
    if args.peers:
        measure = partial(measure_peer, args.folder)
        store.run_missing("size_peers", store.cases(method=PEERS), measure, 1, args.redo, code=None)
    else:
        measure = partial(measure_ours, args.folder)
        cases = [KIN40K, *BY_INPUTS, *BY_ROWS]
        store.run_missing("size", cases, measure, 1, args.redo, code="committee")
