"""How often the 95% error bars hold a new run, with over 50 inputs and 100 runs.

A study chooses its runs from the pool. A table is as many random rows, fitted at once.
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd

from sklearn_cas4dl import CAS4DLRegressor, CommitteeRegressor

from . import store
from .cells import percent, times
from .problems.tables import Table
from .simulators import MANY_INPUTS

BUDGET = 100
FITS = ("study", "table")
SEEDS = (0, 1)


def fitted(fit, pool, answers, seed):
    committee = CommitteeRegressor(n_jobs=1, random_state=seed)
    if fit == "study":
        study = CAS4DLRegressor(committee, n_samples=BUDGET, verbose=False, random_state=seed)
        return study.fit(pool, answers)
    rows = np.random.default_rng(seed).choice(len(pool), BUDGET, replace=False)
    return committee.fit(pool.iloc[rows], answers[rows])


def measure(folder, fit, problem, seed):
    """The width is that of the bars, over the one with which they would hold just 95%."""
    table = Table(folder, problem)
    with warnings.catch_warnings(action="ignore"):
        model = fitted(fit, table.as_given(table.pool), table.answers, seed)
    mean, std = table.predict(model)
    sizes = np.abs(mean - table.runs) / (1.96 * std)
    return table.score(mean, std) | {
        "worst_output": float(np.mean(sizes <= 1, axis=0).min()),
        "width": float(1 / np.quantile(sizes, 0.95)),
    }


def summary():
    cases = store.cases(fit=FITS, problem=MANY_INPUTS, seed=SEEDS)
    fits = store.complete("coverage", cases).groupby(["problem", "fit"])
    columns = {
        "Error": fits.error.mean().map(times),
        "Mean coverage": fits.coverage.mean().map(percent),
        "The lowest of one output": fits.worst_output.min().map(percent),
        "Width": fits.width.mean().map("{:.2f}".format),
    }
    return pd.DataFrame(columns).reset_index(names=["Simulator", "Fit"])


TABLES = {"coverage": summary}


def main():
    parser = store.parser(__doc__, problems=MANY_INPUTS)
    parser.add_argument("folder", help="of the tables that `simulate` makes")
    parser.set_defaults(seeds=SEEDS)
    args = parser.parse_args()
    cases = store.cases(seed=args.seeds, fit=FITS, problem=args.problems)
    store.run_missing("coverage", cases, partial(measure, args.folder), args.jobs, args.redo)
