"""A goal's ``output`` as a function of many outputs, beside an oracle that returns only that."""

import time
import warnings

import numpy as np
import pandas as pd
from scipy import optimize, stats
from sklearn.linear_model import Ridge

from sklearn_cas4dl import CAS4DLRegressor, make_pool
from sklearn_cas4dl.goals import Exceedance, Optimum

from . import store
from .cells import short
from .problems.goals import LEAST_REGRET, Problem, box, calibration

BUDGET = 40
PROBABILITY = 0.01
REFERENCE_POINTS = 2**18


def absorber(X):
    """The response of a machine with a tuned mass damper, at 40 frequencies."""
    mass, tuning, damping = X.T[:, :, None]
    squared = np.linspace(0.6, 1.4, 40) ** 2
    link = tuning**2 + 2j * damping * tuning * np.sqrt(squared)
    machine = 1 - squared + 0.04j * np.sqrt(squared)
    return abs((link - squared) / (machine * (link - squared) - mass * squared * link))


def misfit(name):
    problem = calibration(name)
    return problem, lambda Y: np.square((Y - problem.observed) / problem.noise).sum(1)


def peak(problem):
    return problem, lambda Y: Y.max(1)


def ratio(problem):
    return problem, lambda Y: Y[:, 3] / Y[:, 10]


ABSORBER = Problem(absorber, box((0.02, 0.1), (0.7, 1.2), (0.03, 0.4)))
PROBLEMS = {
    "least misfit, spill": lambda: misfit("spill"),
    "least misfit, predator-prey": lambda: misfit("predator-prey"),
    "least peak, absorber": lambda: peak(ABSORBER),
    "high peak, predator-prey": lambda: peak(calibration("predator-prey")),
    # These were set aside until the design was final.
    "least misfit, two modes": lambda: misfit("two modes"),
    "least peak, predator-prey": lambda: peak(calibration("predator-prey")),
    "high peak, absorber": lambda: peak(ABSORBER),
    "high ratio, spill": lambda: ratio(calibration("spill")),
}


def measure(problem, method, seed):
    """The error is the regret over the least value, or the probability's relative error."""
    task, function = PROBLEMS[problem]()
    unit = stats.qmc.Sobol(len(task.inputs), rng=0).random(REFERENCE_POINTS)
    values = function(task.function(task.at(unit)))
    given = {"inputs": task.inputs, "output": function if method == "function" else None}
    oracle = task.function if method == "function" else lambda X: function(task.function(X))
    is_search = problem.startswith("least")
    threshold = np.quantile(values, 1 - PROBABILITY)
    goal = Optimum(**given) if is_search else Exceedance(threshold, **given)
    # Neither side's goal then leans on the study's learner.
    model = CAS4DLRegressor(Ridge(), oracle=oracle, goal=goal, n_samples=BUDGET, verbose=False)
    pool, start = make_pool(task.inputs, 1024, random_state=seed), time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        answer = model.set_params(random_state=seed).fit(pool).answer_
    record = {"seconds": round(time.process_time() - start, 1)}
    if is_search:
        least = optimize.minimize(
            lambda u: function(task.function(task.at(u[None])))[0],
            unit[values.argmin()],
            method="Nelder-Mead",
            bounds=[(0, 1)] * len(task.inputs),
            options={"xatol": 1e-8, "fatol": 1e-10},
        ).fun
        return record | {"error": max(answer.value / least - 1, LEAST_REGRET)}
    return record | {
        "error": abs(answer.value / PROBABILITY - 1),
        "width": (answer.high - answer.low) / PROBABILITY,
        "held": bool(answer.low <= PROBABILITY <= answer.high),
    }


def table():
    medians = store.frame("output_function").groupby(["problem", "method"]).median()
    return pd.DataFrame(
        {"Problem": problem}
        | {
            f"{label}, {column}": short(medians.loc[(problem, method), column])
            for column in ("error", "seconds")
            for method, label in (("function", "Function"), ("number", "One number"))
        }
        for problem in PROBLEMS
    )


TABLES = {"goals_output_function": table}


def main():
    parser = store.parser(__doc__)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    args = parser.parse_args()
    cases = [
        {"problem": problem, "method": method, "seed": seed}
        for seed in args.seeds
        for problem in args.problems
        for method in ("number", "function")
    ]
    store.run_missing("output_function", cases, measure, args.jobs, args.redo)
