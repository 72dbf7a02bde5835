"""Accuracy per run, beside the peers: python -m benchmarks.accuracy [--quick] [--data FOLDER]

Results on file are kept, so a rerun measures only what is missing. --redo measures our side again.
"""

import argparse
from functools import partial

from . import ours, store
from .peers import PEERS
from .suite import PROBLEMS

BUDGETS, SEEDS = (100, 400), (0, 1, 2)
QUICK = ("piston", "kink", "heavy-tails", "noise-10%", "diabetes")
ABLATION = ("f2-8", "borehole", "piston", "peak", "kink", "ring", "noise-10%", "kin40k")
CURVES = ("piston", "kink", "noise-10%")
NEED_DATA = ("b777", "kin40k")


def measure(data, method, problem, budget, seed):
    task = PROBLEMS[problem](seed, data)
    budget = min(budget, len(task.pool))
    if method in PEERS:
        return {"error": PEERS[method](task, budget, seed)}
    return ours.study(method, task, budget, seed)


def cases(methods, problems, budgets=BUDGETS, seeds=SEEDS):
    return [
        {"method": method, "problem": problem, "budget": budget, "seed": seed}
        for method in methods
        for seed in seeds
        for problem in problems
        for budget in budgets
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", help="folder of b777_engine.csv and kin40k.csv")
    parser.add_argument("--quick", action="store_true", help="five problems, 100 runs; saves apart")
    parser.add_argument("--redo", action="store_true", help="forget our side's results first")
    parser.add_argument("--jobs", type=int, default=2)
    args = parser.parse_args()
    run = partial(store.run_missing, measure=partial(measure, args.data), n_jobs=args.jobs)
    name = "quick" if args.quick else "ours"
    if args.redo or args.quick:
        store.forget(name)
    if args.quick:
        run(name, cases(["default"], QUICK, budgets=[100]))
        gain = (store.best_peer() / store.medians(name)["default"]).dropna()
        print("The best peer's error over ours:", gain.round(2).to_string(), sep="\n")
        return
    problems = [problem for problem in PROBLEMS if args.data or problem not in NEED_DATA]
    run("peers", cases(PEERS, problems))
    run(name, cases(["default", "uniform"], problems))
    run(name, cases(ours.VARIANTS, [p for p in ABLATION if p in problems], budgets=[100]))
    run("peers", cases(["gp", "gp-variance", "chaos"], CURVES, budgets=[50, 200]))
    run(name, cases(["default", "uniform"], CURVES, budgets=[50, 200]))


if __name__ == "__main__":
    main()
