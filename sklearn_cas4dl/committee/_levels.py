"""Rows that share the values of some features, as the rows of a designed table do."""

from typing import NamedTuple

import numpy as np

from .._core.typing import Array

SAME_LEVEL = 1e-4  # in features that span about 2; a solver may print what it reached
FEWEST_GROUPS = 3


class Levels(NamedTuple):
    first: Array  # row at each level, from the least up
    by_row: Array

    @classmethod
    def of(cls, column: Array) -> "Levels":
        values, position = np.unique(column, return_inverse=True)
        by_row = np.append(0, np.cumsum(np.diff(values) > SAME_LEVEL))[position]
        return cls(np.unique(by_row, return_index=True)[1], by_row)

    @property
    def pattern(self) -> bytes:
        """Equal for two features if either only grows with the other, or only falls."""
        return min(self.by_row.tobytes(), (self.by_row.max() - self.by_row).tobytes())


class Groups(NamedTuple):
    """Rows that agree in several features, such as one design at many operating points."""

    columns: Array
    by_row: Array


def groups_of(X: Array) -> Groups | None:
    """Find the levels of one feature that fix the most others, though not all."""
    levels = [Levels.of(column) for column in X.T]
    table, found, most = np.column_stack([each.by_row for each in levels]), None, 1
    for first, by_row in levels:
        if not FEWEST_GROUPS <= len(first) <= len(X) / 2:
            continue
        is_fixed = (table == table[first[by_row]]).all(0)
        columns = np.flatnonzero(is_fixed & table.any(0))
        count = len({levels[j].pattern for j in columns})
        if count > most and not is_fixed.all():
            found, most = Groups(columns, by_row), count
    return found
