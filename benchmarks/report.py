"""Turn the results on file into the tables and the plot of the docs: python -m benchmarks.report"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.ticker import LogLocator

from .accuracy import ABLATION, BUDGETS, CURVES
from .cost import LIMIT, METHODS
from .speed import RATIOS
from .store import best_peer, frame, medians
from .suite import NOISE_FREE, PROBLEMS, UNSEEN

DOCS = Path(__file__).parent.parent / "docs"
NAMES = {
    "default": "Ours",
    "uniform": "Ours, uniform",
    "gp": "GP",
    "gp-variance": "GP, variance",
    "kriging": "Kriging",
    "chaos": "Chaos",
    "mlp": "MLP",
    "sparse-grid": "Sparse grid",
}


def short(error):
    return "n/a" if pd.isna(error) else f"{error:.1e}".replace("e-0", "e-").replace("e+0", "e")


def times(ratio):
    return f"{ratio:,.0f}" if ratio >= 100 else f"{ratio:.3g}"


def write(name, table):
    table.to_csv(DOCS / "tables" / f"{name}.csv", index=False)


def main_cells(table, problems):
    return table.reindex(pd.MultiIndex.from_product([list(problems), BUDGETS]))


def accuracy():
    errors = medians("ours").join(medians("peers"))
    for budget in BUDGETS:
        rows = errors.xs(budget, level="budget").loc[list(PROBLEMS)]
        table = rows[list(NAMES)].map(short).rename(columns=NAMES)
        table.insert(0, "Gain", (best_peer().xs(budget, level="budget") / rows.default).map(times))
        write(f"accuracy_{budget}", table.reset_index(names="Problem"))


def summary():
    ours = medians("ours")
    rows = []
    for label, rival in (("The best peer", best_peer()), ("Uniform sampling", ours.uniform)):
        gain = rival / ours.default
        every = main_cells(gain, PROBLEMS).dropna()
        rows += [
            (
                f"{label}'s error over ours: median, noise-free",
                main_cells(gain, NOISE_FREE).median(),
            ),
            (f"… the lowest of all ({every.idxmin()[0]}, {every.idxmin()[1]} runs)", every.min()),
        ]
    above_floor = main_cells(ours, NOISE_FREE).query("default > 1e-7")
    rows.append(
        ("… median where ours is above 1e-7", (above_floor.uniform / above_floor.default).median())
    )
    rows.insert(
        2, ("… median, unseen problems", main_cells(best_peer() / ours.default, UNSEEN).median())
    )
    rows = [(label, times(value)) for label, value in rows]

    runs = frame("ours").query("method == 'default'")
    runs["ratio"] = runs.estimate.clip(lower=1e-7) / runs.run_error.clip(lower=1e-7)
    cells = main_cells(
        runs.groupby(["problem", "budget"])[["coverage", "ratio"]].median(), PROBLEMS
    )
    counts = {
        "95% intervals cover 88% to 99.5%": cells.coverage.between(0.88, 0.995),
        "… cover more": cells.coverage > 0.995,
        f"… cover less (at worst {cells.coverage.min():.0%})": cells.coverage < 0.88,
        "The error estimate is within a factor of 3": cells.ratio.between(1 / 3, 3),
        f"… is lower than that (at worst {1 / cells.ratio.min():.1f} times)": cells.ratio < 1 / 3,
    }
    rows += [(label, f"{hits.sum()} of {len(hits)}") for label, hits in counts.items()]
    write("summary", pd.DataFrame(rows, columns=["Figure", "Value"]))


def ablation():
    labels = {
        "one-network": "One network",
        "networks": "Three networks",
        "no-log": "Hybrid, no logarithm",
        "default": "Hybrid (default)",
        "uniform": "Hybrid, uniform",
        "last-layer": "Hybrid, last layer",
    }
    errors = medians("ours").xs(100, level="budget").loc[list(ABLATION), list(labels)]
    table = errors.map(short)
    table.loc["Geometric mean over default"] = np.exp(
        np.log(errors.div(errors.default, axis=0)).mean()
    ).map(times)
    write("ablation", table.rename(columns=labels).reset_index(names="Problem"))


def curves():
    errors = medians("ours").join(medians("peers"))
    figure, axes = plt.subplots(1, len(CURVES), figsize=(10, 3.4), layout="constrained")
    for ax, problem in zip(axes, CURVES, strict=True):
        for method in ("default", "uniform", "gp", "gp-variance", "chaos"):
            style = {"linewidth": 2.6, "zorder": 3} if method == "default" else {"linewidth": 1.2}
            ax.loglog(errors.loc[problem, method], "o-", ms=4, label=NAMES[method], **style)
        ax.set(title=problem, xlabel="Runs")
        ax.set_xticks([50, 100, 200, 400], [50, 100, 200, 400])
        ax.set_xticks([], minor=True)
        ax.yaxis.set_major_locator(LogLocator(subs=(1, 3)))
        ax.yaxis.set_major_formatter("{x:g}")
        ax.tick_params(axis="y", which="minor", labelleft=False)
    axes[0].set_ylabel("Relative L2 error")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    figure.savefig(DOCS / "images" / "error_against_runs.png", dpi=110)


def cost():
    results = frame("cost").set_index(["method", "runs"])

    def cell(method, runs):
        seconds, peak = results.loc[method, runs]
        time = f"over {LIMIT}" if pd.isna(seconds) else times(seconds)
        return f"{time} s, {peak:.2f} GB"

    rows = [[NAMES[method], *(cell(method, n) for n in (100, 400, 4000))] for method in METHODS]
    write("cost", pd.DataFrame(rows, columns=["Method", "100 runs", "400 runs", "4,000 runs"]))
    seconds, speed = (
        results.seconds.groupby("method").first(),
        frame("speed").set_index("name").ratio,
    )
    figures = {
        "A 400-run study over the paper's protocol (f1, d = 8; wall time, two cores)": (
            seconds["default+"] / (10 * seconds["tenth-of-protocol+"])
        ),
        "A field study over a study of one of its nodes (d = 8, 300 runs)": (
            seconds["field"] / seconds["one-node"]
        ),
        "Fit and predict on 1,000,000 x 16 over 100,000 x 16": (
            seconds["pool-1000000"] / seconds["pool-100000"]
        ),
        "… peak memory of the larger, in GB": results.peak_gb["pool-1000000", 200],
        **{label: speed[function.__name__] for label, function in RATIOS.items()},
    }
    rows = [(label, times(value)) for label, value in figures.items()]
    write("speed", pd.DataFrame(rows, columns=["Figure", "Value"]))


def failing_region():
    results = frame("failing_region").groupby(["problem", "region"], sort=False)
    table = pd.DataFrame(
        {
            "Runs that failed (worst seed)": results.failed.max().map("{:.0%}".format),
            "Error ratio (median)": results.ratio.median().map(times),
            "Error ratio (worst seed)": results.ratio.max().map(times),
        }
    )
    write("failing_region", table.reset_index(names=["Problem", "Region"]))


def pde():
    results = frame("pde").set_index(["method", "dim"]).sort_index()
    table = pd.DataFrame({"Modes": results.modes["default"].astype(int)})
    for method, label in [("default", ""), ("uniform", ", uniform"), ("pod-gp", ", POD + GP")]:
        for norm in ("l2", "h1"):
            table[norm.upper() + label] = results[norm][method].reindex(table.index).map(short)
    table["Coverage"] = results.coverage["default"].map("{:.1%}".format)
    write("pde", table.reset_index(names="d"))


def paper():
    results = frame("versus_paper").sort_values(["function", "dim"])
    results[["error", "published"]] = results[["error", "published"]].map(short)
    labels = ["Function", "d", "Ours, 400 runs", "The paper's best, up to 5,000"]
    write("versus_paper", results.set_axis(labels, axis=1))
    runs = frame("paper_slice")
    runs["Network"] = runs.activation + runs.architecture.map(lambda a: f" {a[0]} x {a[1]}")
    keys = ["n_rounds", "function", "dim", "Network", "training", "sampling"]
    means = runs.groupby(keys)[["error", "sobol_error", "inverse_alpha"]].mean().unstack()
    table = pd.concat([means.iloc[:, :4].map(short), means.iloc[:, 4:].map(times)], axis=1)
    labels = [f"{s}{kind}" for kind in ("", ", Sobol", ", 1/alpha") for s in ("CAS", "MC")]
    names = ["Rounds", "Function", "d", "Network", "Training"]
    write("paper_slice", table.set_axis(labels, axis=1)[::-1].reset_index(names=names))


if __name__ == "__main__":
    for part in (accuracy, summary, ablation, curves, cost, failing_region, pde, paper):
        part()
