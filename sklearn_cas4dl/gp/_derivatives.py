"""Derivatives that were observed at the training rows, and how to keep fewer of them."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from .._core.norms import TINY
from .._core.typing import Array
from ..surrogate import Piece


def sum_by_row(rows: Array, values: Array, n_rows: int) -> Array:
    """Add up, for each training row, the ``values`` of the derivatives that were taken there."""
    ones = np.ones(len(rows))
    return sparse.csr_array((ones, (rows, np.arange(len(rows)))), (n_rows, len(rows))) @ values


@dataclass(frozen=True)
class Derivatives:
    """A list of m directional derivatives, in the order of their rows. Unknown ones are not in it.

    A direction is a tangent at its row, so it follows any change of features by the chain rule.
    """

    rows: Array  # (m,): the training row of each
    axes: Array  # (m,): which of a row's derivatives it is, which is the input until they are mixed
    directions: Array  # (m, features)
    slopes: Array  # (m, outputs)

    @classmethod
    def of(cls, dY: Array, tangents: Array | None = None) -> "Derivatives | None":
        """List those of ``dY`` (rows, outputs, inputs) that are known for all outputs.

        ``tangents`` (rows, inputs, features) say how the features move. By default the features
        are the inputs.
        """
        n_rows, _, n_inputs = dY.shape
        is_known = np.isfinite(dY).all(axis=1)
        if tangents is None:
            tangents = np.broadcast_to(np.eye(n_inputs), (n_rows, n_inputs, n_inputs))
        else:
            is_known &= tangents.any(axis=2)
        rows, axes = np.nonzero(is_known)
        if not len(rows):
            return None
        return cls(rows, axes, tangents[rows, axes], dY[rows, :, axes])

    def __len__(self) -> int:
        return len(self.rows)

    def of_rows(self, kept: Array) -> "Derivatives | None":
        """Follow a training set that keeps the rows which this mask marks."""
        own = kept[self.rows]
        if not own.any():
            return None
        new_places = np.cumsum(kept) - 1
        rows = new_places[self.rows[own]]
        return Derivatives(rows, self.axes[own], self.directions[own], self.slopes[own])

    def along(self, piece: Piece, X: Array) -> Array:
        """Return the same derivatives of a function of the training rows ``X``."""
        _, slopes = piece.differentiate(X[self.rows], self.directions[:, None])
        return slopes[:, 0]

    def through(self, piece: Piece, X: Array) -> "Derivatives":
        """Take the results of ``piece`` as the features."""
        return replace(self, directions=self.along(piece, X))

    def with_slopes(self, slopes: Array) -> "Derivatives":
        return replace(self, slopes=slopes)

    def sum_by_row(self, values: Array, n_rows: int) -> Array:
        return sum_by_row(self.rows, values, n_rows)

    def mean_squares(self) -> Array:
        """Return, for each derivative, the mean square of all along its axis."""
        totals = np.bincount(self.axes, np.mean(self.slopes**2, axis=1))
        return totals[self.axes] / np.bincount(self.axes)[self.axes]

    def principal_axes(self) -> Array:
        """Return mixtures of the axes, as columns: first those along which the outputs change most.

        These are the eigenvectors of Σ g gᵀ over the runs' gradients g, which span the active
        subspace (Constantine, 2015). The steepest runs are scaled down, so that no few decide.
        """
        n_axes = self.axes.max() + 1
        gradients = np.zeros((self.rows[-1] + 1, self.slopes.shape[1], n_axes))
        gradients[self.rows, :, self.axes] = self.slopes
        norms = np.linalg.norm(gradients, axis=(1, 2), keepdims=True)
        gradients /= norms + np.median(norms[self.rows]) + TINY
        gradients = gradients.reshape(-1, n_axes)
        _, vectors = np.linalg.eigh(gradients.T @ gradients)
        return vectors[:, ::-1]

    def leading_directions(self, n_main: int, count: int) -> Array:
        """Express `principal_axes` in the first features, of which each axis must move one by 1.

        Columns beyond the number of axes are 0.
        """
        axes, first = np.unique(self.axes, return_index=True)
        mixtures = self.principal_axes()[axes, :count]
        directions = np.zeros((n_main, count))
        directions[:, : mixtures.shape[1]] = self.directions[first, :n_main].T @ mixtures
        return directions

    def thinned(self, most: int) -> "Derivatives":
        """Keep at most so many: for each row, those along some of the `principal_axes`.

        They are drawn by size. The leading ones alone would leave a model free along the others.
        """
        if len(self) <= most:
            return self
        rng = np.random.default_rng(0)
        mixtures = self.principal_axes()
        runs, places, n_own = np.unique(self.rows, return_inverse=True, return_counts=True)

        # Each run draws its mixtures without replacement, by an exponential race.
        gradients = np.zeros((len(runs), len(mixtures)))
        gradients[places, self.axes] = self.slopes[:, 0]
        sizes = np.linalg.norm(gradients @ mixtures, axis=0) + TINY
        ranking = np.argsort(-sizes / rng.exponential(size=gradients.shape))
        drawn = ranking[:, : max(1, most // len(runs))]
        n_each = drawn.shape[1]

        # Each new derivative is a weighted sum of its run's old ones.
        weights = mixtures[self.axes[:, None], drawn[places]]
        new = places[:, None] * n_each + np.arange(n_each)
        old = np.arange(len(self)).repeat(n_each)
        mixing = sparse.csr_array((weights.ravel(), (new.ravel(), old)), (drawn.size, len(self)))
        directions = mixing @ self.directions
        slopes = mixing @ self.slopes

        # A row has no more independent derivatives than it came with.
        is_independent = (np.arange(n_each) < n_own[:, None]).ravel() & directions.any(axis=1)
        kept = np.sort(rng.permutation(np.flatnonzero(is_independent))[:most])
        rows = runs.repeat(n_each)[kept]
        return Derivatives(rows, drawn.ravel()[kept], directions[kept], slopes[kept])
