"""The number that a goal is about: one of the outputs, or a function of them all."""

from collections.abc import Callable
from numbers import Integral
from typing import Any

import numpy as np

from .._core.rows import in_chunks
from .._core.typing import Array
from ..gp import LightProcess, light_process
from ..tables import Outputs
from ._base import outputs_of, subset_of_runs, typical_size

FEW_OUTPUTS = 6  # up to so many have a process each; more are reduced to modes
MOST_MODES = 16
MODE_CUTS = (1, 3, 7)  # into groups that share a kernel: leading modes are the smoother
NEGLIGIBLE_MODE = 1e-7  # of the first one's size
CELLS_AT_A_TIME = 2**20
STEP = 1e-6  # of a finite difference, over the size of the output that moves most

# Takes outputs of shape (n, n_outputs) and the encoded points that they belong to.
Formula = Callable[[Array, Array], Array]


class FormulaOutput(str):
    """The name of an output that follows from others. It is saved as the plain name."""

    formula: Callable[[Array, Array, Outputs], Array]


class Quantity:
    """A goal's ``output``. Without ``outputs``, only its type is checked.

    ``position`` is None for a function, and ``formula`` is None for a plain output.
    """

    def __init__(self, output: Any, outputs: Outputs | None) -> None:
        self.output = output
        self.position: int | None = None
        self.formula: Formula | None = None
        self.label = str(getattr(output, "__name__", "output")).replace("<lambda>", "output")
        if callable(output):
            self.formula = lambda Y, points: self.of(Y)
            return
        self.position = output_position(output, outputs)
        if outputs is not None:
            self.label = outputs.labels[self.position]
            if isinstance(output, FormulaOutput):
                self.formula = lambda Y, points: output.formula(Y, points, outputs)

    @classmethod
    def in_study(cls, output: Any, model: Any) -> "Quantity":
        return cls(output, outputs_of(model))

    def of(self, Y: Any) -> Array:
        """Return its value for each run or prediction; NaN where there is none."""
        Y = np.reshape(Y, (len(Y), -1))
        if self.position is not None:
            return Y[:, self.position]
        with np.errstate(all="ignore"):
            values = np.asarray(self.output(Y.copy()))
        if values.shape not in ((len(Y),), (len(Y), 1)) or values.dtype.kind not in "biuf":
            raise ValueError(
                f"The goal's output got Y of shape {Y.shape}, a row a run, and must return one "
                f"number a row; got {values.dtype} of shape {values.shape}. Reduce along axis 1."
            )
        return np.where(np.isfinite(values), values, np.nan).ravel()

    def gradients(self, Y: Array, dY: Array | None) -> Array | None:
        """Return its derivatives, a row a run and a column an input, given all outputs' ``dY``."""
        if dY is None or self.position is not None:
            return None if dY is None else dY[:, self.position]
        sizes = np.nan_to_num(abs(Y)).max(0)
        gradients = np.empty((len(Y), dY.shape[2]))
        for j, moves in enumerate(dY.transpose(2, 0, 1)):
            rates = np.nan_to_num(abs(moves)) / np.where(sizes > 0, sizes, np.inf)
            steps = STEP / np.where(rates.any(1), rates.max(1), 1.0)
            ahead, behind = (
                self.of(Y + side * steps[:, None] * np.nan_to_num(moves)) for side in (1, -1)
            )
            gradients[:, j] = (ahead - behind) / (2 * steps)
        is_used = _used_outputs(lambda Y, points: self.of(Y), Y, Y)
        return np.where(np.isnan(dY[:, is_used]).any(1), np.nan, gradients)

    def composed(
        self,
        embed: Callable[[Array], Array],
        X: Array,
        Y: Array,
        level: float,
        sign: int,
        dY: Array | None = None,
    ) -> "ComposedProcess | None":
        """Model ``sign * (quantity - level)`` through the outputs, if that is the better way.

        It competes with learning the quantity itself, on the runs nearest to ``level``, each left
        out in turn. None means that it lost, or that the quantity is a plain output.
        """
        if (formula := self.formula) is None or len(X) < 4:
            return None
        values = sign * (self.of(Y) - level)
        rows = subset_of_runs(np.argsort(abs(values), kind="stable"))
        knee = typical_size(values, X.shape[1])
        X, Y, values, dY = X[rows], Y[rows], values[rows], None if dY is None else dY[rows]
        gradients = self.gradients(Y, dY)
        # Unused outputs are not modelled. A formula of the inputs alone is exact whatever is.
        if (is_used := _used_outputs(formula, Y, X)).any():
            Y = np.where(is_used, Y, Y[0])
        if not (np.isfinite(Y).all(0) & (np.ptp(Y, axis=0) > 0)).any():
            return None
        process = ComposedProcess(
            lambda Y, points: sign * (formula(Y, points) - level), embed, X, Y, values, dY
        )
        direct = _direct_errors(
            embed, X, values, knee, None if gradients is None else sign * gradients
        )
        errors = process.left_out()[0][:, 0] - values
        return process if _loss(errors) < min(map(_loss, direct)) else None


