"""A quarter of the domain fails: python -m benchmarks.failing_region"""

import warnings

import numpy as np

from sklearn_cas4dl import CAS4DLRegressor

from .store import run_missing
from .suite import PROBLEMS

# The runs with the highest scores fail; U holds the inputs scaled to [-1, 1].
SCORES = {
    "slab": lambda U: U[:, 0],
    "corner": lambda U: U[:, :2].min(1),
    "slanted": lambda U: U.sum(1),
    "ball": lambda U: -np.linalg.norm(U[:, :3] - 0.2, axis=1),
}


def measure(problem, region, seed, budget=150):
    task = PROBLEMS[problem](seed, None)
    low, span = task.pool.min(0), np.ptp(task.pool, axis=0)
    scores = [SCORES[region](2 * (X - low) / span - 1) for X in (task.pool, task.X_test)]
    good, tested = (score <= np.quantile(scores[0], 0.75) for score in scores)
    task.X_test, task.y_test = task.X_test[tested], task.y_test[tested]
    with warnings.catch_warnings(action="ignore"):
        model = CAS4DLRegressor(n_samples=budget, verbose=False, random_state=seed)
        model.fit(task.pool, np.where(good, task.answers, np.nan))
    ideal = CAS4DLRegressor(n_samples=len(model.X_), verbose=False, random_state=seed)
    ideal.fit(task.pool[good], task.answers[good])
    errors = [task.error(study.predict(task.X_test)) for study in (model, ideal)]
    ratio = max(errors[0], 1e-7) / max(errors[1], 1e-7)
    return {"failed": len(model.failures_) / budget, "error": errors[0], "ratio": ratio}


if __name__ == "__main__":
    pairs = [("piston", "slab"), ("borehole", "slanted"), ("front", "corner"), ("peak", "ball")]
    cases = [{"problem": p, "region": r, "seed": s} for s in range(3) for p, r in pairs]
    run_missing("failing_region", cases, measure, n_jobs=2)
