"""A calibration's answer."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass, field
from importlib import import_module
from typing import Any

import numpy as np

from ..._core.typing import Array
from ...storage import Record, floats
from ...tables import Columns
from .._protocol import Answer
from .._reporting import by_input, input_labels

N_CHAINS = 4
MOST_R_HAT = 1.05
LEAST_EFFECTIVE_DRAWS = 100


@dataclass(eq=False)
class ObservedFit:
    """The posterior beside the observations. Each array has an entry for each observed value.

    Attributes
    ----------
    low, fitted, high : ndarray
        The simulator's result over the draws: its 2.5% quantile, its median and its 97.5% quantile.
    noise : ndarray
        The noise's standard deviation: as given, or the median of an inferred one.
    whitened : ndarray
        The observations less the best draw's results, over the noise and with its correlation
        taken out. If the simulator and the noise are right, they are independent standard normals.
    """

    low: Array
    fitted: Array
    high: Array
    noise: Array
    whitened: Array

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ObservedFit) and np.array_equal(astuple(self), astuple(other))

    @classmethod
    def record(cls) -> Record:
        names = ["low", "fitted", "high", "noise", "whitened"]
        return Record("calibration.fit", cls, dict.fromkeys(names, floats("observed")))


@dataclass
class CalibrationAnswer(Answer):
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
        The least sum of squared residuals among the draws, in units of the noise and with its
        correlation taken out. If the simulator and the noise are right, it is near the number of
        observations, or lower.
    error : float
        The surrogate's error over the posterior: the norm over the observations, in units of the
        noise. It widens the draws. Above 0.5, the answer warns.
    noise_points : ndarray of shape (n_draws, n_levels) or None
        The draws of each unknown noise level.
    noise_outputs : list of list of str
        The named outputs that have each of those levels.
    correlation_lengths : dict of ndarray of shape (n_draws,)
        For each curve whose residuals are correlated, the draws of the distance over which that
        correlation falls by a factor e. It is in the units of the curve's positions, or else counts
        its values. Outputs without names are the curve ``"y"``.
    correlated_shares : dict of ndarray of shape (n_draws,)
        For the same curves, the share of the noise's variance that is correlated.
    fit : object or None
        Has the arrays ``low``, ``fitted``, ``high``, ``noise`` and ``whitened``, with an entry for
        each observed value: the posterior's median and 95% band, the noise's standard deviation,
        and the residuals whose squares make up ``chi_square``. None in a file from before 0.4.
    """

    points: Array = field(repr=False)
    columns: Columns = field(repr=False)
    r_hat: float
    n_effective: float
    chi_square: float
    error: float
    noise_points: Array | None = field(default=None, repr=False)
    noise_outputs: Sequence[Sequence[str]] = field(default=(), repr=False)
    correlation_lengths: dict[str, Array] = field(default_factory=dict, repr=False)
    correlated_shares: dict[str, Array] = field(default_factory=dict, repr=False)
    fit: ObservedFit | None = field(default=None, repr=False)

    @property
    def draws(self) -> Any:
        """The draws, as the pool's kind of table."""
        return self.columns.decode(self.points.copy())

    @property
    def noise(self) -> Any:
        """The unknown noise's standard deviation, a value for each of the draws; None if known.

        For named outputs these come by name: in a frame if the pool is a pandas one, else a dict.
        """
        if self.noise_points is None:
            return None
        levels = zip(self.noise_outputs, self.noise_points.T, strict=True)
        by_name = {name: draws.copy() for names, draws in levels for name in names}
        if not by_name:
            return self.noise_points[:, 0].copy()
        is_pandas = self.columns.library == "pandas"
        return import_module("pandas").DataFrame(by_name) if is_pandas else by_name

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
        """The inputs' and the noise's draws in shape (n_chains, n_draws), as ArviZ takes them."""
        inputs = dict(zip(input_labels(self.columns), self.points.T, strict=True))
        named = self._noise_by_label() | inputs
        return {name: draws.reshape(N_CHAINS, -1).copy() for name, draws in named.items()}

    @property
    def converged(self) -> bool:
        """Whether the draws can be trusted to follow the surrogate's posterior."""
        return self.r_hat <= MOST_R_HAT and self.n_effective >= LEAST_EFFECTIVE_DRAWS

    def _of_numbers(self, values: Array) -> Array:
        values[self.columns.categories] = np.nan
        return values

    def __str__(self) -> str:
        estimates = [*self._estimates().items(), *self._noise_estimates().items()]
        return ", ".join(f"{name} = {text.replace('±', '+-')}" for name, text in estimates)

    def _levels(self) -> list[Any]:
        """List each input's levels, which a switch also has; None for a number."""
        pairs = zip(self.columns.kinds, self.columns.levels, strict=True)
        return [[False, True] if kind == "boolean" else levels for kind, levels in pairs]

    def _estimates(self) -> dict[str, str]:
        estimates = {}
        for j, name in enumerate(input_labels(self.columns)):
            column = self.points[:, j]
            levels = self._levels()[j]
            if levels is None:
                estimates[name] = estimate(column)
            else:
                counts = np.bincount(column.astype(int))
                estimates[name] = f"{levels[counts.argmax()]} ({counts.max() / len(column):.0%})"
        return estimates

    def _noise_estimates(self) -> dict[str, str]:
        return {label: estimate(draws) for label, draws in self._noise_by_label().items()}

    def _noise_by_label(self) -> dict[str, Array]:
        if self.noise_points is None:
            return {}
        return dict(zip(map(noise_label, self.noise_outputs), self.noise_points.T, strict=True))


def noise_label(outputs: Sequence[str]) -> str:
    if len(outputs) > 2:
        return f"noise of {outputs[0]} to {outputs[-1]}"
    return f"noise of {' and '.join(outputs)}" if outputs else "noise"


def estimate(draws: Array) -> str:
    """Give the mean and standard deviation, both to the second digit of the latter."""
    mean = draws.mean()
    std = draws.std()
    if not std > 1e-12 * abs(mean):
        return f"{mean:.6g}"
    # The powers of ten of the last digit to show, and of the first.
    place = int(f"{std:.1e}".partition("e")[2]) - 1
    power = int(np.floor(np.log10(max(abs(mean), std))))
    if -4 <= power < 6:
        digits = max(-place, 0)
        return f"{round(mean, -place):z.{digits}f} ± {round(std, -place):.{digits}f}"
    digits = max(power - place, 0)
    unit = 10.0**power
    return f"({mean / unit:z.{digits}f} ± {std / unit:.{digits}f})e{power}"