def output_position(output: Any, outputs: Outputs | None) -> int:
    """Find an output by its name or position. Without ``outputs``, only its type is checked."""
    if isinstance(output, bool) or not isinstance(output, str | Integral | None):
        raise ValueError(f"output must be an output's name or position; got {output!r}.")
    if outputs is None:
        return 0
    known = f"{outputs.size} outputs" if outputs.size > 1 else "1 output"
    if outputs.names:
        known += f", {', '.join(map(repr, outputs.names[:12]))}" + ", ..." * (outputs.size > 12)
    if output is None:
        if outputs.size > 1:
            raise ValueError(f"A run has {known}. Give the goal output=, a name or a position.")
        return 0
    if isinstance(output, str):
        if output in outputs.labels:
            return outputs.labels.index(output)
    elif -outputs.size <= int(output) < outputs.size:
        return int(output) % outputs.size
    hint = "" if outputs.names else " They have no names, so give a position, counted from 0."
    raise ValueError(f"The goal's output {output!r} is unknown: a run has {known}.{hint}")


def _used_outputs(formula: Formula, Y: Array, X: Array) -> Array:
    """Mark the outputs, but for those that the formula is seen to ignore."""
    every = np.ones(size := Y.shape[1], dtype=bool)
    if size**2 > CELLS_AT_A_TIME:
        return every
    try:
        is_used = np.isnan(formula(np.where(np.eye(size), np.nan, Y[0]), X[[0] * size]))
    except ValueError:  # it refuses NaN
        return every
    held = np.where(is_used, Y, Y[0])
    return is_used if np.array_equal(formula(held, X), formula(Y, X)) else every


def chained(gradients: Array | None, slopes: Array) -> Array | None:
    """Return a process's ``dY`` for a map of one number, which has these ``slopes`` at the runs."""
    return None if gradients is None else (gradients * slopes[:, None])[:, None]


def _slack(values: Array) -> Array:
    return np.square(values / (np.sqrt(np.mean(values**2)) or 1.0))


def _direct_errors(
    embed: Callable[[Array], Array], X: Array, values: Array, knee: float, gradients: Array | None
) -> list[Array]:
    """Return the leave-one-out errors of learning the values, as they are and compressed."""
    forms = (values, np.ones(len(values))), (np.arcsinh(values / knee), 1 / np.hypot(values, knee))
    plain, compressed = (
        light_process(
            embed, X, form[:, None], _slack(form), dY=chained(gradients, slopes)
        ).left_out()[0][:, 0]
        for form, slopes in forms
    )
    return [plain - values, knee * np.sinh(compressed.clip(-100, 100)) - values]


