"""40 runs with their gradients, beside gradient-enhanced peers and beside the values alone.

Tables that FOLDER lacks are made first. Our side reads its answers from the table, which makes the
choices that an oracle would.
"""

import importlib
import os
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from sklearn_cas4dl import CAS4DLRegressor

from . import store
from .cells import GOOD_COVERAGE, count, figures, geometric_mean, percent, times
from .cost import peak_gb
from .peers.gradient_enhanced import PEERS, peer_error
from .problems.tables import Table, spread_error
from .real import warm_up
from .simulate import make_table
from .store import NoResults, frame

SEEN = ("board", "antibody", "diffusion", "truss")
UNSEEN = ("wing", "reactor")  # kept out of the learners' design
GROUPS = {"seen": SEEN, "unseen": UNSEEN}
BUDGET, NOISE = 40, 0.1
OURS = ("gradients", "values", "values-twice", "noisy", "wrong")
METHODS = (*OURS, *PEERS, "large")
LABELS = {"gradient-gp": "Gradient GP", "gekpls": "GEKPLS", "genn": "GENN"}
FAULTS = ("sign", "scale", "order")  # in turn, over seeds and simulators
LARGE = 100  # runs and inputs


class GradientTable(Table):
    def __init__(self, folder, name):
        super().__init__(folder, name)
        self.name = name
        with np.load(Path(folder) / f"{name}.npz") as file:
            self.gradients = file["dY"][: len(self.pool)]


def spoilt(dy, fault):
    """A sign convention, degrees for radians, and the inputs in reverse."""
    return {"sign": -dy, "scale": dy * 180 / np.pi, "order": dy[..., ::-1]}[fault]


def given_gradients(method, dy, seed, turn=0):
    if method == "noisy":
        return dy * (1 + NOISE * np.random.default_rng(seed).normal(size=dy.shape))
    if method == "wrong":
        return spoilt(dy, FAULTS[(seed + turn) % len(FAULTS)])
    return dy if method == "gradients" else None


def study(method, table, seed):
    n_runs = 2 * BUDGET if method == "values-twice" else BUDGET
    model = CAS4DLRegressor(n_samples=n_runs, verbose=False, random_state=seed)
    dy = given_gradients(method, table.gradients, seed, (SEEN + UNSEEN).index(table.name))
    with warnings.catch_warnings(record=True, action="always") as caught:
        warm_up()
        start = time.process_time()
        model.fit(table.as_given(table.pool), table.answers, dy=dy)
        seconds = time.process_time() - start
        mean, std = model.predict(table.as_given(table.X_test), return_std=True)
    return {
        "error": spread_error(mean, table.truth),
        "coverage": float(np.mean(np.abs(mean - table.truth) <= 1.96 * std)),
        "warned": any("gradient" in str(warning.message).lower() for warning in caught),
        "seconds": seconds,
    }


def measure(folder, method, problem, seed):
    table = GradientTable(folder, problem)
    with threadpool_limits(1):
        if method in OURS:
            return study(method, table, seed)
        start = time.process_time()
        error = peer_error(method, table, BUDGET, seed)
        return {"error": error, "seconds": time.process_time() - start}


def ridges(X):
    """Two curved directions, and a weaker effect of every input by itself."""
    directions = np.random.default_rng(0).normal(size=(2, X.shape[1])) / X.shape[1] ** 0.5
    u, v = directions @ X.T
    y = np.sin(2 * u) + np.exp(v) + np.mean(X**2, axis=1)
    by_direction = np.column_stack([2 * np.cos(2 * u), np.exp(v)])
    return y, by_direction @ directions + 2 * X / X.shape[1]


def large_study(method):
    pool, X_test = np.split(np.random.default_rng(0).uniform(-1, 1, (2560, LARGE)), [2048])
    y, dy = ridges(pool)
    model = CAS4DLRegressor(n_samples=LARGE, verbose=False, random_state=0)
    with threadpool_limits(1):
        warm_up()
        start = time.process_time()
        model.fit(pool, y, dy=given_gradients(method, dy, 0))
        seconds = time.process_time() - start
    error = spread_error(model.predict(X_test), ridges(X_test)[0][:, None])
    return {"seconds": seconds, "peak_gb": peak_gb(os.getpid()), "error": error}


def in_new_process(method):
    with ProcessPoolExecutor(1, get_context("spawn")) as process:
        return process.submit(large_study, method).result()


# The tables. Each figure is a median over seeds.


def medians(name="gradients", figure="error"):
    table = frame(name).pivot_table(figure, "problem", "method", aggfunc="median")
    return table.loc[[problem for problem in SEEN + UNSEEN if problem in table.index]]


def ours(method, figure="error"):
    return medians(figure=figure).reindex(columns=[method])[method].dropna()


