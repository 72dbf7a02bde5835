"""Exceedance, calibration and optimum at the defaults, each beside its peers."""

import time
import warnings
from itertools import product

import numpy as np
import pandas as pd
from scipy import special
from sklearn.linear_model import Ridge

from sklearn_cas4dl import CAS4DLRegressor, make_pool
from sklearn_cas4dl.goals import Calibration, Exceedance, Optimum
from sklearn_cas4dl.goals._calibration.smc import Population

from . import store
from .cells import count, short
from .peers import goals as peers
from .peers.gaussian_process import KERNELS
from .problems import goals as problems
from .problems.goals import LEAST_REGRET, reference
from .problems.unknown_noise import OUTPUTS, unknown_noise
from .store import frame

TOLERANCE = 0.05
TEST_POINTS = 256
CALIBRATION_RUNS = 150
BAD_MEAN, BAD_SPREAD = 0.3, 0.3  # of a posterior standard deviation
HYMOD_SEEDS, HYMOD_RUNS = range(10), (30, CALIBRATION_RUNS)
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


def calibration_cost(problem, seed):
    task = problems.calibration(problem)
    goal = Calibration(task.observed, task.noise, inputs=task.inputs)
    _, plain, record = with_and_without(task, goal, CALIBRATION_RUNS, seed)
    rough = draws_by(plain, task, seed)
    return record | {"global_mean": rough.mean(0).tolist(), "global_std": rough.std(0).tolist()}


def posterior_of(oracle, goal, runs, seed):
    """The draws do not come from the study's learner, so a cheap one stands in for it."""
    model = CAS4DLRegressor(Ridge(), oracle=oracle, goal=goal, n_samples=runs, verbose=False)
    with warnings.catch_warnings(action="ignore"):
        model.set_params(random_state=seed).fit(make_pool(goal.inputs, random_state=seed))
    answer = model.answer_
    draws = np.column_stack([answer.draws, *(answer.noise or {}).values()])
    moments = {"mean": draws.mean(0).tolist(), "std": draws.std(0).tolist()}
    return moments | {"error": answer.error, "warnings": answer.warnings}


def without_noise(problem, seed):
    task = unknown_noise(problem)
    goal = Calibration(task.named(task.known.observed), None, inputs=task.known.inputs)
    return posterior_of(lambda X: task.named(task.known.function(X)), goal, CALIBRATION_RUNS, seed)


def calibration(problem, seed, runs):
    task = problems.calibration(problem)
    goal = Calibration(task.observed, task.noise, inputs=task.inputs)
    return posterior_of(task.function, goal, runs, seed)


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


def misses(problem, means, stds, goal="calibration", columns=slice(None)):
    """Return the worst error of a mean, in posterior standard deviations, and of a spread."""
    true = reference(goal, problem)
    by_mean = abs((np.vstack(means) - true["mean"]) / true["std"])[:, columns].max(1)
    return by_mean, abs(np.vstack(stds) / true["std"] - 1)[:, columns].max(1)


def cell(errors, summary):
    return f"{summary(errors[0]):.2f}, {summary(errors[1]):.0%}"


def calibration_rows():
    rivals, plain = (
        frame(f"goals_{name}").groupby("problem") for name in ("pyvbmc", "calibration")
    )
    results = frame("goals_posteriors").query(f"runs == {CALIBRATION_RUNS}")
    for problem in problems.CALIBRATION:
        ours = results[(results.problem == problem) & results.seed.isin(store.SEEDS)]
        if ours.empty:
            continue
        own, peer = misses(problem, ours["mean"], ours["std"]), rivals.get_group(problem)
        rough = plain.get_group(problem)
        yield {
            "Problem": problem,
            "Inputs": len(ours["mean"].iloc[0]),
            "Ours, median": cell(own, np.median),
            "Ours, worst": cell(own, np.max),
            "Warned": count(ours.warnings.astype(bool)),
            "Global, median": cell(misses(problem, rough.global_mean, rough.global_std), np.median),
            "PyVBMC": cell(misses(problem, peer["mean"], peer["std"]), np.median),
            "Its runs": as_runs(peer.runs.median()),
        }


def unknown_noise_rows():
    for problem, ours in frame("goals_unknown_noise").groupby("problem", sort=False):
        n_levels, row = len(OUTPUTS[problem]), {"Problem": problem}
        row["Noise levels"] = n_levels
        for label, columns in ("Inputs", slice(-n_levels)), ("Noise", slice(-n_levels, None)):
            errors = misses(problem, ours["mean"], ours["std"], "unknown-noise", columns)
            row[f"{label}, median"] = cell(errors, np.median)
            row[f"{label}, worst"] = cell(errors, np.max)
        yield row | {"Warned": count(ours.warnings.astype(bool))}


def hymod_rows():
    for runs, ours in frame("goals_posteriors").query("problem == 'hymod'").groupby("runs"):
        errors, warned = misses("hymod", ours["mean"], ours["std"]), ours.warnings.astype(bool)
        is_bad = (errors[0] > BAD_MEAN) | (errors[1] > BAD_SPREAD)
        yield {
            "Runs": runs,
            "Median": cell(errors, np.median),
            "Worst": cell(errors, np.max),
            "Bad": count(is_bad),
            "Warned": count(warned),
            "Bad, with no warning": count(is_bad & ~warned),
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
    "goals_unknown_noise": lambda: pd.DataFrame(unknown_noise_rows()),
    "goals_hymod_seeds": lambda: pd.DataFrame(hymod_rows()),
    "goals_optimum": lambda: pd.DataFrame(optimum_rows()),
    "goals_cost": lambda: pd.DataFrame(cost_rows()),
}
# For each method, its problems, its results file and what measures it.
METHODS = {
    "exceedance": (problems.NAMES["exceedance"], "goals_exceedance", exceedance),
    "optimum": (problems.OPTIMUM, "goals_optimum", optimum),
    "calibration": (problems.CALIBRATION, "goals_posteriors", calibration),
    "calibration-cost": (problems.CALIBRATION, "goals_calibration", calibration_cost),
    "unknown-noise": (OUTPUTS, "goals_unknown_noise", without_noise),
    "hymod-seeds": (["hymod"], "goals_posteriors", calibration),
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
        if method == "calibration":
            cases = [case | {"runs": CALIBRATION_RUNS} for case in cases]
        if method == "hymod-seeds":  # always all ten
            cases = [
                {"problem": name, "seed": seed, "runs": runs}
                for name, runs, seed in product(names, HYMOD_RUNS, HYMOD_SEEDS)
            ]
        store.run_missing(file, cases, measure, args.jobs, args.redo)
