"""One network: its studies under each sampling, at the paper's scale, and with users' modules.

Studies read their answers from a table, which makes the choices that an oracle would.
"""

import time
import warnings
from functools import partial
from multiprocessing import get_context

import numpy as np
import pandas as pd
from sklearn.model_selection import KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from sklearn_cas4dl import CAS4DLRegressor, DNNRegressor, make_pool, metrics, paper, problems

from . import store
from .cells import count, figures, geometric_mean, percent, short, times
from .cost import peak_gb
from .modules import MODULES
from .peers.surrogates import PEERS
from .problems.formulas import FLOOR, NOISE_FREE
from .problems.tables import Table, spread_error
from .simulators import SCALARS
from .store import frame

BUDGET = 200
FORMULAS = tuple(NOISE_FREE)[:12]
SIMULATORS = SCALARS[:6]
SAMPLINGS = ("tangent", "christoffel", "uniform")
FRESH_SEED = (
    1000  # added to the study's, so that the fresh fit has other starts than its last round
)
PAPER_SAMPLES, PAPER_DIM = 2000, 16
WIDTHS, WIDTH_ROWS, WIDTH_PROBLEMS = (24, 48, 96), 1000, FORMULAS[1::2]
MODULE_SIMULATOR, MODULE_BUDGET = "ignition", 150


class Problem:
    """A formula with its relative L2 error, or a real simulator with its error over the spread."""

    def __init__(self, name, seed, folder):
        if name in NOISE_FREE:
            task = NOISE_FREE[name](seed)
            self.pool, self.answers, self.X_test = task.pool, task.answers, task.X_test
            self.runs, self.error = task.y_test, task.error
        else:
            table = Table(folder, name)
            self.pool, self.X_test = table.as_given(table.pool), table.as_given(table.X_test)
            self.answers, self.runs = table.answers.squeeze(), table.runs.squeeze()
            self.error = partial(spread_error, truth=table.truth)

    def judge(self, model):
        mean, std = model.predict(self.X_test, return_std=True)
        return self.error(mean), float(np.mean(np.abs(mean - self.runs) <= 1.96 * std))


def study(folder, method, problem, seed):
    if method == "gp":
        return {"error": PEERS["gp"](NOISE_FREE[problem](seed), BUDGET, seed)}
    task, start = Problem(problem, seed, folder), time.process_time()
    model = CAS4DLRegressor(DNNRegressor(), n_samples=BUDGET, sampling=method, random_state=seed)
    with warnings.catch_warnings(action="ignore"):
        model.fit(task.pool, task.answers)
    seconds = time.process_time() - start
    error, coverage = task.judge(model)
    fresh = DNNRegressor(random_state=FRESH_SEED + seed).fit(model.X_, model.y_)
    with warnings.catch_warnings(action="ignore"):  # X_ has no column names
        fresh_error, fresh_coverage = task.judge(fresh)
    return {
        "error": error,
        "coverage": coverage,
        "fresh_error": fresh_error,
        "fresh_coverage": fresh_coverage,
        "mean_error": task.error(np.broadcast_to(model.y_.mean(0), task.runs.shape)),
        "seconds": seconds,
    }


def _at_scale(problem):
    start = time.process_time()
    oracle = paper.FUNCTIONS.get(problem) or problems.ParametricDiffusion(PAPER_DIM)
    model = CAS4DLRegressor(
        DNNRegressor(),
        oracle=oracle,
        n_samples=PAPER_SAMPLES,
        sampling="christoffel",
        random_state=0,
    )
    model.fit(paper.published_grid(PAPER_DIM, 0))
    result = {"seconds": time.process_time() - start, "peak_gb": peak_gb("self")}
    if problem != "pde":
        rule = metrics.sobol_rule(PAPER_DIM, 16_384)
        return result | {"error": metrics.surrogate_error(model, oracle, rule)}
    X = make_pool([(-1, 1)] * PAPER_DIM, 1024, random_state=1)
    error = metrics.relative_bochner_error(oracle(X), model.predict(X), oracle.mass)
    return result | {"error": error}


def at_scale(problem):
    """Use a new process, so that the peak memory is this study's."""
    with get_context("spawn").Pool(1) as process:
        return process.apply(_at_scale, (problem,))


def of_width(problem, width):
    task = NOISE_FREE[problem](0)
    model = DNNRegressor((width,) * 3, random_state=0)
    model.fit(task.pool[:WIDTH_ROWS], task.answers[:WIDTH_ROWS])
    return {"error": task.error(model.predict(task.X_test))}


def with_module(folder, module, method, seed):
    """The Pipeline takes the logarithms of the inputs that span decades."""
    table = Table(folder, MODULE_SIMULATOR)
    network = DNNRegressor(module=MODULES[module], module__n_inputs=table.pool.shape[1])
    learner = make_pipeline(FunctionTransformer(table.as_prepared), network)
    model = CAS4DLRegressor(learner, n_samples=MODULE_BUDGET, random_state=seed)
    X, y = table.pool, table.answers[:, 0]
    if method == "cross-validation":
        folds = KFold(3, shuffle=True, random_state=seed)
        return {"r2": cross_val_score(model, X, y, cv=folds, error_score="raise").tolist()}
    with warnings.catch_warnings(action="ignore"):
        model.set_params(sampling=method).fit(X, y)
    mean, std = model.predict(table.X_test, return_std=True)
    coverage = float(np.mean(np.abs(mean - table.runs[:, 0]) <= 1.96 * std))
    return {"error": spread_error(mean, table.truth), "coverage": coverage}


