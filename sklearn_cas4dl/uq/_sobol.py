"""Variance-based sensitivity indices, with their intervals."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats
from sklearn.exceptions import ConvergenceWarning

from .._core.dependence import InputDependence
from .._core.norms import TINY
from .._core.rows import input_names
from .._core.typing import Array, Seed
from .._core.validation import check_count, draw_seed
from ..predictive import JointDraws, predictive_of
from ..tables import Columns
from ._intervals import margins, tail_of, worst_spread_change
from ._pick_freeze import PickFreeze, Sums
from ._population import DRAWN_CELLS, N_DRAWS, each_draw

# The sample is made of so many scrambled sequences, whose scatter gives its error.
N_SEQUENCES = 8
FIRST_POINTS = 2048
# An index has settled when its sampling margin is below this, or a third of the model's margin.
SETTLED = 0.01
# The sample stops growing before it takes more predictions, or more numbers, than these.
MOST_PREDICTIONS = 2**21
MOST_NUMBERS = 2**28
# The draws are made at about so many points, and from at least so many base points.
DRAWN_POINTS = 4096
FEWEST_DRAWN = 32
NO_MARGINS = np.zeros((2, 1, 1, 1))


@dataclass
class SobolIndices:
    """Shares of the variance of the output's mean. A simulator's noise is left out.

    Attributes
    ----------
    first_order : ndarray of shape (..., n_features)
        What each input explains alone.
    total : ndarray of the same shape
        What it explains with all its interactions.
    names : list of str
        The inputs.
    output_names : list of str or None
        The outputs, if they have names.
    first_order_low, first_order_high, total_low, total_high : ndarray of the same shape
        Intervals for the simulator's indices. They allow for the finite sample, and for the
        surrogate's error if it has error bars.
    n_points : int
        The size that the sample reached.
    running_share : float
        The estimated share of the inputs where runs succeed. The indices are over that part.
    """

    first_order: Array
    total: Array
    names: list[str]
    output_names: list[str] | None = None
    first_order_low: Any = None
    first_order_high: Any = None
    total_low: Any = None
    total_high: Any = None
    n_points: int = 0
    running_share: float = 1.0


def sobol_indices(
    model: Any,
    X: ArrayLike,
    random_state: Seed = None,
    *,
    output: int | str | None = None,
    n_points: int | None = None,
    confidence: float = 0.95,
) -> SobolIndices:
    """Compute first-order and total Sobol indices, with intervals.

    Parameters
    ----------
    model : fitted regressor
        The surrogate.
    X : array-like of shape (n_rows, n_features)
        A sample of the inputs, such as the pool. They must be independent.
    random_state : int, Generator or RandomState, optional
        Seeds the design.
    output : int or str, optional
        The position or name of one output, or the name of a curve. By default, all outputs.
    n_points : int, optional
        A power of 2. The model is evaluated ``n_points * (n_features + 2)`` times. By default it
        doubles from 2,048 until the sample moves no index by more than 0.01, or a third of what
        the surrogate's error does. It stops with a warning at about two million evaluations, or
        sooner for a field.
    confidence : float, default=0.95
        The level of the intervals.

    Returns
    -------
    SobolIndices

    Raises
    ------
    ValueError
        If inputs depend on each other in ``X``, as under a correlation or a constraint.
    """
    tail = tail_of(confidence)
    if n_points is not None:
        check_count(n_points, "n_points", minimum=N_SEQUENCES)
        if n_points & (n_points - 1):
            raise ValueError(f"n_points must be a power of 2, such as 8192; got {n_points}.")
    _check_independent(model, X)
    rng = np.random.default_rng(draw_seed(random_state))
    design = PickFreeze(model, X, output)
    sample = _Sample(design, rng)
    sample.grow_to(n_points or FIRST_POINTS)
    of_model = _model_margins(design, tail, rng)
    if n_points is None:
        sample.settle(np.maximum(SETTLED, of_model.mean(axis=0) / 3), tail)
    return sample.result(of_model, tail)


def indices_if_independent(
    model: Any, X: ArrayLike, random_state: Seed, n_points: int
) -> SobolIndices:
    """Compute the indices from each column's own distribution, whatever ties the columns.

    This is the quick way: the sample is fixed, and the intervals leave out the surrogate's error.
    """
    sample = _Sample(PickFreeze(model, X), np.random.default_rng(draw_seed(random_state)))
    sample.grow_to(n_points)
    return sample.result(NO_MARGINS, tail_of(0.95))


def _check_independent(model: Any, X: ArrayLike) -> None:
    columns = Columns.of(X)
    dependence = InputDependence(columns.encode(X))
    if dependence.inputs:
        names = columns.names or input_names(model, columns.n_features)
        raise ValueError(
            f"Sobol indices need independent inputs, but {dependence.name_inputs(names)} are "
            "dependent in X. Give a pool with no correlation or constraint, if the model holds "
            "all over it. Or fit the model to independent inputs from which these follow."
        )


def _model_margins(design: PickFreeze, tail: float, rng: np.random.Generator) -> Array:
    """Return how far the surrogate's error may move the indices down and up: (2, 2, d, k).

    Each draw is compared with the surrogate on the same small sample, whose own error cancels.
    """
    n_points = min(DRAWN_POINTS, DRAWN_CELLS // (N_DRAWS[0] * design.n_all_outputs))
    n_base = max(FEWEST_DRAWN, n_points // design.n_matrices)
    base = design.new_sequence(rng).random_base2(round(np.log2(n_base)))
    X = design.inputs(base)
    try:
        predictive = predictive_of(design.model, X)
    except TypeError:  # it has no error bars
        return NO_MARGINS
    is_running = design.is_running(X)
    reference = design.sums(predictive.value, is_running).indices()
    change = worst_spread_change(predictive, is_running, tail)
    if change is not None:
        spread = predictive.value.reshape(len(X), -1)[is_running].std(axis=0)
        return _worst_margins(reference, (change / (spread + TINY))[design.outputs.positions])

    n_draws = int(np.clip(DRAWN_CELLS // predictive.mean.size, *N_DRAWS))
    draws = each_draw(JointDraws(predictive, rng), n_draws, noise=False)
    changes = [design.sums(draw, is_running).indices() - reference for draw in draws]
    return np.array(margins(np.array(changes), tail))


def _worst_margins(indices: Array, change: Array) -> Array:
    """An index is the square of a ratio of two spreads, each of which may move by ``change``.

    That change is in units of the output's spread.
    """
    change = np.minimum(change, 1)
    indices = indices.clip(0, 1)
    low = np.maximum(np.sqrt(indices) - change, 0) / (1 + change)
    high = np.minimum((np.sqrt(indices) + change) / (1 - change + TINY), 1)
    return np.array([indices - low**2, high**2 - indices])


class _Sample:
    """Independent Sobol sequences of equal length, of which only the sums are kept."""

    def __init__(self, design: PickFreeze, rng: np.random.Generator) -> None:
        self.design = design
        self.sequences = [design.new_sequence(rng) for _ in range(N_SEQUENCES)]
        self.sums = [Sums.empty() for _ in self.sequences]
        self.n_points = 0

    def grow_to(self, n_points: int) -> None:
        n_new = (n_points - self.n_points) // N_SEQUENCES
        step = min(n_new, self.design.base_points_at_once)
        for k, sequence in enumerate(self.sequences):
            for _ in range(n_new // step):
                self.sums[k] += self.design.evaluate(sequence.random(step))
        self.n_points = n_points

    def settle(self, tolerances: Array, tail: float) -> None:
        """Double the sample until each index's margin is within its tolerance, or warn."""
        most_predictions = min(MOST_PREDICTIONS, MOST_NUMBERS // self.design.n_all_outputs)
        while np.any(self.margin(tail) > tolerances):
            if 2 * self.n_points * self.design.n_matrices > most_predictions:
                warnings.warn(
                    f"The Sobol indices have not settled at {self.n_points:,} points: the sample "
                    f"may move one by {self.margin(tail).max():.2g}. Their intervals allow for "
                    "that. Give a larger n_points, or take a heavy-tailed output's logarithm.",
                    ConvergenceWarning,
                    stacklevel=3,
                )
                return
            self.grow_to(2 * self.n_points)

    def margin(self, tail: float) -> Array:
        """Return half the width of Student's interval for each index, (2, d, k)."""
        scatter = np.std([sums.indices() for sums in self.sums], axis=0, ddof=1)
        return stats.t.isf(tail, N_SEQUENCES - 1) * scatter / np.sqrt(N_SEQUENCES)

    def result(self, of_model: Array, tail: float) -> SobolIndices:
        design = self.design
        values = sum(self.sums, Sums.empty()).indices()
        below, above = np.hypot(of_model, self.margin(tail))

        def shaped(indices: Array) -> Array:
            return indices.clip(0, 1).swapaxes(1, 2).reshape(2, *design.outputs.shape, -1)

        first_order, total = shaped(values)
        first_order_low, total_low = shaped(values - below)
        first_order_high, total_high = shaped(values + above)
        return SobolIndices(
            first_order,
            total,
            design.names,
            design.outputs.names,
            first_order_low,
            first_order_high,
            total_low,
            total_high,
            self.n_points,
            design.running_share,
        )
