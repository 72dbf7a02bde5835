"""A radial kernel among values and directional derivatives (Hermite data).

Write k, k₁, k₂ and k₃ for the profile and its derivatives by minus half the squared distance. A
derivative at u along the direction t has the *lead* t · (u - v) over a point v. Then

    cov(derivative, value at v) = -k₁ lead,
    cov(derivative, derivative at v along s) = k₁ t · s + k₂ lead · lead',

where lead' is that of the second derivative over u. See section 9.4 of Rasmussen and Williams.
"""

import numpy as np

from .._core.typing import Array
from ..surrogate import PROFILES, squared_distances
from ._grams import Gram
from ._hyperparameters import Parameters
from ._observations import Points


def _leads(seen: Points, V: Array) -> Array:
    """Return each derivative's lead over each row of ``V``. Centring saves digits."""
    assert seen.directions is not None
    center = seen.values.mean(axis=0)
    own = np.einsum("ij,ij->i", seen.directions, seen.values[seen.rows] - center)
    return own[:, None] - seen.directions @ (V - center).T


def values_with_observations(V: Array, seen: Points, profile: str) -> Array:
    """Return the covariance of the value at each row of ``V`` with each observation."""
    k, k1 = PROFILES[profile].differentiate(squared_distances(seen.values, V), 1)
    return np.vstack([k, -k1[seen.rows] * _leads(seen, V)]).T


class HermiteGram(Gram):
    def __init__(self, seen: Points, profile: str) -> None:
        assert seen.directions is not None
        self.seen = seen
        rows = seen.rows
        n = len(seen.values)
        squared = squared_distances(seen.values, seen.values)
        k, self.k1, self.k2, self.k3 = PROFILES[profile].differentiate(squared, 3)  # (n, n)
        self.leads = _leads(seen, seen.values)  # (m, n)
        self.other_leads = np.ascontiguousarray(self.leads.T)[rows]  # (m, m): lead'
        # The copy avoids BLAS's symmetric product, which is slower at these sizes.
        self.overlaps = seen.directions @ seen.directions.copy().T  # (m, m): t · s

        self.matrix = np.empty((n + len(rows), n + len(rows)))
        self.matrix[:n, :n] = k
        self.matrix[n:, :n] = -self.k1[rows] * self.leads
        self.matrix[:n, n:] = self.matrix[n:, :n].T
        np.multiply(self._by_derivative(self.k1[rows]), self.overlaps, out=self.matrix[n:, n:])
        curvature = self._by_derivative(self.k2[rows] * self.leads)
        curvature *= self.other_leads
        self.matrix[n:, n:] += curvature

    def _by_derivative(self, by_run: Array) -> Array:
        """Turn a column a run into a column a derivative."""
        counts = np.bincount(self.seen.rows, minlength=len(self.seen.values))
        return by_run.repeat(counts, axis=1)

    def backward(self, sensitivity: Array, gradient: Parameters) -> Points:
        """The points act through the distances, the leads and the overlaps t · s."""
        assert self.seen.directions is not None
        U = self.seen.values - self.seen.values.mean(axis=0)
        T = self.seen.directions
        rows = self.seen.rows
        n = len(U)
        of_values = sensitivity[:n, :n]
        of_mixed = sensitivity[n:, :n]
        of_derivatives = sensitivity[n:, n:]

        # Multiplying by this adds up the columns that belong to each run.
        runs = np.eye(n)[rows]
        with_leads = (of_derivatives * self.other_leads) @ runs
        with_overlaps = (of_derivatives * self.overlaps) @ runs

        by_distance = self.k2[rows] * (with_overlaps / 2 - of_mixed * self.leads)
        by_distance += self.k3[rows] * with_leads * self.leads / 2
        by_distance = runs.T @ by_distance
        by_distance = by_distance + by_distance.T + self.k1 * of_values
        by_U = by_distance @ U - by_distance.sum(axis=1)[:, None] * U

        by_lead = self.k2[rows] * with_leads - self.k1[rows] * of_mixed
        totals = by_lead.sum(axis=1, keepdims=True)
        by_U += runs.T @ (totals * T) - by_lead.T @ T
        by_T = totals * U[rows] - by_lead @ U

        by_overlap = of_derivatives * self._by_derivative(self.k1[rows])
        by_T += by_overlap @ T
        return Points(by_U, by_T, rows)
