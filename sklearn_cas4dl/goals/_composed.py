"""A function of the outputs, modelled through processes of the outputs themselves.

See Astudillo and Frazier (ICML 2019), "Bayesian optimization of composite functions".
"""

from dataclasses import dataclass

import numpy as np

from .._core.rows import in_chunks
from .._core.typing import Array
from ..gp import LightProcess
from ..transforms import Asinh, Identity, Warp, decompose
from ._measures import TINY
from ._models import (
    LARGEST,
    Embed,
    ProcessGroup,
    fit_warped,
    nearest_runs,
    slack_of,
    take_rows,
    typical_size,
)
from ._quantity import CELLS_AT_A_TIME, Formula, Quantity, used_outputs
from ._widening import nearer_half, widening

# Fewer runs than this cannot tell which of two models is better.
FEWEST_RUNS = 4
# Up to this many outputs have a process each. More are reduced to modes.
FEW_OUTPUTS = 6
MOST_MODES = 16
# The modes are cut here into groups that share a kernel, as leading modes are the smoother.
MODE_CUTS = (1, 3, 7)
# The modes may leave out this share of the outputs' variation.
MODE_TOL = 1e-7
# No standard deviation is less than this share of the results' spread.
ROUNDING = 1e-12


def fit_composed(
    quantity: Quantity,
    embed: Embed,
    X: Array,
    Y: Array,
    level: float,
    sign: int,
    dY: Array | None = None,
) -> "ComposedProcess | None":
    """Model ``sign * (quantity - level)`` through the outputs, if that is the better way.

    It competes with learning the quantity itself, on the runs nearest to ``level``, each left out
    in turn. None means that it lost, or that the quantity is a plain output.
    """
    formula = quantity.formula
    if formula is None or len(X) < FEWEST_RUNS:
        return None
    values = sign * (quantity.of(Y) - level)
    compression = Asinh(scale=typical_size(values, X.shape[1]))
    rows = nearest_runs(values)
    X = X[rows]
    Y = Y[rows]
    dY = take_rows(dY, rows)
    values = values[rows]
    gradients = quantity.gradients(Y, dY, sign)

    # Unused outputs are not modelled. A formula of the inputs alone is exact whatever is.
    is_used = used_outputs(formula, Y, X)
    if is_used.any():
        Y = np.where(is_used, Y, Y[0])
    if not _is_varying(Y).any():
        return None
    process = ComposedProcess(
        lambda Y, points: sign * (formula(Y, points) - level), embed, X, Y, values, dY
    )

    def direct_loss(warp: Warp) -> float:
        direct = fit_warped(embed, X, values, gradients, warp, slack=slack_of(warp(values)))
        with np.errstate(over="ignore"):
            return _mean_log_error(warp.inverse(direct.left_out()[0][:, 0]), values)

    loss = _mean_log_error(process.left_out_mean, values)
    if loss < direct_loss(Identity()) and loss < direct_loss(compression):
        return process
    return None


def _mean_log_error(predicted: Array, values: Array) -> float:
    errors = nearer_half(predicted - values)
    return float(np.log(abs(errors) + TINY).mean())


def _is_varying(Y: Array) -> Array:
    return np.isfinite(Y).all(0) & (np.ptp(Y, axis=0) > 0)


@dataclass
class OutputBasis:
    """Writes outputs as ``center + coefficients @ shapes``. One that some run lacks stays NaN."""

    center: Array  # (n_outputs,)
    shapes: Array  # (n_modes, n_outputs)
    duals: Array  # likewise; they find the coefficients
    cuts: tuple[int, ...]  # of the modes, into groups that share a kernel

    @classmethod
    def of(cls, Y: Array) -> "OutputBasis":
        varying = np.flatnonzero(_is_varying(Y))
        spreads = Y[:, varying].std(0)
        if len(varying) <= FEW_OUTPUTS:
            axes = np.eye(len(varying))
            cuts = tuple(range(1, len(varying)))
        else:
            modes = decompose(Y[:, varying] / spreads, np.ones(len(Y)), tol=MODE_TOL)
            axes = modes.leading(MOST_MODES).duals.T
            cuts = MODE_CUTS
        shapes = np.zeros((len(axes), Y.shape[1]))
        shapes[:, varying] = axes * spreads
        duals = np.zeros_like(shapes)
        duals[:, varying] = axes / spreads
        return cls(Y.mean(0), shapes, duals, cuts)

    def coefficients(self, Y: Array) -> Array:
        return np.nan_to_num(Y - self.center) @ self.duals.T

    def derivatives(self, dY: Array | None) -> Array | None:
        """Return those of the coefficients; NaN if one of a mode's outputs lacks its own."""
        if dY is None:
            return None
        is_unknown = (self.duals != 0) @ np.isnan(dY)
        return np.where(is_unknown, np.nan, self.duals @ np.nan_to_num(dY))


