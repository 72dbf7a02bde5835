"""The error and the bars of the mean, beside the best of 29 published emulators.

The tables are scenarios of Rumsey, Gibson, Francom and Morris (arXiv:2512.09060). FOLDER holds
NAME.npz, with X, y, X_test and y_test, and published.csv, with the columns table, emulator, rmse
and crps. The test values have no noise, so the bars are those of ``noise=False``.
"""

import time
import warnings
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

from sklearn_cas4dl import CommitteeRegressor

from . import store
from .cells import count, geometric_mean, percent

NOISY = (
    *("borehole", "cube3", "detpep8", "dms_harmonic", "friedman20", "gamma_mix", "Gfunction6"),
    *("grlee1", "lim_polynomial", "onehundred", "rabbits", "ripples", "robot", "squiggle"),
)
# Every second noisy table is kept out of design decisions, to show how the defaults carry over.
GROUPS = {
    "seen": tuple(f"{name}_noisy" for name in NOISY[::2]),
    "unseen": tuple(f"{name}_noisy" for name in NOISY[1::2]),
    "exact": ("cube3", "Gfunction6", "sharkfin"),
}
GROUPS["noisy"] = GROUPS["seen"] + GROUPS["unseen"]
LABELS = {"seen": "Noisy, seen", "unseen": "Noisy, unseen", "noisy": "All noisy", "exact": "Exact"}


def normal_crps(errors, std):
    """Return the continuous ranked probability score of normal forecasts.

    With z for the error over ``std``, it is (Gneiting and Raftery, 2007)::

        std * (z * (2 Φ(z) - 1) + 2 φ(z) - 1 / √π)
    """
    z = errors / std
    return std * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)


def measure(folder, problem, seed):
    """Return our figures, and the least of each that any published emulator has on this table."""
    with np.load(folder / f"{problem}.npz") as file:
        table = dict(file)
    start = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        model = CommitteeRegressor(n_jobs=1, random_state=seed).fit(table["X"], table["y"])
    seconds = time.process_time() - start
    mean, std = model.predict(table["X_test"], return_std=True, noise=False)
    errors = table["y_test"] - mean
    published = pd.read_csv(folder / "published.csv", index_col="table").loc[problem]
    return {
        "rmse": float(np.sqrt(np.mean(errors**2))),
        "crps": float(normal_crps(errors, std).mean()),
        "coverage": float(np.mean(np.abs(errors) <= 1.96 * std)),
        "seconds": seconds,
        "best_rmse": float(published.rmse.min()),
        "best_crps": float(published.crps.min()),
    }


def by_group(groups):
    """Yield each group's label and tables. A table's figures are medians over the seeds."""
    tables = store.frame("emulators").groupby("problem").median()
    tables["crps_ratio"] = tables.crps / tables.best_crps
    tables["rmse_ratio"] = tables.rmse / tables.best_rmse
    for group in groups:
        names = [name for name in GROUPS[group] if name in tables.index]
        if names:
            yield LABELS[group], tables.loc[names]


def summary():
    rows = [
        {
            "Tables": f"{label} ({len(tables)})",
            "CRPS over the best": f"{geometric_mean(tables.crps_ratio):.2f}",
            "… ours is lowest": count(tables.crps_ratio < 1),
            "RMSE over the best": f"{geometric_mean(tables.rmse_ratio):.2f}",
            "… ours is least": count(tables.rmse_ratio < 1),
            "Coverage": percent(tables.coverage.mean()),
        }
        for label, tables in by_group(LABELS)
    ]
    return pd.DataFrame(rows)


def details():
    rows = [
        {
            "Table": table.Index.removesuffix("_noisy"),
            "Kind": label,
            "CRPS over the best": f"{table.crps_ratio:.2f}",
            "RMSE over the best": f"{table.rmse_ratio:.2f}",
            "Coverage": percent(table.coverage),
            "Seconds": f"{table.seconds:.0f}",
        }
        for label, tables in by_group(["seen", "unseen", "exact"])
        for table in tables.itertuples()
    ]
    return pd.DataFrame(rows)


TABLES = {"emulators_summary": summary, "emulators_tables": details}


def main():
    parser = store.parser(__doc__)
    parser.add_argument("folder", type=Path, help="of the tables and the published figures")
    parser.add_argument(
        "--tables",
        nargs="+",
        choices=[*GROUPS, *GROUPS["noisy"], *GROUPS["exact"]],
        default=["seen"],
        help="by default the seen ones; leave the unseen until the defaults are final",
    )
    parser.set_defaults(seeds=[0])
    args = parser.parse_args()
    problems = [name for group in args.tables for name in GROUPS.get(group, [group])]
    cases = [{"problem": name, "seed": seed} for name, seed in product(problems, args.seeds)]
    store.run_missing("emulators", cases, partial(measure, args.folder), args.jobs, args.redo)
