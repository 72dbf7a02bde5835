"""An MLP's observed derivatives by its inputs, as further rows of its least-squares problem.

Layers and points are NumPy arrays, or tensors on any one device.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._core.linalg import namespace
from .._core.typing import Array
from ..gp import Derivatives
from ._layers import ACTIVATIONS, CURVATURES
from ._tangent import Jacobian, OuterJacobian, flatten


class Measurements(NamedTuple):
    """A row for each value, as `Tangent` lists them, and then one for each derivative."""

    points: Any  # the training row of each
    units: Any  # one-hot: its output
    directions: Any  # 0 for a value
    targets: Any
    scales: Any  # the root of its weight
    n_values: int

    @classmethod
    def of(cls, Y: Array, weights: Array, seen: Sequence[Derivatives | None]) -> "Measurements":
        """List the values ``Y``, and each output's derivatives, of which there must be some."""
        (n, n_outputs), known = Y.shape, {k: d for k, d in enumerate(seen) if d is not None}
        points = np.concatenate([np.arange(n).repeat(n_outputs), *(d.rows for d in known.values())])
        outputs = [
            np.tile(np.arange(n_outputs), n),
            *(np.full(len(d), k) for k, d in known.items()),
        ]
        directions = np.vstack([d.directions for d in known.values()])
        spreads = np.concatenate([np.ones(Y.size), *map(_noise_shape, known.values())])
        return cls(
            points,
            np.eye(n_outputs)[np.concatenate(outputs)],
            np.vstack([np.zeros((Y.size, directions.shape[1])), directions]),
            np.concatenate([Y.ravel(), *(d.slopes[:, 0] for d in known.values())]),
            np.sqrt(weights[points] / spreads),
            Y.size,
        )

    def converted(self, convert: Callable[[Any], Any]) -> "Measurements":
        """Convert the arrays of floats, as to tensors; those take NumPy's indices."""
        return self._replace(**{name: convert(getattr(self, name)) for name in self._fields[1:-1]})

    def row_scale(self, slope_weight: float) -> Any:
        values, slopes = self.scales[: self.n_values], self.scales[self.n_values :]
        return flatten([values, slopes * slope_weight**0.5])

    def predicted(self, layers: Sequence[Any], activation: str, X: Any) -> Any:
        (function, derivative), first = ACTIVATIONS[activation], self.n_values
        moves, points = self.directions[first:], self.points[first:]
        for layer in layers[:-1]:
            z = X @ layer[:-1] + layer[-1]
            X = function(z)
            moves = (moves @ layer[:-1]) * derivative(z, X)[points]
        weights, bias = layers[-1][: X.shape[1]], layers[-1][X.shape[1] :].sum(0)
        return flatten([X @ weights + bias, ((moves @ weights) * self.units[first:]).sum(1)])


def _noise_shape(seen: Derivatives) -> Array:
    """Large derivatives are the least exact, and the hardest to fit."""
    squares = seen.slopes[:, 0] ** 2
    return (squares + seen.mean_squares()) / (3 * squares.mean() + 1e-300) + 1 / 3


class SlopeTangent(Jacobian):
    """The Jacobian of `Measurements`.

    By the product rule, a layer's block of a row is the sum of two outer products.
    """

    def __init__(
        self, layers: Sequence[Any], activation: str, X: Any, rows: Measurements, row_scale: Any
    ) -> None:
        (function, derivative), curvature = ACTIVATIONS[activation], CURVATURES[activation]
        xp, points, move = namespace(X), rows.points, rows.directions
        self.shapes, self.n_rows = [tuple(layer.shape) for layer in layers], len(points)
        ones, inputs, moves, gates, bends = xp.ones_like(move[:, :1]), [], [], [], []
        for index, layer in enumerate(layers):
            inputs.append(xp.concatenate([X[points], ones], 1)[:, : len(layer)])
            moves.append(xp.concatenate([move, 0 * ones], 1)[:, : len(layer)])
            if index < len(layers) - 1:
                z, move = X @ layer[:-1] + layer[-1], move @ layer[:-1]
                X = function(z)
                gates.append(derivative(z, X)[points])
                bends.append(curvature(z, X)[points] * move)
                move = move * gates[-1]
        # A row's derivatives by each layer's moves, and by its pre-activations.
        by_moves = [rows.units * row_scale[:, None]]
        by_values = [by_moves[0] + 0]
        by_values[0][rows.n_values :] = 0
        for layer, gate, bend in zip(layers[:0:-1], gates[::-1], bends[::-1], strict=True):
            back = layer[: gate.shape[1]].T
            through = by_moves[0] @ back
            by_values.insert(0, (by_values[0] @ back) * gate + through * bend)
            by_moves.insert(0, through * gate)
        self.halves = OuterJacobian(inputs, by_values), OuterJacobian(moves, by_moves)

    def times(self, vector: Any) -> Any:
        return sum(half.times(vector) for half in self.halves)

    def transpose_times(self, vector: Any) -> Any:
        return sum(half.transpose_times(vector) for half in self.halves)

    def features(self, variances: Sequence[Any], rows: Any = slice(None)) -> Any:
        first, second = self.halves
        xp, blocks = first.xp, []
        for (a, d), (b, e), variance in zip(first.blocks, second.blocks, variances, strict=True):
            left = xp.stack([a[rows], b[rows]], 2) * variance[:, None] ** 0.5
            blocks.append((left @ xp.stack([d[rows], e[rows]], 1)).reshape(len(left), -1))
        return xp.concatenate(blocks, 1)

    def seen_from(self, points: OuterJacobian, variances: Sequence[Any]) -> Any:
        return sum(points.kernel(half, variances) for half in self.halves)
