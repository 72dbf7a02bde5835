"""What a process is tuned and conditioned on: values at n runs, and perhaps m derivatives.

Every matrix and vector over the observations has the n values first, and then the derivatives.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from .._core.typing import Array
from ..surrogate import Piece, Scaling
from ._derivatives import Derivatives, sum_by_row

NO_ROWS = np.empty(0, dtype=np.int64)


@dataclass
class Points:
    """Where observations were made. A loss's derivatives by these arrays have this form too."""

    values: Array  # (n, d)
    directions: Array | None = None  # (m, d), along which derivatives were taken
    rows: Array = field(default_factory=lambda: NO_ROWS)  # (m,), in order: the run of each

    @property
    def runs(self) -> Array:
        """The run of each observation."""
        return np.append(np.arange(len(self.values)), self.rows)

    def through(self, piece: Piece) -> "Points":
        """Map the points by ``piece``, and the directions by the chain rule."""
        if self.directions is None:
            return Points(piece(self.values))
        _, directions = piece.differentiate(self.values[self.rows], self.directions[:, None])
        return Points(piece(self.values), directions[:, 0], self.rows)

    def times(self, factor: Array) -> "Points":
        """Multiply each column by its factor."""
        if self.directions is None:
            return Points(self.values * factor)
        return Points(self.values * factor, self.directions * factor, self.rows)

    def plus(self, other: "Points") -> "Points":
        if self.directions is None:
            return Points(self.values + other.values)
        return Points(self.values + other.values, self.directions + other.directions, self.rows)

    def columns(self, which: slice) -> "Points":
        if self.directions is None:
            return Points(self.values[:, which])
        return Points(self.values[:, which], self.directions[:, which], self.rows)

    @classmethod
    def side_by_side(cls, parts: list["Points"]) -> "Points":
        values = np.concatenate([part.values for part in parts], axis=1)
        directions = [part.directions for part in parts if part.directions is not None]
        if not directions:
            return cls(values)
        return cls(values, np.concatenate(directions, axis=1), parts[0].rows)

    def stacked(self) -> Array:
        """Return what each observation sees of the coordinates themselves: shape (n + m, d)."""
        if self.directions is None:
            return self.values
        return np.vstack([self.values, self.directions])

    def sum_by_run(self, by_derivative: Array) -> Array:
        return sum_by_row(self.rows, by_derivative, len(self.values))


@dataclass(frozen=True)
class Observations:
    """Results at the rows of ``X``. The columns of ``Y`` share one kernel.

    An observation's noise variance, over the process's amplitude, is a sum of terms. Each is a
    tuned factor times one of the `noise_shapes`.
    """

    X: Array  # (n, d)
    Y: Array  # (n, k)
    weights: Array  # (n,)
    derivatives: Derivatives | None = None
    slack: Array | None = None  # (n,): how loosely each run may be fitted
    known_noise: Array | None = None  # (n,): a further variance, in the units of Y squared

    @property
    def points(self) -> Points:
        if self.derivatives is None:
            return Points(self.X)
        return Points(self.X, self.derivatives.directions, self.derivatives.rows)

    @property
    def targets(self) -> Array:
        """All observed numbers, in shape (n + m, k)."""
        if self.derivatives is None:
            return self.Y
        return np.vstack([self.Y, self.derivatives.slopes])

    def noise_shapes(self) -> dict[str, Array]:
        """Return each way in which noise may vary, under the name of its tuned log factor.

        Derivatives have noise of their own, since an adjoint is often inexact. It may follow the
        mean square of all derivatives by the same input. It never follows each one's own size,
        which would be the likeliest account of any derivatives.
        """
        runs = self.points.runs
        is_value = np.arange(len(runs)) < len(self.X)
        variances = 1 / self.weights[runs]
        shapes = {"log_nugget": is_value * variances}
        if self.slack is not None:
            shapes["log_slack"] = self.slack[runs]
        if self.derivatives is not None:
            squares = self.derivatives.mean_squares() / (self.Y.var(axis=0).mean() or 1.0)
            shapes["log_derivative_noise"] = ~is_value * variances
            shapes["log_relative_noise"] = np.append(np.zeros(len(self.X)), squares) * variances
        return shapes

    def standardised(self) -> "Observations":
        """Give each column of ``Y`` the weighted mean 0 and the standard deviation 1."""
        return self.scaled_by(Scaling.of(self.Y, self.weights))

    def scaled_by(self, scaling: Scaling) -> "Observations":
        derivatives = self.derivatives
        if derivatives is not None:
            derivatives = derivatives.with_slopes(derivatives.slopes * scaling.factor)
        return replace(self, Y=scaling.apply(self.Y), derivatives=derivatives)

    def affordable_runs(self, most: int) -> Array:
        """Mark at most so many runs, at random but with those that have derivatives first."""
        order = np.random.default_rng(0).permutation(len(self.X))
        if self.derivatives is not None:
            has_none = ~np.isin(order, self.derivatives.rows)
            order = order[np.argsort(has_none, kind="stable")]
        kept = np.zeros(len(self.X), dtype=bool)
        kept[order[:most]] = True
        return kept

    def values_of(self, kept: Array) -> "Observations":
        """Keep the runs that this mask marks, without their derivatives."""
        slack = None if self.slack is None else self.slack[kept]
        return Observations(self.X[kept], self.Y[kept], self.weights[kept], slack=slack)

    def thinned(self, most_runs: int, most_derivatives: int = 0) -> "Observations":
        """Keep the `affordable_runs`, and at most so many of their derivatives."""
        kept = self.affordable_runs(most_runs)
        thinned = self.values_of(kept)
        derivatives = self.derivatives and self.derivatives.of_rows(kept)
        if derivatives and most_derivatives:
            thinned = replace(thinned, derivatives=derivatives.thinned(most_derivatives))
        return thinned
