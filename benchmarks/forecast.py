"""The error at 150 runs of real simulators, as `expected_error` foretells it at 54.

Errors are against the test rows' runs, so they include a stochastic simulator's noise.
"""

import time
import warnings
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from sklearn_cas4dl import CAS4DLRegressor

from . import store
from .cells import count, figures, geometric_mean, percent, times
from .problems.tables import Table
from .real import warm_up
from .store import frame

FEW = 54
MANY = 150
LATER_ROUNDS = [76, 107, MANY]
PROBLEMS = (
    *("ignition", "collapse", "heatpump", "powerflow", "mie"),
    *("epidemic", "board", "antibody", "blowout", "hymod"),
)
FACTOR = 2


def errors_over_spread(mean, table):
    """Return an entry an output, where a curve is one."""
    squared = np.mean((mean - table.runs) ** 2, axis=0)
    variances = table.runs.var(axis=0)
    if table.is_curve:
        return [float(np.sqrt(squared.sum() / variances.sum()))]
    return np.sqrt(squared / variances).tolist()


def measure(folder, problem, seed):
    table = Table(folder, problem)
    pool = table.as_given(table.pool)
    answers = table.answers.squeeze()
    model = CAS4DLRegressor(n_samples=FEW, warm_start=True, verbose=False, random_state=seed)
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        warm_up()
        start = time.process_time()
        model.fit(pool, answers)
        present = model.expected_error(FEW)
        forecast = model.expected_error(MANY)
        model.set_params(n_samples=LATER_ROUNDS).fit(pool, answers)
        seconds = time.process_time() - start
        predicted = model.predict(table.as_given(table.X_test), return_std=True)
    mean, std = (np.reshape(part, table.runs.shape) for part in predicted)
    return {
        "present": np.ravel(present.value).tolist(),
        "foretold": np.ravel(forecast.value).tolist(),
        "low": np.ravel(forecast.low).tolist(),
        "high": np.ravel(forecast.high).tolist(),
        "errors": errors_over_spread(mean, table),
        "coverage": float(np.mean(np.abs(mean - table.runs) <= 1.96 * std)),
        "seconds": seconds,
    }


def studies():
    """A study's figure is the root mean square over its outputs."""
    runs = frame("forecast")

    def together(column):
        return runs[column].map(lambda values: np.sqrt(np.mean(np.square(values))))

    runs["error"] = together("errors")
    runs["forecast"] = together("foretold")
    runs["ratio"] = runs.forecast / runs.error
    runs["fixed_ratio"] = together("present") * FEW / MANY / runs.error
    return runs


def is_close(ratios):
    return ratios.between(1 / FACTOR, FACTOR)


def summary_rows():
    runs = studies()
    for label, column in [
        ("The forecast", "ratio"),
        ("The estimate times 54 / 150", "fixed_ratio"),
    ]:
        by_table = runs.groupby("problem")[column].agg(geometric_mean)
        yield f"{label}: tables within a factor of {FACTOR}", count(is_close(by_table))
        yield "… single studies", count(is_close(runs[column]))
    outputs = runs.explode(["errors", "foretold", "low", "high"])
    yield "The forecast: single outputs", count(is_close(outputs.foretold / outputs.errors))
    is_held = (outputs.low <= outputs.errors) & (outputs.errors <= outputs.high)
    yield "Outputs whose error lay in its 95% range", count(is_held)


def by_simulator():
    runs = studies().sort_values("seed").groupby("problem")
    columns = {
        "Foretold": runs.forecast.agg(geometric_mean).map(times),
        "True": runs.error.agg(geometric_mean).map(times),
        "Foretold over true, by seed": runs.ratio.agg(lambda each: ", ".join(map(times, each))),
        "Coverage": runs.coverage.mean().map(percent),
        "Seconds": runs.seconds.mean().map("{:.0f}".format),
    }
    return pd.DataFrame(columns).reset_index(names="Simulator")


TABLES = {"forecast_summary": partial(figures, summary_rows), "forecast_studies": by_simulator}
PICTURES = {}


def main():
    parser = store.parser(__doc__)
    parser.add_argument("folder", help="of the tables that `simulate` makes")
    args = parser.parse_args()
    cases = [{"problem": name, "seed": seed} for seed, name in product(args.seeds, PROBLEMS)]
    store.run_missing("forecast", cases, partial(measure, args.folder), args.jobs, args.redo)
