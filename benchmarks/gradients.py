"""40 runs with their gradients, beside gradient-enhanced peers, and with wrong gradients.

Our side reads its answers from the table, which makes the choices that an oracle would.
"""

import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from sklearn_cas4dl import CAS4DLRegressor

from . import store
from .cells import count, geometric_mean, percent, times
from .peers.gradient_enhanced import PEERS, peer_error
from .problems.tables import Table
from .real import warm_up
from .simulators import WITH_GRADIENTS

PROBLEMS = ("board", "antibody", *WITH_GRADIENTS)
BUDGET = 40
LABELS = {"gradient-gp": "Gradient GP", "gekpls": "GEKPLS", "genn": "GENN"}
# A study with exact gradients is slow, so it has this one seed.
EXACT_SEED = 0
# Each seed has one fault: a sign convention, degrees for radians, or the inputs in reverse.
FAULTS = {
    "Sign": lambda dy: -dy,
    "Scale": np.degrees,
    "Order": lambda dy: dy[..., ::-1],
}


class GradientTable(Table):
    def __init__(self, folder, name):
        super().__init__(folder, name)
        with np.load(Path(folder) / f"{name}.npz") as file:
            self.gradients = file["dY"][: len(self.pool)]


def fault_of(seed):
    return list(FAULTS)[seed % len(FAULTS)]


def given_gradients(method, dy, seed):
    if method == "values":
        return None
    if method == "wrong":
        return FAULTS[fault_of(seed)](dy)
    return dy


def study(method, table, seed):
    model = CAS4DLRegressor(n_samples=BUDGET, verbose=False, random_state=seed)
    dy = given_gradients(method, table.gradients, seed)
    warm_up()
    with warnings.catch_warnings(record=True, action="always") as caught:
        start = time.process_time()
        model.fit(table.as_given(table.pool), table.answers, dy=dy)
        seconds = time.process_time() - start
        score = table.score(*table.predict(model))
    warned = any("gradient" in str(warning.message).lower() for warning in caught)
    return score | {"warned": warned, "seconds": seconds}


def measure(folder, method, problem, seed):
    table = GradientTable(folder, problem)
    with threadpool_limits(1):
        if method in PEERS:
            return {"error": peer_error(method, table, BUDGET, seed)}
        return study(method, table, seed)


def ours(method, seeds):
    cases = store.cases(method=[method], problem=PROBLEMS, seed=seeds)
    return store.complete("gradients", cases).set_index(["problem", "seed"])


def accuracy():
    exact = ours("gradients", [EXACT_SEED]).droplevel("seed")
    values = ours("values", [EXACT_SEED]).droplevel("seed")
    peers = store.frame("gradients_peers").pivot_table("error", "problem", "method", "median")
    columns = {
        "Gain": peers.min(axis=1) / exact.error,
        "Ours": exact.error,
        **peers[list(LABELS)].rename(columns=LABELS),
        "Ours, values alone": values.error,
        "Time over that of values alone": exact.seconds / values.seconds,
    }
    table = pd.DataFrame(columns).loc[list(PROBLEMS)]
    table.loc["Geometric mean"] = table.apply(geometric_mean)
    table = table.map(times)
    table["Coverage"] = exact.coverage.map(percent)
    table["Warned"] = exact.warned.map({True: "yes", False: "no"})
    return table.fillna("").reset_index(names="Simulator")


def harm():
    wrong = ours("wrong", store.SEEDS)
    ratios = wrong.error / ours("values", store.SEEDS).error
    table = ratios.unstack("seed").rename(columns=fault_of).map("{:.2f}".format)
    table["Warned"] = wrong.warned.groupby("problem").agg(count)
    return table.loc[list(PROBLEMS)].reset_index(names="Simulator")


TABLES = {"gradients_accuracy": accuracy, "gradients_harm": harm}


def main():
    parser = store.parser(__doc__, problems=PROBLEMS)
    parser.add_argument("folder", help="of the tables that `simulate` makes")
    parser.add_argument("--peers", action="store_true", help="measure the peers, and not our side")
    args = parser.parse_args()
    on_tables = partial(measure, args.folder)
    if args.peers:
        cases = store.cases(method=PEERS, problem=args.problems, seed=args.seeds)
        store.run_missing("gradients_peers", cases, on_tables, args.jobs, args.redo, code=None)
    else:
        cases = store.cases(method=["values", "wrong"], problem=args.problems, seed=args.seeds)
        cases += store.cases(method=["gradients"], problem=args.problems, seed=[EXACT_SEED])
        store.run_missing("gradients", cases, on_tables, args.jobs, args.redo)
