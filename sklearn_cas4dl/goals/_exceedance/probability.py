"""From a predicted margin to a probability with bounds.

Subset simulation finds the event, and importance sampling measures it, in standard normal space.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special, stats
from scipy.spatial.distance import cdist

from ..._core.rows import priority_sample
from ..._core.typing import Array
from .._protocol import Evidence
from .._space import Space, sobol
from .margin import (
    FAR_TAIL,
    Margin,
    ProcessMargin,
    Verdict,
    happens,
    misclassified,
    scores_of,
    wrong_side,
)

Rivals = Sequence[Sequence[Margin]]  # the models of each threshold

PARTICLES = 512
SAMPLE, FINAL_SAMPLE = 2048, 8192  # points that get error bars
REPLICATES = 8  # independent scramblings, whose scatter gives the sampling error
FIRST_SIZE, MOST_SIZE, MOST_FINAL_SIZE = 2**9, 2**11, 2**15  # of each
PRECISION, FINAL_PRECISION = 0.01, 0.002  # relative standard errors that are small enough
OF_DOUBT, FINAL_OF_DOUBT = 0.1, 0.02  # so is this share of the mass that may be misjudged
SAMPLING_DEVIATIONS = 3.5  # Student's t at 99%, for the replicates
DOMAIN_SAMPLE = 2**16
POOL_TAIL = 0.01  # the chance that a pool's own bound is passed, on either side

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
class Subset:
    """Particles that stand for the inputs whose score exceeds ``level``, and their probability."""

    particles: Array
    level: float = -np.inf
    probability: float = 1.0

    @property
    def unseen(self) -> float:
        """Bound the probability of a positive score, if the levels did not get that far."""
        return 0.0 if self.level >= 0 else self.probability * 3 / (KEPT * len(self.particles))


def subset_simulation(
    score: Callable[[Array], Array], start: Subset, rng: np.random.Generator
) -> Subset:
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
    return Subset(particles, level, probability)


@dataclass
class ImportanceDensity:
    """Round normal distributions, to draw an importance sample from."""

    shares: Array
    centers: Array
    stds: Array

    @classmethod
    def around(cls, *clouds: tuple[float, Array]) -> "ImportanceDensity":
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


@dataclass
class Probability:
    """A probability by each threshold's surest margin, and a weighted sample with their verdict."""

    margins: list[Margin]
    points: Array
    weights: Array
    verdict: Verdict
    rows: Array  # of the points, in what they were taken from
    leading: int  # the threshold that leaves the most in doubt
    value: float = 0.0
    low: float = 0.0
    high: float = 1.0

    @classmethod
    def by_best_models(
        cls, rivals: Rivals, points: Array, weights: Array, rows: Array
    ) -> "Probability":
        margins, verdicts = [], []
        for models in rivals:
            each = [Verdict.of(model, points) for model in models]
            best = int(np.argmin([weights @ wrong_side(verdict.scores) for verdict in each]))
            margins.append(models[best])
            verdicts.append(each[best])
        verdict = Verdict.any_of(verdicts)
        doubt = misclassified(verdict.scores, weights)
        leading = np.argmax([doubt @ (each.scores == verdict.scores) for each in verdicts])
        return cls(margins, points, weights, verdict, rows, int(leading))

    def uncertain_mass(self) -> tuple[float, float]:
        """Return the probability that may be wrongly counted in, and wrongly left out."""
        is_in, least, most = self.verdict.scores > 0, self.verdict.least, self.verdict.most
        return float(self.weights @ (is_in * (1 - least))), float(self.weights @ (~is_in * most))


