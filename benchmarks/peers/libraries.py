"""The Gaussian processes of BoTorch and SMT, with their default models.

Each is fitted to raw and to logged inputs, and to raw and to logged outputs. Each output is then
credited with the best of these four on the test rows, which no user could pick.
"""

import warnings
from itertools import product

import numpy as np

from ..problems.tables import spread_error
from .expert import Coordinates
from .gaussian_process import GaussianProcess


def botorch(X, y, X_test, is_noisy, seed):
    """``SingleTaskGP`` always fits a noise, under a prior."""
    import torch
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import SingleTaskGP
    from botorch.models.transforms import Normalize, Standardize
    from gpytorch.mlls import ExactMarginalLogLikelihood

    torch.manual_seed(seed)
    model = SingleTaskGP(
        torch.tensor(X),
        torch.tensor(y[:, None]),
        input_transform=Normalize(X.shape[1]),
        outcome_transform=Standardize(1),
    )
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    with torch.no_grad():
        return model.posterior(torch.tensor(X_test)).mean.numpy().ravel()


def kriging(X, y, X_test, is_noisy, seed):
    """``KRG`` is told whether the simulator is stochastic.

    It starts from the expert's optimum and from two random points. That reaches the likelihood of
    its default ten starts in a third of the time.
    """
    from smt.surrogate_models import KRG

    model = KRG(print_global=False, seed=seed, eval_noise=is_noisy, n_start=2)
    *lengths, _ = np.exp(GaussianProcess("squared-exponential").fit(X, y).theta)
    lowest, highest = model.options["theta_bounds"]
    model.options["theta0"] = np.clip(0.5 / np.square(lengths), lowest, highest)
    model.set_training_values(X, y)
    model.train()
    return model.predict_values(X_test).ravel()


PEERS = {"botorch": botorch, "kriging": kriging}


def input_scales(table):
    """Return whether to log the inputs, for each choice that makes a difference."""
    if any(law.startswith("Log") for law in table.laws):
        return [False, True]
    return [False]


def output_scales(table, Y):
    """Return which outputs to log, for each choice that they allow. A curve is logged whole."""
    is_positive = (Y > 0).all(axis=0)
    if table.is_curve:
        is_positive[:] = is_positive.all()
    if is_positive.any():
        return [np.zeros_like(is_positive), is_positive]
    return [is_positive]


def best_error(peer, table, rows, seed):
    """Return the peer's error with its best scales, and its error with each pair of scales."""
    Y = table.answers[rows]
    predictions = {}
    for log_inputs, log_outputs in product(input_scales(table), output_scales(table, Y)):
        X = table.as_prepared(table.pool[rows], log_inputs)
        X_test = table.as_prepared(table.X_test, log_inputs)
        coordinates = Coordinates(Y, log_outputs, table.is_curve)
        with warnings.catch_warnings(action="ignore"):
            columns = [
                PEERS[peer](X, y, X_test, table.is_stochastic, seed)
                for y in coordinates.encode(Y).T
            ]
        label = "log " * log_inputs + "x, " + "log " * int(log_outputs.any()) + "y"
        predictions[label] = coordinates.decode(np.column_stack(columns))

    errors = {label: spread_error(values, table.truth) for label, values in predictions.items()}
    if table.is_curve:
        return {"error": min(errors.values()), "by_scale": errors}
    rivals = np.array(list(predictions.values()))  # (scales, test rows, outputs)
    best = ((rivals - table.truth) ** 2).sum(axis=1).argmin(axis=0)
    return {"error": spread_error(np.choose(best, rivals), table.truth), "by_scale": errors}