# The tables


def errors():
    """A row for each problem and seed, and a column a method. Errors stop at the floor."""
    runs = frame("network").pivot(index=["problem", "seed"], columns="method", values="error")
    return runs.clip(lower=FLOOR)


def sampling_table():
    table = errors()
    rows = [("12 formulas", FORMULAS), ("6 real simulators", SIMULATORS)]
    rows.append(("All 18", FORMULAS + SIMULATORS))
    cells = []
    for label, names in rows:
        own = table.loc[list(names)]
        cells.append([label])
        for method in ("christoffel", "tangent"):
            gains = own["uniform"] / own[method]
            wins = gains.groupby("problem").agg(geometric_mean) > 1
            cells[-1] += [times(geometric_mean(gains)), count(wins)]
    labels = ["Uniform over Christoffel", "Christoffel wins", "Uniform over tangent"]
    return pd.DataFrame(cells, columns=["Problems", *labels, "Tangent wins"])


def summary_rows():
    runs = frame("network").query("method != 'gp'")
    lag = runs.error.clip(lower=FLOOR) / runs.fresh_error.clip(lower=FLOOR)
    yield "Studies with over twice the error of a fresh fit on their runs", count(lag > 2)
    yield "The highest such ratio", lag.max()
    yield "The same ratio, in the geometric mean", geometric_mean(lag)
    yield "Studies with more error than their runs' mean", count(runs.error > runs.mean_error)
    yield "Studies whose 95% bars cover 85% or more", count(runs.coverage >= 0.85)
    yield "Fresh fits whose bars do", count(runs.fresh_coverage >= 0.85)
    yield "Studies whose bars cover over 99.5%", count(runs.coverage > 0.995)
    yield "The lowest coverage of a study", percent(runs.coverage.min())
    formulas = errors().loc[list(FORMULAS)].groupby("problem").median()
    gains = formulas["gp"] / formulas["tangent"]
    yield "A plain GP's error over the network's, median of the formulas", gains.median()
    yield "Formulas on which the GP is better", count(gains < 1)
    yield "CPU seconds of a study, median", runs.seconds.median()


def scale_table():
    runs = frame("network_scale").sort_values("problem")
    return pd.DataFrame(
        {
            "Problem": runs.problem.replace("pde", "PDE, 1,089 outputs"),
            "Relative L2 error": runs.error.map(short),
            "CPU seconds": runs.seconds.round().astype(int),
            "Peak GB": runs.peak_gb.round(2),
        }
    )


def width_table():
    runs = frame("network_widths").pivot(index="problem", columns="width", values="error")
    table = runs.map(short)
    ratios = runs.clip(lower=FLOOR).div(runs[WIDTHS[0]].clip(lower=FLOOR), axis=0)
    table.loc[f"Over width {WIDTHS[0]}, geometric mean"] = ratios.agg(geometric_mean).map(times)
    return table.add_prefix("Width ").reset_index(names="Problem")


def module_table():
    runs = frame("network_modules")
    table = runs.pivot_table("error", "module", "method", aggfunc="median")[list(SAMPLINGS)]
    table = table.map(times).rename(columns=lambda name: f"Error, {name}")
    table["Lowest coverage"] = runs.groupby("module").coverage.min().map(percent)
    scores = runs.dropna(subset="r2").set_index("module").r2
    table["Cross-validated R2"] = scores.map(lambda folds: ", ".join(map(times, folds)))
    return table.reset_index(names="Module")


TABLES = {
    "network_sampling": sampling_table,
    "network_summary": lambda: figures(summary_rows),
    "network_scale": scale_table,
    "network_widths": width_table,
    "network_modules": module_table,
}


def main():
    parser = store.parser(__doc__)
    parser.add_argument("part", choices=["studies", "scale", "widths", "modules"])
    parser.add_argument("folder", nargs="?", help="the real simulators' tables")
    args = parser.parse_args()
    if args.part in ("studies", "modules") and args.folder is None:
        parser.error("this part needs the folder of the real simulators' tables")

    if args.part == "studies":
        pairs = [(method, name) for name in FORMULAS + SIMULATORS for method in SAMPLINGS]
        pairs += [("gp", name) for name in FORMULAS]
        cases = [{"method": m, "problem": p, "seed": s} for s in args.seeds for m, p in pairs]
        name, measure = "network", partial(study, args.folder)
    elif args.part == "scale":
        cases = [{"problem": problem} for problem in ("pde", "f4", "f1", "f2", "f3")]
        name, measure = "network_scale", at_scale
    elif args.part == "widths":
        cases = [{"problem": p, "width": width} for p in WIDTH_PROBLEMS for width in WIDTHS]
        name, measure = "network_widths", of_width
    else:
        pairs = [(method, seed) for seed in args.seeds for method in SAMPLINGS]
        pairs.append(("cross-validation", 0))
        cases = [{"module": k, "method": m, "seed": s} for m, s in pairs for k in MODULES]
        name, measure = "network_modules", partial(with_module, args.folder)
    store.run_missing(name, cases, measure, args.jobs, args.redo)
