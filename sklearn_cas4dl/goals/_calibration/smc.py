"""Posterior draws by sequential Monte Carlo, which keeps separate modes in their proportions."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from ..._core.typing import Array

KEPT = 0.5  # the effective share of the particles after each rise in temperature
MOST_STAGES = 100
LEAST_LOG_POWER = -200
SETTLING_MOVES, SETTLING_LEAPS, MOST_SETTLINGS = 32, 12, 8
STEERING_MOVES = 10  # settle the one chain of a round that is not the last
GOOD_R_HAT = 1.005
ACCEPTANCE = 0.3
JUMPS = 0.15  # the share of the differential moves at full length, which can change mode
PARTS = 5  # of the law that shapes the last moves: enough to follow a bent ridge

TAIL = 8  # degrees of freedom
FITTING_STEPS = 12
BORROWED = 0.3  # how many particles' worth of the whole covariance each part takes


@dataclass
class Population:
    """Particles with a standard normal prior, at ``power`` times the log likelihood."""

    log_likelihood: Callable[[Array], Array]
    particles: Array
    rng: np.random.Generator
    power: float = 0.0
    stride: float = 1.0
    turn: float = 0.7

    def __post_init__(self) -> None:
        self.scores = self.log_likelihood(self.particles)
        self.stages = [self.particles.copy()]

    def temper(self, n_moves: int) -> "Population":
        """Go from the prior to the posterior, keeping the particles of each stage."""
        while self.power < 1:
            is_last = len(self.stages) >= MOST_STAGES
            self._reweight(1 - self.power if is_last else self._next_rise())
            self.move(n_moves)
            self.stages.append(self.particles.copy())
        return self

    def _next_rise(self) -> float:
        wanted = KEPT * np.count_nonzero(np.isfinite(self.scores))
        return _greatest_power(0.0, self.scores, wanted, 1 - self.power)

    def _reweight(self, rise: float) -> None:
        size = len(self.particles)
        marks = (np.arange(size) + self.rng.random()) / size
        totals = np.cumsum(special.softmax(rise * self.scores))
        rows = self.rng.permutation(np.searchsorted(totals / totals[-1], marks, side="right"))
        self.particles, self.scores = self.particles[rows], self.scores[rows]
        self.power = 1.0 if rise >= 1 - self.power else self.power + rise

    def move(self, n_moves: int, n_parts: int = 1) -> None:
        """Take turns at two Metropolis moves, one shaped by a law of so many parts."""
        law = StudentMixture(self.particles, n_parts, self.rng)
        for count in range(n_moves):
            if count % 2:
                rate = self._try(self._along_differences(), 0.0)
                self.stride = float(np.clip(self.stride * np.exp(rate - ACCEPTANCE), 1e-3, 1.5))
            else:
                rate = self._try(*law.step(self.particles, self.turn, self.rng))
                self.turn = float(np.clip(self.turn * np.exp(2 * (rate - ACCEPTANCE)), 1e-3, 1))

    def leap(self, law: "StudentMixture", n_leaps: int) -> None:
        """Propose fresh draws of ``law``, which may lie in a mode that these particles lost."""
        for _ in range(n_leaps):
            self._try(*law.replace(self.particles, self.rng))

    def _along_differences(self) -> Array:
        """Propose by differential evolution (ter Braak, 2006)."""
        size, n_features = self.particles.shape
        first, second = self.particles[self.rng.integers(size, size=(2, size))]
        lengths = self.stride * 1.7 / np.sqrt(n_features) * self.rng.lognormal(0, 0.7, size)
        lengths[self.rng.random(size) < JUMPS] = 1
        return self.particles + lengths[:, None] * (first - second)

    def _try(self, proposed: Array, correction: Array | float) -> float:
        scores = self.log_likelihood(proposed)
        by_prior = np.sum(self.particles**2 - proposed**2, 1) / 2
        log_odds = self.power * (scores - self.scores) + by_prior + correction
        accepted = log_odds > -self.rng.exponential(size=len(scores))
        self.particles[accepted], self.scores[accepted] = proposed[accepted], scores[accepted]
        return float(accepted.mean())


def _greatest_power(
    log_prior: Array | float, scores: Array, n_effective: float, most: float
) -> float:
    """Find the power of the likelihood that leaves the points worth ``n_effective`` equal ones."""

    def surplus(log_power: float) -> float:
        weights = special.softmax(log_prior + np.exp(log_power) * scores)
        return float(1 / np.sum(weights**2) - n_effective)

    if surplus(np.log(most)) >= 0 or surplus(LEAST_LOG_POWER) <= 0:
        return most
    return float(np.exp(optimize.brentq(surplus, LEAST_LOG_POWER, np.log(most), xtol=0.01)))


def softened(log_prior: Array, scores: Array, n_effective: float) -> Array:
    """Return posterior weights, tempered until they spread over so many points."""
    most = KEPT / np.sum(special.softmax(log_prior) ** 2)
    power = _greatest_power(log_prior, scores, min(n_effective, most), 1.0)
    return special.softmax(log_prior + power * scores)


def converge(chains: list[Population]) -> tuple[float, float]:
    """Move independent populations until they agree. Return R-hat and the effective draws.

    Tempering leaves the shares of narrow modes to chance. Leaps to wherever any chain has been put
    them right.
    """
    if len(chains) == 1:
        chains[0].move(STEERING_MOVES)
        return np.nan, np.nan
    for _ in range(MOST_SETTLINGS):
        law = StudentMixture(np.vstack([chain.particles for chain in chains]), PARTS, chains[0].rng)
        for chain in chains:
            chain.leap(law, SETTLING_LEAPS)
            chain.move(SETTLING_MOVES, PARTS)
        r_hat = _r_hat(np.array([chain.particles for chain in chains]))
        if r_hat <= GOOD_R_HAT:
            break
    n_draws = sum(len(chain.particles) for chain in chains)
    return r_hat, min(len(chains) / (r_hat**2 - 1 + 1e-12), n_draws)


def _r_hat(chains: Array) -> float:
    """Compare independent chains, of shape (n_chains, n_draws, n_features), in place and spread."""

    def ratio(values: Array) -> float:
        within, between = values.var(1).mean(0), values.mean(1).var(0, ddof=1)
        varies = np.ptp(values, axis=(0, 1)) > 0
        return float(np.sqrt(1 + np.max(between[varies] / (within[varies] + 1e-300), initial=0)))

    return max(ratio(chains), ratio(abs(chains - np.median(chains, axis=(0, 1)))))


def _roots(covariances: Array) -> Array:
    """Factorise, even where resampling has left fewer distinct particles than inputs."""
    traces = np.trace(covariances, axis1=1, axis2=2)[:, None, None]
    return np.linalg.cholesky(covariances + (1e-12 * traces + 1e-30) * np.eye(covariances.shape[1]))


class StudentMixture:
    """A mixture of Student's t laws, fitted to the particles by EM, to shape proposals."""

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
        return self._proposal(parts, new, before)

    def replace(self, points: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Propose independent draws of this law, in the same form."""
        parts = rng.choice(len(self.shares), len(points), p=self.shares / self.shares.sum())
        scales = np.sqrt(TAIL / rng.chisquare(TAIL, len(points)))
        new = scales[:, None] * rng.normal(size=points.shape)
        return self._proposal(parts, new, self._log_densities(points))

    def _proposal(self, parts: Array, whitened: Array, before: Array) -> tuple[Array, Array]:
        moved = self.centers[parts] + np.einsum("nij,nj->ni", self.roots[parts], whitened)
        after = self._log_densities(moved)
        return moved, np.logaddexp.reduce(before) - np.logaddexp.reduce(after)
