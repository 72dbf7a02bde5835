"""Rows that share the values of some features, as the rows of a designed table do."""

from typing import NamedTuple

import numpy as np

from .._core.typing import Array

# Values this close are one level, as a solver may print what it reached. Features span about 2.
SAME_LEVEL = 1e-4
FEWEST_GROUPS = 3


class Levels(NamedTuple):
    """The distinct values of one feature, numbered from the least up."""

    first: Array  # (n_levels,): the first row at each level
    by_row: Array  # (n_rows,): each row's level

    @classmethod
    def of(cls, column: Array) -> "Levels":
        values, value_of_row = np.unique(column, return_inverse=True)
        starts_a_level = np.diff(values) > SAME_LEVEL
        level_of_value = np.append(0, np.cumsum(starts_a_level))
        by_row = level_of_value[value_of_row]
        first = np.unique(by_row, return_index=True)[1]
        return cls(first, by_row)

    @property
    def pattern(self) -> bytes:
        """Equal for two features if either only grows with the other, or only falls."""
        reversed_levels = self.by_row.max() - self.by_row
        return min(self.by_row.tobytes(), reversed_levels.tobytes())


class Groups(NamedTuple):
    """Rows that agree in several features, such as one design at many operating points."""

    columns: Array  # the features that are fixed within a group
    by_row: Array  # (n_rows,): each row's group


def groups_of(X: Array) -> Groups | None:
    """Find the levels of one feature that fix the most others, though not all."""
    levels = [Levels.of(column) for column in X.T]
    table = np.column_stack([each.by_row for each in levels])
    is_varying = table.any(0)
    best = None
    most_fixed = 1  # A feature always fixes itself.
    for first, by_row in levels:
        if not FEWEST_GROUPS <= len(first) <= len(X) / 2:
            continue
        is_fixed = (table == table[first[by_row]]).all(0)
        columns = np.flatnonzero(is_fixed & is_varying)
        n_fixed = len({levels[j].pattern for j in columns})
        if n_fixed > most_fixed and not is_fixed.all():
            best = Groups(columns, by_row)
            most_fixed = n_fixed
    return best
