"""Reducing many outputs to a few scalar functions (proper orthogonal decomposition)."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg, sparse

from .._core.typing import Array
from ..surrogate import Scaling


@dataclass
class Modes:
    """Outputs are ``center + coefficients @ shapes``, and ``duals`` finds the coefficients."""

    center: Array
    shapes: Array
    duals: Array
    sizes: Array  # each mode's root mean square, relative to all the outputs' variation

    def coefficients(self, Y: Array) -> Array:
        return (Y - self.center) @ self.duals

    def leading(self, rank: int) -> "Modes":
        shapes, duals = self.shapes[:rank].copy(), self.duals[:, :rank].copy()
        return replace(self, shapes=shapes, duals=duals, sizes=self.sizes[:rank])

    def missed(self, Y: Array) -> Array:
        """Return what the modes miss of each row, enlarged to what new rows would lose."""
        residuals = Y - self.center - self.coefficients(Y) @ self.shapes
        return residuals / max(1 - (len(self.shapes) + 1) / len(Y), 0.1)


def rank_for(sizes: Array, tol: float) -> int:
    """Count the modes that leave out at most ``tol`` of the variation."""
    return max(1, int(np.sum(np.cumsum(sizes[::-1] ** 2) > tol**2)))


def decompose(Y: Array, weights: Array, gram: Any, tol: float, previous: Modes | None) -> Modes:
    """Find the modes in the inner product ``gram``, with the signs of the ``previous`` ones."""
    scaling = Scaling.of(Y, weights)
    if gram is None:
        gram = sparse.eye_array(Y.shape[1])
    snapshots = np.sqrt(weights / weights.sum())[:, None] * (Y - scaling.center)
    span = _orthonormal_span(snapshots, gram)
    left, singular, rotation = linalg.svd(snapshots @ (gram @ span), full_matrices=False)
    sizes = singular / (np.linalg.norm(singular) or 1.0)
    rank = rank_for(sizes, tol)
    duals = gram @ span @ rotation[:rank].T
    # Shapes come from the snapshots, so they also hold what a semi-definite norm cannot see.
    shapes = (
        left[:, :rank].T
        @ snapshots
        / np.where(singular[:rank] > 0, singular[:rank], np.inf)[:, None]
    )
    if previous is not None:  # keep each mode's sign, so that its ensemble can start warm
        shared, flips = min(rank, len(previous.shapes)), np.ones(rank)
        flips[:shared] = np.copysign(1, np.sum(previous.shapes[:shared] * duals.T[:shared], 1))
        shapes, duals = shapes * flips[:, None], duals * flips
    return Modes(scaling.center, shapes, duals, sizes[:rank])


def _orthonormal_span(snapshots: Array, gram: Any) -> Array:
    """QR comes first, as the snapshots' own Gram matrix would lose the small modes."""
    units = np.sqrt(gram.diagonal())
    units = np.where(units > 0, units, np.inf)
    span = linalg.qr((snapshots * np.nan_to_num(units, posinf=0)).T, mode="economic")[0]
    span /= units[:, None]
    values, vectors = linalg.eigh(span.T @ (gram @ span))
    return span @ (vectors / np.sqrt(np.where(values > 1e-13 * values.max(), values, np.inf)))
