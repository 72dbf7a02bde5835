"""A quarter of the domain fails: the runs that are wasted, and the error on the rest."""

import warnings

import numpy as np
import pandas as pd

from sklearn_cas4dl import CAS4DLRegressor

from . import store
from .cells import times
from .problems.formulas import FLOOR, PROBLEMS

# The runs with the highest scores fail; U holds the inputs scaled to [-1, 1].
SCORES = {
    "slab": lambda U: U[:, 0],
    "corner": lambda U: U[:, :2].min(1),
    "slanted": lambda U: U.sum(1),
    "ball": lambda U: -np.linalg.norm(U[:, :3] - 0.2, axis=1),
}


def measure(problem, region, seed, budget=150):
    task = PROBLEMS[problem](seed, None)
    low, span = task.pool.min(0), np.ptp(task.pool, axis=0)
    scores = [SCORES[region](2 * (X - low) / span - 1) for X in (task.pool, task.X_test)]
    good, tested = (score <= np.quantile(scores[0], 0.75) for score in scores)
    task.X_test, task.y_test = task.X_test[tested], task.y_test[tested]
    with warnings.catch_warnings(action="ignore"):
        model = CAS4DLRegressor(n_samples=budget, verbose=False, random_state=seed)
        model.fit(task.pool, np.where(good, task.answers, np.nan))
    ideal = CAS4DLRegressor(n_samples=len(model.X_), verbose=False, random_state=seed)
    ideal.fit(task.pool[good], task.answers[good])
    errors = [task.error(study.predict(task.X_test)) for study in (model, ideal)]
    ratio = max(errors[0], FLOOR) / max(errors[1], FLOOR)
    return {"failed": len(model.failures_) / budget, "error": errors[0], "ratio": ratio}


def table():
    results = store.frame("failing_region").groupby(["problem", "region"], sort=False)
    cells = pd.DataFrame(
        {
            "Runs that failed (worst seed)": results.failed.max().map("{:.0%}".format),
            "Error ratio (median)": results.ratio.median().map(times),
            "Error ratio (worst seed)": results.ratio.max().map(times),
        }
    )
    return cells.reset_index(names=["Problem", "Region"])


TABLES = {"failing_region": table}


def main():
    args = store.parser(__doc__).parse_args()
    pairs = [("piston", "slab"), ("borehole", "slanted"), ("front", "corner"), ("peak", "ball")]
    cases = [{"problem": p, "region": r, "seed": s} for s in args.seeds for p, r in pairs]
    store.run_missing("failing_region", cases, measure, args.jobs, args.redo)
