"""The derivatives of an MLP by its parameters, without forming the Jacobian.

Layers and points are NumPy arrays, or tensors on any one device.
"""

from collections.abc import Sequence
from itertools import combinations_with_replacement, pairwise
from typing import Any

import numpy as np

from .._core.linalg import namespace
from ._layers import ACTIVATIONS

BLOCK_ROWS = 2048  # of the Jacobian that are formed at a time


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


class Jacobian:
    """The derivatives J of some measurements, a row each, by a network's weights.

    ``variances`` hold a prior variance for each row of each layer; S is the diagonal matrix that
    has them for every weight. These methods form J. Subclasses that know its structure avoid that.
    """

    n_rows: int
    shapes: list[tuple[int, int]]  # of the layers

    def times(self, vector: Any) -> Any:
        """Compute J v."""
        raise NotImplementedError

    def transpose_times(self, vector: Any) -> Any:
        """Compute J' c."""
        raise NotImplementedError

    def features(self, variances: Sequence[Any], rows: Any = slice(None)) -> Any:
        """Form these rows of J S^(1/2)."""
        raise NotImplementedError

    def seen_from(self, points: Any, variances: Sequence[Any]) -> Any:
        """Compute the tangent kernel J_points S J'."""
        return points.features(variances) @ self.features(variances).T

    def diagonal(self, variances: Sequence[Any]) -> Any:
        """Compute the diagonal of J S J'."""
        return (self.features(variances) ** 2).sum(1)

    def gram(self, variances: Sequence[Any]) -> Any:
        """Compute J S J'."""
        self._features = self.features(variances)
        return self._features @ self._features.T

    def determined(self, precision: Any, variances: Sequence[Any]) -> Any:
        """Sum the diagonal of S J' ``precision`` J over each row of each layer, after `gram`."""
        each = ((precision @ self._features) * self._features).sum(0)
        return flatten([layer.sum(1) for layer in unflatten(each, self.shapes)])

    def normal_matrix(self, variances: Sequence[Any]) -> Any:
        """Compute S^(1/2) J' J S^(1/2), over blocks of rows to bound the memory."""
        total = 0
        for start in range(0, self.n_rows, BLOCK_ROWS):
            rows = self.features(variances, slice(start, start + BLOCK_ROWS))
            total = total + rows.T @ rows
        return total


class OuterJacobian(Jacobian):
    """A Jacobian in which a layer's block of a row is an outer product.

    Its factors are that row of the layer's ``inputs`` and of its ``slopes``.
    """

    def __init__(self, inputs: Sequence[Any], slopes: Sequence[Any]) -> None:
        self.blocks = list(zip(inputs, slopes, strict=True))
        self.xp, self.n_rows = namespace(inputs[0]), len(inputs[0])
        self.shapes = [(a.shape[1], d.shape[1]) for a, d in self.blocks]

    def times(self, vector: Any) -> Any:
        pairs = zip(self.blocks, unflatten(vector, self.shapes), strict=True)
        return sum(self.xp.einsum("ij,ij->i", a @ v, d) for (a, d), v in pairs)

    def transpose_times(self, vector: Any) -> Any:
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
        counts = []
        for (a, d), variance in zip(self.blocks, variances, strict=True):
            weighted = d @ (d + 0).T
            weighted *= precision
            counts.append(variance * ((weighted @ a) * a).sum(0))
        return flatten(counts)

    def diagonal(self, variances: Sequence[Any]) -> Any:
        pairs = zip(self.blocks, variances, strict=True)
        return sum(((a * a) @ s) * self.xp.einsum("ij,ij->i", d, d) for (a, d), s in pairs)

    def features(self, variances: Sequence[Any], rows: Any = slice(None)) -> Any:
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
        self.n_outputs = len(unit)
        # A point's outputs share its inputs: (points, in) beside (points, outputs, out).
        self.by_point = [
            (a, d.reshape(len(a), len(unit), -1)) for a, d in zip(inputs, slopes, strict=True)
        ]

    def times(self, vector: Any) -> Any:
        if self.n_outputs == 1:
            return super().times(vector)
        pairs = zip(self.by_point, unflatten(vector, self.shapes), strict=True)
        return sum((D @ (a @ v)[:, :, None]).reshape(-1) for (a, D), v in pairs)

    def transpose_times(self, vector: Any) -> Any:
        if self.n_outputs == 1:
            return super().transpose_times(vector)
        rows = vector.reshape(-1, 1, self.n_outputs)
        return flatten([a.T @ (rows @ D)[:, 0] for a, D in self.by_point])

    def normal_matrix(self, variances: Sequence[Any]) -> Any:
        """Sum over each point's outputs first, so that many of them cost no more than one.

        A point's outputs share each layer's inputs a. With their slopes as the rows of D, the
        block of layers l and m is the sum over points of (a_l a_m') kron (D_l' D_m).
        """
        if self.n_outputs == 1:
            return super().normal_matrix(variances)
        pairs = zip(self.by_point, variances, strict=True)
        layers = [(a * variance**0.5, D) for (a, D), variance in pairs]

        edges = np.cumsum([0, *(n_rows * n_columns for n_rows, n_columns in self.shapes)]).tolist()
        spans = [slice(start, end) for start, end in pairwise(edges)]
        sample = variances[0]
        matrix = self.xp.empty((edges[-1], edges[-1]), dtype=sample.dtype, device=sample.device)
        for first, second in combinations_with_replacement(range(len(layers)), 2):
            block = _sum_of_kronecker_products(*layers[first], *layers[second])
            matrix[spans[first], spans[second]] = block
            matrix[spans[second], spans[first]] = block.T
        return matrix


def _sum_of_kronecker_products(a: Any, D: Any, b: Any, E: Any) -> Any:
    """Sum (a b') kron (D' E) over points, from shapes (points, in) and (points, outputs, out)."""
    total: Any = 0
    for start in range(0, len(a), BLOCK_ROWS):
        rows = slice(start, start + BLOCK_ROWS)
        of_inputs = a[rows, :, None] * b[rows, None, :]
        of_slopes = D[rows].mT @ E[rows]
        n_points = len(of_inputs)
        total = total + of_inputs.reshape(n_points, -1).T @ of_slopes.reshape(n_points, -1)
    by_axis = total.reshape(a.shape[1], b.shape[1], D.shape[2], E.shape[2])
    return by_axis.swapaxes(1, 2).reshape(a.shape[1] * D.shape[2], -1)
