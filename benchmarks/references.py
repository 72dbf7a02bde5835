"""The true answers of the goals' problems, from the true functions."""

from functools import partial

import numpy as np
from scipy import optimize, special, stats

from . import store
from .problems import goals as problems
from .problems.design import LIMITS, design

LEAST = {"Branin": 5 / (4 * np.pi), "Hartmann": -3.32236801141551, "Rosenbrock": 0, "Ackley": 0}
EXACT = {
    "RP107": special.ndtr(-5),
    "two planes": 1 - special.ndtr(4) * special.ndtr(4.1),
    "five planes": 1 - special.ndtr(3.3) ** 5,
}
WALKERS, STEPS = 200, 2000


def chance_of_failure(problem, X):
    """Where the first input is a strength that only adds to the margin, integrate it exactly."""
    task = problems.EXCEEDANCE[problem]
    if problem in ("RP8", "RP14"):
        return task.inputs[0].cdf(X[:, 0] - task.function(X))
    return task.function(X) < 0


def probability(problem):
    """Importance sampling on millions of Sobol points from a widened normal distribution."""
    if problem in EXACT:
        return {"probability": float(EXACT[problem]), "relative_std": 0}
    task, estimates = problems.EXCEEDANCE[problem], []
    dim = len(task.inputs)
    width = 1 + 2 / dim
    for seed in range(32 if problem == "RP8" else 8):
        normal = special.ndtri(stats.qmc.Sobol(dim, rng=seed).random(2**19) + 2.0**-31)
        weights = width**dim * np.exp((1 - width**2) / 2 * (normal**2).sum(1))
        X = task.at(special.ndtr((width * normal).clip(-8, 8)))
        estimates.append(np.mean(weights * chance_of_failure(problem, X)))
    error = stats.sem(estimates) / np.mean(estimates)
    return {"probability": float(np.mean(estimates)), "relative_std": float(error)}


def thinnest_vessels(margin=1e-11):
    """For each radius, the thinnest plates and the least length that the limits allow.

    The cost rounds the plates to sixteenths. Differential evolution misses its narrow best step.
    """
    per_radius = np.array([0.0193, 0.00954])  # the shell's and the heads' least thickness
    step_tops = np.outer((np.arange(16) + 0.5) / 16 - 2 * margin, 1 / per_radius)
    radius = np.append(np.linspace(10, 50, 100_001), step_tops).clip(10, 50)
    length = 1_296_000 / (np.pi * radius**2) - 4 / 3 * radius + margin
    return np.column_stack([np.outer(radius, per_radius) + margin, radius, length.clip(150, 200)])


def least_within_limits(problem):
    """The better of two long runs of differential evolution.

    BoTorch's recorded optima are approximate, and some belong to slightly different formulas.
    """
    task = design(problem)
    if problem == "pressure vessel":
        return {"least": task.score(task.function(thinnest_vessels()))["best"]}

    def outputs(points):  # SciPy passes a point a column
        return task.function(np.atleast_2d(points.T)).T

    search = partial(
        optimize.differential_evolution,
        lambda points: outputs(points)[0],
        [law.support() for law in task.inputs],
        constraints=optimize.NonlinearConstraint(lambda points: outputs(points)[1:], -np.inf, 0),
        tol=1e-10,
        polish=False,
        vectorized=True,
        updating="deferred",
    )
    fits = [search(strategy=strategy, rng=0).x for strategy in ("best1bin", "rand1bin")]
    return {"least": task.score(task.function(fits))["best"]}


def run_emcee(log_density, starts):
    import emcee

    moves = [(emcee.moves.DEMove(), 0.7), (emcee.moves.DEMove(gamma0=1.0), 0.3)]  # 1 changes mode
    sampler = emcee.EnsembleSampler(*starts.shape, log_density, moves=moves, vectorize=True)
    sampler.random_state = np.random.RandomState(0).get_state()
    sampler.run_mcmc(starts, STEPS)
    return sampler


def moments_of_chains(sampler, decode):
    draws = decode(sampler.get_chain(discard=STEPS // 4, flat=True))
    effective = len(draws) / sampler.get_autocorr_time(discard=STEPS // 4, tol=0).max()
    moments = {"mean": draws.mean(0).tolist(), "std": draws.std(0).tolist()}
    return moments | {"effective_draws": round(effective)}


def best_fits(task):
    unit = stats.qmc.Sobol(len(task.inputs), rng=0).random(2**17)
    return unit[np.argsort(-task.log_likelihood(task.at(unit)))[:WALKERS]]


def in_cube(unit, log_density):
    return np.where(((unit > 0) & (unit < 1)).all(1), log_density, -np.inf)


def posterior_by_emcee(task):
    def log_density(unit):
        return in_cube(unit, task.log_likelihood(task.at(unit.clip(0, 1))))

    return moments_of_chains(run_emcee(log_density, best_fits(task)), task.at)


def true_answer(goal, problem):
    if goal == "exceedance":
        return probability(problem)
    if goal == "optimum":
        return {"least": LEAST[problem]}
    if goal == "limits":
        return least_within_limits(problem)
    return posterior_by_emcee(problems.calibration(problem))


def main():
    names = problems.NAMES | {"limits": LIMITS}
    parser = store.parser(__doc__, seeds=False)
    parser.add_argument("--goals", nargs="+", choices=names, default=list(names))
    args = parser.parse_args()
    cases = [{"goal": goal, "problem": name} for goal in args.goals for name in names[goal]]
    store.run_missing("goals_references", cases, true_answer, args.jobs, args.redo, code=None)
