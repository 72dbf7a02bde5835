"""Do a calibration's intervals hold when the noise is correlated in time, and at what price?

Beside ours stands the exact posterior that takes the values to be independent.
"""

import time
import warnings

import numpy as np
import pandas as pd
from scipy import optimize, special, stats
from sklearn.linear_model import Ridge

from sklearn_cas4dl import CAS4DLRegressor, make_pool
from sklearn_cas4dl.goals import Calibration

from . import store
from .cells import count, percent, times
from .problems.logged import DESIGN_SEEDS, REPORT_SEEDS, generate

INPUTS = [(0, 1)] * 3
# The sizes of the study after each round.
SCHEDULE = [12, 18, 24, 30]
ENDS = [0.025, 0.975]
REFERENCE_DRAWS = 10_000


def intervals(problem, low, high):
    return {
        "holds": ((low <= problem.truth) & (problem.truth <= high)).tolist(),
        "widths": (high - low).tolist(),
    }


def measure_ours(seed, is_correlated):
    problem = generate(seed, is_correlated)
    observed = {name: pd.Series(problem.observed[name], at) for name, at in problem.times.items()}
    goal = Calibration(observed, problem.noise if problem.is_noise_given else None, inputs=INPUTS)
    model = CAS4DLRegressor(Ridge(), oracle=problem.simulate, goal=goal, n_samples=SCHEDULE)
    model.set_params(random_state=seed, verbose=False)
    start = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        answer = model.fit(make_pool(INPUTS, 512, random_state=seed)).answer_
    return intervals(problem, *np.quantile(answer.points, ENDS, axis=0)) | {
        "found": bool(answer.correlation_lengths),
        "warned": bool(answer.warnings),
        "warnings": answer.warnings,
        "error": answer.error,
        "seconds": round(time.process_time() - start, 2),
    }


def measure_reference(seed, is_correlated):
    """Weigh draws of a wide Student's law around the least squares fit, by the simulator itself."""
    problem = generate(seed, is_correlated)

    def residuals(X):
        curves = problem.simulate(X).items()
        return [(curve - problem.observed[name]) / problem.noise[name] for name, curve in curves]

    fit = optimize.least_squares(
        lambda x: np.hstack(residuals([x]))[0], problem.truth, bounds=(0, 1)
    )
    law = stats.multivariate_t(fit.x, 2 * np.linalg.inv(fit.jac.T @ fit.jac), df=4, seed=seed)
    X = law.rvs(REFERENCE_DRAWS)
    X = X[((X > 0) & (X < 1)).all(1)]
    log_weights = -law.logpdf(X)
    for own in residuals(X):
        squares = np.square(own).sum(1)
        log_weights -= (squares if problem.is_noise_given else own.shape[1] * np.log(squares)) / 2
    weights = special.softmax(log_weights)
    return intervals(problem, *np.quantile(X, ENDS, 0, weights=weights, method="inverted_cdf"))


def column_of(ours, reference):
    """Both have a row for each seed, in order."""
    holds = np.array(ours.holds.tolist())
    ratios = np.array(ours.widths.tolist()) / np.array(reference.widths.tolist())
    return {
        "Intervals that hold the truth": percent(holds.mean()),
        "… of the first input": count(holds[:, 0]),
        "… of the second": count(holds[:, 1]),
        "… of the third": count(holds[:, 2]),
        "… of all three at once": count(holds.all(1)),
        "The same share, taking values as independent": percent(np.mean(reference.holds.tolist())),
        "Our width over that one's, median": times(np.median(ratios)),
        "… greatest": times(ratios.max()),
        "Studies that found a correlation": count(ours.found),
        "Studies that warned": count(ours.warned),
        "Seconds a study, median": f"{ours.seconds.median():.1f}",
    }


def summary(seeds=REPORT_SEEDS):
    columns = {}
    for label, is_correlated in {"Correlated noise": True, "Independent noise": False}.items():
        cases = store.cases(seed=seeds, is_correlated=[is_correlated])
        ours = store.complete("correlated_noise", cases).sort_values("seed")
        reference = store.complete("correlated_noise_peers", cases).sort_values("seed")
        columns[label] = column_of(ours, reference)
    return pd.DataFrame(columns).reset_index(names="Figure")


TABLES = {"correlated_noise": summary}


def main():
    parser = store.parser(__doc__, seeds=False)
    parser.add_argument("--peers", action="store_true", help="measure the reference, not our side")
    parser.add_argument("--design", action="store_true", help="take the seeds kept for designing")
    args = parser.parse_args()
    seeds = DESIGN_SEEDS if args.design else REPORT_SEEDS
    cases = store.cases(seed=seeds, is_correlated=[True, False])
    if args.peers:
        name = "correlated_noise_peers"
        store.run_missing(name, cases, measure_reference, args.jobs, args.redo, code=None)
    else:
        store.run_missing(
            "correlated_noise", cases, measure_ours, args.jobs, args.redo, code="goals"
        )
