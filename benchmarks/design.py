"""Design under limits on outputs, and with several objectives, beside BoTorch."""

import time
import warnings
from functools import partial

import numpy as np
import pandas as pd

from sklearn_cas4dl import CAS4DLRegressor, goals, make_pool

from . import store
from .cells import count, short
from .problems.design import BUDGET, LIMITS, NOT_TUNED_ON, PARETO, design
from .problems.goals import LEAST_REGRET, reference

SEEDS = (0,)
# Their limits span many decades, so BoTorch also runs with its transform for that.
BILOG_PROBLEMS = ("spring", "welded beam")
PARETO_BATCH = 4  # as in BoTorch's tutorial on several objectives


def ours(task, seed):
    """Return the results of the runs that the answer names, and a record of the study."""
    objectives = [f"objective{j}" for j in range(task.n_objectives)]
    limits = {f"limit{j}": (None, 0.0) for j in range(task.n_limits)}
    in_oracle = []

    def oracle(X):
        start = time.process_time()
        results = pd.DataFrame(task.function(X), columns=[*objectives, *limits])
        in_oracle.append(time.process_time() - start)
        return results

    if task.n_objectives == 1:
        goal = goals.Optimum(output=objectives[0], limits=limits, inputs=task.inputs)
    else:
        goal = goals.Pareto(objectives, limits=limits or None, inputs=task.inputs)
    model = CAS4DLRegressor(oracle=oracle, goal=goal, n_samples=BUDGET, verbose=False)
    pool, start = make_pool(task.inputs, random_state=seed), time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        answer = model.set_params(random_state=seed).fit(pool).answer_
    record = {
        "seconds": round(time.process_time() - start - sum(in_oracle), 2),
        "feasible_runs": len(task.feasible_objectives(np.asarray(model.y_))),
        "warnings": sorted({str(each.message) for each in caught}),
    }
    chosen = answer.x if task.n_objectives == 1 else answer.X
    return task.function(np.reshape(np.asarray(chosen), (-1, len(task.inputs)))), record


def botorch(task, seed, bilog=False):
    from .peers.bayesian_optimization import search

    batch_size = 1 if task.n_objectives == 1 else PARETO_BATCH
    results, seconds = search(task, BUDGET, seed, batch_size, bilog)
    feasible_runs = len(task.feasible_objectives(results))
    return results, {"feasible_runs": feasible_runs, "seconds": seconds, "batch_size": batch_size}


METHODS = {
    "ours": ours,
    "botorch": botorch,
    "bilog": partial(botorch, bilog=True),
}


def measure(method, problem, seed):
    task = design(problem)
    results, record = METHODS[method](task, seed)
    return task.score(results) | record


def side_by_side(goal, problems):
    """Yield each problem's label, and both sides' studies on the seeds that both have.

    The peer is credited with the better of its two settings, for each seed.
    """
    own = store.complete(f"goals_{goal}", store.cases(problem=problems, seed=SEEDS))
    peer = store.frame(f"goals_{goal}_botorch")
    peer = pd.concat([peer, pd.DataFrame(store.read(f"goals_{goal}_bilog"))])
    score, least_is_best = ("best", True) if goal == "limits" else ("hypervolume", False)
    peer = peer.sort_values(score, ascending=least_is_best).drop_duplicates(["problem", "seed"])
    both = own.merge(peer, on=["problem", "seed"], suffixes=("", "_peer"))
    for problem in problems:
        label = problem + " (not tuned on)" * (problem in NOT_TUNED_ON)
        yield problem, label, both[both.problem == problem]


def seconds(studies):
    return {
        "Our seconds": f"{studies.seconds.median():.0f}",
        "Its seconds": f"{studies.seconds_peer.median():.0f}",
    }


def limits_table():
    """A study with no feasible answer has an infinite regret."""
    rows = []
    for problem, label, studies in side_by_side("limits", LIMITS):
        least, row = reference("limits", problem)["least"], {"Problem": label}
        for side, best in (("Ours", studies.best), ("BoTorch", studies.best_peer)):
            regrets = best.astype(float).fillna(np.inf) - least
            if regrets.min() < -1e-6 * abs(least):
                raise ValueError(f"{side} beat the reference of {problem}, so that is wrong.")
            regret = regrets.clip(lower=LEAST_REGRET).median()
            row |= {f"{side}, regret": short(regret), f"{side}, feasible": count(best.notna())}
        rows.append(row | seconds(studies))
    return pd.DataFrame(rows)


def pareto_table():
    return pd.DataFrame(
        {
            "Problem": label,
            "Ours, hypervolume": f"{studies.hypervolume.median():.5g}",
            "BoTorch, hypervolume": f"{studies.hypervolume_peer.median():.5g}",
        }
        | seconds(studies)
        for _, label, studies in side_by_side("pareto", PARETO)
    )


TABLES = {"goals_limits": limits_table, "goals_pareto": pareto_table}
# For each file of results, its problems and its method.
OURS = {"goals_pareto": (PARETO, "ours"), "goals_limits": (LIMITS, "ours")}
PEERS = {
    "goals_pareto_botorch": (PARETO, "botorch"),
    "goals_limits_botorch": (LIMITS, "botorch"),
    "goals_limits_bilog": (BILOG_PROBLEMS, "bilog"),
}


def main():
    parser = store.parser(__doc__, problems=[*LIMITS, *PARETO])
    parser.add_argument("--peers", action="store_true", help="measure the peer, and not our side")
    parser.set_defaults(seeds=SEEDS)
    args = parser.parse_args()
    files = PEERS if args.peers else OURS
    code = None if args.peers else "goals"
    for file, (names, method) in files.items():
        chosen = [name for name in names if name in args.problems]
        cases = store.cases(problem=chosen, seed=args.seeds)
        store.run_missing(file, cases, partial(measure, method), args.jobs, args.redo, code)
