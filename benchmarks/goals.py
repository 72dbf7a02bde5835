"""Exceedance, calibration and optimum at the defaults, each beside its peers."""

import time
import warnings

import numpy as np
import pandas as pd
from scipy import special

from sklearn_cas4dl import CAS4DLRegressor, make_pool
from sklearn_cas4dl.goals import Calibration, Exceedance, Optimum
from sklearn_cas4dl.goals._calibration.smc import Population

from . import store
from .cells import count, short
from .peers import goals as peers
from .peers.gaussian_process import KERNELS
from .problems import goals as problems
from .problems.goals import LEAST_REGRET, reference
from .store import frame

TOLERANCE = 0.05
TEST_POINTS = 256
ROUNDING = 1e-10  # of the results' spread; smaller errors count as covered


def timed_study(task, goal, budget, seed):
    """Return the study, and its processor seconds outside the simulator."""
    in_oracle = []

    def oracle(X):
        start = time.process_time()
        results = task.function(X)
        in_oracle.append(time.process_time() - start)
        return results

    pool, start = make_pool(task.inputs, random_state=seed), time.process_time()
    model = CAS4DLRegressor(oracle=oracle, goal=goal, n_samples=budget, verbose=False)
    model.set_params(random_state=seed).fit(pool)
    return model, time.process_time() - start - sum(in_oracle)


