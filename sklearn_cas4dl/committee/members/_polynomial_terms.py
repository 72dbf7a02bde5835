"""Which terms a sparse polynomial may have, and which to try next.

A set of terms is an integer array of shape (n_terms, n_inputs): each term's degree in each input.
"""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from ..._core.rows import row_keys
from ..._core.typing import Array
from .._levels import Groups, Levels, groups_of
from .._sweeps import shared_levels
from .._training_set import TrainingSet

# With higher degrees, terms could overflow far outside the box.
MOST_DEGREE = 48
# There are at most this many terms for each distinct observation. With more, the polynomial would
# pass through all the others, and its leave-one-out residuals of 0 / 0 would read as a perfect fit.
TERMS_A_POINT = 0.7


@dataclass(frozen=True)
class TermLimits:
    """The terms that the runs' design can tell apart.

    Another term would fit the runs as well and swing between them, where no residual shows it.
    """

    highest_degrees: Array  # (n_inputs,)
    never_together: Array  # (n_inputs, n_inputs): marks the pairs that no run moves both of
    groups: Groups | None

    @classmethod
    def of(cls, data: TrainingSet) -> "TermLimits":
        highest_degrees = _find_highest_degrees(data)
        if data.derivatives:
            # They show what each input does at every run, so any inputs may share a term.
            n_inputs = data.X.shape[1]
            return cls(highest_degrees, np.zeros((n_inputs, n_inputs), dtype=bool), None)
        usual_values = stats.mode(data.X).mode
        is_moved = (usual_values != data.X).astype(float)
        never_together = np.triu(is_moved.T @ is_moved == 0, 1)
        return cls(highest_degrees, never_together, groups_of(data.X))

    @classmethod
    def none(cls) -> "TermLimits":
        """For a search that is given its candidates, all of which may join."""
        return cls(np.empty(0), np.empty((0, 0), dtype=bool), None)

    def select(self, terms: Array) -> Array:
        """Return those of the terms that are within the limits."""
        is_in_range = (terms >= 0) & (terms <= self.highest_degrees)
        terms = terms[is_in_range.all(1)]
        if not self.never_together.any():
            return terms
        has_input = (terms > 0).astype(float)
        has_barred_pair = (has_input @ self.never_together * has_input).any(1)
        return terms[~has_barred_pair]

    def may_join(self, terms: Array, picked: list[int]) -> Array | bool:
        """Mark the terms that may be added to the ``picked`` ones.

        Some inputs may be constant within each group of runs. The distinct factors in those inputs
        must stay fewer than the groups, or they would fit any values that the groups have.
        """
        if self.groups is None:
            return True
        factors = row_keys(terms[:, self.groups.columns])
        n_groups = self.groups.by_row.max() + 1
        if len(set(factors[picked])) + 1 <= TERMS_A_POINT * n_groups:
            return True
        return np.isin(factors, factors[picked])

    def add_neighbours(self, terms: Array, most: int) -> Array:
        """List the terms, and then the allowed neighbours of each in turn, up to ``most`` in all.

        A neighbour's degree in one input is lower by 1, or higher by 1 or 2. The steps of 2 follow
        functions that are odd or even.
        """
        n_inputs = terms.shape[1]
        units = np.eye(n_inputs, dtype=np.int64)
        steps = np.vstack([units, 2 * units, -units])
        # Each term has more neighbours than there are inputs, so the first few fill the list.
        parents = terms[: max(1, most // n_inputs)]
        neighbours = (parents[:, None] + steps).reshape(-1, n_inputs)
        return join_terms(terms, self.select(neighbours))[:most]


def join_terms(*sets: Array) -> Array:
    """List each term once, in the order in which they first appear."""
    terms = np.vstack(sets)
    _, first_places = np.unique(row_keys(terms), return_index=True)
    return terms[np.sort(first_places)]


def _find_highest_degrees(data: TrainingSet) -> Array:
    """Limit the degree in each input that takes only a few levels."""
    highest = np.full(data.X.shape[1], MOST_DEGREE)
    seen_patterns = set()
    for j, column in enumerate(data.X.T):
        levels = Levels.of(column)
        n_levels = len(shared_levels(levels, data))
        if n_levels == 0:
            n_levels = len(np.unique(column))
            if n_levels > data.n_points / 2:
                continue
        elif levels.pattern in seen_patterns:
            # This is the raw form of a logged input. The logarithm has used its levels up.
            n_levels = 0
        else:
            seen_patterns.add(levels.pattern)

        if data.derivatives and data.derivatives.directions[:, j].any():
            # A level's slope determines one more coefficient.
            n_levels *= 2
        # Least squares on n even levels is stable up to a degree of about 2 sqrt(n).
        stable_degree = np.ceil(2 * n_levels**0.5)
        highest[j] = np.clip(min(n_levels - 1, stable_degree), 0, MOST_DEGREE)
    return highest
