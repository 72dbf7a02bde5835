"""32 and 150 runs of real simulators, beside an expert's Gaussian process.

Our side reads its answers from the table, which makes the choices that an oracle would.
"""

import time
import warnings
from contextlib import suppress
from functools import cache, partial
from itertools import product

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator
from threadpoolctl import threadpool_limits

from sklearn_cas4dl import CAS4DLRegressor, CommitteeRegressor

from . import store
from .cells import GOOD_COVERAGE, count, geometric_mean, percent, times
from .peers.expert import expert as expert_study
from .problems.tables import Table, pointwise_errors, spread_error
from .simulators import CURVES, NAMES, SCALARS, SEEN, UNSEEN
from .store import NoResults, frame

BUDGETS = FEW, MANY = 32, 150
METHODS = ("expert", "default", "uniform", "relative")
GROUPS = {"seen": SEEN, "scalars": SCALARS, "curves": CURVES, "unseen": UNSEEN}
DESIGNS = ("sobol", "variance")
PANELS = {"Unseen": UNSEEN, "Seen": SEEN}
WIN, LOSS = "#1f77b4", "#d95f02"


@cache
def warm_up():
    """Pay for the lazy imports before any study is timed."""
    X = np.random.default_rng(0).random((32, 2))
    CAS4DLRegressor(n_samples=8, verbose=False, random_state=0).fit(X, np.sin(X.sum(1)))


def study(method, table, budget, seed):
    model = CAS4DLRegressor(n_samples=budget, verbose=False, random_state=seed)
    if method == "uniform":
        model.set_params(sampling="uniform")
    if method == "relative":
        model.set_params(estimator=CommitteeRegressor(error="relative"))
    pool, X_test = table.as_given(table.pool), table.as_given(table.X_test)
    with warnings.catch_warnings(action="ignore"):
        warm_up()
        start = time.process_time()
        model.fit(pool, table.answers.squeeze())
        seconds = time.process_time() - start
        predicted = model.predict(X_test, return_std=True)
    mean, std = (np.reshape(np.asarray(part), table.truth.shape) for part in predicted)
    covered = np.abs(mean - table.runs) <= 1.96 * std
    result = {
        "error": spread_error(mean, table.truth),
        "seconds": seconds,
        "coverage": float(covered.mean()),
        "run_error": spread_error(mean, table.runs),
        "estimate": model.history_[-1].get("spread_error_estimate"),
        "failed": len(model.failures_),
    }
    if table.is_stochastic:
        result["noisy_coverage"] = float(covered[table.noisiest_third()].mean())
    if table.truth.shape[1] == 1:
        result |= pointwise_errors(mean, table.truth)
    return result


def measure(folder, method, problem, budget, seed):
    table = Table(folder, problem)
    with threadpool_limits(1):
        if method == "expert":
            return expert_study(table, budget, seed)
        return study(method, table, budget, seed)


# The tables and the picture. Each figure is a median over seeds, unless it is called the worst.


def by_problem(runs, summary="median"):
    summaries = runs.groupby("problem").agg(summary, numeric_only=True)
    return summaries.loc[[name for name in NAMES if name in summaries.index]]


def studies(name, budget, method):
    """Only the simulators that have every seed: a median of fewer is another figure."""
    runs = frame(name)
    runs = runs[(runs.budget == budget) & (runs.method == method)]
    runs = runs[runs.groupby("problem").seed.transform("size") >= len(store.SEEDS)]
    if runs.empty:
        raise NoResults(f"{method} at {budget} runs")
    return runs


def ours(budget, method="default", summary="median"):
    return by_problem(studies("real", budget, method), summary)


def expert(budget, figure="error", summary="median"):
    """The better of its two designs."""
    designs = by_problem(studies("real_expert", budget, "expert"), summary)
    return designs[[f"{design}_{figure}" for design in DESIGNS]].min(axis=1)


def gain_over(rival, budget, summary="median"):
    errors = ours(budget, summary=summary).error
    return (rival.reindex(errors.index) / errors).dropna()


