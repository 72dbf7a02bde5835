"""Observed values and derivatives, as the rows of one least-squares problem."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._core.typing import Array
from ..gp import Derivatives
from ._activations import ACTIVATIONS
from ._jacobian import flatten
from ._layers import apply_layer


class Measurements(NamedTuple):
    """A row for each value, point by point, and then one for each directional derivative."""

    points: Any  # (n_rows,): the training point of each row
    units: Any  # (n_rows, n_outputs): its output, as a unit vector
    directions: Any  # (n_rows, n_features): the derivative's direction, or 0 for a value
    targets: Any  # (n_rows,): what was observed
    scales: Any  # (n_rows,): the square root of its weight
    n_values: int

    @classmethod
    def of(
        cls, Y: Array, weights: Array, derivatives: Sequence[Derivatives | None]
    ) -> "Measurements":
        """List the values ``Y``, and each output's derivatives, of which there must be some."""
        n_points, n_outputs = Y.shape
        points = [np.arange(n_points).repeat(n_outputs)]
        outputs = [np.tile(np.arange(n_outputs), n_points)]
        targets = [Y.ravel()]
        noise_factors = [np.ones(Y.size)]
        directions = []
        for output, observed in enumerate(derivatives):
            if observed is not None:
                points.append(observed.rows)
                outputs.append(np.full(len(observed), output))
                targets.append(observed.slopes[:, 0])
                noise_factors.append(_relative_noise(observed))
                directions.append(observed.directions)

        all_points = np.concatenate(points)
        no_directions = np.zeros((Y.size, directions[0].shape[1]))
        return cls(
            points=all_points,
            units=np.eye(n_outputs)[np.concatenate(outputs)],
            directions=np.vstack([no_directions, *directions]),
            targets=np.concatenate(targets),
            scales=np.sqrt(weights[all_points] / np.concatenate(noise_factors)),
            n_values=Y.size,
        )

    def converted(self, convert: Callable[[Any], Any]) -> "Measurements":
        """Convert the arrays of floats, as to tensors. Those can be indexed by NumPy's integers."""
        return self._replace(
            units=convert(self.units),
            directions=convert(self.directions),
            targets=convert(self.targets),
            scales=convert(self.scales),
        )

    def row_scale(self, slope_weight: float) -> Any:
        """Return the square root of each row's weight, with a factor on those of derivatives."""
        of_values = self.scales[: self.n_values]
        of_slopes = self.scales[self.n_values :] * slope_weight**0.5
        return flatten([of_values, of_slopes])

    def predicted(self, layers: Sequence[Any], activation: str, X: Any) -> Any:
        """Return a perceptron's value for each row. Derivatives are taken in forward mode."""
        activate = ACTIVATIONS[activation]
        slope_rows = slice(self.n_values, None)
        points = self.points[slope_rows]

        values = X
        tangents = self.directions[slope_rows]
        for layer in layers[:-1]:
            z = apply_layer(layer, values)
            values = activate(z)
            tangents = (tangents @ layer[:-1]) * activate.slope(z, values)[points]

        last_weights = layers[-1][: values.shape[1]]
        slopes = ((tangents @ last_weights) * self.units[slope_rows]).sum(1)
        return flatten([apply_layer(layers[-1], values), slopes])


def _relative_noise(observed: Derivatives) -> Array:
    """Return each derivative's noise variance over the mean of all.

    Large derivatives are the least exact, and the hardest to fit. So the variance has three equal
    parts: one follows the derivative's square, one the mean square along its axis, one is constant.
    """
    squares = observed.slopes[:, 0] ** 2
    return (squares + observed.mean_squares()) / (3 * squares.mean() + 1e-300) + 1 / 3
