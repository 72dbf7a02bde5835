"""Noise whose size depends on the inputs, or on the output's level.

The size ``a = |error|`` at a run is taken to have the mean ``exp(g)``, where::

    g = b * level + process(inputs, level)

Each term is fitted by Fisher scoring of a gamma likelihood, and kept only if the runs bear it out.
Sizes serve in place of squares since a wild run sways them less (Davidian and Carroll, 1987).
"""

from typing import NamedTuple

import numpy as np

from .._core.norms import TINY
from .._core.typing import Array
from ..gp import Observations, StandardProcess
from ..surrogate import INPUT_STD, Chain, Join, Map, Piece, Product, Scaling, Sum
from ._training_set import FEW_RUNS, MOST_AUXILIARY_ROWS, TrainingSet, thinned

KERNEL = StandardProcess("matern")
EFFORT = 0.4
# A term must raise the log likelihood by this much, which chance seldom does.
LEAST_GAIN = 3.0
# Levels are logarithms down to this quantile of the predictions' sizes, and flatten below it.
KNEE_QUANTILE = 0.1
# Scoring starts from log(a + this), for sizes of mean 1. A smaller one is luck as often as not.
LEAST_SIZE = 0.1
N_SCORING_STEPS = 8


class NoisePattern(NamedTuple):
    """A factor on the variance, with a mean of 1 over the runs."""

    piece: Piece  # takes the features, followed by the prediction
    left_out: Array  # (n_rows, 1): the factor at each run, as if that run's error were unknown

    def narrowing_by(self, noise_share: float) -> "NoisePattern":
        """Where the factor p is below 1, turn it into ``p ** q``, for the noise's share q.

        Quiet runs show that the noise is low. They do not show that the model is right between
        them, least of all where a study has spent few runs.
        """
        by_sign = Sum([Map(high=0.0), Map(low=0.0)], [noise_share, 1.0])
        softened = Chain([Map("log"), by_sign, Map("exp")])
        return NoisePattern(Chain([self.piece, softened]), softened(self.left_out))


def find_noise_pattern(errors: Array, variances: Array, data: TrainingSet) -> NoisePattern | None:
    """Learn where errors are larger than expected, or return None if there is no pattern.

    ``errors``, of shape (n_rows, n_outputs), come from leaving out each run. ``variances``, of
    shape (n_rows,), are what the members expected of them, summed over the outputs. Several outputs
    share a pattern of the inputs alone; `find_level_factor` lets each follow its own level.
    """
    if not (variances > 0).all():
        return None
    sizes = np.sqrt(errors**2 @ data.metric / variances)
    rows = np.hstack([data.X, data.Y - errors])
    level = None
    if errors.shape[1] == 1:
        level = Chain([Map(columns=[data.X.shape[1]]), log_level(data.Y - errors)])
    return fit_pattern(sizes, rows, Map(columns=np.arange(data.n_main)), level)


def log_level(predictions: Array) -> Piece:
    """Return the map to ``log sqrt(1 + (prediction / knee) ** 2)``, for each column."""
    knees = np.quantile(np.abs(predictions), KNEE_QUANTILE, axis=0)
    knees = np.maximum(knees, np.finfo(np.float64).eps * np.abs(predictions).max(axis=0))
    factors = 1 / np.where(knees > 0, knees, np.inf)
    return Chain([Map("square", factor=factors, offset=1.0), Map("log", scale=0.5)])


def fit_pattern(
    sizes: Array, rows: Array, inputs: Piece, level: Piece | None
) -> NoisePattern | None:
    """Fit the module's formula to ``sizes`` (n,), with the ``inputs`` and ``level`` of ``rows``."""
    if len(sizes) <= FEW_RUNS or not 0 < sizes.mean() < np.inf:
        return None
    terms = []
    if level is not None:
        inputs = Join([inputs, level])
        power_law = _fit_power_law(sizes, rows, level)
        if power_law is not None:
            terms.append(power_law)
            sizes = sizes / np.sqrt(power_law.left_out[:, 0])
    process = _fit_process(sizes, rows, inputs)
    if process is not None:
        terms.append(process)
    if not terms:
        return None
    left_out = np.prod([term.left_out for term in terms], axis=0)
    piece = Chain([Product([term.piece for term in terms]), Map(scale=1 / left_out.mean())])
    return NoisePattern(piece, left_out / left_out.mean())


