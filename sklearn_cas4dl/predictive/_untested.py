"""Variances for places where no run can have tested the error bars."""

from collections.abc import Callable

import numpy as np

from .._core.typing import Array
from ..tables import Columns

# Under a goal, bars that no run has tested away from that goal are this many times wider.
UNTESTED_WIDENING = 2.0


def equal_runs_std(Y: Array, n_points: int) -> Array:
    """Return each output's error if all runs gave the same answer, and otherwise zeros.

    After one run, another may differ by its own size, or by 1 if that is 0. Each further point
    with the same answer halves that.
    """
    if np.ptp(Y, axis=0).any():
        return np.zeros(Y.shape[1])
    sizes = np.where(Y[0] != 0, Y[0], 1.0)
    return np.abs(sizes) * 0.5 ** (n_points - 1)


def unvaried_input_variance(
    points: Array, mean: Array, runs: Array, columns: Columns, predict: Callable[[Array], Array]
) -> Array:
    """Return the variance (n, k) that comes of moving an input which the ``runs`` never varied.

    The output may be proportional to such an input. So its error is taken to be its own size, or
    its spread, times the input's relative change. A change from 0 or of a level counts as 1.
    """
    is_fixed = np.ptp(runs, axis=0) == 0
    fixed = runs[0, is_fixed]
    changes = points[:, is_fixed] - fixed
    if not changes.any():
        return np.zeros_like(mean)
    is_number = np.array([levels is None for levels in columns.levels])
    has_size = (fixed != 0) & is_number[is_fixed]
    relative = np.where(has_size, changes / np.where(has_size, fixed, 1), changes != 0)
    return np.sum(relative**2, axis=1, keepdims=True) * (mean**2 + predict(runs).var(axis=0))


def failing_region_variance(failure_probability: Array, mean: Array, at_runs: Array) -> Array:
    """Return the variance (n, k) where a run would probably fail, so that none has tested the fit.

    Where failure is certain, it is the mean squared distance of the prediction from the runs'
    results ``at_runs``. It falls to 0 where a run is as likely to succeed.
    """
    depth = np.maximum(2 * failure_probability - 1, 0)[:, None]
    return depth**2 * ((mean - at_runs.mean(axis=0)) ** 2 + at_runs.var(axis=0))
