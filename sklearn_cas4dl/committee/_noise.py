"""Noise whose size depends on the inputs, or on the output's level."""

from typing import NamedTuple

import numpy as np

from .._core.typing import Array
from ..gp import Observations, StandardProcess
from ..surrogate import INPUT_STD, Chain, Map, Piece, Scaling
from ._training_set import FEW_RUNS, MOST_AUXILIARY_ROWS, TrainingSet, thinned

KERNEL = StandardProcess("matern")
EFFORT = 0.4
# This is added to each squared score, of mean 1. A smaller one is luck as often as not.
LEAST_SQUARE = 0.02
# A pattern must explain this share of the variance of the log squared scores, each left out.
LEAST_EXPLAINED = 0.1
# The pattern is raised to this power, since part of it is chance.
SHRINKAGE = 0.8


class NoisePattern(NamedTuple):
    """A factor on the variance, with a mean of 1 over the runs."""

    piece: Piece  # takes the features, followed by the prediction
    left_out: Array  # (n_rows, 1): the factor at each run, as if that run's error were unknown


def find_noise_pattern(errors: Array, variances: Array, data: TrainingSet) -> NoisePattern | None:
    """Learn where errors are larger than expected, or return None if there is no pattern.

    ``errors``, of shape (n_rows, n_outputs), come from leaving out each run. ``variances``, of
    shape (n_rows,), are what the members expected of them, summed over the outputs. As in
    Kersting, Plagemann, Pfaff and Burgard (2007), a second Gaussian process ``g`` is fitted to::

        log(errors ** 2 / variances)

    The factor is proportional to ``exp(SHRINKAGE * g)``, within the range that it has at the runs.
    """
    if len(errors) <= FEW_RUNS or not (variances > 0).all():
        return None
    squares = errors**2 @ data.metric / variances
    if not 0 < squares.mean() < np.inf:
        return None
    rows = thinned(len(squares), MOST_AUXILIARY_ROWS)
    logs = np.log(squares[rows] / squares.mean() + LEAST_SQUARE)[:, None]

    # The process sees the main features. Noise often follows a single output, so it sees that too.
    features_and_means = np.hstack([data.X, data.Y - errors])
    columns = np.arange(data.n_main)
    if errors.shape[1] == 1:
        columns = np.append(columns, data.X.shape[1])
    scaling = Scaling.of(features_and_means[rows][:, columns], None, INPUT_STD)
    view = Map(columns=columns, center=scaling.center, factor=scaling.factor)

    seen = Observations(view(features_and_means[rows]), logs, np.ones(len(logs)))
    fit = KERNEL.train(KERNEL.tune(seen, None, EFFORT), seen)
    if np.mean(fit.residuals**2) > (1 - LEAST_EXPLAINED) * logs.var():
        return None

    left_out_logs = logs - fit.residuals
    exponents = SHRINKAGE * left_out_logs
    to_factor = Map(
        "exp",
        factor=SHRINKAGE,
        low=exponents.min(),
        high=exponents.max(),
        scale=1 / np.exp(exponents).mean(),
    )
    piece = Chain([view, fit.model.piece, to_factor])
    left_out = piece(features_and_means)
    left_out[rows] = to_factor(left_out_logs)
    return NoisePattern(piece, left_out)
