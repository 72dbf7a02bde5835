"""A logarithm of the outputs whose limit is tuned along with the kernel."""

import math

import numpy as np

from .._core.typing import Array
from ..transforms import Log

# The size of a skew is kept within these. A smaller one puts the limit too far off for float32.
SKEW_RANGE = (0.02, 20.0)


def skewed_log(skew: float, least: float = 0.0, span: float = 1.0) -> Log:
    """Return the warp z = log(1 + g (y - least) / span), where g = exp(skew) - 1.

    It takes outputs from ``least`` to ``least + span`` to the range from 0 to ``skew``. A positive
    skew is the log distance from a floor below the outputs, and a negative one from a ceiling.
    """
    size = min(max(abs(skew), SKEW_RANGE[0]), SKEW_RANGE[1])
    distance = span / math.expm1(math.copysign(size, skew))
    return Log(limit=least - distance, scale=distance)


class Skewed:
    """One column of outputs from 0 to 1, under `skewed_log` and then centred.

    The likelihood of the outputs is that of these ``targets`` times the warp's Jacobian (Snelson,
    Rasmussen and Ghahramani, 2003), whose logarithm is Σ (log |g| - z).
    """

    def __init__(self, Y: Array, skew: float) -> None:
        warp = skewed_log(skew)
        self.Y = Y
        self.growth = 1 / warp.scale
        z = warp(Y)
        total = z.sum()
        self.targets = z - total / len(z)
        self.log_jacobian = float(len(z) * math.log(abs(self.growth)) - total)

    def differentiate(self, by_targets: Array) -> float:
        """Return the derivative by the skew of a loss of the targets, less the log Jacobian."""
        n_runs = len(self.Y)
        z_by_growth = self.Y / (1 + self.growth * self.Y)
        total = z_by_growth.sum()
        through_targets = np.vdot(by_targets, z_by_growth - total / n_runs)
        through_jacobian = n_runs / self.growth - total
        return float((1 + self.growth) * (through_targets - through_jacobian))