def _loss(errors: Array) -> float:
    """Average the logarithm of the errors, over the nearer half of the ranked runs."""
    return float(np.log(abs(errors[: len(errors) // 2 + 1]) + 1e-300).mean())


class ComposedProcess:
    """Gaussian processes of the outputs, with a function applied to them.

    The runs come ranked, those that matter first. The methods are those of a `LightProcess` of one
    column. ``leading`` is the process whose uncertainty stands for all in choosing a batch.
    """

    def __init__(
        self,
        function: Formula,
        embed: Callable[[Array], Array],
        X: Array,
        Y: Array,
        values: Array,
        dY: Array | None = None,
    ) -> None:
        self.function, self.typical, self.spread = function, np.median(values), values.std()
        self.center, self.modes, coefficients, cuts = _reduced(Y)
        slopes = None if dY is None else _of_modes(dY, self.modes, Y.std(0))
        self.processes: list[LightProcess] = [
            light_process(
                embed,
                X,
                coefficients[:, part],
                _slack(values),
                dY=None if slopes is None else slopes[:, part],
            )
            for part in np.split(np.arange(len(self.modes)), cuts)
            if part.size
        ]
        # Fixed draws whose mean and covariance are exact, so that a linear function's are too.
        normal = np.random.default_rng(0).normal(size=(MOST_MODES, len(self.modes)))
        self.draws = np.sqrt(MOST_MODES) * np.linalg.qr(normal)[0]
        self.draws = np.vstack([self.draws, -self.draws])

        near = slice(len(X) // 2 + 1)
        truncation = np.nan_to_num(self._apply(coefficients, X) - values, nan=self.spread)
        self.least_variance = np.mean(truncation[near] ** 2) + 1e-24 * (self.spread**2 or 1.0)
        means, variances = zip(*(process.left_out() for process in self.processes), strict=True)
        mean, variance = self._moments(np.hstack(means), np.hstack(variances), X)
        self.widening = max(1.0, np.mean(((mean - values) ** 2 / variance)[near]))
        self._left_out = mean[:, None], self.widening * variance[:, None]
        shares = [
            self._moments(np.hstack(means), np.hstack([v * (v is own) for v in variances]), X)[1][
                near
            ].mean()
            for own in variances
        ]
        self.leading = self.processes[np.argmax(shares)]

    def _apply(self, coefficients: Array, points: Array) -> Array:
        """Return NaN where the function has no value, as for the root of a negative."""
        n_modes = len(self.modes)

        def apply(rows: Array) -> Array:
            return self.function(self.center + rows[:, :n_modes] @ self.modes, rows[:, n_modes:])

        step = CELLS_AT_A_TIME // len(self.center) + 1
        values = in_chunks(apply, np.hstack([coefficients, points]), step)
        return np.where(np.isfinite(values), values.clip(-1e100, 1e100), np.nan)

    def _moments(self, mean: Array, variance: Array, points: Array) -> tuple[Array, Array]:
        """Return the function of the mean outputs, and the mean square of the draws about it."""
        drawn = mean + np.sqrt(variance) * self.draws[:, None]
        values = self._apply(np.vstack([mean, *drawn]), np.tile(points, (len(drawn) + 1, 1)))
        values = values.reshape(-1, len(points))
        squares = np.nan_to_num((values[1:] - values[0]) ** 2, nan=self.spread**2)
        return np.nan_to_num(values[0], nan=self.typical), squares.mean(0) + self.least_variance

    def left_out(self) -> tuple[Array, Array]:
        return self._left_out

    def mean(self, X: Array) -> Array:
        values = self._apply(np.hstack([process.mean(X) for process in self.processes]), X)
        return np.nan_to_num(values, nan=self.typical)[:, None]

    def predict(self, X: Array) -> tuple[Array, Array]:
        means, variances = zip(*(process.predict(X) for process in self.processes), strict=True)
        mean, variance = self._moments(np.hstack(means), np.hstack(variances), X)
        return mean[:, None], self.widening * variance[:, None]


def _reduced(Y: Array) -> tuple[Array, Array, Array, Any]:
    """Write ``Y`` as ``center + coefficients @ modes``, and say which columns share a kernel.

    An output that some run lacks stays NaN.
    """
    center = Y.mean(0)
    varies = np.flatnonzero(np.isfinite(center) & (np.ptp(Y, axis=0) > 0))
    spreads = Y[:, varies].std(0)
    scaled = (Y - center)[:, varies] / spreads
    if len(varies) <= FEW_OUTPUTS:
        axes, cuts = np.eye(len(varies)), tuple(range(1, len(varies)))
    else:
        _, sizes, axes = np.linalg.svd(scaled, full_matrices=False)
        axes, cuts = axes[sizes > NEGLIGIBLE_MODE * sizes[0]][:MOST_MODES], MODE_CUTS
    modes = np.zeros((len(axes), Y.shape[1]))
    modes[:, varies] = axes * spreads
    return center, modes, scaled @ axes.T, cuts


def _of_modes(dY: Array, modes: Array, spreads: Array) -> Array:
    """Return the derivatives of `_reduced`'s coefficients; NaN if a mode's outputs lack one."""
    duals = modes / np.where(modes.any(0), spreads, 1) ** 2
    is_unknown = (modes != 0) @ np.isnan(dY)
    return np.where(is_unknown, np.nan, duals @ np.nan_to_num(dY))
