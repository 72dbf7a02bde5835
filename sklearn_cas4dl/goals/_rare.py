"""Sampling a rare event of standard normal inputs."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.spatial.distance import cdist

from .._core.typing import Array
from ._space import sobol

KEPT = 0.2  # of the particles, at each level of subset simulation
MOVES = 3  # of each particle, at each level
ACCEPTANCE = 0.45
LEAST_PROBABILITY = 1e-12
MOST_CLUSTERS = 12
WIDE_SHARE = 1 / 8  # of an importance sample, drawn about the origin in case a region was missed


def wide_std(n_features: int) -> float:
    """Return a standard deviation that puts a typical point about 4 from the origin, or more."""
    return float(np.sqrt(1 + 12 / n_features))


@dataclass
class Climb:
    """Particles that stand for the inputs whose score exceeds ``level``, and their probability."""

    particles: Array
    level: float = -np.inf
    probability: float = 1.0

    @property
    def unseen(self) -> float:
        """Bound the probability of a positive score, if the climb did not get that far."""
        return 0.0 if self.level >= 0 else self.probability * 3 / (KEPT * len(self.particles))


def climb(score: Callable[[Array], Array], start: Climb, rng: np.random.Generator) -> Climb:
    """Raise the level to 0 by subset simulation (Au and Beck, 2001), or as far as it will go."""
    particles, probability, size = start.particles, start.probability, len(start.particles)
    scores, level, step = score(particles), -np.inf, 0.6
    while level < 0 and probability > LEAST_PROBABILITY:
        ranked = np.sort(scores)
        bar = min(ranked[int((1 - KEPT) * size)], 0.0)
        if not (above := np.flatnonzero(scores > bar)).size:
            break
        level, probability = bar, probability * len(above) / size
        rows = np.resize(rng.permutation(above), size)
        particles, scores = particles[rows], scores[rows]
        for _ in range(MOVES):
            # This proposal keeps the normal distribution, so only the level can refuse it.
            moved = np.sqrt(1 - step**2) * particles + step * rng.normal(size=particles.shape)
            new = score(moved)
            accepted = new > level
            particles[accepted], scores[accepted] = moved[accepted], new[accepted]
            step = float(np.clip(step * np.exp(accepted.mean() - ACCEPTANCE), 0.02, 1))
    return Climb(particles, level, probability)


@dataclass
class Mixture:
    """Round normal distributions, to draw an importance sample from."""

    shares: Array
    centers: Array
    stds: Array

    @classmethod
    def around(cls, *clouds: tuple[float, Array]) -> "Mixture":
        """Cover each cloud of particles, in its share, and everything else thinly."""
        n_features, total = clouds[0][1].shape[1], sum(share for share, _ in clouds)
        shares, centers = [WIDE_SHARE], [np.zeros(n_features)]
        for share, particles in clouds:
            groups = _clusters(particles)
            roots = np.sqrt([len(group) for group in groups])  # favours small regions
            shares += list((1 - WIDE_SHARE) * share / total * roots / roots.sum())
            centers += [group.mean(0) for group in groups]
        stds = np.append(wide_std(n_features), np.ones(len(shares) - 1))
        return cls(np.array(shares), np.array(centers), stds)

    def sample(self, size: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return scrambled Sobol points, and weights whose sums estimate probabilities."""
        n_features = self.centers.shape[1]
        unit = sobol(size, 1 + n_features, rng)
        parts = np.searchsorted(np.cumsum(self.shares)[:-1], unit[:, 0])
        steps = special.ndtri(unit[:, 1:])
        # An event depends mostly on the distance outwards, so reflect Sobol's first axis onto that.
        mirrors = _unit(_unit(self.centers) - np.eye(n_features)[0])[parts]
        steps -= 2 * mirrors * np.sum(mirrors * steps, 1, keepdims=True)
        points = self.centers[parts] + self.stds[parts, None] * steps
        heights = np.log(self.shares) - n_features * np.log(self.stds)
        log_ratios = heights - cdist(points, self.centers, "sqeuclidean") / (2 * self.stds**2)
        log_ratios += np.sum(points**2, 1, keepdims=True) / 2
        return points, 1 / (size * np.exp(log_ratios.clip(max=600)).sum(1))


def _unit(vectors: Array) -> Array:
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    return vectors / np.where(lengths > 0, lengths, 1)


def _clusters(particles: Array) -> list[Array]:
    """Halve each group, by k-means, while it is wider than a standard normal sample would be."""
    whole: list[Array] = []
    groups = [particles]
    while groups:
        group = groups.pop(0)
        offsets = group - group.mean(0)
        variances, axes = np.linalg.eigh(offsets.T @ offsets / len(group))
        by_chance = (1 + np.sqrt(group.shape[1] / (KEPT * len(group)))) ** 2
        if variances[-1] < by_chance or len(groups) + len(whole) + 2 > MOST_CLUSTERS:
            whole.append(group)
            continue
        side = offsets @ axes[:, -1] > 0
        for _ in range(5):
            side = cdist(group, [group[~side].mean(0), group[side].mean(0)]).argmin(1) == 1
        groups += [group[side], group[~side]]
    return whole
