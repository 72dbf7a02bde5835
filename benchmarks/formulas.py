"""Accuracy per run on formulas and public data, beside the peers."""

import warnings
from functools import partial

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from sklearn_cas4dl import CAS4DLRegressor, CommitteeRegressor, DNNRegressor

from . import store
from .cells import (
    GOOD_COVERAGE,
    METHOD_LABELS,
    column,
    count,
    figures,
    geometric_mean,
    short,
    times,
)
from .peers.surrogates import PEERS
from .problems.formulas import FLOOR, NOISE_FREE, PROBLEMS, UNSEEN
from .store import NoResults, frame

BUDGETS, CURVE_BUDGETS = (100, 400), (50, 200)
QUICK = ("piston", "kink", "heavy-tails", "noise-10%", "diabetes")
ABLATION = ("f2-8", "borehole", "piston", "peak", "kink", "ring", "noise-10%", "kin40k")
CURVES = ("piston", "kink", "noise-10%")
NEED_DATA = ("b777", "kin40k")
VARIANTS = {
    "default": {},
    "uniform": {"sampling": "uniform"},
    "last-layer": {"sampling": "christoffel"},
    "networks": {"estimator": CommitteeRegressor(hybrid=False)},
    "one-network": {"estimator": DNNRegressor()},
    "no-log": {},
}
ABLATION_LABELS = {
    "one-network": "One network",
    "networks": "Three networks",
    "no-log": "Hybrid, no logarithm",
    "default": "Hybrid (default)",
    "uniform": "Hybrid, uniform",
    "last-layer": "Hybrid, last layer",
}


def study(variant, task, budget, seed):
    """Run in answer-table mode, which makes the choices that an oracle would give.

    Error bars and estimates are for new runs, so they are judged on noisy ones where there is
    noise. "no-log" shifts the output to both signs, which rules out its logarithm.
    """
    shift = np.median(task.answers, axis=0) if variant == "no-log" else 0
    model = CAS4DLRegressor(n_samples=budget, verbose=False, random_state=seed, **VARIANTS[variant])
    with warnings.catch_warnings(action="ignore"):
        model.fit(task.pool, task.answers - shift)
    mean = model.predict(task.X_test) + shift
    result = {"error": task.error(mean)}
    if variant == "default":
        runs = task.y_test + task.test_noise
        std = model.predict(task.X_test[:2048], return_std=True)[1]
        result["coverage"] = float(np.mean(np.abs(mean - runs)[:2048] <= 1.96 * std))
        result["run_error"] = task.error(mean - task.test_noise)
        result["estimate"] = model.history_[-1]["error_estimate"]
    return result


def measure(data, method, problem, budget, seed):
    task = PROBLEMS[problem](seed, data)
    budget = min(budget, len(task.pool))
    if method in PEERS:
        return {"error": PEERS[method](task, budget, seed)}
    return study(method, task, budget, seed)


def cases(methods, problems, budgets, seeds):
    return [
        {"method": method, "problem": problem, "budget": budget, "seed": seed}
        for method in methods
        for seed in seeds
        for problem in problems
        for budget in budgets
    ]


def every_case(seeds):
    main, plotted = ["default", "uniform"], [name for name in PEERS if name.startswith("gp")]
    return [
        *cases([*PEERS, "default"], PROBLEMS, BUDGETS, seeds),
        *cases(["uniform"], PROBLEMS, BUDGETS[:1], seeds),
        *cases(["uniform"], CURVES, BUDGETS[1:], seeds),
        *cases([name for name in VARIANTS if name not in main], ABLATION, [100], seeds),
        *cases([*plotted, "chaos", *main], CURVES, CURVE_BUDGETS, seeds),
    ]


def studies(name):
    """Errors by problem, budget and seed, a column a method; those under 1e-7 count as 1e-7.

    A Gaussian process is credited with the better of y and log y.
    """
    runs = frame(name).replace({"method": {"gp-log": "gp", "gp-variance-log": "gp-variance"}})
    errors = runs.groupby(["problem", "budget", "seed", "method"]).error.min()
    return errors.unstack().clip(lower=FLOOR)


def medians(name):
    return studies(name).groupby(["problem", "budget"]).median()


def best_peer():
    """The sparse grid is left out: it runs off the pool, and only on boxes."""
    return medians("peers").drop(columns="sparse-grid").min(axis=1)


def main_cases(table, problems=PROBLEMS):
    level = table.index.get_level_values
    cases = table[level("problem").isin(list(problems)) & level("budget").isin(BUDGETS)].dropna()
    if cases.empty:
        raise NoResults(", ".join(problems))
    return cases


def default():
    return column(medians("ours"), "default")


def name_of(case):
    return f"{case[0]}, {case[1]} runs"


def accuracy(budget):
    ours = column(default().unstack("budget"), budget)
    problems = [problem for problem in PROBLEMS if problem in ours]
    errors = medians("ours").join(medians("peers")).xs(budget, level="budget").loc[problems]
    if budget != BUDGETS[0]:  # few problems have it
        errors = errors.drop(columns="uniform", errors="ignore")
    table = errors.reindex(columns=list(METHOD_LABELS)).dropna(axis=1, how="all").map(short)
    table.insert(0, "Gain", (best_peer().xs(budget, level="budget") / ours).map(times))
    return table.rename(columns=METHOD_LABELS).reset_index(names="Problem")


