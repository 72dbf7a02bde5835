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

from sklearn_cas4dl import CAS4DLRegressor

from . import store
from .cells import GOOD_COVERAGE, count, geometric_mean, percent, times
from .peers.expert import expert as expert_study
from .problems.tables import Table, spread_error
from .simulators import NAMES, NOT_TUNED_ON, TUNED_ON
from .store import NoResults, frame

BUDGETS = FEW, MANY = 32, 150
DESIGNS = ("sobol", "variance")
PANELS = {"Not tuned on": NOT_TUNED_ON, "Tuned on": TUNED_ON}
WIN, LOSS = "#1f77b4", "#d95f02"


@cache
def warm_up():
    """Pay for the lazy imports before any study is timed."""
    X = np.random.default_rng(0).random((32, 2))
    CAS4DLRegressor(n_samples=8, verbose=False, random_state=0).fit(X, np.sin(X.sum(1)))


def errors_by_output(mean, table):
    """Return the errors against the test rows' runs, over their spread. A curve is one output."""
    squared = np.mean((mean - table.runs) ** 2, axis=0)
    variances = table.runs.var(axis=0)
    if table.is_curve:
        return [float(np.sqrt(squared.sum() / variances.sum()))]
    return np.sqrt(squared / variances).tolist()


def study(table, budget, seed):
    model = CAS4DLRegressor(n_samples=budget, verbose=False, random_state=seed)
    warm_up()
    start = time.process_time()
    model.fit(table.as_given(table.pool), table.answers.squeeze())
    seconds = time.process_time() - start
    mean, std = table.predict(model)
    result = table.score(mean, std) | {
        "seconds": seconds,
        "run_error": spread_error(mean, table.runs),
        "output_errors": errors_by_output(mean, table),
        "estimate": model.history_[-1].get("spread_error_estimate"),
        "failed": len(model.failures_),
    }
    if budget == FEW:
        forecast = model.expected_error(MANY)
        result["foretold"] = np.ravel(forecast.value).tolist()
        result["low"] = np.ravel(forecast.low).tolist()
        result["high"] = np.ravel(forecast.high).tolist()
    return result


def measure(method, folder, problem, budget, seed):
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        return method(Table(folder, problem), budget, seed)


# The tables and the picture. Each figure is a median over seeds, unless it is called the worst.


def by_problem(runs, summary="median"):
    summaries = runs.groupby("problem").agg(summary, numeric_only=True)
    return summaries.loc[[name for name in NAMES if name in summaries.index]]


def studies(name, budget):
    """Only the simulators that have every seed: a median of fewer is another figure."""
    runs = frame(name)
    runs = runs[(runs.budget == budget) & runs.seed.isin(store.SEEDS)]
    runs = runs[runs.groupby("problem").seed.transform("size") == len(store.SEEDS)]
    if runs.empty:
        raise NoResults(f"{name} at {budget} runs")
    return runs


def ours(budget, summary="median"):
    return by_problem(studies("real", budget), summary)


def expert(budget, summary="median"):
    """The better of its two designs."""
    designs = by_problem(studies("real_expert", budget), summary)
    return designs[[f"{design}_error" for design in DESIGNS]].min(axis=1)


def among(values, names):
    chosen = values[values.index.isin(names)]
    if chosen.empty:
        raise NoResults(", ".join(names))
    return chosen


def gain_over_expert(budget, summary="median"):
    return (expert(budget, summary) / ours(budget, summary).error).dropna()


def accuracy_at(budget):
    default = ours(budget)
    columns = {
        "Gain": gain_over_expert(budget),
        "Ours": default.error,
        "… worst": ours(budget, summary="max").error,
        "Expert GP": expert(budget),
        "… its worst": expert(budget, summary="max"),
    }
    names = list(default.index)
    table = pd.DataFrame(columns).reindex(names).map(times)
    table["Coverage"] = default.coverage.map(percent)
    table["Estimate over error"] = (default.estimate / default.run_error).map(times)
    table["Seconds"] = default.seconds.map("{:.0f}".format)
    table.index = [f"{name} (not tuned on)" if name in NOT_TUNED_ON else name for name in names]
    table.insert(0, "Runs", budget)
    return table.reset_index(names="Simulator")


