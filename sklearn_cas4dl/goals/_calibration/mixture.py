"""A mixture of Student's t laws, which shapes the proposals of a Markov chain."""

import numpy as np
from scipy import special

from ..._core.typing import Array

DEGREES_OF_FREEDOM = 8
FITTING_STEPS = 12
# Each part takes this many particles' worth of the whole covariance, so that none collapses.
BORROWED = 0.3
# This share of a covariance's trace is added to its diagonal.
JITTER = 1e-12
EPSILON = np.finfo(np.float64).eps


class StudentMixture:
    """The mixture is fitted to the particles by expectation maximization.

    Part ``k`` has the density, up to a common constant::

        shares[k] / det(roots[k]) * (nu + |inv(roots[k]) (x - centers[k])|^2) ^ (-(nu + d) / 2)

    Here ``nu`` is the degrees of freedom, and ``d`` the number of inputs.
    """

    def __init__(self, particles: Array, n_parts: int, rng: np.random.Generator) -> None:
        whole = np.atleast_2d(np.cov(particles.T))
        self.shares = np.ones(n_parts)
        self.centers = particles[rng.integers(len(particles), size=n_parts)]
        self.roots = _roots(np.array([whole] * n_parts))
        for _ in range(FITTING_STEPS if n_parts > 1 else 1):
            memberships = special.softmax(self._log_densities(particles), 0) + EPSILON
            self.shares = memberships.sum(1)
            self.centers = memberships @ particles / self.shares[:, None]
            offsets = particles - self.centers[:, None]
            scatters = (memberships[..., None] * offsets).mT @ offsets + BORROWED * whole
            self.roots = _roots(scatters / (self.shares[:, None, None] + BORROWED))

    def _whitened(self, points: Array) -> Array:
        """Return shape (n_parts, n_points, n_features)."""
        return (points - self.centers[:, None]) @ np.linalg.inv(self.roots).mT

    def _log_densities(self, points: Array) -> Array:
        """Return shape (n_parts, n_points)."""
        log_heights = np.log(self.shares) - np.log(self.roots.diagonal(0, 1, 2)).sum(1)
        squares = np.square(self._whitened(points)).sum(2)
        power = (DEGREES_OF_FREEDOM + points.shape[1]) / 2
        return log_heights[:, None] - power * np.log(DEGREES_OF_FREEDOM + squares)

    def step(self, points: Array, turn: float, rng: np.random.Generator) -> tuple[Array, Array]:
        """Propose moves that keep this law. Also return the log of its ratio, before over after.

        This is a preconditioned Crank-Nicolson move within a part that is drawn for each point. A
        ``turn`` of 1 forgets all of a point but that part.
        """
        size, n_features = points.shape
        before = self._log_densities(points)
        parts = np.argmax(before + rng.gumbel(size=before.shape), 0)
        old = self._whitened(points)[parts, np.arange(size)]
        # Student's law is a normal one with a random scale. Draw that scale, given the point.
        chi_squares = rng.chisquare(DEGREES_OF_FREEDOM + n_features, size)
        scales = np.sqrt((DEGREES_OF_FREEDOM + np.sum(old**2, 1)) / chi_squares)
        new = np.sqrt(1 - turn**2) * old + turn * scales[:, None] * rng.normal(size=old.shape)
        return self._proposal(parts, new, before)

    def redraw(self, points: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Propose independent draws of this law, in the same form."""
        parts = rng.choice(len(self.shares), len(points), p=self.shares / self.shares.sum())
        scales = np.sqrt(DEGREES_OF_FREEDOM / rng.chisquare(DEGREES_OF_FREEDOM, len(points)))
        new = scales[:, None] * rng.normal(size=points.shape)
        return self._proposal(parts, new, self._log_densities(points))

    def _proposal(self, parts: Array, whitened: Array, before: Array) -> tuple[Array, Array]:
        moved = self.centers[parts] + np.einsum("nij,nj->ni", self.roots[parts], whitened)
        after = self._log_densities(moved)
        return moved, np.logaddexp.reduce(before) - np.logaddexp.reduce(after)


def _roots(covariances: Array) -> Array:
    """Factorise, even where resampling has left fewer distinct particles than inputs."""
    traces = np.trace(covariances, axis1=1, axis2=2)[:, None, None]
    jitter = (JITTER * traces + EPSILON**2) * np.eye(covariances.shape[1])
    return np.linalg.cholesky(covariances + jitter)
