"""The Jacobian of a perceptron's values and directional derivatives, by its weights.

Layers and points are NumPy arrays, or tensors on any one device.
"""

from collections.abc import Sequence
from typing import Any

from .._core.linalg import namespace
from ._activations import ACTIVATIONS
from ._jacobian import Jacobian
from ._layers import apply_layer
from ._measurements import Measurements
from ._tangent import OuterJacobian


class SlopeTangent(Jacobian):
    """The Jacobian of `Measurements`, each row multiplied by its ``row_scale``.

    A layer W with activation f maps its inputs a, and their tangents t along a row's direction, as

        z = a W,   a_next = f(z),
        u = t W,   t_next = f'(z) u.

    W acts twice, so a row's derivative by W is the sum of two outer products, a d' + t e'. The
    deltas d and e are the row's derivatives by z and by u. With V the next layer's weights,

        e = (V e_next) f'(z),
        d = (V d_next) f'(z) + (V e_next) f''(z) u.
    """

    def __init__(
        self, layers: Sequence[Any], activation: str, X: Any, rows: Measurements, row_scale: Any
    ) -> None:
        self.shapes = [tuple(layer.shape) for layer in layers]
        self.n_rows = len(rows.points)
        activate = ACTIVATIONS[activation]
        xp = namespace(X)
        ones = xp.ones_like(rows.directions[:, :1])

        # Forwards. A bias has the input 1, whose tangent is 0.
        inputs = []
        tangents = []
        slopes = []  # f'(z)
        bends = []  # f''(z) u
        values = X
        tangent = rows.directions
        for index, layer in enumerate(layers):
            inputs.append(xp.concatenate([values[rows.points], ones], 1)[:, : len(layer)])
            tangents.append(xp.concatenate([tangent, 0 * ones], 1)[:, : len(layer)])
            if index < len(layers) - 1:
                z = apply_layer(layer, values)
                u = tangent @ layer[:-1]
                values = activate(z)
                slopes.append(activate.slope(z, values)[rows.points])
                bends.append(activate.curvature(z, values)[rows.points] * u)
                tangent = u * slopes[-1]

        # Backwards. A derivative's row does not depend on the last z.
        e = rows.units * row_scale[:, None]
        d = xp.zeros_like(e)
        d[: rows.n_values] = e[: rows.n_values]
        value_deltas = [d]
        tangent_deltas = [e]
        for index in reversed(range(len(slopes))):
            next_weights = layers[index + 1][: slopes[index].shape[1]]
            by_tangent = e @ next_weights.T
            d = (d @ next_weights.T) * slopes[index] + by_tangent * bends[index]
            e = by_tangent * slopes[index]
            value_deltas.insert(0, d)
            tangent_deltas.insert(0, e)

        self.through_values = OuterJacobian(inputs, value_deltas)
        self.through_tangents = OuterJacobian(tangents, tangent_deltas)

    def times(self, vector: Any) -> Any:
        return self.through_values.times(vector) + self.through_tangents.times(vector)

    def transpose_times(self, vector: Any) -> Any:
        first = self.through_values.transpose_times(vector)
        return first + self.through_tangents.transpose_times(vector)

    def features(self, variances: Sequence[Any], rows: Any = slice(None)) -> Any:
        xp = self.through_values.xp
        blocks = []
        for (a, d), (t, e), variance in zip(
            self.through_values.factors, self.through_tangents.factors, variances, strict=True
        ):
            # The product [a t] [d e]' gives both outer products at once.
            left = xp.stack([a[rows], t[rows]], 2) * variance[:, None] ** 0.5
            right = xp.stack([d[rows], e[rows]], 1)
            blocks.append((left @ right).reshape(len(left), -1))
        return xp.concatenate(blocks, 1)

    def cross_kernel(self, points: OuterJacobian, variances: Sequence[Any]) -> Any:
        first = points.kernel(self.through_values, variances)
        return first + points.kernel(self.through_tangents, variances)
