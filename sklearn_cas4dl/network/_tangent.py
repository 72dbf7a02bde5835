"""The derivatives of an MLP by its parameters, without forming the Jacobian.

Layers and points are NumPy arrays, or tensors on any one device.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._core.linalg import namespace
from ._layers import ACTIVATIONS


def flatten(layers: Sequence[Any]) -> Any:
    return namespace(layers[0]).concatenate([layer.reshape(-1) for layer in layers])


def unflatten(vector: Any, shapes: Sequence[tuple[int, int]]) -> list[Any]:
    layers, start = [], 0
    for n_rows, n_columns in shapes:
        end = start + n_rows * n_columns
        layers.append(vector[start:end].reshape(n_rows, n_columns))
        start = end
    return layers


def by_layer(vector: Any, layers: Sequence[Any]) -> list[Any]:
    """Split a vector that has an entry for each row of each layer."""
    return [part[:, 0] for part in unflatten(vector, [(len(layer), 1) for layer in layers])]


def repeat_rows(array: Any, count: int) -> Any:
    """List each row ``count`` times in a row."""
    if count == 1:
        return array
    if isinstance(array, np.ndarray):
        return array.repeat(count, 0)
    return array.repeat_interleave(count, 0)


class OuterJacobian:
    """A Jacobian J in which a layer's block of a row is an outer product.

    Its factors are that row of the layer's ``inputs`` and of its ``slopes``. ``variances`` below
    hold a prior variance for each row of each layer.
    """

    def __init__(self, inputs: Sequence[Any], slopes: Sequence[Any]) -> None:
        self.blocks = list(zip(inputs, slopes, strict=True))
        self.xp, self.n_rows = namespace(inputs[0]), len(inputs[0])
        self.shapes = [(a.shape[1], d.shape[1]) for a, d in self.blocks]

    def times(self, vector: Any) -> Any:
        """Compute J v."""
        pairs = zip(self.blocks, unflatten(vector, self.shapes), strict=True)
        return sum(self.xp.einsum("ij,ij->i", a @ v, d) for (a, d), v in pairs)

    def transpose_times(self, vector: Any) -> Any:
        """Compute J' c."""
        column = vector[:, None]
        return flatten([a.T @ (d * column) for a, d in self.blocks])

    def kernel(self, other: "OuterJacobian", variances: Sequence[Any]) -> Any:
        """Compute the tangent kernel J S J_other'."""
        total = None
        for (a, d), (b, e), variance in zip(self.blocks, other.blocks, variances, strict=True):
            if d.shape[1] == 1:  # a rank-one factor folds into the other one
                term = (a * variance * d) @ (b * e).T
            else:
                term = (a * variance) @ b.T
                term *= d @ (e + 0).T  # a copy, as BLAS's symmetric product is slower here
            if total is not None:
                term += total
            total = term
        return total

    def gram(self, variances: Sequence[Any]) -> Any:
        return self.kernel(self, variances)

    def seen_from(self, points: "OuterJacobian", variances: Sequence[Any]) -> Any:
        return points.kernel(self, variances)

    def determined(self, precision: Any, variances: Sequence[Any]) -> Any:
        """Sum the diagonal of S J' ``precision`` J over each row of each layer."""
        counts = []
        for (a, d), variance in zip(self.blocks, variances, strict=True):
            weighted = d @ (d + 0).T
            weighted *= precision
            counts.append(variance * ((weighted @ a) * a).sum(0))
        return flatten(counts)

    def diagonal(self, variances: Sequence[Any]) -> Any:
        pairs = zip(self.blocks, variances, strict=True)
        return sum(((a * a) @ s) * self.xp.einsum("ij,ij->i", d, d) for (a, d), s in pairs)

    def features(self, variances: Sequence[Any], rows: slice = slice(None)) -> Any:
        """Form these rows of J S^(1/2)."""
        pairs = zip(self.blocks, variances, strict=True)
        outer = [(a[rows] * s**0.5)[:, :, None] * d[rows, None, :] for (a, d), s in pairs]
        return self.xp.concatenate([block.reshape(len(block), -1) for block in outer], 1)


class Tangent(OuterJacobian):
    """The Jacobian of the outputs at ``X``: a row for each point and output (or one ``output``).

    A layer's inputs end with a 1 for its bias, and its slopes are the output's derivatives by its
    pre-activations.
    """

    def __init__(
        self,
        layers: Sequence[Any],
        activation: str,
        X: Any,
        row_scale: Any = None,
        output: int | None = None,
    ) -> None:
        function, derivative = ACTIVATIONS[activation]
        xp = namespace(X)
        ones, inputs, gates = xp.ones_like(X[:, :1]), [], []
        for layer in layers[:-1]:
            inputs.append(xp.concatenate([X, ones], 1))
            z = inputs[-1] @ layer
            X = function(z)
            gates.append(derivative(z, X))
        inputs.append(xp.concatenate([X, ones], 1)[:, : len(layers[-1])])
        unit = xp.eye(layers[-1].shape[1], dtype=X.dtype, device=X.device)
        if output is not None:
            unit = unit[output : output + 1]
        slope = (ones[:, :, None] * unit).reshape(-1, unit.shape[1])
        slopes = [slope if row_scale is None else slope * row_scale[:, None]]
        for layer, gate in zip(layers[:0:-1], gates[::-1], strict=True):
            slopes.insert(0, slopes[0] @ layer[: gate.shape[1]].T)
            slopes[0] *= repeat_rows(gate, len(unit))
        super().__init__([repeat_rows(a, len(unit)) for a in inputs], slopes)
