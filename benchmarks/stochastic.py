"""Quantiles of three stochastic simulators, beside a heteroscedastic GP and quantile boosting.

Each seed has runs and replicated test points of its own. FOLDER keeps them, once they are made.
"""

import importlib
import itertools
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats
from threadpoolctl import threadpool_limits

from sklearn_cas4dl import CommitteeRegressor

from . import store
from .cells import geometric_mean, percent, times
from .peers import stochastic as peers

PROBLEMS = ("epidemic", "clinic", "gene")
N_RUNS = 128
N_TEST_POINTS = 100
N_REPLICATES = 40
LEVELS = np.arange(1, 100) / 100
PEERS = {
    "hetgp": peers.heteroscedastic_gp,
    "hetgp-log": peers.heteroscedastic_gp_of_logarithm,
    "boosting": peers.quantile_boosting,
}
LABELS = {"ours": "Ours", "hetgp": "hetGP", "hetgp-log": "hetGP of log y", "boosting": "Boosting"}


def make_table(problem, seed):
    """The first `N_RUNS` points are run once each, and the others are replicated."""
    simulator = importlib.import_module(f".simulators.{problem}", __package__)
    simulator.SEEDS = itertools.count(1 + seed * (N_RUNS + N_TEST_POINTS * N_REPLICATES))
    laws = [law.distribution for law in simulator.INPUTS.values()]
    rng = np.random.default_rng(seed)
    runs = stats.qmc.Sobol(len(laws), seed=seed).random(N_RUNS)
    uniform = np.vstack([runs, rng.random((N_TEST_POINTS, len(laws)))])
    X = np.column_stack([law.ppf(column) for law, column in zip(laws, uniform.T, strict=True)])
    return {
        "X": X,
        "X_uniform": np.column_stack([law.cdf(x) for law, x in zip(laws, X.T, strict=True)]),
        "Y": [simulator.simulate(x) for x in X[:N_RUNS]],
        "replicates": [simulator.simulate_replicates(x, N_REPLICATES) for x in X[N_RUNS:]],
        "y_names": simulator.OUTPUTS,
    }


def path_of(folder, problem, seed):
    return Path(folder) / f"{problem}-{seed}.npz"


def predict_quantiles(method, table, seed):
    """Return an array of shape (n_test_points, n_outputs, n_levels)."""
    if method == "ours":
        X, X_test = np.split(table["X"], [N_RUNS])
        model = CommitteeRegressor(n_jobs=1, random_state=seed).fit(X, table["Y"])
        return model.predict_quantiles(X_test, LEVELS)
    X, X_test = np.split(table["X_uniform"], [N_RUNS])
    return np.stack([PEERS[method](X, y, X_test, LEVELS) for y in table["Y"].T], axis=1)


def score(quantiles, replicates):
    """Return each output's CRPS over its spread, and how often a run passed the outer quantiles.

    The CRPS is twice the mean pinball loss over the levels. A tie counts as half a pass.
    """
    gaps = replicates[..., None] - quantiles[:, None]  # (points, replicates, outputs, levels)
    crps = 2 * np.mean(gaps * (LEVELS - (gaps < 0)), axis=(0, 1, 3))
    shares_above = np.mean(np.heaviside(gaps, 0.5), axis=(0, 1))
    return {
        "crps": (crps / replicates.std(axis=(0, 1))).tolist(),
        "below": (1 - shares_above[:, LEVELS == 0.05]).ravel().tolist(),
        "above": shares_above[:, LEVELS == 0.95].ravel().tolist(),
    }


def measure(folder, method, problem, seed):
    table = np.load(path_of(folder, problem, seed))
    start = time.process_time()
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        quantiles = predict_quantiles(method, table, seed)
    about = {"output": table["y_names"].tolist(), "seconds": time.process_time() - start}
    return score(quantiles, table["replicates"]) | about


# The tables. Each figure is a mean over seeds.


def means(figure):
    by_output = ["output", "crps", "below", "above"]
    ours = store.complete("stochastic", store.cases(problem=PROBLEMS, seed=store.SEEDS))
    rows = pd.concat([ours, store.frame("stochastic_peers")])
    rows = rows.explode(by_output, ignore_index=True).astype({figure: float})
    rows["Output"] = rows.problem + ": " + rows.output.str.replace("_", " ")
    table = rows.pivot_table(figure, "Output", "method")
    return table.reindex(columns=list(LABELS)).rename(columns=LABELS)


def crps():
    table = means("crps")
    table.loc["Geometric mean"] = geometric_mean(table)
    return table.map(times).reset_index()


def tails():
    table = means("below").map(percent) + " / " + means("above").map(percent)
    return pd.DataFrame(table).reset_index()


TABLES = {"stochastic_crps": crps, "stochastic_tails": tails}


def main():
    parser = store.parser(__doc__, problems=PROBLEMS)
    parser.add_argument("folder", type=Path, help="keeps the simulators' runs")
    parser.add_argument("--peers", action="store_true", help="measure the peers, and not our side")
    args = parser.parse_args()
    args.folder.mkdir(parents=True, exist_ok=True)
    for problem, seed in itertools.product(args.problems, args.seeds):
        path = path_of(args.folder, problem, seed)
        if not path.exists():
            np.savez_compressed(path, **make_table(problem, seed))
    on_tables = partial(measure, args.folder)
    if args.peers:
        cases = store.cases(method=PEERS, problem=args.problems, seed=args.seeds)
        store.run_missing("stochastic_peers", cases, on_tables, args.jobs, args.redo, code=None)
    else:
        cases = store.cases(method=["ours"], problem=args.problems, seed=args.seeds)
        store.run_missing("stochastic", cases, on_tables, args.jobs, args.redo, code="committee")
