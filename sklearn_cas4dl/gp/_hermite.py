"""A radial kernel between values and derivatives. The values' rows come first, in every matrix."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from .._core.typing import Array
from ..surrogate import declines
from ._derivatives import Derivatives


def noise_shapes(seen: Derivatives) -> Array:
    """Return how the derivatives' noise may vary: not at all, or with their size along each axis.

    Noise in proportion to each one's own size would be the likeliest account of any derivatives.
    """
    return np.array([np.ones(len(seen)), seen.mean_squares()])


@dataclass(frozen=True)
class HermiteKernel:
    """Correlates the values at ``U`` and the derivatives ``seen`` there, at unit length scales."""

    U: Array
    seen: Derivatives
    profile: str

    def _leads(self, V: Array) -> Array:
        """How far each derivative's point lies beyond each of ``V``, along its direction."""
        T, center = self.seen.directions, self.U.mean(0)
        own = np.einsum("ij,ij->i", T, self.U[self.seen.rows] - center)
        return own[:, None] - T @ (V - center).T

    def _spread(self, by_run: Array) -> Array:
        """Turn a column a run into a column a derivative."""
        return by_run.repeat(np.bincount(self.seen.rows, minlength=len(self.U)), axis=1)

    def with_values_at(self, V: Array) -> Array:
        """Return a row for each of these points, with a column an observation."""
        K, first, _ = declines(self.U, V, self.profile)
        return np.vstack([K, -first[self.seen.rows] * self._leads(V)]).T

    @cached_property
    def _parts(self) -> tuple[tuple[Array, ...], Array, Array, Array]:
        leads, T = self._leads(self.U), self.seen.directions
        opposite = np.ascontiguousarray(leads.T)[self.seen.rows]
        return declines(self.U, self.U, self.profile), leads, opposite, T @ (T + 0).T

    def matrix(self) -> Array:
        (K, first, second), leads, opposite, overlaps = self._parts
        n, rows = len(K), self.seen.rows
        whole = np.empty((n + len(rows), n + len(rows)))
        whole[:n, :n], whole[n:, :n] = K, -first[rows] * leads
        whole[:n, n:] = whole[n:, :n].T
        np.multiply(self._spread(first[rows]), overlaps, out=whole[n:, n:])
        bent = self._spread(second[rows] * leads)
        bent *= opposite
        whole[n:, n:] += bent
        return whole

    def by_points(self, sensitivity: Array) -> tuple[Array, Array]:
        """Differentiate half the sum of ``sensitivity * matrix()``, by points and by directions."""
        (_, first, second), leads, opposite, overlaps = self._parts
        third = second
        if self.profile == "matern":  # infinite at no gap, but multiplied by the gap cubed
            gaps = cdist(self.U, self.U)
            third = second * 5**0.5 / np.where(gaps > 0, gaps, np.inf)
        U, T, rows, n = self.U - self.U.mean(0), self.seen.directions, self.seen.rows, len(self.U)
        values, mixed, slopes = sensitivity[:n, :n], sensitivity[n:, :n], sensitivity[n:, n:]
        owners = np.eye(n)[rows]
        crossed, aligned = (slopes * opposite) @ owners, (slopes * overlaps) @ owners
        by_lead = second[rows] * crossed - first[rows] * mixed
        by_gap = second[rows] * (aligned / 2 - mixed * leads) + third[rows] * crossed * leads / 2
        by_gap = owners.T @ by_gap
        by_gap = by_gap + by_gap.T + first * values
        totals = by_lead.sum(1, keepdims=True)
        by_U = by_gap @ U - by_gap.sum(1)[:, None] * U + owners.T @ (totals * T) - by_lead.T @ T
        by_T = totals * U[rows] - by_lead @ U + (slopes * self._spread(first[rows])) @ T
        return by_U, by_T
