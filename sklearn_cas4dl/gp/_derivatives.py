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
        """Keep at most so many: for each row, those along some of the `principal_axes`.

        They are drawn by size. The leading ones alone would leave a model free along the others.
        """
        if len(self) <= most:
            return self
        rng, mixtures = np.random.default_rng(0), self.principal_axes()
        runs, places, own = np.unique(self.rows, return_inverse=True, return_counts=True)
        count, table = max(1, most // len(runs)), np.zeros((len(runs), len(mixtures)))
        table[places, self.axes] = self.slopes[:, 0]
        sizes = np.linalg.norm(table @ mixtures, axis=0)
        drawn = np.argsort(-(sizes + 1e-300) / rng.exponential(size=table.shape))[:, :count]
        weights = mixtures[self.axes[:, None], drawn[places]]
        targets = places[:, None] * drawn.shape[1] + np.arange(drawn.shape[1])
        entries = weights.ravel(), (targets.ravel(), np.arange(len(self)).repeat(drawn.shape[1]))
        mixing = sparse.csr_array(entries, shape=(drawn.size, len(self)))
        directions, slopes = mixing @ self.directions, mixing @ self.slopes
        # A row has no more independent derivatives than it came with.
        is_due = (np.arange(drawn.shape[1]) < own[:, None]).ravel() & directions.any(1)
        kept = np.sort(rng.permutation(np.flatnonzero(is_due))[:most])
        rows, axes = runs.repeat(drawn.shape[1])[kept], drawn.ravel()[kept]
        return Derivatives(rows, axes, directions[kept], slopes[kept])
