"""Reducing many outputs to a few scalar functions (proper orthogonal decomposition)."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg, sparse

from .._core.typing import Array
from ..surrogate import Scaling

# `Modes.missed` takes at least this share of the rows' degrees of freedom to be left.
LEAST_FREE_SHARE = 0.1
# A direction whose squared norm is below this share of the largest has no length in that norm.
NULL_EIGENVALUE = 1e-13


@dataclass
class Modes:
    """Outputs are ``center + coefficients @ shapes``, and ``duals`` finds the coefficients."""

    center: Array  # (n_outputs,)
    shapes: Array  # (n_modes, n_outputs)
    duals: Array  # (n_outputs, n_modes)
    sizes: Array  # each mode's root mean square, relative to all the outputs' variation

    def coefficients(self, Y: Array) -> Array:
        return (Y - self.center) @ self.duals

    def leading(self, rank: int) -> "Modes":
        shapes = self.shapes[:rank].copy()
        duals = self.duals[:, :rank].copy()
        return replace(self, shapes=shapes, duals=duals, sizes=self.sizes[:rank])

    def missed(self, Y: Array) -> Array:
        """Return what the modes miss of each row, enlarged to what new rows would lose.

        The centre and each mode were fitted to these rows, and took a degree of freedom each.
        """
        residuals = Y - self.center - self.coefficients(Y) @ self.shapes
        free_share = 1 - (len(self.shapes) + 1) / len(Y)
        return residuals / max(free_share, LEAST_FREE_SHARE)


def rank_for(sizes: Array, tol: float) -> int:
    """Count the modes that leave out at most ``tol`` of the variation."""
    squares_left_out = np.cumsum(sizes[::-1] ** 2)
    return max(1, int(np.sum(squares_left_out > tol**2)))


def decompose(
    Y: Array, weights: Array, gram: Any = None, tol: float = 0.0, previous: Modes | None = None
) -> Modes:
    """Find the modes of ``Y``, of shape (n_rows, n_outputs), in the inner product ``u' gram v``.

    The snapshots ``S`` are the centred rows times the roots of their normalized weights. With a
    basis ``Q`` of their span such that ``Q' gram Q = I``, a singular value decomposition gives::

        S gram Q = U diag(s) V',    duals = gram Q V,    shapes = diag(1 / s) U' S

    The modes that are dropped hold at most ``tol`` of the variation. Each mode keeps the sign that
    it had among the ``previous`` ones, so that a model of it can start warm.
    """
    center = Scaling.of(Y, weights).center
    if gram is None:
        gram = sparse.eye_array(Y.shape[1])
    snapshots = np.sqrt(weights / weights.sum())[:, None] * (Y - center)
    span = _orthonormal_span(snapshots, gram)
    left, singular, right = linalg.svd(snapshots @ (gram @ span), full_matrices=False)
    sizes = singular / (np.linalg.norm(singular) or 1.0)
    rank = rank_for(sizes, tol)

    duals = gram @ span @ right[:rank].T
    # Shapes come from the snapshots, so they also hold what a semi-definite norm cannot see.
    divisors = np.where(singular[:rank] > 0, singular[:rank], np.inf)
    shapes = left[:, :rank].T @ snapshots / divisors[:, None]

    signs = np.ones(rank)
    if previous is not None:
        n_shared = min(rank, len(previous.shapes))
        overlaps = np.sum(previous.shapes[:n_shared] * duals.T[:n_shared], axis=1)
        signs[:n_shared] = np.copysign(1, overlaps)
    return Modes(center, shapes * signs[:, None], duals * signs, sizes[:rank])


def _orthonormal_span(snapshots: Array, gram: Any) -> Array:
    """Return columns that span the snapshots, and are orthonormal in the inner product.

    A QR decomposition comes first, as the snapshots' own Gram matrix would lose the small modes.
    """
    units = np.sqrt(gram.diagonal())
    span = linalg.qr((snapshots * units).T, mode="economic")[0]
    span /= np.where(units > 0, units, np.inf)[:, None]
    values, vectors = linalg.eigh(span.T @ (gram @ span))
    has_length = values > NULL_EIGENVALUE * values.max()
    return span @ (vectors / np.sqrt(np.where(has_length, values, np.inf)))
