"""Fit the constants of the weights and error bars: python -m benchmarks refit TABLES WORK

It records the ensembles of development studies in the folder WORK, then searches for the constants
that would have served those ensembles best. Copy what it prints into Risk and BarShape.
With --thin, it fits THIN_RISK alone, to the last round of studies of 32 runs.
The unseen problems and the benchmarks' seeds are never used.
"""

import argparse
import pickle
import warnings
from dataclasses import dataclass, fields, replace
from pathlib import Path
from unittest.mock import patch

import numpy as np
from threadpoolctl import threadpool_limits

from sklearn_cas4dl import CAS4DLRegressor, CommitteeRegressor
from sklearn_cas4dl.committee._error_bars import BARS, calibrate
from sklearn_cas4dl.committee._stacking import RISK, THIN_RISK, stack
from sklearn_cas4dl.committee._thinness import FEW_RUNS
from sklearn_cas4dl.committee._training import Trainer

from .problems.formulas import NOISE_FREE, NOISY, PROBLEMS
from .problems.tables import Table
from .simulators import SEEN

FORMULAS = [*NOISE_FREE, *NOISY, "diabetes"]
BUDGETS = {True: 150, False: 200}  # by whether the problem is a simulator
FEWEST_RUNS, TEST_ROWS = 50, 1024
FLOOR = 1e-7  # relative errors below this teach nothing
STEPS = (0.3, 0.1)
LEAST_GAIN = 3e-3  # of a move, in the loss; smaller ones follow the seed


@dataclass
class Recording:
    """One ensemble in one round, and what its members predict on test rows."""

    problem: str
    members: list
    data: object
    X: np.ndarray
    truth: np.ndarray
    runs: np.ndarray
    predictions: np.ndarray

    def squared_error(self, weights, target):
        return np.mean(
            (np.tensordot(weights, self.predictions, 1) - target) ** 2 @ self.data.metric
        )


def problem_data(tables, name, seed):
    """Return the pool, its answers, and the test rows with their truth and their noisy runs."""
    if name in SEEN:
        table = Table(tables, name)
        pool, X = table.as_given(table.pool), table.as_given(table.X_test)
        return pool, table.answers, X, table.truth, table.runs
    task = PROBLEMS[name](seed, None)
    tests = task.X_test, task.y_test.reshape(-1, 1), (task.y_test + task.test_noise).reshape(-1, 1)
    return task.pool, task.answers, *(part[:TEST_ROWS] for part in tests)


def record(tables, name, seed, thin):
    pool, answers, X_test, truth, runs = problem_data(tables, name, seed)
    budget = FEW_RUNS if thin else BUDGETS[name in SEEN]
    recordings, fit = [], CommitteeRegressor.fit

    def fit_and_record(self, X, y, sample_weight=None):
        with patch.object(
            Trainer, "fit_members", autospec=True, side_effect=Trainer.fit_members
        ) as spy:
            fit(self, X, y, sample_weight)
        rows = self._features(self._columns.encode(X_test))
        sets = spy.call_args_list[0].args[2]  # later calls are for modes
        for block, data in zip(self._committee.blocks, sets, strict=True):
            members = block.ensemble.members
            if thin or len(X) >= FEWEST_RUNS:
                targets = (values[:, block.positions] / block.unit for values in (truth, runs))
                predictions = np.array([member.piece(rows) for member in members])
                recordings.append(Recording(name, members, data, rows, *targets, predictions))
        return self

    study = CAS4DLRegressor(n_samples=budget, verbose=False, random_state=seed)
    with (
        patch.object(CommitteeRegressor, "fit", fit_and_record),
        warnings.catch_warnings(action="ignore"),
    ):
        study.fit(pool, answers)
    return [r for r in recordings if not thin or len(r.data.X) == len(study.y_)]


def mean_by_problem(recordings, losses):
    """Simulators and formulas count alike in all; within a problem, later rounds count more."""
    names = np.array([r.problem for r in recordings])
    sizes, losses = np.array([len(r.data.X) for r in recordings]), np.array(losses)
    means = {n: np.average(losses[names == n], weights=sizes[names == n] ** 2) for n in set(names)}
    return np.mean([np.mean([means[n] for n in kind if n in means]) for kind in (SEEN, FORMULAS)])


def risk_loss(recordings, constants):
    """The mean logarithm of the error."""
    if not 0 < constants.shrinkage <= 1:
        return np.inf
    errors = [r.squared_error(stack(r.members, r.data, constants), r.truth) for r in recordings]
    return mean_by_problem(recordings, np.log(errors) / 2)


def bars_loss(recordings, constants):
    """The mean logarithm of the 95% interval score, which charges for width and for misses."""
    if min(vars(constants).values()) < 0 or 0 in (constants.progress, constants.flattery):
        return np.inf
    scores = []
    for r in recordings:
        weights = stack(r.members, r.data)
        active = [member for member, weight in zip(r.members, weights, strict=True) if weight]
        bars, _ = calibrate(active, weights[weights > 0], r.data, True, constants)
        mean, variance = bars.at(active, weights[weights > 0], r.X)
        half = 1.96 * np.sqrt(variance)
        scores.append(np.mean(half + np.maximum(np.abs(mean - r.runs) - half, 0) / 0.05))
    return mean_by_problem(recordings, np.log(scores))


def search(loss, recordings, constants, steps):
    """Move one constant at a time while that gains enough."""
    best = first = loss(recordings, constants)
    for step in steps:
        for field in fields(constants):
            for change in (step, -step):
                while True:
                    value = round(getattr(constants, field.name) + change, 2)
                    trial = replace(constants, **{field.name: value})
                    if not (score := loss(recordings, trial)) < best - LEAST_GAIN:
                        break
                    best, constants = score, trial
    print(f"{constants}: {1 - np.exp(best - first):.1%} better than the present ones", flush=True)


def recorded(tables, work, names, seeds, thin):
    recordings = []
    for seed in seeds:
        for name in names:
            if not (path := Path(work) / f"{name}-{seed}{'-thin' * thin}.pickle").exists():
                fresh = record(tables, name, seed, thin)
                path.write_bytes(pickle.dumps([vars(r) for r in fresh]))
            recordings += [Recording(**r) for r in pickle.loads(path.read_bytes())]
    best = [min(r.squared_error(w, r.truth) for w in np.eye(len(r.members))) for r in recordings]
    return [r for r, error in zip(recordings, best, strict=True) if error > FLOOR**2]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", help="folder of the simulators' tables")
    parser.add_argument("work", help="folder for the recordings, which are reused")
    parser.add_argument("--seeds", type=int, nargs="+", default=[10, 11])
    parser.add_argument("--thin", action="store_true", help="fit the weights for few runs")
    args = parser.parse_args()
    Path(args.work).mkdir(exist_ok=True)
    with threadpool_limits(1):
        recordings = recorded(args.tables, args.work, [*SEEN, *FORMULAS], args.seeds, args.thin)
        search(risk_loss, recordings, THIN_RISK if args.thin else RISK, STEPS)
        if not args.thin:
            search(bars_loss, recordings, BARS, STEPS[1:])
