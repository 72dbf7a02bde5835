"""40 fine runs and 500 cheap ones, beside the fine runs alone and multi-fidelity Kriging.

Unless it is adaptive, our side gets the peer's Sobol rows.
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from sklearn_cas4dl import CAS4DLRegressor, CommitteeRegressor

from . import store
from .cells import GOOD_COVERAGE, column, count, figures, geometric_mean, percent, times
from .problems.tables import spread_error
from .problems.two_levels import N_CHEAP, N_FINE, NAMES, load
from .store import NoResults, frame

METHODS = ("kriging", "ours", "split")
SPLIT_BUDGET = 60  # in fine runs
CHEAP_SHARES = (0.0, 0.1, 0.25, 0.5)


def fit(task, answers, rows, seed, **settings):
    model = CommitteeRegressor(random_state=seed, **settings)
    return model.fit(task.pool[rows], answers[rows].squeeze())


def error_of(model, task):
    return spread_error(model.predict(task.X_test), task.truth)


def coverage_of(model, task):
    """Outputs that never vary, such as a boundary's, are left out."""
    predicted = model.predict(task.X_test, return_std=True)
    mean, std = (part.reshape(task.truth.shape) for part in predicted)
    return float(np.mean((np.abs(mean - task.truth) <= 1.96 * std)[:, task.truth.std(0) > 0]))


def unrelated(task, seed):
    """A smooth function with the outputs' mean and size, and nothing else in common."""
    rng, dim = np.random.default_rng(seed), task.pool.shape[1]
    directions = rng.normal(0, 2 / np.sqrt(dim), (dim, task.fine.shape[1]))
    center, scale = task.pool.mean(0), task.pool.std(0)
    mean, size = task.cheap.mean(0), task.cheap.std(0)

    def baseline(X):
        values = mean + size * np.sin((np.asarray(X) - center) / scale @ directions)
        return values if values.shape[1] > 1 else values[:, 0]

    return baseline


def misleading(task, surrogate):
    """Right where the last input is low; elsewhere, mirrored about the mean."""
    middle, mean = np.median(task.pool[:, -1]), task.cheap.mean(0).squeeze()

    def baseline(X):
        values, wrong = surrogate.predict(X), np.asarray(X)[:, -1] > middle
        values[wrong] = 2 * mean - values[wrong]
        return values

    return baseline


