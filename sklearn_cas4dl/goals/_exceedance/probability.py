"""From predicted margins to a probability with bounds, over a pool or over the goal's inputs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special, stats

from ..._core.rows import priority_sample
from ..._core.typing import Array
from .._base import FEW_POINTS, SAMPLE_POINTS
from .._protocol import LAST_RESORT, Evidence
from .._space import Space, sobol
from .importance import ImportanceDensity
from .margin import Margin
from .subsets import Subset, subset_simulation
from .verdict import (
    FAR_TAIL,
    Verdict,
    happens,
    highest,
    likeliest,
    misclassified,
    scores_of,
    wrong_side,
)

Rivals = Sequence[Sequence[Margin]]  # the models of each threshold

# The bounds on the sampling error may fail with this chance.
SAMPLING_RISK = 0.01
# The scatter of this many independent scramblings gives the sampling error.
REPLICATES = 8
SAMPLING_DEVIATIONS = special.stdtrit(REPLICATES - 1, 1 - SAMPLING_RISK / 2)
# This many points measure the probability of meeting the constraint.
DOMAIN_SAMPLE = 65_536
# In the last importance density, the points found in the event weigh this much; each subset, 1.
FOUND_WEIGHT = 5


@dataclass(frozen=True)
class Accuracy:
    """How much computing an estimate gets."""

    n_judged: int  # points that get error bars
    most_points: int  # of each replicate
    precision: float  # a relative standard error that is small enough
    share_of_doubt: float  # So is this share of the mass that may be misjudged.


STEERING = Accuracy(SAMPLE_POINTS, SAMPLE_POINTS, precision=0.01, share_of_doubt=0.1)
FINAL = Accuracy(8192, 32_768, precision=0.002, share_of_doubt=0.02)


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
        """For each threshold, take the model that is likely to misjudge the least mass."""
        margins = []
        verdicts = []
        for models in rivals:
            own = [Verdict.of(model, points) for model in models]
            mistakes = [weights @ (each.unknown * wrong_side(each.scores)) for each in own]
            best = int(np.argmin(mistakes))
            margins.append(models[best])
            verdicts.append(own[best])
        verdict = Verdict.any_of(verdicts)
        doubt = misclassified(verdict.scores, weights)
        leading = np.argmax([doubt @ (each.scores == verdict.scores) for each in verdicts])
        return cls(margins, points, weights, verdict, rows, int(leading))

    def uncertain_mass(self) -> tuple[float, float]:
        """Return the probability that may be wrongly counted in, and wrongly left out."""
        verdict = self.verdict
        too_much = self.weights @ (verdict.chance - verdict.least)
        too_little = self.weights @ (verdict.most - verdict.chance)
        return float(too_much), float(too_little)

    def added_by_noise(self) -> Array:
        """Return what each point adds to the probability that the mean passes the threshold."""
        return self.weights * (self.verdict.chance - (self.verdict.scores > 0))


def near_threshold(
    own: Sequence[Margin], pool: Array, measure: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Thin a pool to the rows that may be misjudged, with weights that stand for all of it."""
    rows = np.flatnonzero(measure)
    if len(rows) <= SAMPLE_POINTS:
        return rows, measure[rows]
    doubt = np.sqrt(wrong_side(scores_of(own, pool[rows]), FAR_TAIL))
    kept, chance = priority_sample(measure[rows] * (doubt + LAST_RESORT), SAMPLE_POINTS, rng)
    return rows[kept], measure[rows[kept]] / chance


def probability_in_pool(
    own: Sequence[Margin], rivals: Rivals, pool: Array, measure: Array, rng: np.random.Generator
) -> Probability:
    """Take the pool as a random sample of the inputs, with Clopper and Pearson's bounds."""
    rows, weights = near_threshold(own, pool, measure, rng)
    estimate = Probability.by_best_models(rivals, pool[rows], weights, rows)
    is_event = happens(estimate.margins, pool[measure > 0])
    value = measure[measure > 0] @ is_event + estimate.added_by_noise().sum()
    estimate.value = float(np.clip(value, 0, 1))

    too_much, too_little = estimate.uncertain_mass()
    n_effective = 1 / np.sum(measure**2)
    fewest = (estimate.value - too_much) * n_effective
    most = (estimate.value + too_little) * n_effective
    if fewest > 0:
        estimate.low = float(stats.beta.ppf(SAMPLING_RISK, fewest, n_effective - fewest + 1))
    if most < n_effective:
        estimate.high = float(stats.beta.isf(SAMPLING_RISK, most + 1, n_effective - most))
    return estimate


