"""The Jacobian of a perceptron's outputs by its weights, which is never formed.

For one point and one output, the derivative by a layer's matrix is an outer product a d'. Here a
holds the layer's inputs, with a 1 for the bias, and d the output's derivatives by the layer's
pre-activations. Keeping a and d takes fan_in + fan_out numbers, where J would take their product.

Layers and points are NumPy arrays, or tensors on any one device.
"""

from collections.abc import Sequence
from itertools import combinations_with_replacement, pairwise
from typing import Any, NamedTuple

import numpy as np

from .._core.linalg import namespace
from ._activations import ACTIVATIONS
from ._jacobian import Jacobian, flatten, repeat_rows, row_blocks, unflatten


class OuterFactors(NamedTuple):
    """One layer's a and d, for each row of a Jacobian."""

    inputs: Any  # (n_rows, n_layer_rows)
    deltas: Any  # (n_rows, fan_out)


class PointFactors(NamedTuple):
    """The same by point, whose outputs share their a."""

    inputs: Any  # (n_points, n_layer_rows)
    deltas: Any  # (n_points, n_outputs, fan_out)


class OuterJacobian(Jacobian):
    """A Jacobian in which each layer's part of each row is an outer product a d'."""

    def __init__(self, inputs: Sequence[Any], deltas: Sequence[Any]) -> None:
        self.factors = [OuterFactors(a, d) for a, d in zip(inputs, deltas, strict=True)]
        self.shapes = [(a.shape[1], d.shape[1]) for a, d in self.factors]
        self.n_rows = len(inputs[0])
        self.xp = namespace(inputs[0])

    def times(self, vector: Any) -> Any:
        """A row's entry is the sum over the layers of a' V d, where V is that layer of v."""
        total = 0
        for (a, d), layer in zip(self.factors, unflatten(vector, self.shapes), strict=True):
            total = total + self.xp.einsum("ij,ij->i", a @ layer, d)
        return total

    def transpose_times(self, vector: Any) -> Any:
        """A layer's part is the sum over the rows of c a d'."""
        column = vector[:, None]
        return flatten([a.T @ (d * column) for a, d in self.factors])

    def kernel(self, other: "OuterJacobian", variances: Sequence[Any]) -> Any:
        """Compute the tangent kernel J S J_other', of shape (n_rows, other.n_rows).

        Between rows a d' and b e', it is the sum over the layers of (a' S b) (d' e).
        """
        total = None
        for (a, d), (b, e), variance in zip(self.factors, other.factors, variances, strict=True):
            if d.shape[1] == 1:
                # With one output the deltas are numbers, which saves a product of matrices.
                term = (a * variance * d) @ (b * e).T
            else:
                term = (a * variance) @ b.T
                term *= _inner_products(d, e)
            if total is not None:
                term += total
            total = term
        return total

    def gram(self, variances: Sequence[Any]) -> Any:
        return self.kernel(self, variances)

    def cross_kernel(self, points: "OuterJacobian", variances: Sequence[Any]) -> Any:
        return points.kernel(self, variances)

    def count_determined(self, precision: Any, variances: Sequence[Any]) -> Any:
        counts = []
        for (a, d), variance in zip(self.factors, variances, strict=True):
            weighted = _inner_products(d, d)
            weighted *= precision
            counts.append(variance * ((weighted @ a) * a).sum(0))
        return flatten(counts)

    def diagonal(self, variances: Sequence[Any]) -> Any:
        total = 0
        for (a, d), variance in zip(self.factors, variances, strict=True):
            total = total + ((a * a) @ variance) * self.xp.einsum("ij,ij->i", d, d)
        return total

    def features(self, variances: Sequence[Any], rows: Any = slice(None)) -> Any:
        blocks = []
        for (a, d), variance in zip(self.factors, variances, strict=True):
            scaled_inputs = a[rows] * variance**0.5
            outer = scaled_inputs[:, :, None] * d[rows, None, :]
            blocks.append(outer.reshape(len(outer), -1))
        return self.xp.concatenate(blocks, 1)


