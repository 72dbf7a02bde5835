"""The Jacobian J of a network's measurements by its weights, and the products that it offers.

J has shape (n_rows, n_weights). The weights are the entries of the layers, row by row. All the
weights in one row of a layer share a prior variance, so ``variances`` is a list with a vector of
shape (n_layer_rows,) for each layer. S is the diagonal matrix that has them for every weight.

Everything here takes NumPy arrays, or tensors on any one device.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .._core.linalg import namespace

# No more rows of a Jacobian than this are formed at a time, which bounds the memory.
BLOCK_ROWS = 2048

Shapes = Sequence[tuple[int, int]]


def flatten(layers: Sequence[Any]) -> Any:
    """Join the entries of several arrays into one vector."""
    return namespace(layers[0]).concatenate([layer.reshape(-1) for layer in layers])


def unflatten(vector: Any, shapes: Shapes) -> list[Any]:
    """Undo `flatten`. The layers are views of the vector."""
    layers = []
    start = 0
    for n_rows, n_columns in shapes:
        end = start + n_rows * n_columns
        layers.append(vector[start:end].reshape(n_rows, n_columns))
        start = end
    return layers


def split_by_layer(vector: Any, layers: Sequence[Any]) -> list[Any]:
    """Split a vector that has an entry for each row of each layer."""
    columns = unflatten(vector, [(len(layer), 1) for layer in layers])
    return [column[:, 0] for column in columns]


def sum_by_layer_row(by_weight: Any, shapes: Shapes) -> Any:
    """Add up a vector with an entry a weight over each row of each layer."""
    return flatten([layer.sum(1) for layer in unflatten(by_weight, shapes)])


def repeat_rows(array: Any, count: int) -> Any:
    """Repeat each row ``count`` times before the next."""
    if count == 1:
        return array
    if isinstance(array, np.ndarray):
        return array.repeat(count, 0)
    return array.repeat_interleave(count, 0)


def row_blocks(n_rows: int) -> Iterator[slice]:
    """Cover the first ``n_rows`` with slices of at most `BLOCK_ROWS`."""
    for start in range(0, n_rows, BLOCK_ROWS):
        yield slice(start, min(start + BLOCK_ROWS, n_rows))


class Jacobian:
    """What Gauss-Newton and the error bars ask of J.

    A subclass provides `times`, `transpose_times` and `features`. The other methods then work by
    forming J; a subclass that knows its structure overrides them to avoid that.
    """

    n_rows: int
    shapes: list[tuple[int, int]]  # of the layers

    def times(self, vector: Any) -> Any:
        """Compute J v, of shape (n_rows,)."""
        raise NotImplementedError

    def transpose_times(self, vector: Any) -> Any:
        """Compute J' c, of shape (n_weights,)."""
        raise NotImplementedError

    def features(self, variances: Sequence[Any], rows: Any = slice(None)) -> Any:
        """Form these rows of J S^(1/2)."""
        raise NotImplementedError

    def expand_prior(self, variances: Sequence[Any]) -> Any:
        """Return the diagonal of S, of shape (n_weights,)."""
        by_layer = []
        for variance, (_, n_columns) in zip(variances, self.shapes, strict=True):
            by_layer.append(repeat_rows(variance, n_columns))
        return flatten(by_layer)

    def cross_kernel(self, points: Any, variances: Sequence[Any]) -> Any:
        """Compute the tangent kernel J_points S J', where ``points`` is another Jacobian."""
        return points.features(variances) @ self.features(variances).T

    def diagonal(self, variances: Sequence[Any]) -> Any:
        """Compute the diagonal of J S J'."""
        return (self.features(variances) ** 2).sum(1)

    def gram(self, variances: Sequence[Any]) -> Any:
        """Compute J S J', of shape (n_rows, n_rows)."""
        self._features = self.features(variances)
        return self._features @ self._features.T

    def count_determined(self, precision: Any, variances: Sequence[Any]) -> Any:
        """Sum the diagonal of S J' ``precision`` J over each row of each layer, after `gram`."""
        by_weight = ((precision @ self._features) * self._features).sum(0)
        return sum_by_layer_row(by_weight, self.shapes)

    def normal_matrix(self, variances: Sequence[Any]) -> Any:
        """Compute S^(1/2) J' J S^(1/2), of shape (n_weights, n_weights)."""
        total = 0
        for block in row_blocks(self.n_rows):
            features = self.features(variances, block)
            total = total + features.T @ features
        return total


class DenseJacobian(Jacobian):
    """A Jacobian that is held as a matrix. It serves a user's module, whose form is unknown."""

    def __init__(self, matrix: Any, shapes: list[tuple[int, int]]) -> None:
        self.matrix = matrix
        self.shapes = shapes
        self.n_rows = len(matrix)

    def times(self, vector: Any) -> Any:
        return self.matrix @ vector

    def transpose_times(self, vector: Any) -> Any:
        return vector @ self.matrix

    def features(self, variances: Sequence[Any], rows: Any = slice(None)) -> Any:
        return self.matrix[rows] * self.expand_prior(variances) ** 0.5