def among(values, names):
    chosen = values[values.index.isin(names)]
    if chosen.empty:
        raise NoResults(", ".join(names))
    return chosen


def gain_over_expert(budget, summary="median"):
    return gain_over(expert(budget, summary=summary), budget, summary)


def gain_over_uniform(budget):
    return gain_over(ours(budget, "uniform").error, budget)


def accuracy_at(budget):
    default = ours(budget)
    columns = {
        "Gain": gain_over_expert(budget),
        "Ours": default.error,
        "… worst": ours(budget, summary="max").error,
        "Expert GP": expert(budget),
        "… its worst": expert(budget, summary="max"),
    }
    with suppress(NoResults):
        columns["Ours, uniform"] = ours(budget, "uniform").error
    names = [name for name in (*UNSEEN, *SEEN) if name in default.index]
    table = pd.DataFrame(columns).reindex(names).map(times)
    table["Coverage"] = default.coverage.map(percent)
    table["Estimate over error"] = (default.estimate / default.run_error).map(times)
    table["Seconds"] = default.seconds.map("{:.0f}".format)
    table.index = [f"{name} (unseen)" if name in UNSEEN else name for name in names]
    table.insert(0, "Runs", budget)
    return table.reset_index(names="Simulator")


def accuracy():
    tables = []
    for budget in BUDGETS:
        with suppress(NoResults):
            tables.append(accuracy_at(budget))
    if not tables:
        raise NoResults("default")
    return pd.concat(tables).fillna("n/a")


def mean_of(gains):
    return f"{times(geometric_mean(gains))} (mean of {len(gains)})"


def lowest_of(gains):
    return f"{times(gains.min())} ({gains.idxmin()})"


def well_covered(budget):
    return count(studies("real", budget, "default").coverage.between(*GOOD_COVERAGE))


def well_estimated(budget):
    runs = studies("real", budget, "default")
    return count((runs.estimate / runs.run_error).between(0.5, 2))


HEADLINES = {
    "Gain over the expert GP, unseen": lambda n: mean_of(among(gain_over_expert(n), UNSEEN)),
    "… seen": lambda n: mean_of(among(gain_over_expert(n), SEEN)),
    "… the lowest of all": lambda n: lowest_of(gain_over_expert(n)),
    "Its worst seed over our worst": lambda n: mean_of(gain_over_expert(n, "max")),
    "… the lowest ratio": lambda n: lowest_of(gain_over_expert(n, "max")),
    "Gain over uniform sampling": lambda n: mean_of(gain_over_uniform(n)),
    "… the lowest": lambda n: lowest_of(gain_over_uniform(n)),
    "Studies whose 95% intervals cover 88% to 99.5%": well_covered,
    "Studies whose error estimate is within a factor of 2": well_estimated,
}


def headlines():
    cells = {f"{budget} runs": {} for budget in BUDGETS}
    for (label, figure), budget in product(HEADLINES.items(), BUDGETS):
        with suppress(NoResults):
            cells[f"{budget} runs"][label] = figure(budget)
    table = pd.DataFrame(cells).reindex(HEADLINES).dropna(how="all")
    if table.empty:
        raise NoResults("any figure")
    return table.fillna("n/a").reset_index(names="Figure")


def relative():
    labels = {
        "negative": "Negative delays",
        "pointwise_median": "Median pointwise error",
        "pointwise_90": "90th percentile",
        "error": "Error over the spread",
    }
    rows = {
        'Ours, error="relative"': ours(MANY, "relative").loc["ignition", list(labels)],
        "Ours, default": among(ours(MANY), ["ignition"]).loc["ignition", list(labels)],
        "Expert GP": pd.Series({figure: expert(MANY, figure).ignition for figure in labels}),
    }
    return pd.DataFrame(rows).T.map(times).rename(columns=labels).reset_index(names="Method")


