"""Finding a rare event by subset simulation (Au and Beck, 2001), in standard normal space."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._core.typing import Array

# Each level keeps this share of the particles, and then moves each so many times.
KEPT = 0.2
MOVES = 3
# The moves start at this size, which is then adapted until this share of them is accepted.
FIRST_STEP = 0.6
ACCEPTANCE = 0.45
# The search gives up below this probability.
LEAST_PROBABILITY = 1e-12


@dataclass
class Subset:
    """Particles that stand for the inputs whose score exceeds ``level``, and their probability."""

    particles: Array
    level: float = -np.inf
    probability: float = 1.0

    @property
    def unseen(self) -> float:
        """Bound the probability of a positive score, if the levels did not get that far.

        An event that none of n independent particles shows has a chance below 3 / n, at 95%.
        """
        if self.level >= 0:
            return 0.0
        return self.probability * 3 / (KEPT * len(self.particles))


def subset_simulation(
    score: Callable[[Array], Array], start: Subset, rng: np.random.Generator
) -> Subset:
    """Raise the level to 0, or as far as it will go."""
    particles = start.particles
    probability = start.probability
    size = len(particles)
    scores = score(particles)
    level = -np.inf
    step = FIRST_STEP
    while level < 0 and probability > LEAST_PROBABILITY:
        next_level = min(np.sort(scores)[int((1 - KEPT) * size)], 0.0)
        survivors = np.flatnonzero(scores > next_level)
        if not survivors.size:
            break
        level = next_level
        probability *= len(survivors) / size
        rows = np.resize(rng.permutation(survivors), size)
        particles = particles[rows]
        scores = scores[rows]
        for _ in range(MOVES):
            # This proposal keeps the normal distribution, so only the level can refuse it.
            moved = np.sqrt(1 - step**2) * particles + step * rng.normal(size=particles.shape)
            new_scores = score(moved)
            is_accepted = new_scores > level
            particles[is_accepted] = moved[is_accepted]
            scores[is_accepted] = new_scores[is_accepted]
            step = min(step * np.exp(is_accepted.mean() - ACCEPTANCE), 1.0)
    return Subset(particles, level, probability)