def probability_in_space(
    own: Sequence[Margin],
    rivals: Rivals,
    space: Space,
    inside: Callable[[Array], Array],
    start: Array,
    evidence: Evidence,
) -> Probability:
    """Find the event by subset simulation from the unit points ``start``, then sample about it."""
    rng = evidence.rng
    accuracy = _accuracy_for(evidence)

    def search(margin_at: Callable[[Array, Array], Array], subset: Subset) -> Subset:
        """A particle's last coordinate is the noise, which can bring the event about alone."""

        def score(particles: Array) -> Array:
            points = space.from_normal(particles[:, :-1])
            return np.where(inside(points), margin_at(points, particles[:, -1]), -np.inf)

        return subset_simulation(score, subset, rng)

    def is_event(normal: Array) -> Array:
        points = space.from_normal(normal)
        return inside(points) & happens(estimate.margins, points)

    # Find where each event is possible, and where it is likely. The margins take turns, as a
    # steep one would hide a gentle one.
    inputs = special.ndtri(start[:FEW_POINTS])
    everywhere = Subset(np.column_stack([inputs, rng.normal(size=len(inputs))]))
    possibles = []
    clouds = []
    for margin in own:
        possible = search(partial(highest, margin), everywhere)
        likely = search(partial(likeliest, margin), possible)
        possibles.append(possible)
        clouds += [(1 / len(own), each.particles[:, :-1]) for each in (possible, likely)]

    # Judge a first sample with the models' error bars.
    density = ImportanceDensity.around(*clouds)
    normal, weights = density.sample(accuracy.n_judged, rng)
    points = space.from_normal(normal)
    rows = np.flatnonzero(inside(points))
    estimate = Probability.by_best_models(rivals, points[rows], weights[rows], rows)
    too_much, too_little = estimate.uncertain_mass()

    # Measure the event with larger samples, by the models' means alone.
    event_mass = estimate.weights * (estimate.verdict.scores > 0)
    if event_mass.any():
        found = normal[rng.choice(rows, SAMPLE_POINTS, p=event_mass / event_mass.sum())]
        density = ImportanceDensity.around(*clouds, (FOUND_WEIGHT, found))
    value, error = _integrate(is_event, density, too_much + too_little, accuracy, evidence)

    # Noise changes the chance smoothly, so the first sample is enough to measure what it adds.
    added = estimate.added_by_noise()
    value = max(value + added.sum(), 0.0)
    error = float(np.hypot(error, np.linalg.norm(added)))

    domain = 1.0  # the probability of meeting the constraint
    if len(rows) < len(points):
        domain = inside(space.points(sobol(DOMAIN_SAMPLE, space.n_features, rng))).mean()
        error = np.hypot(error, value * np.sqrt((1 - domain) / (domain * DOMAIN_SAMPLE)))

    judged = estimate.weights @ estimate.verdict.chance
    low = value * (1 - too_much / (judged or 1.0)) - SAMPLING_DEVIATIONS * error
    high = value + too_little + SAMPLING_DEVIATIONS * error
    # Subset simulation bounds what the importance sample cannot have seen.
    unseen = max(each.unseen if value else each.probability for each in possibles)
    high = max(high, domain * unseen)
    conditional = np.clip(np.array([value, low, high]) / domain, 0, 1)
    estimate.value, estimate.low, estimate.high = conditional.tolist()
    return estimate


def _accuracy_for(evidence: Evidence) -> Accuracy:
    accuracy = FINAL if evidence.is_final else STEERING
    if not evidence.target_error:
        return accuracy
    # The sampling error, on its two sides, may take up half of the width that is aimed at.
    precision = min(accuracy.precision, evidence.target_error / (4 * SAMPLING_DEVIATIONS))
    return replace(accuracy, precision=precision, most_points=FINAL.most_points)


def _integrate(
    is_event: Callable[[Array], Array],
    density: ImportanceDensity,
    uncertain: float,
    accuracy: Accuracy,
    evidence: Evidence,
) -> tuple[float, float]:
    """Return the probability and its standard error, with points enough to make that small."""
    size = FEW_POINTS
    is_last = False
    while True:
        samples = (density.sample(size, evidence.rng) for _ in range(REPLICATES))
        estimates = [weights @ is_event(normal) for normal, weights in samples]
        value = float(np.mean(estimates))
        error = float(stats.sem(estimates))
        enough = max(accuracy.precision * value, accuracy.share_of_doubt * uncertain)
        if is_last or size >= accuracy.most_points or (error <= enough and not evidence.is_final):
            return value, max(error, accuracy.precision * value)
        # Stopping when the scatter is low favours a scatter that is low by luck. So a final
        # answer's size is set by the sample before it: four times the points halve the error.
        is_last = evidence.is_final and error / 2 <= enough
        size *= 4
