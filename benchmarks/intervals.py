"""Whether the intervals of `uq` hold the truth after 54 runs of real simulators, and their width.

The true mean and quantile are those of the table's runs at all rows of the pool. A table has no
exact Sobol indices, so theirs come from a scikit-learn network, fitted to the whole pool.
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.neural_network import MLPRegressor
from sklearn.preprocessing import StandardScaler
from threadpoolctl import threadpool_limits

from sklearn_cas4dl import CAS4DLRegressor, uq

from . import store
from .cells import count, percent, times
from .problems.tables import Table

PROBLEMS = (
    "ignition",
    "powerflow",
    "collapse",
    "heatpump",
    "mie",
    "epidemic",
    "board",
    "antibody",
    "blowout",
    "hymod",
)
# Where runs fail, no reference can be fitted over the whole range of the inputs.
WITHOUT_REFERENCE = ("collapse",)
BUDGET = 54
LEVEL = 0.9
Z_95 = 1.96
NETWORK = dict(hidden_layer_sizes=(24, 24), activation="tanh", solver="lbfgs", max_iter=500, tol=0)
# The reference is the network whose penalty does best at the test rows.
PENALTIES = (0.03, 0.5, 8)
SOBOL_POINTS = 2**15
# An index of at least this is that of an input which matters.
LARGE_INDEX = 0.05


def first_output(table, answers):
    """A curve's is its mean."""
    return answers.mean(axis=1) if table.is_curve else answers[:, 0]


def fit_reference(table, penalty):
    """Return a function fitted to all runs of the pool, in logarithms if they span decades."""
    y = first_output(table, table.answers)
    spans_decades = y.min() > 0 and y.max() > 100 * y.min()
    target = np.log(y) if spans_decades else y
    scaler = StandardScaler().fit(table.as_prepared(table.pool))
    features = scaler.transform(table.as_prepared(table.pool))
    network = MLPRegressor(alpha=penalty, random_state=0, **NETWORK)
    network.fit(features, stats.zscore(target))

    def predict(X):
        scores = network.predict(scaler.transform(table.as_prepared(X)))
        values = target.mean() + target.std() * scores
        return np.exp(values) if spans_decades else values

    return predict


class Marginal:
    def __init__(self, values):
        self.ordered = np.sort(values)

    def ppf(self, u):
        return self.ordered[(u * len(self.ordered)).astype(int)]


def reference_indices(folder, problem):
    """Return SciPy's first-order and total indices of the reference, and its error at test rows."""
    table = Table(folder, problem)
    truth = first_output(table, table.truth)

    def error_of(predict):
        return np.sqrt(np.mean((predict(table.X_test) - truth) ** 2)) / truth.std()

    predict = min((fit_reference(table, penalty) for penalty in PENALTIES), key=error_of)
    laws = [Marginal(column) for column in table.pool.T]
    found = stats.sobol_indices(func=lambda X: predict(X.T), n=SOBOL_POINTS, dists=laws, rng=0)
    indices = np.append(found.first_order, found.total_order).clip(0, 1)
    return {"indices": indices.tolist(), "error": float(error_of(predict))}


def measure_reference(folder, problem):
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        return reference_indices(folder, problem)


def worst_case_widths(model, X):
    """Return the widths if the surrogate errs by its whole bar everywhere."""
    mean, std = model.predict(X, return_std=True)
    high = mean + Z_95 * std
    low = mean - Z_95 * std
    return np.mean(high - low), np.quantile(high, LEVEL) - np.quantile(low, LEVEL)


def judge(model, X, y):
    """The truth is over the runs that succeed."""
    estimates = {"mean": uq.mean(model, X), "quantile": uq.quantile(model, X, LEVEL)}
    truths = [np.nanmean(y), np.nanquantile(y, LEVEL, method="inverted_cdf")]
    worst_cases = worst_case_widths(model, X)
    result = {}
    for name, truth, worst_case in zip(estimates, truths, worst_cases, strict=True):
        estimate = estimates[name]
        result[f"{name}_holds"] = bool(estimate.low <= truth <= estimate.high)
        result[f"{name}_width"] = float((estimate.high - estimate.low) / worst_case)
    return result


def judge_indices(model, X, truth, seed):
    found = uq.sobol_indices(model, X, random_state=seed)
    low = np.append(found.first_order_low, found.total_low)
    high = np.append(found.first_order_high, found.total_high)
    holds = (low <= truth) & (truth <= high)
    is_large = truth >= LARGE_INDEX
    return {
        "indices": len(truth),
        "indices_held": int(holds.sum()),
        "large_indices": int(is_large.sum()),
        "large_indices_held": int(holds[is_large].sum()),
        "large_index_width": float(np.median((high - low)[is_large])),
    }


def measure(folder, problem, seed):
    table = Table(folder, problem)
    X = table.as_given(table.pool)
    y = first_output(table, table.answers)
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        model = CAS4DLRegressor(n_samples=BUDGET, verbose=False, random_state=seed).fit(X, y)
        result = judge(model, X, y)
        if problem not in WITHOUT_REFERENCE:
            reference = store.frame("intervals_references").set_index("problem").loc[problem]
            result["reference_error"] = float(reference.error)
            result |= judge_indices(model, X, np.array(reference.indices), seed)
    return result


def held(runs, kind):
    hits = runs[f"{kind}_held"].sum()
    total = runs[kind].sum()
    return f"{hits:.0f} of {total:.0f} ({hits / total:.0%})" if total else "n/a"


def summary_of(runs):
    return {
        "Means held": count(runs.mean_holds),
        "… width": times(runs.mean_width.median()),
        "Quantiles held": count(runs.quantile_holds),
        "… their width": times(runs.quantile_width.median()),
        "Indices held": held(runs, "indices"),
        "… the large ones": held(runs, "large_indices"),
        "Reference's error": percent(runs.reference_error.mean()),
    }


def intervals():
    runs = store.complete("intervals", store.cases(problem=PROBLEMS, seed=store.SEEDS))
    rows = {name: summary_of(runs[runs.problem == name]) for name in PROBLEMS}
    rows["All"] = summary_of(runs)
    return pd.DataFrame(rows).T.reset_index(names="Simulator")


TABLES = {"intervals": intervals}


def main():
    parser = store.parser(__doc__, problems=PROBLEMS)
    parser.add_argument("folder", help="of the tables that `simulate` makes")
    parser.add_argument("--peers", action="store_true", help="fit the references, not our side")
    args = parser.parse_args()
    if args.peers:
        cases = [{"problem": name} for name in args.problems if name not in WITHOUT_REFERENCE]
        fit = partial(measure_reference, args.folder)
        store.run_missing("intervals_references", cases, fit, args.jobs, args.redo, code=None)
    else:
        cases = store.cases(problem=args.problems, seed=args.seeds)
        study = partial(measure, args.folder)
        store.run_missing("intervals", cases, study, args.jobs, args.redo, code="statistics")
