"""Metropolis proposals that are shaped like the particles."""

import numpy as np
from scipy import special

from .._core.typing import Array

TAIL = 8  # degrees of freedom
FITTING_STEPS = 12
BORROWED = 0.3  # how many particles' worth of the whole covariance each part takes


def _roots(covariances: Array) -> Array:
    """Factorise, even where resampling has left fewer distinct particles than inputs."""
    traces = np.trace(covariances, axis1=1, axis2=2)[:, None, None]
    return np.linalg.cholesky(covariances + (1e-12 * traces + 1e-30) * np.eye(covariances.shape[1]))


class FittedLaw:
    """A mixture of Student's t laws, fitted to particles by expectation and maximisation."""

    def __init__(self, particles: Array, n_parts: int, rng: np.random.Generator) -> None:
        size, whole = len(particles), np.atleast_2d(np.cov(particles.T))
        self.shares, self.centers = np.ones(n_parts), particles[rng.integers(size, size=n_parts)]
        self.roots = _roots(np.array([whole] * n_parts))
        for _ in range(FITTING_STEPS if n_parts > 1 else 1):
            memberships = special.softmax(self._log_densities(particles), 0) + 1e-9
            self.shares = memberships.sum(1)
            self.centers = memberships @ particles / self.shares[:, None]
            offsets = particles - self.centers[:, None]
            scatters = (memberships[..., None] * offsets).mT @ offsets + BORROWED * whole
            self.roots = _roots(scatters / (self.shares[:, None, None] + BORROWED))

    def _whitened(self, points: Array) -> Array:
        return (points - self.centers[:, None]) @ np.linalg.inv(self.roots).mT

    def _log_densities(self, points: Array) -> Array:
        """Return a row a part, up to a common constant."""
        heights = np.log(self.shares) - np.log(self.roots.diagonal(0, 1, 2)).sum(1)
        squares = np.square(self._whitened(points)).sum(2)
        return heights[:, None] - (TAIL + points.shape[1]) / 2 * np.log(TAIL + squares)

    def step(self, points: Array, turn: float, rng: np.random.Generator) -> tuple[Array, Array]:
        """Propose a move that keeps this law; return it, and the log of the law's ratio.

        A ``turn`` of 1 forgets all of a point but the part that it belongs to.
        """
        (size, n_features), before = points.shape, self._log_densities(points)
        parts = np.argmax(before + rng.gumbel(size=before.shape), 0)
        old = self._whitened(points)[parts, np.arange(size)]
        scales = np.sqrt((TAIL + np.sum(old**2, 1)) / rng.chisquare(TAIL + n_features, size))
        new = np.sqrt(1 - turn**2) * old + turn * scales[:, None] * rng.normal(size=old.shape)
        moved = self.centers[parts] + np.einsum("nij,nj->ni", self.roots[parts], new)
        after = self._log_densities(moved)
        return moved, np.logaddexp.reduce(before) - np.logaddexp.reduce(after)
