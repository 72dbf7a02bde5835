"""Inputs that sum to a total, or to at most that, as a map from the unit cube.

Ten shares of a whole fill 1/10! of their box, and none of it if they must sum to the whole. So
they cannot be found by trying points of the box.
"""

from collections.abc import Mapping

import numpy as np
from scipy import integrate

from .typing import Array

# The distribution of a sum of parts is tabulated at this many points.
TABLE_SIZE = 4097

# The (low, high) of uniform inputs that are never negative, by their positions.
Ranges = Mapping[int, tuple[float, float]]


def can_reach(ranges: Ranges, total: float) -> bool:
    """Say whether these inputs have more than one way of summing to the total."""
    least, most = np.sum(list(ranges.values()), axis=0)
    return bool(least < total < most)


class Shares:
    """Uniform inputs within their ``ranges``, given that they sum to ``total``.

    Each share is its least value and a *part* of the room that those leave. Unless ``is_exact``,
    one more part takes what is unused. A sum that is within ``tolerance`` counts as kept.

    The parts are drawn in turn (Rosenblatt, 1952). Let ``G`` be the distribution function of the
    sum of the later parts, were they independent. Given the room that is left, that sum lies from
    some ``least`` to some ``most``, and the unit coordinate ``u`` gives it as::

        G(rest) = (1 - u) G(most) + u G(least)

    The last part takes the rest, so with an exact sum one coordinate has no effect.
    """

    def __init__(
        self, ranges: Ranges, total: float, is_exact: bool, tolerance: float = 0.0
    ) -> None:
        self.total = total
        self.is_exact = is_exact
        self.tolerance = tolerance
        # The widest comes last, so that no table has to resolve a narrow part alone.
        self.members = sorted(ranges, key=lambda j: ranges[j][1] - ranges[j][0])

        # Multiples of this step add up to the total without rounding, in any order.
        self.step = np.spacing(total)
        low, high = np.transpose([ranges[j] for j in self.members])
        self.low = np.ceil(low / self.step) * self.step
        self.room = total - self.low.sum()
        self.widths = np.floor(high / self.step) * self.step - self.low
        if not is_exact:
            self.widths = np.append(self.widths, self.room)
        self.tables = _distributions_of_rests(self.widths, self.room)

    def points(self, unit: Array) -> Array:
        """Map the unit coordinates of the ``members`` to their values."""
        room = np.full(len(unit), self.room)
        parts = []
        for k, (sums, chances) in enumerate(self.tables):
            u = unit[:, k]
            ends = self._ends_of_rest(k, room)
            at_least, at_most = np.interp(ends, sums, chances)
            rest = np.interp((1 - u) * at_most + u * at_least, chances, sums)
            rest = (np.round(rest / self.step) * self.step).clip(*ends)
            # A face of the cube gives a bound exactly, so that a share can be left out altogether.
            rest = np.select([u >= 1, u <= 0], list(ends), rest)
            parts.append(room - rest)
            room = rest
        if self.is_exact:
            parts.append(room)
        return self.low + np.column_stack(parts)

    def unit_of(self, values: Array) -> Array:
        """Invert `points`. A coordinate that has no effect gets the middle of its axis."""
        unit = np.full(values.shape, 0.5)
        room = np.full(len(values), self.room)
        for k, (sums, chances) in enumerate(self.tables):
            ends = self._ends_of_rest(k, room)
            at_least, at_most = np.interp(ends, sums, chances)
            room = (room - values[:, k] + self.low[k]).clip(*ends)
            taken = at_most - np.interp(room, sums, chances)
            np.divide(taken, at_most - at_least, out=unit[:, k], where=at_most > at_least)
        return unit

    def _ends_of_rest(self, k: int, room: Array) -> Array:
        """Return the least and the most that part ``k`` can leave, in shape (2, n_points)."""
        least = np.maximum(room - self.widths[k], 0)
        most = np.minimum(room, self.widths[k + 1 :].sum())
        return np.array([least, most])

    def are_kept(self, points: Array) -> Array:
        """Mark the points, with all their inputs, whose shares have the right sum."""
        excess = points[:, self.members].sum(1) - self.total
        if self.is_exact:
            excess = abs(excess)
        return excess <= self.tolerance + len(self.members) * self.step


def _distributions_of_rests(widths: Array, room: float) -> list[tuple[Array, Array]]:
    """For each part but the last, tabulate ``G`` of the later parts, up to a factor.

    A uniform part of width ``w`` turns ``G(s)`` into its integral from ``s - w`` to ``s``.
    """
    sums = np.linspace(0, room, TABLE_SIZE)
    chances = np.ones(TABLE_SIZE)  # No parts at all sum to 0.
    tables = []
    for width in widths[:0:-1]:
        integral = integrate.cumulative_trapezoid(chances, sums, initial=0)
        chances = integral - np.interp(sums - width, sums, integral)
        # Rounding must not let it fall, or it could not be inverted.
        chances = np.maximum.accumulate(chances / chances.max())
        tables.append((sums, chances))
    return tables[::-1]