def near_threshold(
    own: Sequence[Margin], pool: Array, measure: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Thin a pool to the rows that may be misjudged, with weights that stand for all of it."""
    rows = np.flatnonzero(measure)
    if len(rows) <= SAMPLE:
        return rows, measure[rows]
    mass = measure[rows] * (np.sqrt(wrong_side(scores_of(own, pool[rows]), FAR_TAIL)) + 1e-12)
    kept, chance = priority_sample(mass, SAMPLE, rng)
    return rows[kept], measure[rows[kept]] / chance


def probability_in_pool(
    own: Sequence[Margin], rivals: Rivals, pool: Array, measure: Array, rng: np.random.Generator
) -> Probability:
    """Take the pool as a random sample of the inputs, with Clopper and Pearson's bounds."""
    rows, weights = near_threshold(own, pool, measure, rng)
    estimate = Probability.by_best_models(rivals, pool[rows], weights, rows)
    is_event = happens(estimate.margins, pool[measure > 0])
    estimate.value = min(float(measure[measure > 0] @ is_event), 1.0)
    too_much, too_little = estimate.uncertain_mass()
    low, high = max(estimate.value - too_much, 0), min(estimate.value + too_little, 1)
    size = 1 / np.sum(measure**2)
    estimate.low = (
        float(special.betaincinv(low * size, (1 - low) * size + 1, POOL_TAIL)) if low else 0.0
    )
    estimate.high = 1.0
    if high < 1:
        estimate.high = float(special.betaincinv(high * size + 1, (1 - high) * size, 1 - POOL_TAIL))
    return estimate


def probability_in_space(
    own: Sequence[ProcessMargin],
    rivals: Rivals,
    space: Space,
    inside: Callable[[Array], Array],
    start: Array,
    evidence: Evidence,
) -> Probability:
    """Find the event by subset simulation from the unit points ``start``, then sample about it."""
    rng = evidence.rng

    def within_domain(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
        def score(normal: Array) -> Array:
            points = space.from_normal(normal)
            return np.where(inside(points), function(points), -np.inf)

        return score

    everywhere = Subset(special.ndtri(start[:PARTICLES]))
    possible, clouds = [], []
    for margin in own:  # one at a time, as a steep margin would hide a gentle one
        possible.append(subset_simulation(within_domain(margin.highest), everywhere, rng))
        likely = subset_simulation(within_domain(margin.mean), possible[-1], rng)
        clouds += [(1 / len(own), each.particles) for each in (possible[-1], likely)]
    density = ImportanceDensity.around(*clouds)
    normal, weights = density.sample(FINAL_SAMPLE if evidence.is_final else SAMPLE, rng)
    points = space.from_normal(normal)
    rows = np.flatnonzero(inside(points))
    estimate = Probability.by_best_models(rivals, points[rows], weights[rows], rows)
    if (mass := estimate.weights * (estimate.verdict.scores > 0)).any():
        found = normal[rng.choice(rows, 4 * PARTICLES, p=mass / mass.sum())]
        density = ImportanceDensity.around(*clouds, (5, found))
    too_much, too_little = estimate.uncertain_mass()
    is_event = within_domain(partial(happens, estimate.margins))
    value, error = _integrate(is_event, density, too_much + too_little, evidence)
    domain = 1.0  # the probability of meeting the constraint
    if len(rows) < len(points):
        domain = inside(space.points(sobol(DOMAIN_SAMPLE, space.n_features, rng))).mean()
        error = np.hypot(error, value * np.sqrt((1 - domain) / (domain * DOMAIN_SAMPLE)))
    low = value * (1 - too_much / (mass.sum() or 1.0)) - SAMPLING_DEVIATIONS * error
    high = value + too_little + SAMPLING_DEVIATIONS * error
    high = max(high, domain * max(each.unseen if value else each.probability for each in possible))
    figures = np.clip(np.array([value, low, high]) / domain, 0, 1)
    estimate.value, estimate.low, estimate.high = figures.tolist()
    return estimate


def _integrate(
    is_event: Callable[[Array], Array],
    density: ImportanceDensity,
    uncertain: float,
    evidence: Evidence,
) -> tuple[float, float]:
    """Return the probability and its standard error, with points enough to make that small."""
    size, precision, of_doubt, most = FIRST_SIZE, PRECISION, OF_DOUBT, MOST_SIZE
    if evidence.is_final:
        precision, of_doubt, most = FINAL_PRECISION, FINAL_OF_DOUBT, MOST_FINAL_SIZE
    if evidence.target_error:
        precision = min(precision, evidence.target_error / (4 * SAMPLING_DEVIATIONS))
        most = MOST_FINAL_SIZE
    is_last = False
    while True:
        samples = (density.sample(size, evidence.rng) for _ in range(REPLICATES))
        estimates = [weights @ (is_event(normal) > 0) for normal, weights in samples]
        value, error = float(np.mean(estimates)), float(stats.sem(estimates))
        enough = max(precision * value, of_doubt * uncertain)
        # Stopping when the scatter is low favours a scatter that is low by luck. So a final
        # answer's size is set by the sample before it: four times the points halve the error.
        if is_last or size >= most or (error <= enough and not evidence.is_final):
            return value, max(error, precision * value)
        is_last = evidence.is_final and error / 2 <= enough
        size *= 4
