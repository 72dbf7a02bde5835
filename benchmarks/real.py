"""150 runs of real simulators, beside an expert's Gaussian process.

Our side reads its answers from the table, which makes the choices that an oracle would.
"""

import time
import warnings
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from unittest.mock import patch

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator
from threadpoolctl import threadpool_limits

from sklearn_cas4dl import CAS4DLRegressor, CommitteeRegressor

from . import store
from .cells import GOOD_COVERAGE, column, count, figures, geometric_mean, percent, times
from .peers.expert import expert as expert_study
from .problems.tables import BUDGET, Table, pointwise_errors, spread_error
from .simulators import CURVES, NAMES, SCALARS, SEEN, UNSEEN
from .store import NoResults, frame

METHODS = ("expert", "default", "uniform", "relative")
GROUPS = {"seen": SEEN, "scalars": SCALARS, "curves": CURVES, "unseen": UNSEEN}
DESIGNS = {"sobol": "GP, Sobol", "variance": "GP, variance"}
PANELS = {"Scalars": SCALARS, "Curves and fields": CURVES, "Unseen in design": UNSEEN}
WIN, LOSS = "#1f77b4", "#d95f02"

# For each feature of the learner, a constant and the value that turns the feature off.
SWITCHES = {
    "logarithms": ("committee._inputs.LEAST_SPAN", np.inf),
    "learned": ("committee.members._learned_kernel.STARTS_FOR_NUMBER", 0),
    "field-learned": ("committee.members._learned_kernel.STARTS_FOR_FIELD", 0),
    "aligned": ("committee.members._aligned.FEWEST_TO_ALIGN", np.inf),
    "noise": ("committee._error_bars.FEWEST_FOR_PATTERN", np.inf),
    "bounds": ("committee._outputs.FEWEST_ON_BOUND", np.inf),
}


@cache
def warm_up():
    """Pay for the lazy imports before any study is timed."""
    X = np.random.default_rng(0).random((32, 2))
    CAS4DLRegressor(n_samples=8, verbose=False, random_state=0).fit(X, np.sin(X.sum(1)))


@contextmanager
def leaving_out(method):
    """The method "without-a+b" runs without the learner's features a and b."""
    names = method.removeprefix("without-").split("+") if method.startswith("without-") else []
    with ExitStack() as stack:
        for name in names:
            stack.enter_context(patch(f"sklearn_cas4dl.{SWITCHES[name][0]}", SWITCHES[name][1]))
        yield


def study(method, table, seed):
    model = CAS4DLRegressor(n_samples=BUDGET, verbose=False, random_state=seed)
    if method == "uniform":
        model.set_params(sampling="uniform")
    if method == "relative":
        model.set_params(estimator=CommitteeRegressor(error="relative"))
    pool, X_test = table.as_given(table.pool), table.as_given(table.X_test)
    with warnings.catch_warnings(action="ignore"):
        warm_up()
        with leaving_out(method):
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


def measure(folder, method, problem, seed):
    table = Table(folder, problem)
    with threadpool_limits(1):
        return expert_study(table, seed) if method == "expert" else study(method, table, seed)


# The tables and the picture. Each figure is a median over seeds.


def by_problem(runs):
    medians = runs.groupby("problem").median(numeric_only=True)
    return medians.loc[[name for name in NAMES if name in medians.index]]


def ours(method="default"):
    runs = frame("real")
    if method not in set(runs.method):
        raise NoResults(method)
    return by_problem(runs[runs.method == method])


def expert(figure="error"):
    """The better of its two designs."""
    medians = by_problem(frame("real_expert"))
    return medians[[f"{design}_{figure}" for design in DESIGNS]].min(axis=1)


def gain_over(rival):
    errors = ours().error
    return (rival.reindex(errors.index) / errors).dropna()


def among(values, names):
    chosen = values[values.index.isin(names)]
    if chosen.empty:
        raise NoResults(", ".join(names))
    return chosen


def paired_ratio(runs, figure):
    """These runs' figure over the default's, on the seeds that both have."""
    default = frame("real").query("method == 'default'").set_index(["problem", "seed"])[figure]
    ratios = (runs.set_index(["problem", "seed"])[figure] / default).dropna()
    if ratios.empty:
        raise NoResults("default")
    return by_problem(ratios.reset_index())[figure]


def accuracy(names):
    default = among(ours(), names)
    errors = frame("real").pivot_table("error", "problem", "method", aggfunc="median")
    peer = by_problem(frame("real_expert"))
    columns = {"Gain": gain_over(expert()), "Ours": default.error}
    columns |= {label: peer[f"{design}_error"] for design, label in DESIGNS.items()}
    if "uniform" in errors:
        columns["Ours, uniform"] = errors.uniform
    table = pd.DataFrame(columns).loc[default.index].dropna(axis=1, how="all").map(times)
    table["Coverage"] = default.coverage.map(percent)
    if "estimate" in default:
        table["Estimate over error"] = (default.estimate / default.run_error).map(times)
    table["Seconds"] = default.seconds.map("{:.0f}".format)
    return table.reset_index(names="Simulator")


def mean_and_lowest(rival, gains):
    yield f"{rival} error over ours: geometric mean of {len(gains)}", geometric_mean(gains)
    yield f"… the lowest ({gains.idxmin()})", gains.min()


def against_expert():
    yield from mean_and_lowest("The expert GP's", among(gain_over(expert()), SEEN))
    curves = among(gain_over(expert()), CURVES)
    yield f"… geometric mean of the {len(curves)} curves and fields", geometric_mean(curves)


