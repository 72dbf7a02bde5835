"""Remote runs that look for ways of failing of which the surrogate has no hint."""

from dataclasses import dataclass, field

import numpy as np
from scipy import special

from ..._core.rows import priority_sample
from ..._core.typing import Array
from .._base import shares
from .._protocol import LAST_RESORT, Aim, Evidence

PROBE_PERIOD = 4  # one run in so many may be a probe
N_PROBES, N_DIRECTIONS = 512, 1024
LEAST_RADIUS, MOST_RADIUS = 2.0, 5.5
MOST_STD = 3.0  # of a probe's inputs, in standard deviations: simulators break further out
OVERSHOOT = 0.5  # how far beyond the event's radius a region still matters, and a probe may go
LEAST_GAIN = 0.01  # the share of all directions that makes a probe worth a run
SHORTLIST = 400  # candidates for the other runs of a small batch; the cost grows as their square


def radius_of(probability: float) -> float:
    """Return how far from the origin a half-space of this probability begins."""
    return float(np.clip(-special.ndtri(probability), LEAST_RADIUS, MOST_RADIUS))


def draw_probes(radius: float, n_features: int, rng: np.random.Generator) -> Array:
    """Return remote standard normal points, no single input of which is far beyond ``radius``."""
    normal = min(0.8 * radius, MOST_STD) * rng.normal(size=(N_PROBES, n_features))
    return normal.clip(-radius - OVERSHOOT, radius + OVERSHOOT)


def untested(probes: Array, safe_runs: Array, radius: float, rng: np.random.Generator) -> Array:
    """Mark, for each probe, the half-spaces at ``radius`` that it is in and no safe run is in.

    Half of the directions involve only some inputs, as a simulator's ways of failing often do.
    """
    directions = rng.normal(size=(N_DIRECTIONS, probes.shape[1]))
    sizes = abs(directions)
    cuts = sizes.max(1, keepdims=True) * rng.uniform(-1, 1, (N_DIRECTIONS, 1))
    directions *= sizes > cuts
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    return (probes @ directions.T > radius) & ~(safe_runs @ directions.T > radius).any(0)


@dataclass
class ProbingAim(Aim):
    """The last candidates are probes, of no measure; ``tests`` has a row for each."""

    tests: Array = field(default_factory=lambda: np.empty((0, N_DIRECTIONS), dtype=bool))

    def choose(self, n_samples: int, usable: Array, pending: Array, evidence: Evidence) -> Array:
        first, start = len(self.candidates) - len(self.tests), len(evidence.X) + len(pending)
        tests, picks = self.tests & (usable[first:, None] > 0), []
        for _ in range((start + n_samples) // PROBE_PERIOD - start // PROBE_PERIOD):
            gains = tests.mean(1) * usable[first:]
            if not gains.max(initial=0) > LEAST_GAIN:
                break
            picks.append(first + gains.argmax())
            tests = tests & ~tests[gains.argmax()]
        if len(picks) == n_samples:
            return np.array(picks)
        usable = usable.copy()
        usable[picks] = 0
        mass = usable * (shares(self.measure) + LAST_RESORT)
        rows, chance = priority_sample(mass, SHORTLIST + 8 * n_samples, evidence.rng)
        shortlist = np.bincount(rows, usable[rows] / chance, len(usable))
        others = super().choose(n_samples - len(picks), shortlist, pending, evidence)
        return np.append(others, picks).astype(int)
