"""How far a number that comes back from a spreadsheet or a job script may be from the original."""

from decimal import Decimal

import numpy as np

from .typing import Array

SLIGHT_SPREAD, SLIGHT_SIZE = 1e-5, 1e-7  # shares of an input's spread and size; float32 is within
SURE_DIGITS = 4


def rounding_reach(points: Array, spread: Array, digits: int) -> Array:
    """Return how far each number may be from what was rounded to it, at ``digits`` or more.

    They are significant digits, or decimals for an input that is not small as a whole.
    """

    def half_unit(value: float, spread: float) -> float:
        number = Decimal(repr(value)).normalize()
        significant = 10.0 ** (number.adjusted() + 1 - digits) if value else 0.0
        decimal = min(10.0**-digits, 10.0 ** (2 - digits) * spread)
        return 0.5000001 * min(10.0 ** int(number.as_tuple().exponent), max(significant, decimal))

    reach = [list(map(half_unit, point, spread.tolist())) for point in points.tolist()]
    return np.array(reach) + 4 * np.spacing(np.abs(points))
