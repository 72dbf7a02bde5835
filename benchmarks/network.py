"""Studies of one network with 200 runs, under each sampling.

They read their answers from a table, which makes the choices that an oracle would.
"""

import warnings
from functools import partial

import pandas as pd

from sklearn_cas4dl import CAS4DLRegressor, DNNRegressor

from . import store
from .cells import geometric_mean, percent, short, times
from .problems.formulas import FORMULAS, Formula
from .problems.tables import Table

BUDGET = 200
PROBLEMS = (*FORMULAS, "ignition", "heatpump", "mie")
SAMPLINGS = ("uniform", "christoffel", "tangent")
SEEDS = (0,)
FLOOR = 1e-7  # Smaller errors count as this.


def measure(folder, method, problem, seed):
    model = CAS4DLRegressor(
        DNNRegressor(), n_samples=BUDGET, sampling=method, verbose=False, random_state=seed
    )
    with warnings.catch_warnings(action="ignore"):
        if problem in FORMULAS:
            formula = Formula(problem, seed)
            model.fit(formula.pool, formula.answers)
            return formula.score(*model.predict(formula.X_test, return_std=True))
        table = Table(folder, problem)
        model.fit(table.as_given(table.pool), table.answers.squeeze())
        return table.score(*table.predict(model))


def samplings():
    runs = store.complete("network", store.cases(method=SAMPLINGS, problem=PROBLEMS, seed=SEEDS))
    errors = runs.pivot_table("error", "problem", "method", geometric_mean)
    errors = errors.loc[list(PROBLEMS)].clip(lower=FLOOR)
    errors.loc["Geometric mean"] = errors.apply(geometric_mean)
    columns = {
        "Error, uniform": errors.uniform.map(short),
        "Uniform over Christoffel": (errors.uniform / errors.christoffel).map(times),
        "Uniform over tangent": (errors.uniform / errors.tangent).map(times),
    }
    table = pd.DataFrame(columns)
    table["The lowest coverage"] = runs.groupby("problem").coverage.min().map(percent)
    return table.fillna("").reset_index(names="Problem")


TABLES = {"network_sampling": samplings}


def main():
    parser = store.parser(__doc__, problems=PROBLEMS)
    parser.add_argument("folder", help="of the tables that `simulate` makes")
    parser.set_defaults(seeds=SEEDS)
    args = parser.parse_args()
    cases = store.cases(seed=args.seeds, problem=args.problems, method=SAMPLINGS)
    store.run_missing("network", cases, partial(measure, args.folder), args.jobs, args.redo)
