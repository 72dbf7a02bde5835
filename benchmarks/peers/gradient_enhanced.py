"""Surrogates that learn from gradients: a Gaussian process, and SMT's GEKPLS and GENN.

Each gets Sobol rows, logarithms of the log-distributed inputs, and standardised data. It is
credited, output by output, with the better of y and log y on the test rows.
"""

import warnings

import numpy as np
from scipy import linalg, optimize
from scipy.spatial.distance import cdist

from ..problems.tables import sobol_rows, spread_error

MOST_LIKELIHOODS = 60


def joint_covariance(U):
    """Matérn 5/2 between the values and then the derivatives, a run at a time, at unit lengths."""
    n, d = U.shape
    gaps, r = U[:, None] - U, 5**0.5 * cdist(U, U)
    decay = np.exp(-r)
    slope = 5 / 3 * (1 + r) * decay
    curved = np.einsum("abi,abj->aibj", -25 / 3 * decay[..., None] * gaps, gaps, order="C")
    curved[:, np.arange(d), :, np.arange(d)] += slope
    mixed = (slope[..., None] * gaps).reshape(n, n * d)
    return np.block([[(1 + r + r**2 / 3) * decay, mixed], [mixed.T, curved.reshape(n * d, n * d)]])


def gradient_gp(X, y, dy, X_test, seed):
    """Input j's inverse length is a * (its derivative's root mean square) ** b.

    The likelihood chooses a, b and a nugget.
    """
    n, d = X.shape
    sizes = np.sqrt(np.mean(dy**2, axis=0)).clip(1e-8)
    is_value = np.arange(n * (d + 1)) < n

    def condition(log_a, b, log_nugget):
        inverse_lengths = np.exp(log_a) * sizes**b / np.linalg.norm(sizes**b)
        K = joint_covariance(X * inverse_lengths)
        K[np.diag_indices_from(K)] *= 1 + np.exp(log_nugget)
        factor = linalg.cho_factor(K.T, overwrite_a=True, check_finite=False)
        data = np.concatenate([y, (dy / inverse_lengths).ravel()])
        of_data, of_ones = linalg.cho_solve(
            factor, np.column_stack([data, is_value]), False, False
        ).T
        mean = of_data[:n].sum() / of_ones[:n].sum()
        weights = of_data - mean * of_ones
        loss = len(K) / 2 * np.log((data - mean * is_value) @ weights)
        loss += np.log(np.diag(factor[0])).sum() + n * np.log(inverse_lengths).sum()
        return loss, inverse_lengths, mean, weights

    def loss(theta):
        try:
            return condition(*theta)[0]
        except linalg.LinAlgError:
            return np.inf

    start = np.array([-1.5, 0.7, -10.0])
    options = {"maxfev": MOST_LIKELIHOODS, "xatol": 0.05, "fatol": 0.5}
    options["initial_simplex"] = [start, *(start + np.diag([0.7, 0.3, 4]))]
    best = optimize.minimize(loss, start, method="Nelder-Mead", options=options).x
    _, inverse_lengths, mean, weights = condition(*best)
    U, V, by_slope = X * inverse_lengths, X_test * inverse_lengths, weights[n:].reshape(n, d)
    r = 5**0.5 * cdist(V, U)
    along = V @ by_slope.T - (U * by_slope).sum(1)
    terms = (1 + r + r**2 / 3) * weights[:n] + 5 / 3 * (1 + r) * along
    return mean + (np.exp(-r) * terms).sum(1)


def smt_predictions(model, X, y, dy, X_test):
    model.set_training_values(X, y)
    for j, derivative in enumerate(dy.T):
        model.set_training_derivatives(X, derivative[:, None], j)
    model.train()
    return model.predict_values(X_test).ravel()


def gekpls(X, y, dy, X_test, seed):
    """Each run gets two neighbours from its gradient."""
    from smt.design_space import DesignSpace
    from smt.surrogate_models import GEKPLS

    both = np.vstack([X, X_test])
    space = DesignSpace(np.column_stack([both.min(0), both.max(0)]))
    settings = {"n_comp": 2, "extra_points": 2, "delta_x": 1e-2, "n_start": 2}
    model = GEKPLS(design_space=space, print_global=False, seed=seed, **settings)
    return smt_predictions(model, X, y, dy, X_test)


def genn(X, y, dy, X_test, seed):
    from smt.surrogate_models import GENN

    return smt_predictions(GENN(print_global=False, seed=seed), X, y, dy, X_test)


PEERS = {"gradient-gp": gradient_gp, "gekpls": gekpls, "genn": genn}


def peer_error(name, table, n_runs, seed):
    rows = sobol_rows(len(table.pool), n_runs, seed)
    pool = table.as_prepared(table.pool)
    center, spread = pool.mean(0), pool.std(0)
    X, X_test = (pool[rows] - center) / spread, (table.as_prepared(table.X_test) - center) / spread
    is_logged = [law.startswith("Log") for law in table.laws]
    by_feature = (
        table.gradients[rows] * (np.where(is_logged, table.pool[rows], 1) * spread)[:, None]
    )

    def predict(y, dy):
        with warnings.catch_warnings(action="ignore"):
            scaled = PEERS[name](X, (y - y.mean()) / y.std(), dy / y.std(), X_test, seed)
        return y.mean() + y.std() * scaled

    columns = []
    for y, dy, truth in zip(
        table.answers[rows].T, by_feature.swapaxes(0, 1), table.truth.T, strict=True
    ):
        rivals = [predict(y, dy)]
        if (y > 0).all():
            rivals.append(np.exp(predict(np.log(y), dy / y[:, None])))
        columns.append(min(rivals, key=lambda rival: np.sum((rival - truth) ** 2)))
    return spread_error(np.column_stack(columns), table.truth)
