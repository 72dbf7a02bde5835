"""Remote runs that look for ways of failing of which the surrogate has no hint."""

from dataclasses import dataclass, field

import numpy as np
from scipy import special

from ..._core.rows import priority_sample
from ..._core.typing import Array
from .._base import FEW_POINTS
from .._measures import shares
from .._protocol import LAST_RESORT, Aim, Evidence

# One run in this many may be a probe.
PROBE_PERIOD = 4
# A probe is worth a run if it tests this share of so many random directions.
LEAST_GAIN = 0.01
N_DIRECTIONS = 1024
# Regions are sought between these distances from the origin, in standard normal space.
LEAST_RADIUS = 2.0
MOST_RADIUS = 5.5
# A probe's inputs have a standard deviation of this share of that distance.
SPREAD = 0.8
# It is at most this, as simulators break further out.
MOST_STD = 3.0
# No single input of a probe lies more than this beyond that distance.
OVERSHOOT = 0.5
# The other runs of a small batch are chosen among this many candidates.
SHORTLIST = 400


def radius_of(probability: float) -> float:
    """Return how far from the origin a half-space of this probability begins."""
    return float(np.clip(-special.ndtri(probability), LEAST_RADIUS, MOST_RADIUS))


def draw_probes(radius: float, n_features: int, rng: np.random.Generator) -> Array:
    """Return remote standard normal points, no single input of which is far beyond ``radius``."""
    normal = min(SPREAD * radius, MOST_STD) * rng.normal(size=(FEW_POINTS, n_features))
    return normal.clip(-radius - OVERSHOOT, radius + OVERSHOOT)


def untested(probes: Array, safe_runs: Array, radius: float, rng: np.random.Generator) -> Array:
    """Mark, for each probe, the half-spaces at ``radius`` that it is in and no safe run is in."""
    directions = sparse_directions(probes.shape[1], rng)
    return (probes @ directions.T > radius) & ~(safe_runs @ directions.T > radius).any(0)


def sparse_directions(n_features: int, rng: np.random.Generator) -> Array:
    """Draw unit vectors. Half involve only some inputs, as a simulator's ways of failing do."""
    directions = rng.normal(size=(N_DIRECTIONS, n_features))
    sizes = abs(directions)
    cuts = sizes.max(1, keepdims=True) * rng.uniform(-1, 1, (N_DIRECTIONS, 1))
    directions *= sizes > cuts
    return directions / np.linalg.norm(directions, axis=1, keepdims=True)


@dataclass
class ProbingAim(Aim):
    """The last candidates are probes, of no measure; ``tests`` has a row for each."""

    tests: Array = field(default_factory=lambda: np.empty((0, N_DIRECTIONS), dtype=bool))

    def choose(self, n_samples: int, usable: Array, pending: Array, evidence: Evidence) -> Array:
        probes = self._choose_probes(n_samples, usable, len(evidence.X) + len(pending))
        if len(probes) == n_samples:
            return np.array(probes)
        usable = usable.copy()
        usable[probes] = 0

        # The batches are small and many, and one costs the square of its number of candidates.
        mass = usable * (shares(self.measure) + LAST_RESORT)
        rows, chance = priority_sample(mass, SHORTLIST + 8 * n_samples, evidence.rng)
        shortlist = np.bincount(rows, usable[rows] / chance, len(usable))
        others = super().choose(n_samples - len(probes), shortlist, pending, evidence)
        return np.append(others, probes).astype(int)

    def _choose_probes(self, n_samples: int, usable: Array, n_before: int) -> list[int]:
        """Pick, one by one, the probes that test the most directions which are still untested."""
        first = len(self.candidates) - len(self.tests)
        n_due = (n_before + n_samples) // PROBE_PERIOD - n_before // PROBE_PERIOD
        tests = self.tests
        picks = []
        for _ in range(n_due):
            gains = tests.mean(1) * usable[first:]
            if gains.max(initial=0) <= LEAST_GAIN:
                break
            best = int(gains.argmax())
            picks.append(first + best)
            tests = tests & ~tests[best]
        return picks