def with_and_without(task, goal, budget, seed):
    """Run a study with the goal and one without, and test the first one's error bars everywhere."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model, seconds = timed_study(task, goal, budget, seed)
    plain, plain_seconds = timed_study(task, None, budget, seed)
    X = make_pool(task.inputs, TEST_POINTS, random_state=1000)
    (mean, std), truth = model.predict(X, return_std=True), task.function(X)
    record = {
        "seconds": round(seconds, 2),
        "global_seconds": round(plain_seconds, 2),
        "coverage": float(np.mean(abs(mean - truth) <= 1.96 * std + ROUNDING * truth.std())),
        "warnings": sorted({type(warning.message).__name__ for warning in caught}),
    }
    return model, plain, record


def exceedance(problem, seed):
    task = (problems.EXCEEDANCE | problems.SERIES)[problem]
    goal = Exceedance(0.0, below=True, inputs=task.inputs)
    model, _, record = with_and_without(task, goal, 100, seed)
    runs = [step["n_samples"] for step in model.history_]
    values = [float(step["answer"].split()[1]) for step in model.history_]
    return record | vars(model.answer_) | {"runs": runs, "values": values}


def optimum(problem, seed):
    task = problems.optimum(problem)
    model, _, record = with_and_without(task, Optimum(inputs=task.inputs), 100, seed)
    return record | {"best": model.answer_.value}


def draws_by(model, task, seed):
    """Sample a global surrogate's posterior, its variance added to the noise as the goal's is."""
    rng = np.random.default_rng(seed)

    def at(normal):
        return task.at(special.ndtr(normal.clip(-8, 8)))

    def sample(variance, size):
        def log_likelihood(normal):
            return -np.sum((model.predict(at(normal)) - task.observed) ** 2 / variance, 1) / 2

        population = Population(log_likelihood, rng.normal(size=(size, len(task.inputs))), rng)
        population.temper(6).move(30, n_parts=3)
        return at(population.particles)

    own = np.mean(model.predict(sample(task.noise**2, 128), return_std=True)[1] ** 2, 0)
    return sample(task.noise**2 + own, 512)


def calibration(problem, seed):
    task = problems.calibration(problem)
    goal = Calibration(task.observed, task.noise, inputs=task.inputs)
    model, plain, record = with_and_without(task, goal, 150, seed)
    answer, rough = model.answer_, draws_by(plain, task, seed)
    record |= {"mean": answer.mean.tolist(), "std": answer.std.tolist(), "r_hat": answer.r_hat}
    if problem == "two modes":
        record["first_mode"] = float(np.mean(answer.draws[:, 1] > problems.SENSOR_LINE))
    return record | {"global_mean": rough.mean(0).tolist(), "global_std": rough.std(0).tolist()}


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
    for problem, ours in frame("goals_exceedance").groupby("problem", sort=False):
        truth = reference("exceedance", problem)["probability"]
        errors = [np.array(values) / truth - 1 for values in ours["values"]]
        yield {
            "Problem": problem,
            "Probability": f"{truth:.2e}".replace("e-0", "e-"),
            "Worst error": f"{abs(ours.value / truth - 1).max():.1%}",
            "Width of bounds": f"{((ours.high - ours.low) / ours.value).median():.1%}",
            "Bounds hold": count((ours.low <= truth) & (truth <= ours.high)),
            "Runs to 5%": as_runs(np.median(list(map(runs_to_reach, ours.runs, errors)))),
            "AK-MCS": as_runs(best_kernel[problem]) if problem in best_kernel else "not run",
        }


def misses(problem, means, stds):
    """Return the worst error of a mean, in posterior standard deviations, and of a spread."""
    true = reference("calibration", problem)
    by_mean = abs((np.vstack(means) - true["mean"]) / true["std"]).max(1)
    return by_mean, abs(np.vstack(stds) / true["std"] - 1).max(1)


def calibration_rows():
    def cell(errors, summary):
        return f"{summary(errors[0]):.2f}, {summary(errors[1]):.0%}"

    rivals = frame("goals_pyvbmc").groupby("problem")
    for problem, ours in frame("goals_calibration").groupby("problem", sort=False):
        own, peer = misses(problem, ours["mean"], ours["std"]), rivals.get_group(problem)
        yield {
            "Problem": problem,
            "Inputs": len(ours["mean"].iloc[0]),
            "Ours, median": cell(own, np.median),
            "Ours, worst": cell(own, np.max),
            "Global, median": cell(misses(problem, ours.global_mean, ours.global_std), np.median),
            "PyVBMC": cell(misses(problem, peer["mean"], peer["std"]), np.median),
            "Its runs": as_runs(peer.runs.median()),
        }


def optimum_rows():
    files = {"Ours": "goals_optimum", "Optuna": "goals_optuna", "BoTorch": "goals_optimum_botorch"}
    sides = {label: frame(name) for label, name in files.items() if store.read(name)}
    for problem in frame("goals_optimum").problem.unique():
        least, row, seconds = reference("optimum", problem)["least"], {"Problem": problem}, {}
        for label, side in sides.items():
            results = side[side.problem == problem]
            regrets = (results.best - least).clip(lower=LEAST_REGRET)
            row |= {f"{label}, median": short(regrets.median())}
            row |= {f"{label}, worst": short(regrets.max())}
            if "seconds" in results and "BoTorch" in sides:
                seconds[f"{label}, seconds"] = f"{results.seconds.median():.0f}"
        yield row | seconds


def cost_rows():
    for goal in ("Exceedance", "Calibration", "Optimum"):
        results = frame(f"goals_{goal.lower()}")
        results["ratio"] = results.seconds / results.global_seconds
        by_problem = results.groupby("problem")[["seconds", "ratio", "coverage"]].median()
        low, high = by_problem.min(), by_problem.max()
        yield {
            "Goal": goal,
            "Seconds": f"{low.seconds:.0f} to {high.seconds:.0f}",
            "Times a global study's": f"{low.ratio:.1f} to {high.ratio:.1f}",
            "95% error bars hold": f"{low.coverage:.0%} to {high.coverage:.0%}",
        }


TABLES = {
    "goals_exceedance": lambda: pd.DataFrame(exceedance_rows()),
    "goals_calibration": lambda: pd.DataFrame(calibration_rows()),
    "goals_optimum": lambda: pd.DataFrame(optimum_rows()),
    "goals_cost": lambda: pd.DataFrame(cost_rows()),
}
# For each method, its problems, its results file and what measures it.
METHODS = {
    "exceedance": (problems.NAMES["exceedance"], "goals_exceedance", exceedance),
    "optimum": (problems.OPTIMUM, "goals_optimum", optimum),
    "calibration": (problems.CALIBRATION, "goals_calibration", calibration),
    "ak-mcs": (problems.EXCEEDANCE, "goals_ak_mcs", peers.ak_mcs),
    "optuna": (problems.OPTIMUM, "goals_optuna", peers.optuna_gp),
    "botorch": (problems.OPTIMUM, "goals_optimum_botorch", peers.botorch),
    "pyvbmc": (problems.CALIBRATION, "goals_pyvbmc", peers.pyvbmc),
}


def main():
    every_problem = sorted({name for names in problems.NAMES.values() for name in names})
    parser = store.parser(__doc__)
    parser.add_argument(
        "--methods",
        nargs="+",
        choices=METHODS,
        default=list(problems.NAMES),
        help="ours by default",
    )
    parser.add_argument("--problems", nargs="+", choices=every_problem, default=every_problem)
    args = parser.parse_args()
    for method in args.methods:
        names, file, measure = METHODS[method]
        names = [name for name in names if name in args.problems]
        cases = [{"problem": name, "seed": seed} for seed in args.seeds for name in names]
        if method == "ak-mcs":
            cases = [case | {"kernel": kernel} for case in cases for kernel in KERNELS]
        store.run_missing(file, cases, measure, args.jobs, args.redo)
