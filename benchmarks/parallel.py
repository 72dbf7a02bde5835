"""n_parallel against workers that never wait, and against rounds.

The simulator sleeps for log-normal times, so the studies run in real time, several side by side.
Rounds are not slept through: their wall time is worked out from the same run times, with nothing
for training, and under a goal they get the runs that fit into the parallel study's wall time.
"""

import heapq
import itertools
import os
import tempfile
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.linear_model import Ridge

from sklearn_cas4dl import CAS4DLRegressor, PointwiseOracle, make_pool, problems
from sklearn_cas4dl.goals import Calibration, Exceedance, Optimum
from sklearn_cas4dl.learning._loop import automatic_schedule
from sklearn_cas4dl.learning._parallel import MOST_RESERVE, ROUND_SHARE

from . import store
from .cells import geometric_mean, short
from .problems import goals
from .problems.formulas import FLOOR, peak
from .problems.goals import LEAST_REGRET, Problem, box, reference
from .store import frame

SIGMA, MEDIAN_SECONDS, BUDGET = 0.8, 30.0, 160
WORKERS, MANY_WORKERS, RUNS_A_WORKER = (8, 32), (256, 1000), 2
SEEDS = (0, 1)
GLOBAL = {
    "borehole": Problem(problems.borehole, box(*problems.BOREHOLE_BOUNDS.values())),
    "ishigami": Problem(problems.ishigami, box(*problems.ISHIGAMI_BOUNDS.values())),
    "peak": Problem(peak, box(*[(-1, 1)] * 3)),
}
GOALS = {"four-branch": "Exceedance", "predator-prey": "Calibration", "Hartmann": "Optimum"}


def task_and_goal(problem):
    match GOALS.get(problem):
        case "Exceedance":
            task = goals.EXCEEDANCE[problem]
            return task, Exceedance(0.0, below=True, inputs=task.inputs)
        case "Calibration":
            task = goals.calibration(problem)
            return task, Calibration(task.observed, task.noise, inputs=task.inputs)
        case "Optimum":
            task = goals.optimum(problem)
            return task, Optimum(inputs=task.inputs)
    return GLOBAL[problem], None


def error_of(model, problem):
    """The relative error of a probability, the worst mean's in posterior deviations, the regret,
    or the surrogate's error over the output's spread."""
    match GOALS.get(problem):
        case "Exceedance":
            return abs(model.answer_.value / reference("exceedance", problem)["probability"] - 1)
        case "Calibration":
            true = reference("calibration", problem)
            return float(abs((model.answer_.mean - true["mean"]) / true["std"]).max())
        case "Optimum":
            return max(model.answer_.value - reference("optimum", problem)["least"], LEAST_REGRET)
    X = make_pool(GLOBAL[problem].inputs, random_state=1000)
    truth = GLOBAL[problem].function(X)
    return float(np.sqrt(np.mean((model.predict(X) - truth) ** 2)) / truth.std())


def run_times(size, seed):
    return np.random.default_rng(seed).lognormal(np.log(MEDIAN_SECONDS), SIGMA, size)


def never_waiting(seconds, workers):
    """Return when the last of these runs ends, if each starts as soon as a worker is free."""
    free_at = [0.0] * workers
    for each in seconds:
        heapq.heapreplace(free_at, free_at[0] + each)
    return max(free_at)


def in_rounds(seconds, totals, workers):
    return sum(
        never_waiting(part, workers) for part in np.split(seconds[: totals[-1]], totals[:-1])
    )


def goal_rounds(goal, n_features, workers, budget):
    totals = [0]
    while totals[-1] < budget:
        size = max(goal.batch_size(totals[-1], n_features), workers)
        totals.append(min(totals[-1] + size, budget))
    return totals[1:]


def clocks():
    return np.array([time.monotonic(), time.process_time()])


def sleeping_study(task, seconds, workers, seed, **settings):
    """Return the study, and its times. The k-th run to start takes ``seconds[k]``."""
    numbers, lock, starts, ends = itertools.count(), threading.Lock(), [], []

    def simulate(x):
        with lock:
            number = next(numbers)
        starts.append(clocks())
        time.sleep(seconds[number])
        ends.append(clocks())
        return task.function(x[None])[0]

    pool = make_pool(task.inputs, random_state=seed)
    with ThreadPoolExecutor(workers) as executor, tempfile.TemporaryDirectory() as folder:
        model = CAS4DLRegressor(
            oracle=PointwiseOracle(simulate, executor=executor),
            n_samples=len(seconds),
            n_parallel=workers,
            journal=Path(folder, "runs.db"),
            random_state=seed,
            **settings,
        )
        start = clocks()
        model.fit(pool)
        whole, running = clocks() - start, np.max(ends, axis=0) - np.min(starts, axis=0)
    began, ended = np.array(starts)[:, 0], np.array(ends)[:, 0]
    busy = np.sum(ended.clip(max=began.max())) - np.sum(began)
    return (
        model,
        {
            "busy_share": round(busy / (workers * np.ptp(began)), 3),  # until the last run starts
            "runs": model.n_oracle_calls_,
            "ideal_seconds": round(never_waiting(seconds[: len(starts)], workers), 2),
            "run_seconds": round(running[0], 2),
            "fit_seconds": round(whole[0], 2),
            "cpu_seconds": round(whole[1], 2),
            "outer_cpu_seconds": round(whole[1] - running[1], 2),  # before and after the runs
            "load": round(os.getloadavg()[1], 1),
            "trainings": len(model.history_),
        },
    )


