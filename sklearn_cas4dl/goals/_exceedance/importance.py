"""Measuring a rare event by importance sampling, in standard normal space."""

from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.spatial.distance import cdist

from ..._core.typing import Array
from .._space import sobol
from .subsets import KEPT

MOST_CLUSTERS = 12
K_MEANS_STEPS = 5
# This share of a sample is drawn widely about the origin, in case a region was missed.
WIDE_SHARE = 0.125


def wide_std(n_features: int) -> float:
    """Return a standard deviation that puts a typical point about 4 from the origin, or more."""
    return float(np.sqrt(1 + 12 / n_features))


@dataclass
class ImportanceDensity:
    """A mixture of round normal distributions, to draw an importance sample from."""

    shares: Array  # (n_parts,)
    centers: Array  # (n_parts, n_features)
    stds: Array  # (n_parts,)

    @classmethod
    def around(cls, *clouds: tuple[float, Array]) -> "ImportanceDensity":
        """Cover each cloud of particles, by its weight, and everything else thinly."""
        n_features = clouds[0][1].shape[1]
        total_weight = sum(weight for weight, _ in clouds)
        shares = [WIDE_SHARE]
        centers = [np.zeros(n_features)]
        for weight, particles in clouds:
            groups = _clusters(particles)
            # The root of a cluster's size favours small regions.
            roots = np.sqrt([len(group) for group in groups])
            shares += list((1 - WIDE_SHARE) * weight / total_weight * roots / roots.sum())
            centers += [group.mean(0) for group in groups]
        stds = np.append(wide_std(n_features), np.ones(len(shares) - 1))
        return cls(np.array(shares), np.array(centers), stds)

    @classmethod
    def everywhere(cls, n_features: int) -> "ImportanceDensity":
        """Cover the bulk of the inputs and their tails alike."""
        return cls(np.full(2, 0.5), np.zeros((2, n_features)), np.array([1, wide_std(n_features)]))

    def sample(self, size: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return scrambled Sobol points, and weights whose sums estimate probabilities.

        A point's weight is ``standard normal density / (size * mixture's density)``.
        """
        n_features = self.centers.shape[1]
        unit = sobol(size, 1 + n_features, rng)
        parts = np.searchsorted(np.cumsum(self.shares)[:-1], unit[:, 0])
        steps = special.ndtri(unit[:, 1:])
        # An event depends mostly on the distance outwards, so reflect Sobol's first axis onto that.
        mirrors = _unit(_unit(self.centers) - np.eye(n_features)[0])[parts]
        steps -= 2 * mirrors * np.sum(mirrors * steps, 1, keepdims=True)
        points = self.centers[parts] + self.stds[parts, None] * steps

        log_heights = np.log(self.shares) - n_features * np.log(self.stds)
        log_ratios = log_heights - cdist(points, self.centers, "sqeuclidean") / (2 * self.stds**2)
        log_ratios += np.sum(points**2, 1, keepdims=True) / 2
        with np.errstate(over="ignore"):  # Such a point rightly gets no weight.
            return points, 1 / (size * np.exp(log_ratios).sum(1))


def _unit(vectors: Array) -> Array:
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    return vectors / np.where(lengths > 0, lengths, 1)


def _clusters(particles: Array) -> list[Array]:
    """Halve each group, by k-means, while it is wider than a standard normal sample would be."""
    finished: list[Array] = []
    waiting = [particles]
    while waiting:
        group = waiting.pop(0)
        offsets = group - group.mean(0)
        variances, axes = np.linalg.eigh(offsets.T @ offsets / len(group))
        # This is the largest variance of such a sample, by the law of Marchenko and Pastur.
        by_chance = (1 + np.sqrt(group.shape[1] / (KEPT * len(group)))) ** 2
        if variances[-1] < by_chance or len(waiting) + len(finished) + 2 > MOST_CLUSTERS:
            finished.append(group)
            continue
        side = offsets @ axes[:, -1] > 0
        for _ in range(K_MEANS_STEPS):
            side = cdist(group, [group[~side].mean(0), group[side].mean(0)]).argmin(1) == 1
        waiting += [group[side], group[~side]]
    return finished
