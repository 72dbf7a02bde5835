"""The error and the bars of the mean, beside 29 published emulators.

The tables are scenarios of Rumsey, Gibson, Francom and Morris (arXiv:2512.09060). FOLDER/emulators
holds NAME.npz, with X, y, X_test and y_test. The test values have no noise, so the bars are those
of ``noise=False``. The published figures are in results/emulators_published.jsonl.
"""

import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

from sklearn_cas4dl import CommitteeRegressor

from . import store
from .cells import count, geometric_mean, percent

TUNED_ON = (
    *("cube3_noisy", "dms_harmonic_noisy", "gamma_mix_noisy", "grlee1_noisy"),
    *("onehundred_noisy", "ripples_noisy", "squiggle_noisy"),
)
# These were kept aside while the members and their weights were designed.
KEPT_ASIDE = (
    *("borehole_noisy", "detpep8_noisy", "friedman20_noisy", "Gfunction6_noisy"),
    *("lim_polynomial_noisy", "rabbits_noisy", "robot_noisy"),
)
EXACT = ("cube3", "Gfunction6", "sharkfin")
PROBLEMS = TUNED_ON + KEPT_ASIDE + EXACT
KINDS = {"Noisy, tuned on": TUNED_ON, "Noisy, kept aside": KEPT_ASIDE, "Exact": EXACT}
GROUPS = KINDS | {"All noisy": TUNED_ON + KEPT_ASIDE, "All": PROBLEMS}
SCORES = {"rmse": "RMSE", "crps": "CRPS"}
SEEDS = (0,)
OURS = "Ours"
N_LEADERS = 6


def normal_crps(errors, std):
    """Return the continuous ranked probability score of normal forecasts.

    With z for the error over ``std``, it is (Gneiting and Raftery, 2007)::

        std * (z * (2 Φ(z) - 1) + 2 φ(z) - 1 / √π)
    """
    z = errors / std
    return std * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)


def measure(folder, problem, seed):
    with np.load(folder / "emulators" / f"{problem}.npz") as file:
        table = dict(file)
    start = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        model = CommitteeRegressor(n_jobs=1, random_state=seed).fit(table["X"], table["y"])
    seconds = time.process_time() - start
    mean, std = model.predict(table["X_test"], return_std=True, noise=False)
    errors = table["y_test"] - mean
    return {
        "rmse": float(np.sqrt(np.mean(errors**2))),
        "crps": float(normal_crps(errors, std).mean()),
        "coverage": float(np.mean(np.abs(errors) <= 1.96 * std)),
        "seconds": seconds,
    }


def ours():
    results = store.complete("emulators", store.cases(problem=PROBLEMS, seed=SEEDS))
    return results.groupby("problem").median()


def scores(score):
    """Return a row a table, and a column an emulator, ours among them."""
    published = store.frame("emulators_published").set_index("problem")[score]
    table = pd.DataFrame(published.tolist(), index=published.index)
    table[OURS] = ours()[score]
    return table


def ranks(score):
    return scores(score).rank(axis=1)


def over_the_best(score):
    table = scores(score)
    return table[OURS] / table.drop(columns=OURS).min(axis=1)


def summary():
    rows = []
    for label, group in GROUPS.items():
        names = list(group)
        row = {"Tables": f"{label} ({len(names)})"}
        for score, title in SCORES.items():
            ratios = over_the_best(score)[names]
            places = ranks(score).loc[names].mean().rank(method="min")
            row[f"{title} over the best"] = f"{geometric_mean(ratios):.2f}"
            row[f"{title}: first on"] = count(ratios < 1)
            row[f"{title}: place by mean rank"] = f"{places[OURS]:.0f} of {places.count()}"
        row["Coverage"] = percent(ours().coverage[names].mean())
        rows.append(row)
    return pd.DataFrame(rows)


def leaders():
    """List the emulators with the best mean ranks over all the tables."""
    table = pd.DataFrame({"Place": range(1, N_LEADERS + 1)})
    for score, title in SCORES.items():
        best = ranks(score).mean().nsmallest(N_LEADERS)
        table[f"By {title}"] = [f"{name} ({rank:.1f})" for name, rank in best.items()]
    return table


def details():
    table = pd.DataFrame(
        [(name, kind) for kind, names in KINDS.items() for name in names], columns=["Table", "Kind"]
    ).set_index("Table")
    for score, title in SCORES.items():
        table[f"{title} over the best"] = over_the_best(score).map("{:.2f}".format)
        table[f"{title}: rank"] = ranks(score)[OURS].map("{:g}".format)
    table["Coverage"] = ours().coverage.map(percent)
    table["Seconds"] = ours().seconds.map("{:.0f}".format)
    return table.rename(index=lambda name: name.removesuffix("_noisy")).reset_index()


TABLES = {"emulators_summary": summary, "emulators_leaders": leaders, "emulators_tables": details}


def main():
    parser = store.parser(__doc__, problems=PROBLEMS)
    parser.add_argument("folder", type=Path, help="that has the tables in its folder `emulators`")
    parser.set_defaults(seeds=SEEDS)
    args = parser.parse_args()
    cases = store.cases(problem=args.problems, seed=args.seeds)
    on_tables = partial(measure, args.folder)
    store.run_missing("emulators", cases, on_tables, args.jobs, args.redo, code="committee")