def draw_gains(ax, gains, by_seed):
    """Bars start from 1 on a logarithmic axis, so a loss is as long as a win of its size."""
    colors = np.where(gains >= 1, WIN, LOSS)
    ax.bar(gains.index, gains - 1, bottom=1, color=colors, width=0.7)
    for place, (name, gain) in enumerate(gains.items()):
        seeds = by_seed[name]
        ax.plot(np.full(len(seeds), place), seeds, "o", color="black", ms=2.5, alpha=0.6)
        top = max(seeds.max(), gain, 1)
        style = {"color": colors[place], "ha": "center", "fontweight": "bold", "fontsize": 7.5}
        label = times(gain) if gain >= 1 else f"{gain:.2f}"
        ax.annotate(label, (place, top), (0, 4), textcoords="offset points", **style)
    ax.axhline(1, color="black", linewidth=0.8)
    ax.set_xticks(range(len(gains)), gains.index, rotation=30, ha="right", rotation_mode="anchor")
    ax.spines[["top", "right"]].set_visible(False)


def gains_by_seed(budget):
    runs = studies("real", budget, "default").set_index(["problem", "seed"])
    return runs.error.rdiv(expert(budget), level="problem").dropna()


def real_simulators():
    """A row for each budget that has results."""
    by_seed = {}
    for budget in BUDGETS:
        with suppress(NoResults):
            if len(gains := gains_by_seed(budget)):
                by_seed[budget] = gains
    if not by_seed:
        raise NoResults("default")
    figure = Figure(figsize=(9, 0.6 + 2.8 * len(by_seed)), layout="constrained")
    widths = [len(names) ** 0.7 for names in PANELS.values()]
    grid = figure.subplots(len(by_seed), 2, sharey=True, squeeze=False, width_ratios=widths)
    for budget, axes in zip(by_seed, grid, strict=True):
        gains = gain_over_expert(budget).sort_values(ascending=False)
        for ax, (title, names) in zip(axes, PANELS.items(), strict=True):
            if (group := gains[gains.index.isin(names)]).empty:
                ax.set_axis_off()
                continue
            draw_gains(ax, group, by_seed[budget])
            heading = f"{title}, {budget} runs: {geometric_mean(group):.2f}"
            if len(group) < len(names):
                heading += f" (only {len(group)} of {len(names)} measured)"
            ax.set_title(heading, fontsize=11)
    left, dots = grid[0, 0], pd.concat(by_seed)
    left.set(yscale="log", ylim=(min(0.5, dots.min() / 1.1), max(2, dots.max()) * 1.4))
    left.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    left.yaxis.set_major_formatter("{x:g}")
    left.yaxis.set_minor_formatter("")
    figure.supylabel("The expert GP's error over ours", fontsize=10)
    figure.supxlabel(
        "Above 1, we are more accurate. Bars: medians; dots: our seeds; titles: geometric means.",
        fontsize=9,
    )
    return figure


TABLES = {
    "real_summary": headlines,
    "real_studies": accuracy,
    "real_relative": relative,
}
PICTURES = {"real_simulators": real_simulators}


def parse_arguments():
    parser = store.parser(__doc__)
    parser.add_argument("folder", help="of the tables that `simulate` makes")
    parser.add_argument(
        "--tables",
        nargs="+",
        choices=[*GROUPS, *NAMES],
        default=["seen"],
        help="by default the seen ones; leave the unseen until the defaults are final",
    )
    parser.add_argument("--budgets", nargs="+", type=int, default=BUDGETS)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    return parser.parse_args()


def main():
    args = parse_arguments()
    problems = [name for group in args.tables for name in GROUPS.get(group, [group])]
    for method in args.methods:
        cases = [
            {"method": method, "problem": problem, "budget": budget, "seed": seed}
            for budget, problem, seed in product(args.budgets, problems, args.seeds)
            if method != "relative" or (problem, budget) == ("ignition", MANY)
        ]
        name = "real_expert" if method == "expert" else "real"
        store.run_missing(name, cases, partial(measure, args.folder), args.jobs, args.redo)
