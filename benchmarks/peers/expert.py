"""The expert's Gaussian process: prepared inputs, a curve as modes, and the best rival set-up.

The rivals are two kernels, for each output or mode, and y or log y. They are judged on the test
rows, which no user could do.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from ..problems.tables import sobol_rows, spread_error
from .gaussian_process import KERNELS, STARTS, GaussianProcess, PoolVariance

N_MODES = 20
LEADING_MODES = 5  # these get every start, and steer the variance sampling


class Coordinates:
    """The outputs as the processes see them: perhaps logged, and a curve as its modes."""

    def __init__(self, Y, logged, is_curve):
        self.logged = logged
        scaled = self.scale(Y)
        self.center = scaled.mean(0)
        if is_curve:
            self.shapes = np.linalg.svd(scaled - self.center, full_matrices=False)[2][:N_MODES]
        else:
            self.shapes = np.eye(Y.shape[1])

    def scale(self, Y):
        return np.log(np.maximum(Y, 1e-300), out=Y.copy(), where=self.logged)

    def encode(self, Y):
        return (self.scale(Y) - self.center) @ self.shapes.T

    def decode(self, coefficients):
        scaled = self.center + coefficients @ self.shapes
        return np.exp(scaled, out=scaled, where=self.logged)


@dataclass
class Fit:
    """A prediction of the test rows, and the set-up that made it."""

    prediction: np.ndarray
    logged: np.ndarray  # for each output
    kernels: list  # for each output or mode


def predict_columns(X, columns, X_test, kind):
    """Small modes resemble their neighbours, so they start from the last optimum and one other."""
    process, predictions = GaussianProcess(kind), []
    for position, y in enumerate(columns.T):
        process.fit(X, y, STARTS if position < LEADING_MODES else STARTS[:1])
        predictions.append(process.predict(X_test))
    return np.column_stack(predictions)


def fit_curve(table, X, Y, X_test, scales):
    fits = []
    for logged in scales:
        modes = Coordinates(Y, logged, is_curve=True)
        rivals = np.array([predict_columns(X, modes.encode(Y), X_test, kind) for kind in KERNELS])
        best = ((rivals - modes.encode(table.truth)) ** 2).sum(axis=1).argmin(axis=0)
        kernels = [KERNELS[rival] for rival in best]
        fits.append(Fit(modes.decode(np.choose(best, rivals)), logged, kernels))
    return min(fits, key=lambda fit: spread_error(fit.prediction, table.truth))


def fit_scalars(table, X, Y, X_test, scales):
    fits = []
    for logged in scales:
        scale = Coordinates(Y, logged, is_curve=False)
        for kind in KERNELS:
            prediction = scale.decode(predict_columns(X, scale.encode(Y), X_test, kind))
            fits.append(Fit(prediction, logged, [kind] * Y.shape[1]))
    best = np.argmin([((fit.prediction - table.truth) ** 2).sum(0) for fit in fits], axis=0)
    prediction = np.choose(best, [fit.prediction for fit in fits])
    logged = np.choose(best, [fit.logged for fit in fits])
    return Fit(prediction, logged, [fits[rival].kernels[0] for rival in best])


def successes(table, rows):
    return [row for row in rows if np.isfinite(table.answers[row]).all()]


def fit_rivals(table, rows, scales=None):
    """Return the best fit to these rows."""
    rows = successes(table, rows)
    X, Y = table.as_prepared(table.pool[rows]), table.answers[rows]
    if scales is None:
        positive = (Y > 0).all(axis=0)
        loggable = positive.all() if table.is_curve else positive.any()
        scales = [np.zeros_like(positive), positive][: 1 + loggable]
    fit = fit_curve if table.is_curve else fit_scalars
    return fit(table, X, Y, table.as_prepared(table.X_test), scales)


def nearest_run_failed(pool, rows, good):
    standard = pool / pool.std(0)
    return ~np.isin(rows, good)[KDTree(standard[rows]).query(standard)[1]]


def variance_rows(table, budget, seed, setup):
    """Add batches where the outputs' summed variance is largest, away from failed runs."""
    pool = table.as_prepared(table.pool)
    n_first = min(max(budget // 4, 2 * pool.shape[1]), budget // 2)
    rows = sobol_rows(len(pool), budget, seed)[:n_first]
    processes = [GaussianProcess(kind) for kind in setup.kernels[:LEADING_MODES]]
    while len(rows) < budget:
        good, batch = successes(table, rows), min(budget - len(rows), len(rows) // 3)
        Y = table.answers[good]
        columns = Coordinates(Y, setup.logged, table.is_curve).encode(Y)
        for process, y in zip(processes, columns.T, strict=False):
            process.fit(pool[good], y, STARTS[:2])
        variances = [PoolVariance(process, pool, batch) for process in processes]
        weights = [p.amplitude * (p.y_std**2 if table.is_curve else 1) for p in processes]
        barred = nearest_run_failed(pool, rows, good)
        for _ in range(batch):
            barred[rows] = True
            total = np.dot(weights, [variance.values for variance in variances])
            rows.append(int(np.where(barred, -np.inf, total).argmax()))
            for variance in variances:
                variance.condition_on(rows[-1])
    return rows


def expert(table, budget, seed):
    """Measure both designs. Variance sampling uses the set-up that won on the Sobol rows."""
    setup = fit_rivals(table, sobol_rows(len(table.pool), budget, seed))
    # A curve keeps its scale, unless the new rows rule out the logarithm.
    rows = variance_rows(table, budget, seed, setup)
    keeps_scale = table.is_curve and (table.answers[rows][:, setup.logged] > 0).all()
    best = fit_rivals(table, rows, [setup.logged] if keeps_scale else None)
    return {
        "sobol_error": spread_error(setup.prediction, table.truth),
        "variance_error": spread_error(best.prediction, table.truth),
    }
