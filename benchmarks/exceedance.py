"""Do the bounds hold, or does the study warn? Generated exceedance studies with exact answers."""

import time
import warnings

import numpy as np
import pandas as pd

from sklearn_cas4dl import CAS4DLRegressor, make_pool
from sklearn_cas4dl.goals import Exceedance

from . import store
from .cells import count, times
from .problems.generated import DESIGN_SEEDS, KINDS, REPORT_SEEDS, generate

SETS = {"design": DESIGN_SEEDS, "report": REPORT_SEEDS}
FAR = 1.5  # times the truth, either way


def measure(seed):
    study, rng = generate(seed), np.random.default_rng([seed, 1])
    laws = {"inputs": study.inputs}
    if study.correlation is not None:
        laws["correlation"] = study.correlation

    def oracle(X):
        return study.function(X) + study.noise * rng.normal(size=len(X))

    goal = Exceedance(study.threshold, below=study.below, **laws)
    model = CAS4DLRegressor(oracle=oracle, goal=goal, n_samples=study.budget, verbose=False)
    pool, start = make_pool(**laws, random_state=seed), time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        answer = model.set_params(random_state=seed).fit(pool).answer_
    return {
        "kind": study.kind,
        "shape": study.shape,
        "inputs": len(study.inputs),
        "budget": study.budget,
        "truth": study.truth,
        "value": float(answer.value),
        "low": float(answer.low),
        "high": float(answer.high),
        "warned": bool(answer.warnings),
        "warnings": answer.warnings,
        "seconds": round(time.process_time() - start, 2),
    }


def summary(name="report"):
    studies = store.frame(f"exceedance_{name}")
    groups = {kind: studies[studies.kind == kind] for kind in KINDS}
    groups |= {"All smooth": studies[studies.kind.str.startswith("smooth")], "All": studies}
    return pd.DataFrame(summary_row(kind, group) for kind, group in groups.items() if len(group))


def summary_row(kind, studies):
    holds = studies.truth.between(studies.low, studies.high)
    silently_far = ~(studies.value / studies.truth).between(1 / FAR, FAR) & ~studies.warned
    return {
        "Kind": kind,
        "Bounds hold": count(holds),
        "Warned": count(studies.warned),
        f"Unwarned, off by {FAR} times": silently_far.sum(),
        "… and out of bounds": (silently_far & ~holds).sum(),
        "Width": times(((studies.high - studies.low) / studies.truth).median()),
        "Seconds": f"{studies.seconds.median():.1f}",
    }


TABLES = {"exceedance_generated": summary}


def main():
    parser = store.parser(__doc__, seeds=False)
    parser.add_argument("set", choices=SETS, help="leave `report` until the design is final")
    parser.add_argument("--kinds", nargs="+", choices=sorted(set(KINDS)), default=KINDS)
    parser.add_argument("--first", type=int, help="only this many of the 200 seeds")
    args = parser.parse_args()
    seeds = [
        seed for seed in SETS[args.set][: args.first] if KINDS[seed % len(KINDS)] in args.kinds
    ]
    cases = [{"seed": seed} for seed in seeds]
    store.run_missing(f"exceedance_{args.set}", cases, measure, args.jobs, args.redo)
    print(summary(args.set).to_string(index=False))