def against_peers():
    gain = main_cases(best_peer() / default())
    yield f"The best peer's error over ours: median of all {len(gain)} cases", gain.median()
    yield f"… the lowest ({name_of(gain.idxmin())})", gain.min()
    peers = studies("peers").drop(columns="sparse-grid").min(axis=1)
    single = main_cases(peers / studies("ours").default)
    yield f"… the worst single study ({name_of(single.idxmin())})", single.min()
    yield "… median, noise-free", main_cases(gain, NOISE_FREE).median()
    yield "… median, unseen problems", main_cases(gain, UNSEEN).median()


def against_uniform():
    gain = main_cases(column(medians("ours"), "uniform") / default())
    gain = gain.xs(BUDGETS[0], level="budget", drop_level=False)
    yield f"Uniform sampling's error over ours: median, {BUDGETS[0]} runs", gain.median()
    yield f"… the lowest ({name_of(gain.idxmin())})", gain.min()


def honesty():
    runs = frame("ours").query("method == 'default'")
    if runs.empty:
        raise NoResults("default")
    runs = runs.assign(ratio=runs.estimate.clip(lower=FLOOR) / runs.run_error.clip(lower=FLOOR))
    cases = main_cases(runs.groupby(["problem", "budget"])[["coverage", "ratio"]].median())
    (least, most), coverage, ratio = GOOD_COVERAGE, cases.coverage, cases.ratio
    yield "95% intervals cover 88% to 99.5%", count(coverage.between(least, most))
    yield "… cover more", count(coverage > most)
    yield f"… cover less (at worst {coverage.min():.0%})", count(coverage < least)
    yield "The error estimate is within a factor of 3", count(ratio.between(1 / 3, 3))
    yield f"… is lower than that (at worst {1 / ratio.min():.1f} times)", count(ratio < 1 / 3)


def ablation():
    errors = medians("ours").reindex([(problem, 100) for problem in ABLATION]).droplevel("budget")
    errors = errors.reindex(columns=list(ABLATION_LABELS)).dropna(how="all").dropna(axis=1)
    if errors.columns.difference(["default", "uniform"]).empty:
        raise NoResults("the variants")
    table, ratios = errors.map(short), errors.div(column(errors, "default"), axis=0)
    table.loc["Geometric mean over default"] = geometric_mean(ratios).map(times)
    return table.rename(columns=ABLATION_LABELS).reset_index(names="Problem")


def error_against_runs():
    errors, budgets = medians("ours").join(medians("peers")), sorted(BUDGETS + CURVE_BUDGETS)
    errors = errors.reindex([(problem, budget) for problem in CURVES for budget in budgets])
    methods = errors.filter(["default", "uniform", "gp", "gp-variance", "chaos"]).dropna(axis=1)
    if "default" not in methods:
        raise NoResults(f"default at {budgets} runs")
    figure = Figure(figsize=(10, 3.4), layout="constrained")
    axes = figure.subplots(1, len(CURVES))
    for ax, problem in zip(axes, CURVES, strict=True):
        for method in methods:
            style = {"linewidth": 2.6, "zorder": 3} if method == "default" else {"linewidth": 1.2}
            ax.loglog(errors.loc[problem, method], "o-", ms=4, label=METHOD_LABELS[method], **style)
        ax.set(title=problem, xlabel="Runs")
        ax.set_xticks(budgets, budgets)
        ax.set_xticks([], minor=True)
        ax.yaxis.set_major_locator(LogLocator(subs=(1, 3)))
        ax.yaxis.set_major_formatter("{x:g}")
        ax.tick_params(axis="y", which="minor", labelleft=False)
    axes[0].set_ylabel("Relative L2 error")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    return figure


TABLES = {
    "summary": partial(figures, against_peers, against_uniform, honesty),
    **{f"accuracy_{budget}": partial(accuracy, budget) for budget in BUDGETS},
    "ablation": ablation,
}
PICTURES = {"error_against_runs": error_against_runs}


def main():
    parser = store.parser(__doc__)
    parser.add_argument("--data", help="folder of b777_engine.csv and kin40k.csv")
    parser.add_argument("--quick", action="store_true", help="five problems, 100 runs; saves apart")
    methods = [*PEERS, *VARIANTS]
    parser.add_argument("--methods", nargs="+", choices=methods, help="by default, all")
    parser.add_argument("--problems", nargs="+", choices=list(PROBLEMS), default=list(PROBLEMS))
    parser.add_argument("--budgets", nargs="+", type=int, default=BUDGETS + CURVE_BUDGETS)
    args = parser.parse_args()
    run = partial(store.run_missing, measure=partial(measure, args.data), n_jobs=args.jobs)
    if args.quick:
        run("quick", cases(["default"], QUICK, [100], args.seeds), redo=True)
        gain = (best_peer() / medians("quick")["default"]).dropna()
        print("The best peer's error over ours:", gain.round(2).to_string(), sep="\n")
        return
    chosen = [
        case
        for case in every_case(args.seeds)
        if case["method"] in (args.methods or methods)
        and case["budget"] in args.budgets
        and case["problem"] in args.problems
        and (args.data or case["problem"] not in NEED_DATA)
    ]
    # The peers do not change with the package, so only naming them has them measured again.
    redo_peers = args.redo and args.methods is not None
    run("peers", [case for case in chosen if case["method"] in PEERS], redo=redo_peers)
    run("ours", [case for case in chosen if case["method"] not in PEERS], redo=args.redo)
