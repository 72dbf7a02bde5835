"""Noise whose size depends on the inputs."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._core.typing import Array
from ..surrogate import INPUT_STD, Chain, Map, Piece, Scaling
from ._lesson import Lesson
from .members import Kernel, Process

FEWEST_ROWS, MOST_ROWS = 40, 400
QUIETEST = 0.02  # of the mean squared score; smaller ones are luck as often as not
LEAST_EXPLAINED = 0.1  # of the log squared scores' variance, by leaving one out
EFFORT = 0.4
TRUST = 0.8  # the power that a pattern is raised to, since part of it is chance


class Profile(NamedTuple):
    """A factor on the variance."""

    piece: Piece  # of the features and then the prediction: noise often follows the output's level
    left_out: Array  # at each training row, as if that row's residual were unknown


def noise_profile(lesson: Lesson, residuals: Array, expected: Array) -> Profile | None:
    """Learn where residuals are larger than ``expected``, or return None if there is no pattern."""
    if len(residuals) < FEWEST_ROWS or not (expected > 0).all():
        return None
    squares = residuals**2 @ lesson.metric / expected
    if not 0 < squares.mean() < np.inf:
        return None
    rows = slice(None, None, -(-len(squares) // MOST_ROWS))
    logs = np.log(squares[rows] / squares.mean() + QUIETEST)[:, None]
    known = np.hstack([lesson.X, lesson.Y - residuals])
    columns = np.arange(lesson.n_main)
    if residuals.shape[1] == 1:
        columns = np.append(columns, lesson.X.shape[1])
    scaling = Scaling.of(known[rows][:, columns], None, INPUT_STD)
    view = Map(columns=columns, center=scaling.center, factor=scaling.factor)
    task = replace(lesson, X=view(known[rows]), Y=logs, weights=np.ones(len(logs)), gram=None)
    fit = Process(Kernel("matern", product=False, warped=False)).fitted(task, EFFORT)
    if np.mean(fit.residuals**2) > (1 - LEAST_EXPLAINED) * logs.var():
        return None
    smooth = logs - fit.residuals
    mean_factor = np.exp(TRUST * smooth).mean()
    low, high = TRUST * smooth.min(), TRUST * smooth.max()
    factor = Map("exp", factor=TRUST, low=low, high=high, scale=1 / mean_factor)
    piece = Chain([view, fit.model.piece, factor])
    left_out = piece(known)
    left_out[rows] = factor(smooth)
    return Profile(piece, left_out)
