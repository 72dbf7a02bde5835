"""Whether an output may be an angle that wraps, and how its whole turns are put back."""

from typing import NamedTuple

import numpy as np

from .._core.typing import Array
from ._jumps import NEIGHBOURING_STEPS

# An angle that wraps has values at both ends of its range, so they span this share of it.
LEAST_SPAN = 0.75
# Its values run on across the seam: the gap there is at most this many usual steps on either side.
MOST_SEAM_GAP = 20
# Fewer distinct values are too easily made smooth by adding turns.
FEWEST_VALUES = 16
# Printing may round a value past the end of the range by this share of a turn, as π to 3.142.
ROUNDING = 1e-3


class Circle(NamedTuple):
    """Angles that are given from ``start`` to ``start + turn``."""

    start: float
    turn: float

    def holds(self, values: Array) -> bool:
        """Say whether the values keep to the range, and run on from its end to its start.

        A plateau, a step or a lone peak near an end does not, as it leaves a gap at the seam.
        """
        shares = (np.unique(values) - self.start) / self.turn
        if len(shares) < FEWEST_VALUES or shares[0] < -ROUNDING or shares[-1] > 1 + ROUNDING:
            return False
        span = shares[-1] - shares[0]
        step = min(_usual_step(shares), _usual_step(shares[::-1]))
        return bool(span > LEAST_SPAN and 1 - span < MOST_SEAM_GAP * step)

    def radians(self, values: Array) -> Array:
        return values * (2 * np.pi / self.turn)


def _usual_step(ordered: Array) -> float:
    """Return the mean step among the first few values, or among the first third if that is more.

    A few values may crowd by chance, but a third of them only on a plateau.
    """
    counts = np.array([NEIGHBOURING_STEPS, len(ordered) // 3])
    return float(np.max(np.abs(ordered[counts] - ordered[0]) / counts))


CIRCLES = (Circle(-180, 360), Circle(0, 360), Circle(-np.pi, 2 * np.pi), Circle(0, 2 * np.pi))


def propose_circle(values: Array) -> Circle | None:
    """Return the usual range of angles that the values keep to and nearly fill, if there is one."""
    return next((circle for circle in CIRCLES if circle.holds(values)), None)


def nearest_turns(radians: Array, expected: Array) -> Array:
    """Count the whole turns that bring each angle nearest to what is expected."""
    return np.round((expected - radians) / (2 * np.pi))


def count_turns(radians: Array, covariance: Array, noise: Array) -> Array:
    """Return the whole turns, of shape (n,), to add to the angles so that they vary smoothly.

    The unwrapped angle is taken for a Gaussian process with this ``covariance`` (n, n) and these
    variances of ``noise`` (n,), about the first angle. Each step takes the run that those before it
    predict best, gives it the turn nearest that prediction, and conditions on it. This is integer
    bootstrapping (Teunissen, 1998), in the order of a pivoted Cholesky factorisation.
    """
    n_runs = len(radians)
    turns = np.zeros(n_runs)
    expected = np.full(n_runs, radians[0])
    variances = covariance.diagonal() + noise
    factor = np.zeros((n_runs, n_runs))
    row = 0
    for step in range(n_runs):
        turns[row] = nearest_turns(radians[row], expected[row])
        surprise = radians[row] + 2 * np.pi * turns[row] - expected[row]
        std = np.sqrt(max(variances[row], noise[row]))
        factor[:, step] = (covariance[row] - factor @ factor[row]) / std
        expected += factor[:, step] * surprise / std
        variances -= factor[:, step] ** 2
        variances[row] = np.inf
        row = int(variances.argmin())
    return turns