def accuracy():
    tables = []
    for budget in BUDGETS:
        with suppress(NoResults):
            tables.append(accuracy_at(budget))
    if not tables:
        raise NoResults("real")
    return pd.concat(tables).fillna("n/a")


def mean_of(gains):
    return f"{times(geometric_mean(gains))} (mean of {len(gains)})"


def lowest_of(gains):
    return f"{times(gains.min())} ({gains.idxmin()})"


def mean_gain(names, budget):
    return mean_of(among(gain_over_expert(budget), names))


def lowest_coverage(budget):
    runs = studies("real", budget)
    worst = runs.loc[runs.coverage.idxmin()]
    return f"{percent(worst.coverage)} ({worst.problem})"


def well_covered(budget):
    return count(studies("real", budget).coverage.between(*GOOD_COVERAGE))


def well_estimated(budget):
    runs = studies("real", budget)
    return count((runs.estimate / runs.run_error).between(0.5, 2))


HEADLINES = {
    "Gain over the expert GP, not tuned on": partial(mean_gain, NOT_TUNED_ON),
    "… tuned on": partial(mean_gain, TUNED_ON),
    "… simulators on which we lose": lambda n: count(gain_over_expert(n) < 1),
    "… the lowest of all": lambda n: lowest_of(gain_over_expert(n)),
    "Its worst seed over our worst": lambda n: mean_of(gain_over_expert(n, "max")),
    "… the lowest ratio": lambda n: lowest_of(gain_over_expert(n, "max")),
    "Mean coverage of the 95% bars": lambda n: percent(studies("real", n).coverage.mean()),
    "… studies that cover 88% to 99.5%": well_covered,
    "… the lowest": lowest_coverage,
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


def forecasts():
    """Set each short study's forecast beside the errors of the long one with the same seed."""
    foretold = studies("real", FEW)[["problem", "seed", "foretold", "low", "high"]]
    found = studies("real", MANY)[["problem", "seed", "output_errors"]]
    outputs = foretold.merge(found).explode(["foretold", "low", "high", "output_errors"])
    rows = []
    for name in NAMES:
        if name in outputs.problem.values:
            rows.append({"Simulator": name} | judge_forecasts(outputs[outputs.problem == name]))
    rows.append({"Simulator": "All"} | judge_forecasts(outputs))
    return pd.DataFrame(rows)


def judge_forecasts(outputs):
    errors = outputs.output_errors.astype(float)
    ratios = outputs.foretold.astype(float) / errors
    return {
        "Foretold over true": times(geometric_mean(ratios)),
        "Within a factor of 2": count(ratios.between(0.5, 2)),
        "Within its 95% range": count(errors.between(outputs.low, outputs.high)),
    }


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
    runs = studies("real", budget).set_index(["problem", "seed"])
    return runs.error.rdiv(expert(budget), level="problem").dropna()


def real_simulators():
    """A row for each budget that has results."""
    by_seed = {}
    for budget in BUDGETS:
        with suppress(NoResults):
            if len(gains := gains_by_seed(budget)):
                by_seed[budget] = gains
    if not by_seed:
        raise NoResults("real")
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
    "real_forecasts": forecasts,
}
PICTURES = {"real_simulators": real_simulators}


def main():
    parser = store.parser(__doc__, problems=NAMES)
    parser.add_argument("folder", help="of the tables that `simulate` makes")
    parser.add_argument("--budgets", nargs="+", type=int, default=BUDGETS)
    parser.add_argument("--peers", action="store_true", help="measure the peer, and not our side")
    args = parser.parse_args()
    cases = store.cases(budget=args.budgets, problem=args.problems, seed=args.seeds)
    if args.peers:
        peer = partial(measure, expert_study, args.folder)
        store.run_missing("real_expert", cases, peer, args.jobs, args.redo, code=None)
    else:
        store.run_missing("real", cases, partial(measure, study, args.folder), args.jobs, args.redo)