def against_expert_unseen():
    yield from mean_and_lowest("Unseen: the expert GP's", among(gain_over(expert()), UNSEEN))


def against_uniform(rival, names):
    yield from mean_and_lowest(rival, among(gain_over(ours("uniform").error), names))


def honesty():
    default = ours()
    yield "95% intervals cover 88% to 99.5%", count(default.coverage.between(*GOOD_COVERAGE))
    yield "… in epidemic's noisiest third", percent(column(default, "noisy_coverage").epidemic)


def estimates():
    ratios = (column(ours(), "estimate") / ours().run_error).dropna()
    yield "The estimate over the spread is within a factor of 2", count(ratios.between(0.5, 2))


def relative():
    labels = {
        "negative": "Negative delays",
        "pointwise_median": "Median pointwise error",
        "pointwise_90": "90th percentile",
        "error": "Error over the spread",
    }
    rows = {
        'Ours, error="relative"': ours("relative").loc["ignition", list(labels)],
        "Ours, default": among(ours(), ["ignition"]).loc["ignition", list(labels)],
        "Expert GP": pd.Series({figure: expert(figure).ignition for figure in labels}),
    }
    return pd.DataFrame(rows).T.map(times).rename(columns=labels).reset_index(names="Method")


def ablation():
    """The error without a feature over the default's; above 1, the feature earns its place."""
    runs, rows = frame("real"), []
    for method, ablated in runs[runs.method.str.startswith("without-")].groupby("method"):
        ratios = paired_ratio(ablated, "error")
        each = ", ".join(f"{name} {ratio:.2f}" for name, ratio in ratios.items())
        mean, seeds = times(geometric_mean(ratios)), ablated.seed.nunique()
        rows.append((method.removeprefix("without-"), mean, each, seeds))
    if not rows:
        raise NoResults("--without")
    return pd.DataFrame(rows, columns=["Left out", "Error over default", "By simulator", "Seeds"])


def draw_gains(ax, gains, by_seed):
    """Bars start from 1 on a logarithmic axis, so a loss is as long as a win of its size."""
    colors = np.where(gains >= 1, WIN, LOSS)
    ax.bar(gains.index, gains - 1, bottom=1, color=colors, width=0.7)
    for place, (name, gain) in enumerate(gains.items()):
        seeds = by_seed[name]
        ax.plot(np.full(len(seeds), place), seeds, "o", color="black", ms=2.5, alpha=0.6)
        top = max(seeds.max(), gain, 1)
        style = {"color": colors[place], "ha": "center", "fontweight": "bold"}
        ax.annotate(f"{gain:.2f}", (place, top), (0, 4), textcoords="offset points", **style)
    ax.axhline(1, color="black", linewidth=0.8)
    ax.set_xticks(range(len(gains)), gains.index, rotation=30, ha="right", rotation_mode="anchor")
    ax.spines[["top", "right"]].set_visible(False)


def real_simulators():
    gains = gain_over(expert())
    runs = frame("real").query("method == 'default'").set_index(["problem", "seed"])
    by_seed = runs.error.rdiv(expert(), level="problem").dropna()
    groups = {title: gains[gains.index.isin(names)] for title, names in PANELS.items()}
    groups = {title: group for title, group in groups.items() if len(group)}
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    widths = [len(group) for group in groups.values()]
    axes = figure.subplots(1, len(groups), sharey=True, squeeze=False, width_ratios=widths)[0]
    for ax, (title, group) in zip(axes, groups.items(), strict=True):
        draw_gains(ax, group.sort_values(ascending=False), by_seed)
        ax.set_title(f"{title}: {geometric_mean(group):.2f}", fontsize=11)
    left = axes[0]
    left.set(yscale="log", ylim=(min(0.5, by_seed.min() / 1.1), max(2, by_seed.max()) * 1.4))
    left.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    left.yaxis.set_major_formatter("{x:g}")
    left.yaxis.set_minor_formatter("")
    left.set_ylabel("The expert GP's error over ours")
    figure.supxlabel(
        "150 runs. Above 1, we are more accurate. Bars: medians; dots: our seeds; "
        "titles: geometric means.",
        fontsize=9,
    )
    return figure


TABLES = {
    "real_summary": partial(
        figures,
        against_expert,
        against_expert_unseen,
        partial(against_uniform, "Uniform sampling's", SEEN),
        partial(against_uniform, "Unseen: uniform sampling's", UNSEEN),
        honesty,
        estimates,
    ),
    "real_seen": partial(accuracy, SEEN),
    "real_unseen": partial(accuracy, UNSEEN),
    "real_relative": relative,
    "real_ablation": ablation,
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
        help="by default the ten seen ones; leave the unseen until the defaults are final",
    )
    which = parser.add_mutually_exclusive_group()
    which.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    which.add_argument(
        "--without",
        nargs="+",
        metavar="FEATURE",
        help="an ablation for each feature of the learner; A+B leaves out both",
    )
    return parser.parse_args()


def main():
    args = parse_arguments()
    methods = [f"without-{name}" for name in args.without] if args.without else args.methods
    problems = [name for group in args.tables for name in GROUPS.get(group, [group])]
    for method in methods:
        cases = [
            {"method": method, "problem": problem, "seed": seed}
            for seed in args.seeds
            for problem in problems
            if method != "relative" or problem == "ignition"
        ]
        name = "real_expert" if method == "expert" else "real"
        store.run_missing(name, cases, partial(measure, args.folder), args.jobs, args.redo)
