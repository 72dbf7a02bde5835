"""How often the 95% error bars hold a new run: with many inputs, with few runs, and on formulas.

A study chooses its runs from the pool. A table is as many random rows, fitted at once.
"""

import warnings
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from sklearn_cas4dl import CAS4DLRegressor, CommitteeRegressor

from . import store
from .cells import GOOD_COVERAGE, count, percent
from .problems.formulas import PROBLEMS
from .problems.tables import Table
from .simulators import MANY_INPUTS


class Part(NamedTuple):
    label: str
    problems: tuple[str, ...]
    budget: int
    is_study: bool = True


SIMULATORS = (
    *("ignition", "collapse", "heatpump", "powerflow", "mie"),
    *("epidemic", "board", "antibody", "blowout"),
)
FORMULAS = ("f1-8", "f2-2", "f4-2", "borehole", "piston", "ishigami")
PARTS = {
    "many-inputs": Part("Studies with over 50 inputs", MANY_INPUTS, 100),
    "many-columns": Part("Tables with over 50 inputs", MANY_INPUTS, 100, is_study=False),
    "few-runs": Part("Studies with few runs", SIMULATORS, 32),
    "few-rows": Part("Tables with 30 inputs", ("powerflow", "board"), 32, is_study=False),
    "formulas": Part("Studies of smooth formulas", FORMULAS, 100),
}


def load(folder, problem, seed):
    """Return the pool, its answers, the test points and their runs."""
    if problem in FORMULAS:
        task = PROBLEMS[problem](seed)
        return pd.DataFrame(task.pool), task.answers, pd.DataFrame(task.X_test), task.y_test
    table = Table(folder, problem)
    pool = table.as_given(table.pool)
    return pool, table.answers.squeeze(), table.as_given(table.X_test), table.runs.squeeze()


def fit(part, pool, answers, seed):
    committee = CommitteeRegressor(n_jobs=1, random_state=seed)
    if part.is_study:
        study = CAS4DLRegressor(committee, n_samples=part.budget, verbose=False, random_state=seed)
        return study.fit(pool, answers)
    rows = np.random.default_rng(seed).choice(len(pool), part.budget, replace=False)
    return committee.fit(pool.iloc[rows], answers[rows])


def measure(folder, part, problem, seed):
    """The width is that of the bars, over the one with which they would hold just 95%."""
    pool, answers, X_test, runs = load(folder, problem, seed)
    with warnings.catch_warnings(action="ignore"):
        model = fit(PARTS[part], pool, answers, seed)
    mean, std = map(np.asarray, model.predict(X_test, return_std=True))
    sizes = np.abs(mean - runs) / (1.96 * std)
    return {
        "coverage": float(np.mean(sizes <= 1)),
        "worst_output": float(np.mean(sizes <= 1, axis=0).min()),
        "width": float(1 / np.quantile(sizes, 0.95)),
    }


def summary():
    results = store.frame("coverage")
    rows = []
    for name, part in PARTS.items():
        fits = results[results.part == name]
        if fits.empty:
            continue
        worst = fits.loc[fits.coverage.idxmin()]
        row = {
            "Fits": part.label,
            "Runs": part.budget,
            "Mean coverage": percent(fits.coverage.mean()),
            "88% or more": count(fits.coverage >= GOOD_COVERAGE[0]),
            "The lowest": f"{percent(worst.coverage)} ({worst.problem})",
            "… of one output": percent(fits.worst_output.min()),
            "Median width": f"{fits.width.median():.2f}",
        }
        rows.append(row)
    return pd.DataFrame(rows)


TABLES = {"coverage": summary}


def main():
    parser = store.parser(__doc__)
    parser.add_argument("folder", help="of the tables that `simulate` makes")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    args = parser.parse_args()
    cases = [
        {"part": part, "problem": problem, "seed": seed}
        for seed, part in product(args.seeds, args.parts)
        for problem in PARTS[part].problems
    ]
    store.run_missing("coverage", cases, partial(measure, args.folder), args.jobs, args.redo)
