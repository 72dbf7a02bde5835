"""Our side, with the defaults: python -m benchmarks.goals.ours [GOAL ...]"""

import sys
import time
import warnings

import numpy as np
from scipy import special

from sklearn_cas4dl import CAS4DLRegressor, make_pool
from sklearn_cas4dl.goals import Calibration, Exceedance, Optimum
from sklearn_cas4dl.goals._calibration.smc import Population

from ..store import run_missing
from . import problems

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


if __name__ == "__main__":
    benchmarks = {
        "exceedance": (exceedance, problems.EXCEEDANCE | problems.SERIES),
        "optimum": (optimum, problems.OPTIMUM),
        "calibration": (calibration, problems.CALIBRATION),
    }
    for goal in sys.argv[1:] or benchmarks:
        measure, names = benchmarks[goal]
        cases = [{"problem": name, "seed": seed} for seed in problems.SEEDS for name in names]
        run_missing(f"goals_{goal}", cases, measure)