def find_level_factor(scores: Array, predictions: Array) -> Piece:
    """Return the factor on each output's error bar, as a power of that output's prediction.

    Both arrays have shape (n_rows, n_outputs). ``scores`` are leave-one-out errors over their bars,
    and the factor gives them a mean square of 1. The outputs' exponents are drawn towards their
    mean, as far as chance explains their differences (empirical Bayes).
    """
    level = log_level(predictions)
    levels = level(predictions)
    center = levels.mean(axis=0)
    levels = levels - center
    exponents, precisions = _fit_exponents(np.abs(scores), levels)

    total = precisions.sum() + TINY
    common = precisions @ exponents / total
    scatter = precisions @ (exponents - common) ** 2 - np.count_nonzero(precisions)
    true_variance = max(scatter, 0) / total
    exponents += (common - exponents) / (1 + true_variance * precisions)
    exponents[precisions == 0] = 0

    logs = exponents * levels
    scales = np.sqrt(np.mean((scores / np.exp(logs)) ** 2, axis=0))
    # An output that no run has moved keeps its bar.
    scales = np.where(scales > 0, scales, 1.0)
    power = Map("exp", None, center, exponents, logs.min(axis=0), logs.max(axis=0), scales)
    return Chain([level, power])


def _fit_exponents(sizes: Array, levels: Array) -> tuple[Array, Array]:
    """Return each column's ``b`` and its precision, for centred ``levels``. Arrays are (n, k)."""
    information = np.sum(levels**2, axis=0)
    # A step never changes the size by more than a factor e, or a wild run would overshoot.
    longest_step = 1 / (np.abs(levels).max(axis=0) + TINY)
    exponents = np.zeros(levels.shape[1])
    for _ in range(N_SCORING_STEPS):
        ratios = _over_mean(sizes / np.exp(exponents * levels))
        step = np.sum(levels * ratios, axis=0) / (information + TINY)
        exponents += step.clip(-longest_step, longest_step)
    dispersions = ratios.var(axis=0)
    return exponents, information / np.where(dispersions > 0, dispersions, np.inf)


def _fit_power_law(sizes: Array, rows: Array, level: Piece) -> NoisePattern | None:
    centred = Chain([level, Map(center=level(rows).mean())])
    levels = centred(rows)
    exponent, _ = _fit_exponents(sizes[:, None], levels)
    logs = exponent * levels
    if not _is_borne_out(sizes, logs[:, 0]):
        return None
    piece = Chain([centred, Map(factor=exponent), _to_variance(logs)])
    return NoisePattern(piece, piece(rows))


def _fit_process(sizes: Array, rows: Array, inputs: Piece) -> NoisePattern | None:
    """Fit the logarithms of the sizes, and then take one step of Fisher scoring from there.

    The step fits ``g + a / exp(g) - 1``. Unlike a logarithm, that is not thrown by a tiny error.
    """
    some = thinned(len(sizes), MOST_AUXILIARY_ROWS)
    sizes = _over_mean(sizes[some, None])
    view = Chain([inputs, Scaling.of(inputs(rows[some]), None, INPUT_STD).apply_piece()])
    X = view(rows[some])

    seen = Observations(X, np.log(sizes + LEAST_SIZE), np.ones(len(X)))
    theta = KERNEL.tune(seen, None, EFFORT)
    first = KERNEL.train(theta, seen)
    if not _is_borne_out(sizes[:, 0], (seen.Y - first.residuals)[:, 0]):
        return None

    first_logs = first.model.piece(X)
    seen = Observations(X, first_logs + _over_mean(sizes / np.exp(first_logs)) - 1, seen.weights)
    fit = KERNEL.train(KERNEL.tune(seen, theta, EFFORT), seen)
    left_out_logs = seen.Y - fit.residuals
    if not _is_borne_out(sizes[:, 0], left_out_logs[:, 0]):
        return None

    to_variance = _to_variance(left_out_logs)
    piece = Chain([view, fit.model.piece, to_variance])
    left_out = piece(rows)
    left_out[some] = to_variance(left_out_logs)
    return NoisePattern(piece, left_out)


def _is_borne_out(sizes: Array, logs: Array) -> bool:
    """Compare ``g = logs`` with a constant, by the gamma quasi-likelihood of the sizes.

    The gain is divided by the sizes' dispersion, so heavy tails need more evidence.
    """
    ratios = sizes / np.exp(logs - logs.mean())
    gain = len(sizes) * np.log(sizes.mean() / ratios.mean())
    return bool(gain > LEAST_GAIN * _over_mean(ratios).var())


def _to_variance(logs: Array) -> Map:
    """Return the map from ``g`` to ``exp(2 g)``, within the range that it has at the runs."""
    return Map("exp", factor=2.0, low=2 * logs.min(), high=2 * logs.max())


def _over_mean(sizes: Array) -> Array:
    return sizes / (sizes.mean(axis=0) + TINY)