def with_baselines(task, seed):
    cheap_rows, fine_rows = task.rows(N_CHEAP, seed), task.rows(N_FINE, seed)
    apart_rows = (fine_rows + len(task.pool) // 2) % len(task.pool)
    equal_cost_rows = task.rows(N_FINE + round(N_CHEAP / task.cost_ratio), seed)
    surrogate = fit(task, task.cheap, cheap_rows, seed)

    def fine(rows, **settings):
        return fit(task, task.fine, rows, seed, **settings)

    study = CAS4DLRegressor(CommitteeRegressor(baseline=surrogate), n_samples=N_FINE)
    study.set_params(verbose=False, random_state=seed).fit(task.pool, task.fine.squeeze())
    models = {
        "cheap_only": surrogate,
        "alone": fine(fine_rows),
        "equal_cost": fine(equal_cost_rows),
        "unrelated": fine(fine_rows, baseline=unrelated(task, seed)),
        "misleading": fine(fine_rows, baseline=misleading(task, surrogate)),
        "baseline": fine(fine_rows, baseline=surrogate),
        "apart": fine(apart_rows, baseline=surrogate),
        "adaptive": study,
    }
    result = {name: error_of(model, task) for name, model in models.items()}
    for name in ("baseline", "apart", "adaptive"):
        result[f"{name}_coverage"] = coverage_of(models[name], task)
    return result | {"cost_ratio": task.cost_ratio}


def with_split(task, seed, share):
    """Spend this share of a fixed budget on cheap runs."""
    n_cheap, n_fine = (
        round(share * SPLIT_BUDGET * task.cost_ratio),
        round((1 - share) * SPLIT_BUDGET),
    )
    settings = {}
    if n_cheap:
        settings["baseline"] = fit(task, task.cheap, task.rows(n_cheap, seed), seed)
    return {
        "error": error_of(fit(task, task.fine, task.rows(n_fine, seed), seed, **settings), task)
    }


def measure(folder, method, problem, seed, share=None):
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        task = load(folder, problem)
        if method == "kriging":
            from .peers.multi_fidelity import kriging  # only the peer needs SMT

            return kriging(task, seed)
        if method == "split":
            return with_split(task, seed, share)
        return with_baselines(task, seed)


# The tables. Each figure is a median over seeds.


def in_order(table):
    return table.loc[[name for name in NAMES if name in table.index]]


def medians(name="cheaper_ours"):
    return in_order(frame(name).groupby("problem").median(numeric_only=True))


def accuracy():
    ours = medians()
    columns = {
        "With the baseline": ours.baseline,
        "… no shared points": ours.apart,
        "… adaptive": ours.adaptive,
        "Fine runs alone": ours.alone,
        "… at equal cost": ours.equal_cost,
        "Cheap runs alone": ours.cheap_only,
        "SMT's MFK": medians("cheaper_kriging").error,
    }
    table = pd.DataFrame(columns).loc[ours.index].map(times)
    table["Coverage"] = ours.baseline_coverage.map(percent)
    return table.reset_index(names="Problem")


def ratios():
    ours = medians()
    columns = {
        "Cost of a fine run": ours.cost_ratio,
        "Gain over fine runs alone": ours.alone / ours.baseline,
        "Gain over MFK": medians("cheaper_kriging").error / ours.baseline,
        "Gain at equal cost": ours.equal_cost / ours.baseline,
        "Harm if unrelated": ours.unrelated / ours.alone,
        "Harm if misleading": ours.misleading / ours.alone,
    }
    return pd.DataFrame(columns).loc[ours.index]


def gains():
    return ratios().map(times).reset_index(names="Problem")


def summary():
    table, ours = ratios(), medians()
    for label in table.filter(like="Gain"):
        yield f"{label}: geometric mean of {len(table)}", geometric_mean(table[label])
    losses = table.index[table["Gain at equal cost"] < 1]
    yield "… it is under 1 on", ", ".join(losses) or "none"
    for label in table.filter(like="Harm"):
        yield f"{label}: the highest ({table[label].idxmax()})", table[label].max()
    for name, label in (
        ("baseline", "95% intervals cover 88% to 99.5%"),
        ("apart", "… with no shared points"),
        ("adaptive", "… with adaptive fine runs"),
    ):
        yield label, count(ours[f"{name}_coverage"].between(*GOOD_COVERAGE))


def split():
    """The gain of spending a share of the budget on cheap runs, over spending none."""
    errors = in_order(frame("cheaper_split").pivot_table("error", "problem", "share", "median"))
    gains = errors.drop(columns=0.0, errors="ignore").rdiv(column(errors, 0.0), axis=0).dropna()
    if gains.empty:
        raise NoResults("any split")
    gains.loc["Geometric mean"] = geometric_mean(gains)
    return gains.map(times).rename(columns="{:.0%} cheap".format).reset_index(names="Problem")


TABLES = {
    "cheaper_summary": partial(figures, summary),
    "cheaper_errors": accuracy,
    "cheaper_gains": gains,
    "cheaper_split": split,
}


def main():
    parser = store.parser(__doc__)
    parser.add_argument("folder", help="of the tables of battery and powerflow")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--problems", nargs="+", choices=NAMES, default=NAMES)
    args = parser.parse_args()
    for method in args.methods:
        cases = [
            {"method": method, "problem": problem, "seed": seed}
            for seed in args.seeds
            for problem in args.problems
        ]
        if method == "split":
            cases = [case | {"share": share} for case in cases for share in CHEAP_SHARES]
        name = f"cheaper_{method}"
        store.run_missing(name, cases, partial(measure, args.folder), args.jobs, args.redo)
