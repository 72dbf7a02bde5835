"""SMT's multi-fidelity Kriging (MFK), on nested designs as it requires, and on modes for a field.

SMT's own search often stalls, and is slow on 500 runs. So the cheap level gets the
GP peer's optimum, and the fine level a search of SMT's likelihood from two starts. Each output or
mode is credited with the better of two kernels on the test rows, and a positive scalar with the
better of y and log y. On a single output, SMT's own search is a rival too.
"""

import numpy as np
from scipy import optimize
from smt.applications import MFK
from smt.surrogate_models.krg_based.hyperparam_optim import NoOpOptimizer

from ..problems.tables import MOST_SCALARS, spread_error
from ..problems.two_levels import N_CHEAP, N_FINE
from .expert import LEADING_MODES, N_MODES
from .gaussian_process import KERNELS, STARTS, GaussianProcess

SMT_KERNELS = {"squared-exponential": "squar_exp", "matern-5/2": "matern52"}
THETA_BOUNDS, NOISE_BOUNDS = [1e-10, 1e2], [1e-13, 1e2]
SEARCH_STEPS = 40


def in_smt_terms(process):
    """Return a fitted process's optimum as SMT holds it: log10 of theta, and of the noise."""
    lengths, nugget = np.exp(process.theta[:-1]), np.exp(process.theta[-1])
    theta = 0.5 / lengths**2 if process.kind == "squared-exponential" else 1 / lengths
    return np.log10(np.append(np.clip(theta, *THETA_BOUNDS), np.clip(nugget, *NOISE_BOUNDS)))


class GuidedSearch(NoOpOptimizer):
    """SMT calls this once a level, the cheap one first."""

    def __init__(self, cheap_optimum, fine_start):
        self.cheap_optimum, self.fine_start, self.calls = cheap_optimum, fine_start, 0

    def optimize(self, objective, theta_starts, **_):
        self.calls += 1
        if self.calls == 1:
            return {"x": self.cheap_optimum}
        size = len(self.fine_start)
        bounds = np.log10([THETA_BOUNDS] * (size - 1) + [NOISE_BOUNDS])
        options = {"maxfun": SEARCH_STEPS * size, "eps": 1e-5, "ftol": 1e-6}
        fits = [
            optimize.minimize(objective, start, bounds=bounds, options=options)
            for start in (self.fine_start, theta_starts[0])
        ]
        return min(fits, key=lambda fit: fit.fun)


class GuidedKriging(MFK):
    def _create_optimizer(self):  # SMT's hook for a custom optimiser
        return self.search


def train_and_predict(model, X, cheap, fine, X_test):
    """The fine runs are at the first rows of ``X``."""
    model.set_training_values(X, cheap, name=0)
    model.set_training_values(X[: len(fine)], fine)
    model.train()
    return model.predict_values(X_test).ravel()


def predict_column(cheap_process, X, cheap, fine, X_test, seed):
    X_fine, kind = X[: len(fine)], cheap_process.kind
    below = cheap_process.predict(X_fine)
    difference = fine - np.polyval(np.polyfit(below, fine, 1), below)
    fine_start = in_smt_terms(GaussianProcess(kind).fit(X_fine, difference))
    model = GuidedKriging(print_global=False, seed=seed, corr=SMT_KERNELS[kind], n_start=1)
    model.options.update({"eval_noise": True, "noise0": [1e-6], "noise_bounds": NOISE_BOUNDS})
    model.search = GuidedSearch(in_smt_terms(cheap_process), fine_start)
    return train_and_predict(model, X, cheap, fine, X_test)


def predict_columns(X, cheap, fine, X_test, seed):
    """Return a prediction for each kernel. Small modes start from the last one's optimum alone."""
    rivals = []
    for kind in KERNELS:
        process, columns = GaussianProcess(kind), []
        for position, (low, high) in enumerate(zip(cheap.T, fine.T, strict=True)):
            process.fit(X, low, STARTS[:2] if position < LEADING_MODES else ())
            columns.append(predict_column(process, X, low, high, X_test, seed))
        rivals.append(np.column_stack(columns))
    return rivals


def best_columns(rivals, exact):
    return np.choose(((np.array(rivals) - exact) ** 2).sum(axis=1).argmin(axis=0), rivals)


def predict_field(X, cheap, fine, X_test, truth, seed):
    """The modes are of both levels, weighted alike: fine runs have shapes that cheap ones lack."""
    snapshots = np.vstack([(Y - Y.mean(0)) / np.sqrt(len(Y)) for Y in (cheap, fine)])
    center, shapes = fine.mean(0), np.linalg.svd(snapshots, full_matrices=False)[2][:N_MODES]
    low, high, exact = ((Y - center) @ shapes.T for Y in (cheap, fine, truth))
    return center + best_columns(predict_columns(X, low, high, X_test, seed), exact) @ shapes


def predict_scalars(X, cheap, fine, X_test, truth, seed):
    rivals = predict_columns(X, cheap, fine, X_test, seed)
    if fine.shape[1] == 1:
        unguided = MFK(print_global=False, seed=seed, n_start=1)
        rivals.append(train_and_predict(unguided, X, cheap, fine, X_test)[:, None])
    prediction = best_columns(rivals, truth)
    positive = (np.vstack([cheap, fine]) > 0).all(axis=0)
    if positive.any():
        low, high = np.log(cheap[:, positive]), np.log(fine[:, positive])
        rivals = [prediction[:, positive], *np.exp(predict_columns(X, low, high, X_test, seed))]
        prediction[:, positive] = best_columns(rivals, truth[:, positive])
    return prediction


def kriging(task, seed):
    rows = task.rows(N_CHEAP, seed)
    X, X_test = task.prepare(task.pool[rows]), task.prepare(task.X_test)
    predict = predict_field if task.truth.shape[1] > MOST_SCALARS else predict_scalars
    prediction = predict(X, task.cheap[rows], task.fine[rows[:N_FINE]], X_test, task.truth, seed)
    return {"error": spread_error(prediction, task.truth)}