class Tangent(OuterJacobian):
    """The Jacobian of the outputs at ``X``, by one forward and one backward pass.

    It has a row for each point and output, point by point, or for each point and one ``output``.
    The rows are multiplied by ``row_scale``.
    """

    def __init__(
        self,
        layers: Sequence[Any],
        activation: str,
        X: Any,
        row_scale: Any = None,
        output: int | None = None,
    ) -> None:
        activate = ACTIVATIONS[activation]
        xp = namespace(X)
        ones = xp.ones_like(X[:, :1])

        # Forwards: each layer's inputs, and the slopes of its activations.
        inputs = []
        slopes = []
        values = X
        for layer in layers[:-1]:
            inputs.append(xp.concatenate([values, ones], 1))
            z = inputs[-1] @ layer
            values = activate(z)
            slopes.append(activate.slope(z, values))
        inputs.append(xp.concatenate([values, ones], 1)[:, : len(layers[-1])])

        # A row's last delta is the unit vector of its output.
        units = xp.eye(layers[-1].shape[1], dtype=values.dtype, device=values.device)
        if output is not None:
            units = units[output : output + 1]
        self.n_outputs = len(units)
        delta = (ones[:, :, None] * units).reshape(-1, units.shape[1])
        if row_scale is not None:
            delta = delta * row_scale[:, None]

        # Backwards: the chain rule, from the last layer to the first.
        deltas = [delta]
        for layer, slope in zip(reversed(layers[1:]), reversed(slopes), strict=True):
            weights = layer[: slope.shape[1]]
            delta = delta @ weights.T
            delta *= repeat_rows(slope, self.n_outputs)
            deltas.insert(0, delta)

        super().__init__([repeat_rows(a, self.n_outputs) for a in inputs], deltas)
        self.by_point = [
            PointFactors(a, d.reshape(len(X), self.n_outputs, -1))
            for a, d in zip(inputs, deltas, strict=True)
        ]

    def times(self, vector: Any) -> Any:
        if self.n_outputs == 1:
            return super().times(vector)
        total = 0
        for (a, D), layer in zip(self.by_point, unflatten(vector, self.shapes), strict=True):
            total = total + (D @ (a @ layer)[:, :, None]).reshape(-1)
        return total

    def transpose_times(self, vector: Any) -> Any:
        if self.n_outputs == 1:
            return super().transpose_times(vector)
        by_point = vector.reshape(-1, 1, self.n_outputs)
        return flatten([a.T @ (by_point @ D)[:, 0] for a, D in self.by_point])

    def normal_matrix(self, variances: Sequence[Any]) -> Any:
        """Sum over each point's outputs first, so that many of them cost no more than one.

        With a point's deltas as the rows of D, the block of layers l and m is the sum over the
        points of (a_l a_m') kron (D_l' D_m).
        """
        if self.n_outputs == 1:
            return super().normal_matrix(variances)
        scaled = [
            PointFactors(a * variance**0.5, D)
            for (a, D), variance in zip(self.by_point, variances, strict=True)
        ]
        layer_sizes = [n_rows * n_columns for n_rows, n_columns in self.shapes]
        edges = np.cumsum([0, *layer_sizes]).tolist()
        spans = [slice(start, end) for start, end in pairwise(edges)]

        n_weights = edges[-1]
        sample = variances[0]
        matrix = self.xp.empty((n_weights, n_weights), dtype=sample.dtype, device=sample.device)
        for first, second in combinations_with_replacement(range(len(scaled)), 2):
            block = _sum_kronecker_products(scaled[first], scaled[second])
            matrix[spans[first], spans[second]] = block
            matrix[spans[second], spans[first]] = block.T
        return matrix


def _inner_products(d: Any, e: Any) -> Any:
    """Compute d e'. Copying e keeps BLAS from its symmetric product, which is slower here."""
    return d @ (e + 0).T


def _sum_kronecker_products(first: PointFactors, second: PointFactors) -> Any:
    """Sum (a b') kron (D' E) over the points."""
    a, D = first
    b, E = second
    total: Any = 0
    for points in row_blocks(len(a)):
        of_inputs = a[points, :, None] * b[points, None, :]
        of_deltas = D[points].mT @ E[points]
        n_points = len(of_inputs)
        total = total + of_inputs.reshape(n_points, -1).T @ of_deltas.reshape(n_points, -1)
    by_axis = total.reshape(a.shape[1], b.shape[1], D.shape[2], E.shape[2])
    return by_axis.swapaxes(1, 2).reshape(a.shape[1] * D.shape[2], -1)
