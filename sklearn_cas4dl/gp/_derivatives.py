"""Derivatives that were observed at the training rows, and how to keep fewer of them."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from .._core.typing import Array
from ..surrogate import Piece


@dataclass(frozen=True)
class Derivatives:
    """A list of directional derivatives, in the order of their rows. Unknown ones are not in it.

    A direction is a tangent at its row, so it follows any change of features by the chain rule.
    """

    rows: Array  # the training row of each
    axes: Array  # which of a row's derivatives it is: the input, until they are thinned
    directions: Array  # a column a feature
    slopes: Array  # a column an output

    @classmethod
    def of(cls, dY: Array, tangents: Array | None = None) -> "Derivatives | None":
        """List those of ``dY`` (rows, outputs, inputs) that are known for all outputs.

        ``tangents`` (rows, inputs, features) say how the features move; by default they are the
        inputs.
        """
        known = np.isfinite(dY).all(1)
        rows, axes = np.nonzero(known if tangents is None else known & tangents.any(2))
        directions = np.eye(dY.shape[2])[axes] if tangents is None else tangents[rows, axes]
        return cls(rows, axes, directions, dY[rows, :, axes]) if len(rows) else None

    def __len__(self) -> int:
        return len(self.rows)

    def of_rows(self, kept: Array) -> "Derivatives | None":
        """Follow a training set that keeps the rows which this mask marks."""
        if not (own := kept[self.rows]).any():
            return None
        rows = (np.cumsum(kept) - 1)[self.rows[own]]
        return Derivatives(rows, self.axes[own], self.directions[own], self.slopes[own])

    def along(self, piece: Piece, X: Array) -> Array:
        """Return the same derivatives of a function of the training rows ``X``."""
        return piece.differentiate(X[self.rows], self.directions[:, None])[1][:, 0]

    def through(self, piece: Piece, X: Array) -> "Derivatives":
        """Take the results of ``piece`` as the features."""
        return replace(self, directions=self.along(piece, X))

    def with_slopes(self, slopes: Array) -> "Derivatives":
        return replace(self, slopes=slopes)

    def sum_by_row(self, values: Array, n_rows: int) -> Array:
        """Add up, for each training row, the rows of ``values`` that belong to its derivatives."""
        entries = np.ones(len(self)), (self.rows, np.arange(len(self)))
        return sparse.csr_array(entries, shape=(n_rows, len(self))) @ values

    def mean_squares(self) -> Array:
        """Return, for each derivative, the mean square of all along its axis."""
        totals = np.bincount(self.axes, np.mean(self.slopes**2, axis=1))
        return totals[self.axes] / np.bincount(self.axes)[self.axes]

    def principal_axes(self) -> Array:
        """Return mixtures of the axes, as columns: first those along which the outputs change most.

        This is the active subspace, but for the few steepest runs being scaled down.
        """
        table = np.zeros((self.rows[-1] + 1, self.slopes.shape[1], self.axes.max() + 1))
        table[self.rows, :, self.axes] = self.slopes
        norms = np.sqrt(np.square(table).sum((1, 2), keepdims=True))
        table /= norms + np.median(norms[self.rows]) + 1e-300
        table = table.reshape(-1, table.shape[2])
        return np.linalg.eigh(table.T @ table)[1][:, ::-1]

    def leading_directions(self, n_main: int, count: int) -> Array:
        """Express `principal_axes` in the first features, of which each axis must move one by 1.

        Columns beyond the number of axes are 0.
        """
        axes, first = np.unique(self.axes, return_index=True)
        mixtures, directions = self.principal_axes()[axes, :count], np.zeros((n_main, count))
        directions[:, : mixtures.shape[1]] = self.directions[first, :n_main].T @ mixtures
        return directions

    def thinned(self, most: int) -> "Derivatives":
        """Keep at most so many: each row's derivatives along the leading `principal_axes`."""
        if len(self) <= most:
            return self
        runs, places = np.unique(self.rows, return_inverse=True)
        count = max(1, most // len(runs))
        mixtures = self.principal_axes()[self.axes, :count]
        targets = places[:, None] * count + np.arange(count)
        entries = mixtures.ravel(), (targets.ravel(), np.arange(len(self)).repeat(count))
        mixing = sparse.csr_array(entries, shape=(len(runs) * count, len(self)))
        rows, axes = runs.repeat(count), np.tile(np.arange(count), len(runs))
        directions, slopes = mixing @ self.directions, mixing @ self.slopes
        # A row has no more independent derivatives than it came with.
        kept = np.flatnonzero((axes < np.bincount(places).repeat(count)) & directions.any(1))
        kept = np.sort(np.random.default_rng(0).permutation(kept)[:most])
        return Derivatives(rows[kept], axes[kept], directions[kept], slopes[kept])
