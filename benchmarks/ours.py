"""This package in the benchmark: the defaults, and the variants of the ablation."""

import warnings

import numpy as np

from sklearn_cas4dl import CAS4DLRegressor, CommitteeRegressor, DNNRegressor

VARIANTS = {
    "default": {},
    "uniform": {"sampling": "uniform"},
    "last-layer": {"sampling": "christoffel"},
    "networks": {"estimator": CommitteeRegressor(hybrid=False)},
    "one-network": {"estimator": DNNRegressor()},
    "no-log": {},
}


def study(variant, task, budget, seed):
    """Run in answer-table mode, which makes the choices that an oracle would give.

    Error bars and estimates are for new runs, so they are judged on noisy ones where there is
    noise. "no-log" shifts the output to both signs, which rules out its logarithm.
    """
    shift = np.median(task.answers, axis=0) if variant == "no-log" else 0
    model = CAS4DLRegressor(n_samples=budget, verbose=False, random_state=seed, **VARIANTS[variant])
    with warnings.catch_warnings(action="ignore"):
        model.fit(task.pool, task.answers - shift)
    mean = model.predict(task.X_test) + shift
    result = {"error": task.error(mean)}
    if variant == "default":
        runs = task.y_test + task.test_noise
        std = model.predict(task.X_test[:2048], return_std=True)[1]
        result["coverage"] = float(np.mean(np.abs(mean - runs)[:2048] <= 1.96 * std))
        result["run_error"] = task.error(mean - task.test_noise)
        result["estimate"] = model.history_[-1]["error_estimate"]
    return result
