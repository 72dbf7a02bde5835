"""Tuning by L-BFGS, which suits any family, however many hyperparameters it has."""

import numpy as np
from scipy import optimize

from .._core.typing import Array
from ._loss import Loss

# The search ends when a step gains less than this share of the loss.
TOLERANCE = 1e-4
# The loss of a singular covariance. SciPy's line search needs a finite one.
SINGULAR = 1e6


def minimize_by_lbfgs(
    loss: Loss, start: Array, n_evaluations: int, units: Array | float = 1.0
) -> tuple[Array, float]:
    """Return the best ``theta`` within the prior's bounds, and its loss.

    The search moves ``theta / units``, in which steps of one size should suit all entries.
    """
    towards_more_noise = np.zeros(len(start))
    for name in loss.noise_shapes.keys() & loss.prior.places.keys():
        towards_more_noise[loss.prior.places[name]] = -1

    def value_and_gradient(scaled: Array) -> tuple[float, Array]:
        at = loss.evaluate(scaled * units)
        if at is None:
            return SINGULAR, towards_more_noise
        return at.value, loss.differentiate(at) * units

    bounds = optimize.Bounds(*(loss.prior.bounds.T / units))
    options = {"maxfun": n_evaluations, "maxcor": n_evaluations, "ftol": TOLERANCE}
    best = optimize.minimize(
        value_and_gradient, start / units, jac=True, bounds=bounds, options=options
    )
    return best.x * units, float(best.fun)