def over(method, other, figure="error"):
    """The ratios of two of our methods, on the seeds that both have, by simulator."""
    runs = frame("gradients").pivot_table(figure, ["problem", "seed"], "method")
    runs = runs.reindex(columns=OURS)
    return (runs[method] / runs[other]).dropna().groupby("problem")


def peers():
    return medians("gradients_peers").reindex(columns=LABELS).rename(columns=LABELS)


def n_seeds(method):
    runs = frame("gradients")
    return runs[runs.method == method].groupby("problem").size()


def gain_over_peers():
    return (peers().min(axis=1) / ours("gradients")).dropna()


def as_table(columns):
    table = pd.DataFrame(columns).reindex(ours("gradients").index)
    return table.fillna("n/a").reset_index(names="Simulator")


def accuracy():
    columns = {"Gain": gain_over_peers(), "Ours": ours("gradients"), **peers()}
    columns |= {"40 values": ours("values"), "80 values": ours("values-twice")}
    columns = {label: errors.map(times) for label, errors in columns.items()}
    return as_table(columns | {"Seeds": n_seeds("gradients").map(str)})


def trust():
    runs = frame("gradients")
    return as_table(
        {
            "Coverage": ours("gradients", "coverage").map(percent),
            "Noisy: error": over("noisy", "values").median().map(times),
            "Noisy: seeds": n_seeds("noisy").map(str),
            "Noisy: coverage": ours("noisy", "coverage").map(percent),
            "Wrong: worst error": over("wrong", "values").max().map(times),
            "Wrong: warned": runs[runs.method == "wrong"].groupby("problem").warned.agg(count),
        }
    )


def gains(label, ratios):
    if ratios.empty:
        raise NoResults(label)
    yield f"{label}: geometric mean of {len(ratios)}", geometric_mean(ratios)
    yield f"… the lowest ({ratios.idxmin()})", ratios.min()


def against_peers():
    ratios = gain_over_peers()
    yield from gains("The best peer's error over ours", ratios)
    if len(unseen := ratios[ratios.index.isin(UNSEEN)]):
        yield f"… geometric mean of the {len(unseen)} unseen", geometric_mean(unseen)


def against_values(label, method):
    yield from gains(label, over(method, "gradients").median())


def honesty():
    covered = ours("gradients", "coverage").between(*GOOD_COVERAGE)
    yield "95% intervals cover 88% to 99.5%", count(covered)
    runs = frame("gradients")
    for method, label in {"gradients": "exact", "noisy": "noisy"}.items():
        if len(warned := runs.warned[runs.method == method]):
            yield f"Studies that warn of {label} gradients", count(warned)


def cost():
    if len(ratios := over("gradients", "values", "seconds").median()):
        yield "Time with gradients over without: geometric mean", geometric_mean(ratios)
    large = frame("gradients_large").set_index("method").reindex(["values", "gradients"])
    yield (
        "100 runs of 100 inputs: time with gradients over without",
        large.seconds.gradients / large.seconds["values"],
    )
    yield "… its peak memory, in GB", large.peak_gb.gradients
    yield "… its error without gradients over with", large.error["values"] / large.error.gradients


TABLES = {
    "gradients_summary": partial(
        figures,
        against_peers,
        partial(against_values, "Our error from 40 values alone, over ours", "values"),
        partial(against_values, "At equal cost, from 80 values", "values-twice"),
        honesty,
        cost,
    ),
    "gradients_accuracy": accuracy,
    "gradients_trust": trust,
}


def make_missing_tables(folder, names):
    Path(folder).mkdir(parents=True, exist_ok=True)
    for name in names:
        if not (path := Path(folder) / f"{name}.npz").exists():
            simulator = importlib.import_module(f".simulators.{name}", __package__)
            np.savez_compressed(path, **make_table(simulator))


def main():
    parser = store.parser(__doc__)
    parser.add_argument("folder", help="of the tables, as for `real`")
    parser.add_argument("--tables", nargs="+", choices=[*GROUPS, *SEEN, *UNSEEN], default=GROUPS)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    args = parser.parse_args()
    problems = [name for group in args.tables for name in GROUPS.get(group, [group])]
    make_missing_tables(args.folder, problems)
    for method in args.methods:
        if method == "large":
            cases = [{"method": "values"}, {"method": "gradients"}]
            store.run_missing("gradients_large", cases, in_new_process, redo=args.redo)
            continue
        cases = [
            {"method": method, "problem": problem, "seed": seed}
            for seed in args.seeds
            for problem in problems
        ]
        name = "gradients" if method in OURS else "gradients_peers"
        store.run_missing(name, cases, partial(measure, args.folder), args.jobs, args.redo)