class ComposedProcess:
    """Gaussian processes of the outputs, with a function applied to them.

    The mean is the function of the outputs' means. The variance is the mean square, about that, of
    the function of fixed draws of the outputs.

    The runs come ranked, those that matter first, and ``values`` has the function of each. The
    methods are those of a `LightProcess` of one column. ``leading`` is the process whose
    uncertainty stands for all in choosing a batch.
    """

    def __init__(
        self,
        function: Formula,
        embed: Embed,
        X: Array,
        Y: Array,
        values: Array,
        dY: Array | None = None,
    ) -> None:
        self.function = function
        # These stand in where the function has no value.
        self.typical = np.median(values)
        self.spread = values.std()

        self.basis = OutputBasis.of(Y)
        coefficients = self.basis.coefficients(Y)
        slopes = self.basis.derivatives(dY)
        self.group = ProcessGroup(embed, X, coefficients, slack_of(values), slopes, self.basis.cuts)
        self.draws = _balanced_draws(coefficients.shape[1])

        truncation = np.nan_to_num(self._apply(coefficients, X) - values, nan=self.spread)
        rounding = ROUNDING * (self.spread or 1.0)
        self.least_variance = np.mean(nearer_half(truncation) ** 2) + rounding**2

        means, variances = self.group.left_out()
        self.left_out_mean, variance = self._moments(means, variances, X)
        self.widening = widening(nearer_half(self.left_out_mean - values), nearer_half(variance))
        self.leading = self._most_uncertain(means, variances, X)
        # These are before widening: of each run, and what the outputs' noise adds near the goal.
        self.left_out_variance = variance
        from_noise = self._moments(means, self.group.noise_variances, X)[1] - self.least_variance
        self.noise_variance = max(float(nearer_half(from_noise).mean()), 0.0)

    def _most_uncertain(self, means: Array, variances: Array, X: Array) -> LightProcess:
        """Find the process that alone gives the function the most variance near the goal."""
        totals = []
        for part in self.group.parts:
            alone = np.zeros_like(variances)
            alone[:, part] = variances[:, part]
            totals.append(nearer_half(self._moments(means, alone, X)[1]).sum())
        return self.group.processes[np.argmax(totals)]

    def _apply(self, coefficients: Array, points: Array) -> Array:
        """Return NaN where the function has no value, as for the root of a negative."""
        n_modes, n_outputs = self.basis.shapes.shape

        def apply(rows: Array) -> Array:
            outputs = self.basis.center + rows[:, :n_modes] @ self.basis.shapes
            return self.function(outputs, rows[:, n_modes:])

        rows_at_a_time = CELLS_AT_A_TIME // n_outputs + 1
        values = in_chunks(apply, np.hstack([coefficients, points]), rows_at_a_time)
        return np.where(np.isfinite(values), values.clip(-LARGEST, LARGEST), np.nan)

    def _moments(self, means: Array, variances: Array, points: Array) -> tuple[Array, Array]:
        """Carry the coefficients' moments, of shape (n_points, n_modes), through the function."""
        drawn = means + np.sqrt(variances) * self.draws[:, None]
        values = self._apply(np.vstack([means, *drawn]), np.tile(points, (len(drawn) + 1, 1)))
        values = values.reshape(-1, len(points))
        squares = np.nan_to_num((values[1:] - values[0]) ** 2, nan=self.spread**2)
        return np.nan_to_num(values[0], nan=self.typical), squares.mean(0) + self.least_variance

    def mean(self, X: Array) -> Array:
        values = self._apply(self.group.mean(X), X)
        return np.nan_to_num(values, nan=self.typical)[:, None]

    def predict(self, X: Array) -> tuple[Array, Array]:
        mean, variance = self._moments(*self.group.predict(X), X)
        return mean[:, None], self.widening * variance[:, None]


def _balanced_draws(n_modes: int) -> Array:
    """Return draws with mean 0 and unit covariance exactly, so a linear function's are exact."""
    normal = np.random.default_rng(0).normal(size=(MOST_MODES, n_modes))
    draws = np.sqrt(MOST_MODES) * np.linalg.qr(normal)[0]
    return np.vstack([draws, -draws])
