"""The answer of a calibration, and the warnings that it may deserve."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import stats
from sklearn.exceptions import ConvergenceWarning

from .._core.typing import Array
from ..tables import Columns
from ._base import by_input, input_labels

N_CHAINS = 4
MOST_R_HAT = 1.05
LEAST_EFFECTIVE_DRAWS = 100
IMPLAUSIBLE = 1e-4  # the chance of a false alarm that nothing fits


@dataclass
class CalibrationAnswer:
    """Equally weighted draws from the posterior.

    Attributes
    ----------
    points : ndarray of shape (n_draws, n_features)
        The draws as floats, a category as its level's position. They are four chains, in order.
    columns : Columns
        The inputs' names and kinds.
    r_hat : float
        How far the chains disagree, in any input's mean or spread; 1 if they agree. It is NaN
        during a study, when only one is run.
    n_effective : float
        The number of independent draws that they are worth, roughly.
    chi_square : float
        The least sum of squared residuals among the draws, in units of the noise. If the simulator
        and the noise are right, it is near the number of observations, or lower.
    error : float
        The surrogate's error over the posterior: the norm over the observations, in units of the
        noise. It widens the draws. Above 1, more runs would narrow them.
    """

    points: Array = field(repr=False)
    columns: Columns = field(repr=False)
    r_hat: float
    n_effective: float
    chi_square: float
    error: float

    @property
    def draws(self) -> Any:
        """The draws, as the pool's kind of table."""
        return self.columns.decode(self.points.copy())

    @property
    def mean(self) -> Any:
        """Each input's mean, NaN for a category; a Series if the pool is a pandas frame."""
        return by_input(self._of_numbers(self.points.mean(0)), self.columns)

    @property
    def std(self) -> Any:
        """Each input's standard deviation, in the same form."""
        return by_input(self._of_numbers(self.points.std(0)), self.columns)

    @property
    def chains(self) -> dict[str, Array]:
        """Each input's draws in shape (n_chains, n_draws), as ArviZ takes them."""
        by_column = self.points.T.reshape(self.columns.n_features, N_CHAINS, -1).copy()
        return dict(zip(input_labels(self.columns), by_column, strict=True))

    @property
    def converged(self) -> bool:
        """Whether the draws can be trusted to follow the surrogate's posterior."""
        return self.r_hat <= MOST_R_HAT and self.n_effective >= LEAST_EFFECTIVE_DRAWS

    def _of_numbers(self, values: Array) -> Array:
        values[self.columns.categories] = np.nan
        return values

    def __str__(self) -> str:
        lines = []
        for j, name in enumerate(input_labels(self.columns)):
            column = self.points[:, j]
            if (levels := self.columns.levels[j]) is None:
                lines.append(f"{name} = {column.mean():.5g} +- {column.std():.2g}")
            else:
                counts = np.bincount(column.astype(int))
                lines.append(
                    f"{name} = {levels[counts.argmax()]} ({counts.max() / len(column):.0%})"
                )
        return ", ".join(lines)


def warn_of_misfit(answer: CalibrationAnswer, residuals: Array) -> None:
    n_observed = residuals.shape[1]
    limit, best_run = stats.chi2.isf(IMPLAUSIBLE, n_observed), np.square(residuals).sum(1).min()
    if best_run > limit and np.sqrt(answer.chi_square) - 2 * answer.error > np.sqrt(limit):
        warnings.warn(
            f"No input was found that can explain the observations: the best fit has a chi-square "
            f"of {answer.chi_square:.4g} for {n_observed} observations. The posterior is then far "
            "too sure of itself. Check the units, the noise and the inputs' ranges.",
            UserWarning,
            stacklevel=2,
        )


def warn_of_poor_draws(answer: CalibrationAnswer, has_inputs: bool) -> None:
    if answer.converged:
        return
    if has_inputs:
        message = (
            f"The posterior's chains have not converged (r_hat {answer.r_hat:.2f}), so its draws "
            "are rough. Spend more runs, or fix the inputs that the observations cannot separate."
        )
    else:
        message = (
            f"The posterior rests on about {answer.n_effective:.0f} rows of the pool, so its draws "
            "are rough. Give the goal inputs=, which lets it leave the pool."
        )
    warnings.warn(message, ConvergenceWarning, stacklevel=2)