def side_by_side(problem, workers, seed):
    warnings.simplefilter("ignore")
    (task, goal), seconds = task_and_goal(problem), run_times(BUDGET, seed)
    model, record = sleeping_study(task, seconds, workers, seed, goal=goal)
    if goal is None:
        totals = n_samples = automatic_schedule(BUDGET, len(task.inputs), 0)
    else:
        plans = [goal_rounds(goal, len(task.inputs), workers, n) for n in range(1, BUDGET + 1)]
        fitting = [p for p in plans if in_rounds(seconds, p, workers) <= record["fit_seconds"]]
        totals, n_samples = plans[-1], fitting[-1]
    rounds = CAS4DLRegressor(oracle=task.function, goal=goal, n_samples=n_samples)
    rounds.set_params(random_state=seed).fit(make_pool(task.inputs, random_state=seed))
    return record | {
        "error": error_of(model, problem),
        "rounds_seconds": round(in_rounds(seconds, totals, workers), 2),
        "rounds_runs": rounds.n_oracle_calls_,
        "rounds_error": error_of(rounds, problem),
    }


def many_workers(workers):
    """Also time one renewal of the longest queue, and the dispatcher with instant runs."""
    warnings.simplefilter("ignore")
    task, seconds = GLOBAL["borehole"], run_times(RUNS_A_WORKER * workers, 0)
    model, record = sleeping_study(task, seconds, workers, 0)
    pool = make_pool(task.inputs, random_state=0)
    model.set_params(journal=None)
    arrived = model.propose(pool, round(ROUND_SHARE * len(seconds)) + workers)[workers:]
    start = time.process_time()
    model.tell(arrived, task.function(arrived)).ask(pool, len(arrived) + MOST_RESERVE * workers)
    renewal = time.process_time() - start
    _, instant = sleeping_study(task, 0 * seconds, workers, 0, estimator=Ridge())
    return record | {
        "renewal_cpu_seconds": round(renewal, 2),
        "dispatched_a_second": round(instant["runs"] / instant["run_seconds"]),
    }


def span(ratios):
    low, high = f"{ratios.min():.2f}", f"{ratios.max():.2f}"
    return low if low == high else f"{low} to {high}"


def idle_seconds(rows):
    """Count the first choice and the last training at their processor time."""
    return rows.run_seconds + rows.outer_cpu_seconds


def results():
    table = frame("parallel")
    errors = ["error", "rounds_error"]
    table.loc[table.problem.isin(GLOBAL), errors] = table[errors].clip(lower=FLOOR)
    table["goal"] = pd.Categorical(
        table.problem.map(GOALS).fillna("None"), ["None", *GOALS.values()]
    )
    return table


def time_rows():
    for (goal, workers), rows in results().groupby(["goal", "workers"], observed=True):
        yield {
            "Goal": goal,
            "Workers": workers,
            "First start to last result": span(rows.run_seconds / rows.ideal_seconds),
            "All of fit": span(rows.fit_seconds / rows.ideal_seconds),
            "With an idle processor": span(idle_seconds(rows) / rows.ideal_seconds),
            "Rounds": span(rows.rounds_seconds / rows.ideal_seconds),
        }


def error_rows():
    ordered = results().sort_values(["goal", "problem", "workers"])
    for (goal, problem, workers), rows in ordered.groupby(
        ["goal", "problem", "workers"], observed=True, sort=False
    ):
        yield {
            "Goal": goal,
            "Problem": problem,
            "Workers": workers,
            "Seeds": len(rows),
            "Error": short(geometric_mean(rows.error)),
            "In rounds": short(geometric_mean(rows.rounds_error)),
            "Ratio": f"{geometric_mean(rows.error / rows.rounds_error):.2g}",
            "Runs in rounds": f"{rows.rounds_runs.mean():.0f}",
        }


def many_worker_rows():
    for row in frame("parallel_many").sort_values("workers").itertuples():
        rate = MOST_RESERVE * row.workers / row.renewal_cpu_seconds
        yield {
            "Workers": f"{row.workers:,}",
            "Runs": f"{row.runs:,}",
            "Busy until the last start": f"{row.busy_share:.0%}",
            "First start to last result": f"{row.run_seconds / row.ideal_seconds:.2f}",
            "All of fit": f"{row.fit_seconds / row.ideal_seconds:.2f}",
            "With an idle processor": f"{idle_seconds(row) / row.ideal_seconds:.2f}",
            "Training and choosing": f"{row.renewal_cpu_seconds:.1f} s",
            "Choosing keeps up with": f"{rate:.0f}/s",
            "The journal keeps up with": f"{row.dispatched_a_second}/s",
        }


TABLES = {
    "parallel_time": lambda: pd.DataFrame(time_rows()),
    "parallel_error": lambda: pd.DataFrame(error_rows()),
    "parallel_many": lambda: pd.DataFrame(many_worker_rows()),
}


def main():
    parser = store.parser(__doc__, seeds=False, jobs=False)
    parser.add_argument("--seeds", nargs="+", type=int, default=SEEDS)
    parser.add_argument("--jobs", type=int, default=12, help="studies at once; 0.5 GB each")
    parser.add_argument("--problems", nargs="*", default=[*GOALS, *GLOBAL])
    parser.add_argument("--many", nargs="*", type=int, default=MANY_WORKERS, help="workers")
    options = parser.parse_args()
    cases = [
        {"problem": problem, "workers": workers, "seed": seed}
        for workers in WORKERS
        for seed in options.seeds
        for problem in options.problems
    ]
    store.run_missing("parallel", cases, side_by_side, options.jobs, options.redo)
    cases = [{"workers": workers} for workers in options.many]
    store.run_missing("parallel_many", cases, many_workers, redo=options.redo)
