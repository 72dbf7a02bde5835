"""The goals' peers: AK-MCS, Optuna, BoTorch and PyVBMC."""

import numpy as np
from scipy import linalg

from ..problems import goals as problems
from .gaussian_process import STARTS, GaussianProcess

FIRST_RUNS = 12
FAILURES, MOST_POINTS = 1000, 20_000_000  # in AK-MCS's Monte Carlo population
KEPT_WHOLE = 1500


def population(problem, size, rng):
    """Draw a Monte Carlo population, thinned away from failure, and the weights that undo that.

    Thinning uses the true function. It only saves computing, and can only help the peer.
    """
    kept = np.empty((0, len(problem.inputs)))
    luck = np.empty(0)
    for start in range(0, size, 10**6):
        count = min(10**6, size - start)
        X = np.column_stack([law.rvs(count, random_state=rng) for law in problem.inputs])
        share = (problem.function(X).argsort().argsort() + 1) / count
        chance = np.minimum(1, KEPT_WHOLE / (share * size))
        lucky = rng.random(count) < chance
        kept, luck = np.vstack([kept, X[lucky]]), np.append(luck, chance[lucky])
    return kept, 1 / (luck * size)


def ak_mcs(problem, kernel, seed, budget=100):
    """Run the point of least |mean| / std, one at a time, and return each round's relative error.

    The error is against the true function on the same population, which spares the peer its Monte
    Carlo noise, unless the population holds too few failures to stand for the probability.
    """
    task, rng = problems.EXCEEDANCE[problem], np.random.default_rng(seed)
    truth = problems.reference("exceedance", problem)["probability"]
    size = int(min(FAILURES / truth, MOST_POINTS))
    points, weights = population(task, size, rng)
    values = task.function(points)
    if size * truth > 400:
        truth = weights @ (values < 0)
    taken = list(rng.choice(len(points), FIRST_RUNS, replace=False, p=weights / weights.sum()))
    process, errors = GaussianProcess(kernel), {}
    while len(taken) <= budget:
        process.fit(points[taken], values[taken], STARTS if len(taken) % 4 == 0 else ())
        cross = process.kernel(points, process.X)
        mean = process.y_mean + process.y_std * (cross @ process.alpha)
        explained = linalg.solve_triangular(process.factor, cross.T, lower=True, check_finite=False)
        certainty = abs(mean) / np.sqrt(np.maximum(1 - (explained**2).sum(0), 1e-16))
        errors[len(taken)] = float(weights @ (mean < 0) / truth - 1)
        certainty[taken] = np.inf
        taken.append(int(certainty.argmin()))
    return {"runs": list(errors), "errors": np.round(list(errors.values()), 4).tolist()}


def optuna_gp(problem, seed, budget=100):
    """Search the unit cube, which gives the peer the logarithms of log-uniform inputs."""
    import optuna

    task = problems.optimum(problem)

    def objective(trial):
        unit = [trial.suggest_float(f"u{j}", 0, 1) for j in range(len(task.inputs))]
        return task.function(task.at(np.array([unit])))[0]

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    sampler = optuna.samplers.GPSampler(seed=seed, deterministic_objective=True)
    study = optuna.create_study(sampler=sampler)
    study.optimize(objective, n_trials=budget)
    return {"best": study.best_value}


def botorch(problem, seed, budget=100):
    from .bayesian_optimization import search

    results, seconds = search(problems.optimum(problem), budget, seed)
    return {"best": float(results.min()), "seconds": seconds, "batch_size": 1}


def pyvbmc(problem, seed, budget=150):
    """It sees only the likelihood of each run, on the unit cube, and may stop early."""
    from pyvbmc import VBMC

    task = problems.calibration(problem)
    ones = np.ones((1, len(task.inputs)))
    np.random.seed(seed)  # PyVBMC draws from the global generator

    def log_density(unit):
        return float(task.log_likelihood(task.at(np.reshape(unit, (1, -1))))[0])

    options = {"max_fun_evals": budget, "display": "off"}
    solver = VBMC(log_density, 0.5 * ones, 0 * ones, ones, 0.1 * ones, 0.9 * ones, options)
    posterior, result = solver.optimize()
    draws = task.at(posterior.sample(20_000)[0])
    return {
        "runs": int(result["func_count"]),
        "mean": draws.mean(0).tolist(),
        "std": draws.std(0).tolist(),
    }
