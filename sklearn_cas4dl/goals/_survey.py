"""Turning a predicted margin into a probability with bounds."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from .._core.rows import priority_sample
from .._core.typing import Array
from ._margin import DEVIATIONS, FAR_TAIL, Margin, ProcessMargin, wrong_side
from ._protocol import Evidence
from ._rare import Climb, Mixture, climb
from ._space import Space, sobol

PARTICLES = 512
SAMPLE, FINAL_SAMPLE = 2048, 8192  # points that get error bars
REPLICATES = 8  # independent scramblings, whose scatter gives the sampling error
FIRST_SIZE, MOST_SIZE, MOST_FINAL_SIZE = 2**9, 2**11, 2**15  # of each
PRECISION, FINAL_PRECISION = 0.01, 0.002  # relative standard errors that are small enough
SAMPLING_DEVIATIONS = 3.5  # Student's t at 99%, for the replicates
DOMAIN_SAMPLE = 2**16
POOL_TAIL = 0.01  # the chance that a pool's own bound is passed, on either side


@dataclass
class Survey:
    """A probability by the surest margin, and a weighted sample with that margin's scores."""

    margin: Margin
    points: Array
    weights: Array
    scores: Array
    rows: Array  # of the points, in what they were taken from
    value: float = 0.0
    low: float = 0.0
    high: float = 1.0

    @classmethod
    def by_surest(
        cls, rivals: list[Margin], points: Array, weights: Array, rows: Array
    ) -> "Survey":
        surveys = [cls(each, points, weights, each.scores(points), rows) for each in rivals]
        return min(surveys, key=lambda survey: weights @ wrong_side(survey.scores))

    def in_doubt(self) -> tuple[float, float]:
        """Return the probability that may be wrongly counted in, and wrongly left out."""
        doubtful = self.weights * (abs(self.scores) <= DEVIATIONS)
        return float(doubtful[self.scores > 0].sum()), float(doubtful[self.scores <= 0].sum())


def near_threshold(
    own: ProcessMargin, pool: Array, measure: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Thin a pool to the rows that may be misjudged, with weights that stand for all of it."""
    rows = np.flatnonzero(measure)
    if len(rows) <= SAMPLE:
        return rows, measure[rows]
    mass = measure[rows] * (np.sqrt(wrong_side(own.scores(pool[rows]), FAR_TAIL)) + 1e-12)
    kept, chance = priority_sample(mass, SAMPLE, rng)
    return rows[kept], measure[rows[kept]] / chance


def survey_pool(
    own: ProcessMargin, rivals: list[Margin], pool: Array, measure: Array, rng: np.random.Generator
) -> Survey:
    """Take the pool as a random sample of the inputs, with Clopper and Pearson's bounds."""
    rows, weights = near_threshold(own, pool, measure, rng)
    survey = Survey.by_surest(rivals, pool[rows], weights, rows)
    is_event = survey.margin.mean(pool[measure > 0]) > 0
    survey.value = min(float(measure[measure > 0] @ is_event), 1.0)
    too_much, too_little = survey.in_doubt()
    low, high = max(survey.value - too_much, 0), min(survey.value + too_little, 1)
    size = 1 / np.sum(measure**2)
    survey.low = (
        float(special.betaincinv(low * size, (1 - low) * size + 1, POOL_TAIL)) if low else 0.0
    )
    survey.high = 1.0
    if high < 1:
        survey.high = float(special.betaincinv(high * size + 1, (1 - high) * size, 1 - POOL_TAIL))
    return survey


def survey_space(
    own: ProcessMargin,
    rivals: list[Margin],
    space: Space,
    inside: Callable[[Array], Array],
    start: Array,
    evidence: Evidence,
) -> Survey:
    """Find the event by subset simulation from the unit points ``start``, then sample about it."""
    rng = evidence.rng

    def within_domain(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
        def score(normal: Array) -> Array:
            points = space.from_normal(normal)
            return np.where(inside(points), function(points), -np.inf)

        return score

    possible = climb(within_domain(own.highest), Climb(special.ndtri(start[:PARTICLES])), rng)
    likely = climb(within_domain(own.mean), possible, rng)
    mixture = Mixture.around((1, possible.particles), (1, likely.particles))
    normal, weights = mixture.sample(FINAL_SAMPLE if evidence.is_final else SAMPLE, rng)
    points = space.from_normal(normal)
    rows = np.flatnonzero(inside(points))
    survey = Survey.by_surest(rivals, points[rows], weights[rows], rows)
    if (mass := survey.weights * (survey.scores > 0)).any():
        found = normal[rng.choice(rows, 4 * PARTICLES, p=mass / mass.sum())]
        mixture = Mixture.around((1, possible.particles), (1, likely.particles), (5, found))
    too_much, too_little = survey.in_doubt()
    margin = within_domain(survey.margin.mean)
    value, error = _integrate(margin, mixture, too_much + too_little, evidence)
    domain = 1.0  # the probability of meeting the constraint
    if len(rows) < len(points):
        domain = inside(space.points(sobol(DOMAIN_SAMPLE, space.n_features, rng))).mean()
        error = np.hypot(error, value * np.sqrt((1 - domain) / (domain * DOMAIN_SAMPLE)))
    low = value * (1 - too_much / (mass.sum() or 1.0)) - SAMPLING_DEVIATIONS * error
    high = value + too_little + SAMPLING_DEVIATIONS * error
    high = max(high, domain * (possible.unseen if value else possible.probability))
    figures = np.clip(np.array([value, low, high]) / domain, 0, 1)
    survey.value, survey.low, survey.high = figures.tolist()
    return survey


def _integrate(
    margin: Callable[[Array], Array], mixture: Mixture, in_doubt: float, evidence: Evidence
) -> tuple[float, float]:
    """Return the probability and its standard error, with points enough to make that small."""
    size, precision, most = FIRST_SIZE, PRECISION, MOST_SIZE
    if evidence.is_final:
        precision, most = FINAL_PRECISION, MOST_FINAL_SIZE
    if evidence.target_error:
        precision = min(precision, evidence.target_error / (4 * SAMPLING_DEVIATIONS))
        most = MOST_FINAL_SIZE
    while True:
        samples = (mixture.sample(size, evidence.rng) for _ in range(REPLICATES))
        estimates = [weights @ (margin(normal) > 0) for normal, weights in samples]
        value, error = float(np.mean(estimates)), float(stats.sem(estimates))
        if size >= most or error <= max(precision * value, in_doubt / 50):
            # Stopping when the scatter is low favours a scatter that is low by luck.
            return value, max(error, precision * value)
        size *= 4
