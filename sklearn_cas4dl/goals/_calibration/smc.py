"""Posterior draws by sequential Monte Carlo, which keeps separate modes in their proportions.

See Del Moral, Doucet and Jasra (2006), "Sequential Monte Carlo samplers".
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from ..._core.typing import Array
from .._measures import TINY
from .mixture import StudentMixture

# Each rise in the likelihood's power leaves the particles worth this share of their number.
KEPT = 0.5
MOST_STAGES = 100
LEAST_LOG_POWER = -200
# After each rise, a chain of the answer moves this many times. One that only steers, half as many.
FINAL_MOVES = 12
MOVES = FINAL_MOVES // 2
# The moves' sizes are adapted until this share of them is accepted.
ACCEPTANCE = 0.3
# This share of the differential moves has full length, and can change mode.
JUMPS = 0.15
# The chains of an answer take this many rounds of so many moves, unless they agree this well.
MOST_SETTLINGS = 8
SETTLING_MOVES = 32
GOOD_R_HAT = 1.005
# The law that shapes those moves has enough parts to follow a bent ridge.
PARTS = 5


@dataclass
class Population:
    """Particles with a standard normal prior, at ``power`` times the log likelihood."""

    log_likelihood: Callable[[Array], Array]
    particles: Array
    rng: np.random.Generator
    power: float = 0.0
    stride: float = 1.0  # the size of the differential moves
    turn: float = 0.7  # the size of the moves within a mixture

    def __post_init__(self) -> None:
        self.scores = self.log_likelihood(self.particles)
        self.stages = [self.particles.copy()]

    def temper(self, n_moves: int) -> "Population":
        """Go from the prior to the posterior, keeping the particles of each stage."""
        while self.power < 1:
            self._reweight(self._next_rise())
            self.move(n_moves)
            self.stages.append(self.particles.copy())
        return self

    def _next_rise(self) -> float:
        if len(self.stages) >= MOST_STAGES:
            return 1 - self.power
        wanted = KEPT * np.count_nonzero(np.isfinite(self.scores))
        return _greatest_power(0.0, self.scores, wanted, 1 - self.power)

    def _reweight(self, rise: float) -> None:
        """Raise the power, by systematic resampling."""
        size = len(self.particles)
        marks = (np.arange(size) + self.rng.random()) / size
        totals = np.cumsum(special.softmax(rise * self.scores))
        rows = self.rng.permutation(np.searchsorted(totals / totals[-1], marks, side="right"))
        self.particles = self.particles[rows]
        self.scores = self.scores[rows]
        self.power = 1.0 if rise >= 1 - self.power else self.power + rise

    def move(self, n_moves: int, n_parts: int = 1) -> None:
        """Take turns at two Metropolis moves, one shaped by a law of so many parts."""
        law = StudentMixture(self.particles, n_parts, self.rng)
        for count in range(n_moves):
            if count % 2:
                rate = self._try(self._along_differences(), 0.0)
                self.stride = min(self.stride * np.exp(rate - ACCEPTANCE), 1.0)
            else:
                rate = self._try(*law.step(self.particles, self.turn, self.rng))
                self.turn = min(self.turn * np.exp(2 * (rate - ACCEPTANCE)), 1.0)

    def redraw(self, law: StudentMixture, n_moves: int) -> None:
        """Propose fresh draws of ``law``, which may lie in a mode that these particles lost."""
        for _ in range(n_moves):
            self._try(*law.redraw(self.particles, self.rng))

    def _along_differences(self) -> Array:
        """Propose by differential evolution (ter Braak, 2006).

        For a normal posterior, the best step is 1.7 / sqrt(n_features) times the difference of two
        particles. Steps scatter about that, to suit modes of unequal width.
        """
        size, n_features = self.particles.shape
        first, second = self.particles[self.rng.integers(size, size=(2, size))]
        lengths = self.stride * 1.7 / np.sqrt(n_features) * self.rng.lognormal(0, 0.7, size)
        lengths[self.rng.random(size) < JUMPS] = 1
        return self.particles + lengths[:, None] * (first - second)

    def _try(self, proposed: Array, log_correction: Array | float) -> float:
        """Accept or refuse each proposal by Metropolis and Hastings' rule; return the share."""
        scores = self.log_likelihood(proposed)
        by_prior = np.sum(self.particles**2 - proposed**2, 1) / 2
        log_odds = self.power * (scores - self.scores) + by_prior + log_correction
        is_accepted = log_odds > -self.rng.exponential(size=len(scores))
        self.particles[is_accepted] = proposed[is_accepted]
        self.scores[is_accepted] = scores[is_accepted]
        return float(is_accepted.mean())


def _greatest_power(
    log_prior: Array | float, scores: Array, n_effective: float, most: float
) -> float:
    """Find the power of the likelihood that leaves the points worth ``n_effective`` equal ones."""

    def surplus(log_power: float) -> float:
        weights = special.softmax(log_prior + np.exp(log_power) * scores)
        return float(1 / np.sum(weights**2) - n_effective)

    if surplus(np.log(most)) >= 0 or surplus(LEAST_LOG_POWER) <= 0:
        return most
    return float(np.exp(optimize.brentq(surplus, LEAST_LOG_POWER, np.log(most))))


def softened(log_prior: Array, scores: Array, n_effective: float) -> Array:
    """Return posterior weights, tempered until they spread over so many points."""
    most = KEPT / np.sum(special.softmax(log_prior) ** 2)
    power = _greatest_power(log_prior, scores, min(n_effective, most), 1.0)
    return special.softmax(log_prior + power * scores)


def converge(chains: list[Population]) -> tuple[float, float]:
    """Move independent populations until they agree. Return R-hat and the effective draws.

    Tempering leaves the shares of narrow modes to chance. Proposals from wherever any chain has
    been put them right. A single chain is only moved, and gives NaN for both figures.
    """
    if len(chains) == 1:
        chains[0].move(FINAL_MOVES)
        return np.nan, np.nan
    for _ in range(MOST_SETTLINGS):
        law = StudentMixture(np.vstack([chain.particles for chain in chains]), PARTS, chains[0].rng)
        for chain in chains:
            chain.redraw(law, FINAL_MOVES)
            chain.move(SETTLING_MOVES, PARTS)
        r_hat = _r_hat(np.array([chain.particles for chain in chains]))
        if r_hat <= GOOD_R_HAT:
            break
    # The variance of the chains' means, over that of the draws, is 1 / (effective draws a chain).
    relative_variance = max(r_hat**2 - 1, 1 / len(chains[0].particles))
    return r_hat, len(chains) / relative_variance


def _r_hat(chains: Array) -> float:
    """Compare independent chains, of shape (n_chains, n_draws, n_features), in place and spread.

    For each input, ``R-hat = sqrt(1 + variance between chains / variance within them)``.
    """

    def worst_of(values: Array) -> float:
        within = values.var(1).mean(0)
        between = values.mean(1).var(0, ddof=1)
        varies = np.ptp(values, axis=(0, 1)) > 0
        with np.errstate(over="ignore"):
            ratios = between[varies] / (within[varies] + TINY)
        return float(np.sqrt(1 + ratios.max(initial=0)))

    folded = abs(chains - np.median(chains, axis=(0, 1)))
    return max(worst_of(chains), worst_of(folded))
