"""Run the real simulators, to make the tables that the benchmarks read.

NAME.npz holds X and Y in physical units. Its first n_pool rows are a scrambled Sobol pool, and the
rest are random test rows. A field is flat, with its y_shape beside it, and dY holds any gradients.
Without names, every table that FOLDER lacks is made.
"""

import argparse
import importlib
import os
from pathlib import Path

import numpy as np
from scipy import stats

from .simulators import MANY_INPUTS, NAMES, WITH_GRADIENTS

ALL_NAMES = NAMES + MANY_INPUTS + WITH_GRADIENTS
POOL_SIZE = 2048
REPLICATES = 30


def design(inputs, pool_size):
    pool = stats.qmc.Sobol(len(inputs), seed=0).random(pool_size)
    tests = np.random.default_rng(1).random((pool_size // 4, len(inputs)))
    columns = zip(inputs.values(), np.vstack([pool, tests]).T, strict=True)
    return np.column_stack([law.distribution.ppf(unit) for law, unit in columns])


def run_all(simulate, X):
    """Return the results, and the processor seconds of a run, child processes included."""
    simulate(X[0])  # some solvers compile on their first run
    start = sum(os.times()[:4])
    Y = np.array([simulate(x) for x in X], dtype=float)
    return Y, (sum(os.times()[:4]) - start) / len(X)


def make_table(simulator):
    pool_size = getattr(simulator, "POOL_SIZE", POOL_SIZE)
    X = design(simulator.INPUTS, pool_size)
    Y, seconds = run_all(simulator.simulate, X)
    table = {
        "X": X,
        "Y": Y,
        "n_pool": pool_size,
        "x_names": list(simulator.INPUTS),
        "x_marginals": [law.text for law in simulator.INPUTS.values()],
        "y_names": simulator.OUTPUTS,
        "seconds_per_run": seconds,
    }
    if hasattr(simulator, "GRID"):
        table["y_grid"] = simulator.GRID
    if hasattr(simulator, "SHAPE"):
        table["y_shape"] = simulator.SHAPE
    if hasattr(simulator, "simulate_with_gradients"):
        table["dY"] = [simulator.simulate_with_gradients(x)[1] for x in X]
    if hasattr(simulator, "simulate_mean"):
        table["Y_mean"] = [simulator.simulate_mean(x, REPLICATES) for x in X[pool_size:]]
    return table


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(ALL_NAMES))
    args = parser.parse_args()
    if unknown := set(args.names) - set(ALL_NAMES):
        parser.error(f"no simulator {', '.join(sorted(unknown))}; there are {', '.join(ALL_NAMES)}")
    args.folder.mkdir(parents=True, exist_ok=True)
    missing = [name for name in ALL_NAMES if not (args.folder / f"{name}.npz").exists()]
    for name in args.names or missing:
        table = make_table(importlib.import_module(f".simulators.{name}", __package__))
        np.savez_compressed(args.folder / f"{name}.npz", **table)
        failed, seconds = np.isnan(table["Y"]).any(axis=1).sum(), table["seconds_per_run"]
        print(f"{name}: {len(table['X'])} runs of {seconds:.2g} s, {failed} failed", flush=True)
