"""Exceedance, calibration and optimum at the defaults, each beside its peers."""

import time
import warnings

import numpy as np
import pandas as pd
from sklearn.linear_model import Ridge

from sklearn_cas4dl import CAS4DLRegressor, make_pool
from sklearn_cas4dl.goals import Calibration, Exceedance, Optimum

from . import store
from .cells import count, short
from .peers import goals as peers
from .peers.gaussian_process import KERNELS
from .problems import goals as problems
from .problems.goals import LEAST_REGRET, reference
from .store import frame

TOLERANCE = 0.05
BUDGET = 100
CALIBRATION_BUDGET = 150


def study(task, goal, budget, seed, learner=None):
    """Return the study, and its processor seconds."""
    model = CAS4DLRegressor(
        learner, oracle=task.function, goal=goal, n_samples=budget, verbose=False, random_state=seed
    )
    pool = make_pool(task.inputs, random_state=seed)
    start = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        model.fit(pool)
    return model, round(time.process_time() - start, 2)


def exceedance(problem, seed):
    task = (problems.EXCEEDANCE | problems.SERIES)[problem]
    model, seconds = study(task, Exceedance(0.0, below=True, inputs=task.inputs), BUDGET, seed)
    answer = model.answer_
    return {
        "value": float(answer.value),
        "low": float(answer.low),
        "high": float(answer.high),
        "warnings": answer.warnings,
        "runs": [step["n_samples"] for step in model.history_],
        "values": [float(step["answer"].split()[1]) for step in model.history_],
        "seconds": seconds,
    }


def optimum(problem, seed):
    task = problems.optimum(problem)
    model, seconds = study(task, Optimum(inputs=task.inputs), BUDGET, seed)
    return {"best": model.answer_.value, "seconds": seconds}


def calibration(problem, seed):
    """The draws do not come from the study's learner, so a cheap one stands in for it."""
    task = problems.calibration(problem)
    goal = Calibration(task.observed, task.noise, inputs=task.inputs)
    model, seconds = study(task, goal, CALIBRATION_BUDGET, seed, Ridge())
    draws = np.asarray(model.answer_.draws)
    return {
        "mean": draws.mean(0).tolist(),
        "std": draws.std(0).tolist(),
        "warnings": model.answer_.warnings,
        "seconds": seconds,
    }


def our_studies(goal):
    """Yield each of the goal's problems, with our results on it."""
    names = problems.NAMES[goal]
    results = store.complete(f"goals_{goal}", store.cases(problem=names, seed=store.SEEDS))
    for name in names:
        yield name, results[results.problem == name]


def runs_to_reach(runs, errors):
    """Return the number of runs from which the error stays within the tolerance."""
    misses = np.flatnonzero(np.abs(errors) > TOLERANCE)
    return [*runs, np.inf][misses[-1] + 1 if len(misses) else 0]


def as_runs(runs):
    return "never" if np.isinf(runs) else f"{runs:.0f}"


def exceedance_rows():
    rivals = frame("goals_ak_mcs")
    rivals["reach"] = list(map(runs_to_reach, rivals.runs, rivals.errors))
    best_kernel = rivals.groupby(["problem", "kernel"]).reach.median().groupby("problem").min()
    for problem, ours in our_studies("exceedance"):
        truth = reference("exceedance", problem)["probability"]
        errors = [np.array(values) / truth - 1 for values in ours["values"]]
        yield {
            "Problem": problem,
            "Probability": f"{truth:.2e}".replace("e-0", "e-"),
            "Worst error": f"{abs(ours.value / truth - 1).max():.1%}",
            "Width of bounds": f"{((ours.high - ours.low) / ours.value).median():.1%}",
            "Bounds hold": count((ours.low <= truth) & (truth <= ours.high)),
            "Warned": count(ours.warnings.astype(bool)),
            "Runs to 5%": as_runs(np.median(list(map(runs_to_reach, ours.runs, errors)))),
            "AK-MCS": as_runs(best_kernel[problem]) if problem in best_kernel else "not run",
        }


def misses(problem, means, stds):
    """Return the worst error of a mean, in posterior standard deviations, and of a spread."""
    true = reference("calibration", problem)
    by_mean = abs((np.vstack(means) - true["mean"]) / true["std"]).max(1)
    return by_mean, abs(np.vstack(stds) / true["std"] - 1).max(1)


def cell(errors, summary):
    return f"{summary(errors[0]):.2f}, {summary(errors[1]):.0%}"


def calibration_rows():
    rivals = frame("goals_pyvbmc").groupby("problem")
    for problem, ours in our_studies("calibration"):
        own = misses(problem, ours["mean"], ours["std"])
        peer = rivals.get_group(problem)
        yield {
            "Problem": problem,
            "Inputs": len(ours["mean"].iloc[0]),
            "Ours, median": cell(own, np.median),
            "Ours, worst": cell(own, np.max),
            "Warned": count(ours.warnings.astype(bool)),
            "PyVBMC": cell(misses(problem, peer["mean"], peer["std"]), np.median),
            "Its runs": as_runs(peer.runs.median()),
        }


def optimum_rows():
    rivals = {"Optuna": frame("goals_optuna"), "BoTorch": frame("goals_optimum_botorch")}
    for problem, ours in our_studies("optimum"):
        least = reference("optimum", problem)["least"]
        row = {"Problem": problem}
        for label, side in ({"Ours": ours} | rivals).items():
            regrets = (side.best[side.problem == problem] - least).clip(lower=LEAST_REGRET)
            row[f"{label}, median"] = short(regrets.median())
            row[f"{label}, worst"] = short(regrets.max())
        yield row


TABLES = {
    "goals_exceedance": lambda: pd.DataFrame(exceedance_rows()),
    "goals_calibration": lambda: pd.DataFrame(calibration_rows()),
    "goals_optimum": lambda: pd.DataFrame(optimum_rows()),
}
# For each file of results, its problems and what measures one.
OURS = {
    "goals_exceedance": (problems.NAMES["exceedance"], exceedance),
    "goals_calibration": (problems.CALIBRATION, calibration),
    "goals_optimum": (problems.OPTIMUM, optimum),
}
PEERS = {
    "goals_ak_mcs": (problems.EXCEEDANCE, peers.ak_mcs),
    "goals_pyvbmc": (problems.CALIBRATION, peers.pyvbmc),
    "goals_optuna": (problems.OPTIMUM, peers.optuna_gp),
    "goals_optimum_botorch": (problems.OPTIMUM, peers.botorch),
}


def main():
    every_problem = [name for names in problems.NAMES.values() for name in names]
    parser = store.parser(__doc__, problems=every_problem)
    parser.add_argument("--peers", action="store_true", help="measure the peers, and not our side")
    args = parser.parse_args()
    methods = PEERS if args.peers else OURS
    code = None if args.peers else "goals"
    for file, (names, measure) in methods.items():
        choices = {"problem": [name for name in names if name in args.problems], "seed": args.seeds}
        if measure is peers.ak_mcs:
            choices["kernel"] = KERNELS
        store.run_missing(file, store.cases(**choices), measure, args.jobs, args.redo, code)
