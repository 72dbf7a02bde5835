"""How far a simulator's results scatter about their mean, and how well the runs tell that."""

from dataclasses import dataclass

import numpy as np

from ..._core.typing import Array
from .._measures import TINY

# The bounds allow for the surrogate to be off by this many standard deviations, all to one side.
DEVIATIONS = 2.5


@dataclass(frozen=True)
class Noise:
    """A model's scatter: the simulator's noise, or detail that the runs have not resolved.

    The bounds let its ``variance`` be off by the share ``doubt``, which is at most 1.
    """

    variance: float
    doubt: float

    @classmethod
    def of(cls, variance: float, left_out: Array) -> "Noise":
        """Take the runs' leave-one-out variances ``v``, noise included.

        Fisher's information on the noise's variance is ``trace(inverse(K) ** 2) / 2``, for the
        runs' covariance ``K``. The diagonal of that inverse, ``1 / v``, gives a lower bound.
        """
        information = np.sum((variance / (left_out + TINY)) ** 2) / 2
        return cls(variance, DEVIATIONS / max(float(np.sqrt(information)), DEVIATIONS))

    @property
    def is_seen(self) -> bool:
        """Whether the runs tell it from none at all."""
        return self.doubt < 1
