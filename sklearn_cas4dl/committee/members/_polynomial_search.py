"""The greedy choice of a sparse polynomial's terms.

References
----------
Chen, Billings and Luo (1989), "Orthogonal least squares methods and their application to non-linear
system identification".
Blatman and Sudret (2011), "Adaptive sparse polynomial chaos expansion based on least angle
regression".
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._core.typing import Array
from ._polynomial_terms import TermLimits, join_terms

MOST_CANDIDATES = 2000
# A ranking stops once this many terms have been added without a better score.
PATIENCE = 20
# A squared norm, or 1 less a leverage, that has fallen to this share of its start is rounding.
ROUNDING = 1e-9


class Ranking(NamedTuple):
    """Terms in the order in which they were picked. The first ``n_best`` have the least score."""

    terms: Array
    n_best: int
    score: float


@dataclass(frozen=True)
class TermSearch:
    """Finds a few terms whose columns explain ``targets``, by orthogonal least squares."""

    columns_of: Callable[[Array], Array]  # from terms to weighted columns, (n_rows, n_terms)
    targets: Array  # (n_rows,), weighted likewise
    limits: TermLimits
    most_terms: int
    strictness: float = 1.0  # multiplies the charge for each pick

    def run(self, last_terms: Array | None, n_passes: int) -> Array:
        """Return the best terms found, growing them from those of the last fit if there is one.

        Each pass ranks the neighbours of the terms that the pass before it picked. So high degrees
        are reached without listing all terms of those degrees.
        """
        limits = self.limits
        n_inputs = len(limits.highest_degrees)
        constant = np.zeros((1, n_inputs), dtype=np.int64)
        plane = limits.select(np.vstack([constant, np.eye(n_inputs, dtype=np.int64)]))
        # Low degrees are always candidates, in case no picked term leads to them.
        n_low_degrees = min(2 * len(self.targets), MOST_CANDIDATES)
        low_degrees = limits.add_neighbours(constant, MOST_CANDIDATES)
        low_degrees = limits.add_neighbours(low_degrees, n_low_degrees)

        picked = constant if last_terms is None else limits.select(last_terms)
        # A greedy search goes astray where runs are nearly dependent, as when they crowd onto a
        # threshold. So it has to beat a plane, and the last fit's terms.
        rankings = [self.rank(plane), self.rank(picked)]
        last_score = np.inf
        for _ in range(n_passes):
            neighbours = limits.add_neighbours(picked, MOST_CANDIDATES)
            ranking = self.rank(join_terms(constant, low_degrees, neighbours))
            if not ranking.score < last_score:
                break
            rankings.append(ranking)
            picked = ranking.terms
            last_score = ranking.score

        best = min(rankings, key=lambda ranking: ranking.score)
        return best.terms[: best.n_best]

    def rank(self, candidates: Array) -> Ranking:
        """Pick terms one at a time, starting with the first candidate, which is the constant.

        Let r be the residual, and c a column less its projection on those picked. Adding that
        column lowers |r|^2 by (c' r)^2 / |c|^2, and the next pick is the one that lowers it most.
        With leverages h, the first k picks have the score

            log mean (r / (1 - h))^2 + sum over j <= k of log(n_candidates) / (n_rows - j).

        The first part is the logarithm of the leave-one-out error. The second is a charge for each
        pick, since the best of many columns gains about that much by chance.
        """
        columns = self.columns_of(candidates)
        n_rows, n_candidates = columns.shape
        most = max(1, min(self.most_terms, n_candidates))

        basis = np.empty((most, n_rows))
        residual = self.targets.copy()
        leverage = np.zeros(n_rows)
        squared_norms = np.einsum("ij,ij->j", columns, columns)
        least_norms = ROUNDING * squared_norms

        order = [0]
        charge = 0.0
        best_score = np.inf
        n_best = 1
        while True:
            size = len(order)
            direction = _orthonormalise(columns[:, order[-1]], basis[: size - 1])
            basis[size - 1] = direction
            residual -= (direction @ residual) * direction
            leverage += direction**2
            squared_norms -= (direction @ columns) ** 2

            left_out = residual / (1 - leverage).clip(min=ROUNDING)
            charge += self.strictness * np.log(n_candidates) / max(n_rows - size, 1)
            # The floor makes all fits that are exact to rounding tie, so that the shortest wins.
            score = np.log(np.mean(left_out**2) + 1e-28) + charge
            if score < best_score:
                best_score = score
                n_best = size

            is_usable = (squared_norms > least_norms) & self.limits.may_join(candidates, order)
            if size == most or size - n_best >= PATIENCE or not is_usable.any():
                return Ranking(candidates[order], n_best, float(best_score))
            usable = np.flatnonzero(is_usable)
            gains = (residual @ columns)[usable] ** 2 / squared_norms[usable]
            order.append(int(usable[gains.argmax()]))


def _orthonormalise(vector: Array, basis: Array) -> Array:
    """Apply Gram-Schmidt against the rows of ``basis``. The second pass undoes rounding."""
    for _ in range(2):
        vector = vector - (basis @ vector) @ basis
    return vector / np.linalg.norm(vector)
