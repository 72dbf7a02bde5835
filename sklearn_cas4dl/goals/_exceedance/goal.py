"""Exceedance: the probability that an output passes a threshold."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from numbers import Real
from typing import Any, ClassVar

import numpy as np
from scipy import special

from ..._core.typing import Array
from ...storage import Record, number
from ...tables import Columns, Outputs
from .._base import InputGoal, can_plot, check_flag, merged, with_unit
from .._protocol import Aim, Answer, Evidence, GoalReport
from .._quantity import Quantity
from .._space import Space, meets
from .display import ExceedanceDisplay
from .margin import Event, LearnerMargin, Margin, ProcessMargin, misclassified
from .probability import (
    Probability,
    near_threshold,
    probability_in_pool,
    probability_in_space,
    wide_std,
)

LEAST_RUNS_TO_STOP = 16  # beyond two an input; earlier bounds rest on too little

# Probes look for failure regions that the surrogate has no hint of.
PROBE_PERIOD = 4  # one run in so many may be a probe
N_PROBES, N_DIRECTIONS = 512, 1024
LEAST_RADIUS, MOST_RADIUS = 2.0, 5.5
MOST_STD = 3.0  # of a probe's inputs, in standard deviations: simulators break further out
OVERSHOOT = 0.5  # how far beyond the event's radius a region still matters, and a probe may go
LEAST_GAIN = 0.01  # the share of all directions that makes a probe worth a run


@dataclass
class ExceedanceAnswer(Answer):
    """A probability, with bounds that hold the surrogate's error and the sampling error."""

    value: float
    low: float
    high: float

    def __str__(self) -> str:
        return f"probability {self.value:.3g} in [{self.low:.3g}, {self.high:.3g}]"


class Exceedance(InputGoal):
    """Find the probability that an output is above a threshold, or below it.

    Runs go where the surrogate may be on the wrong side of the threshold. ``target_error`` stops
    on ``(high - low) / value``.

    Parameters
    ----------
    threshold : float
        The value that the output must pass.
    output : str, int or callable, optional
        The output's name or position, if there are several. Or a function of them all, from ``Y``
        of shape (n, n_outputs) to n numbers.
    below : bool, default=False
        The event is an output below the threshold.
    inputs : sequence or dict, optional
        The inputs' distributions, as for `make_pool`. With them, runs may leave the
        pool, and the probability may be as low as 1e-8. Without, the pool is the distribution,
        and must hold a few hundred rows of the event for tight bounds.
    constraint : callable, optional
        Takes a batch of points and returns True for each one in the domain. The probability is
        conditional on it.
    correlation : dict or array-like, optional
        The rank correlations of ``inputs``, as for `make_pool`.

    Examples
    --------
    >>> from scipy import stats
    >>> from sklearn_cas4dl import CAS4DLRegressor, make_pool
    >>> from sklearn_cas4dl.goals import Exceedance
    >>> inputs = [stats.norm(0, 3), stats.norm(0, 4)]
    >>> goal = Exceedance(25.0, inputs=inputs)  # five standard deviations of the sum
    >>> model = CAS4DLRegressor(oracle=lambda X: X.sum(1), goal=goal, n_samples=16, random_state=0)
    >>> print(f"{model.fit(make_pool(inputs, random_state=0)).answer_.value:.1e}")
    2.9e-07
    """

    needs_learner = False
    study_keys: ClassVar = {"threshold": float, "output": str, "below": bool}

    def __init__(
        self,
        threshold: float,
        *,
        output: str | int | Callable[[Array], Any] | None = None,
        below: bool = False,
        inputs: Any = None,
        constraint: Callable[[Any], Any] | None = None,
        correlation: Any = None,
    ) -> None:
        self.threshold = threshold
        self.output = output
        self.below = below
        self.inputs = inputs
        self.constraint = constraint
        self.correlation = correlation

    @classmethod
    def records(cls) -> list[Record]:
        """Declare how the goal and its answer are stored."""
        fields = {"value": number, "low": number, "high": number}
        return [
            cls._record("exceedance"),
            ExceedanceAnswer.record("exceedance.answer", fields),
        ]

    def report(self, model: Any, units: Mapping[str, str]) -> GoalReport:
        """Give the probability with its bounds."""
        answer, name = model.answer_, Quantity.in_study(self.output, model).label
        side = "below" if self.below else "above"
        event = f"{name} is {side} {with_unit(self.threshold, units.get(name))}"
        headline = f"The probability that {event} is {answer.value:.3g}."
        figures = [("Lower bound", f"{answer.low:.3g}"), ("Upper bound", f"{answer.high:.3g}")]
        displays = [ExceedanceDisplay] if can_plot(self) else []
        return GoalReport(headline, figures, displays, answer.warnings)

    def check(self, columns: Columns, outputs: Outputs | None) -> None:
        """Raise if the arguments do not fit the study; ``outputs`` is None until they are known."""
        is_number = isinstance(self.threshold, Real) and not isinstance(self.threshold, bool)
        if not (is_number and np.isfinite(self.threshold)):
            raise ValueError(f"threshold must be one finite number; got {self.threshold!r}.")
        check_flag(self.below, "below")
        Quantity(self.output, outputs)
        super().check(columns, outputs)

    def batch_size(self, n_runs: int, n_features: int) -> int:
        """Grow the study by a tenth a round, from a few more runs than inputs."""
        return max(2, n_runs // 10) if n_runs else max(8, n_features + 4)

    def _explore(self, evidence: Evidence) -> Aim:
        """Spread the first runs more widely than the inputs, as the event is in their tails."""
        space = self._space(evidence)
        if space is None or not evidence.may_leave_pool:
            return super()._explore(evidence)
        normal = special.ndtri(self._sample(space, evidence.columns, evidence.rng))
        points = space.from_normal(np.vstack([normal[:64], wide_std(space.n_features) * normal]))
        points = points[meets(self.constraint, points, evidence.columns)]
        return Aim(*merged(points, np.ones(len(points))))

    def _aim(self, evidence: Evidence) -> Aim:
        """Give the candidates that may be on the wrong side, and the probability."""
        event = self._event(evidence)
        space, learner = self._space(evidence), evidence.predictor
        coordinates = self._coordinates(space, evidence)
        evidence = self._runs_with(event.margins(evidence.Y), coordinates, evidence)
        if not len(evidence.X):
            return self._explore(evidence)
        X, margins = evidence.X, event.margins(evidence.Y)
        own = ProcessMargin(coordinates, X, evidence.Y, event)
        models: list[Margin] = [own]
        # A learner of logarithms is sure that 0 is never crossed, until a run has crossed it.
        is_bracketed = margins.min() <= 0 < margins.max()
        is_plain = event.quantity.position is not None
        if is_bracketed and is_plain and learner is not None and learner.offers("posterior"):
            models.append(LearnerMargin(learner, X, margins, event))
        if space is None:
            estimate = probability_in_pool(
                own, models, evidence.pool, self._pool_measure(evidence), evidence.rng
            )
        else:
            inside = partial(meets, self.constraint, columns=evidence.columns)
            start = self._sample(space, evidence.columns, evidence.rng)
            estimate = probability_in_space(own, models, space, inside, start, evidence)
        value, low, high = estimate.value, estimate.low, estimate.high
        answer = ExceedanceAnswer(value, low if margins.max() > 0 else 0.0, high)
        aim = self._towards(estimate, own, space, evidence)
        if evidence.will_run is not None:
            aim.measure = aim.measure * evidence.will_run(aim.candidates)
        aim.answer, aim.summary, aim.posterior = answer, str(answer), own.process.leading
        if is_bracketed and value > 0 and len(X) >= 2 * X.shape[1] + LEAST_RUNS_TO_STOP:
            aim.error = (high - low) / value
        return aim

    def _towards(
        self, estimate: Probability, own: ProcessMargin, space: Space | None, evidence: Evidence
    ) -> Aim:
        """Divide by the variance, so that a point counts by the share of it that is removed."""
        if space is not None and evidence.may_leave_pool:
            measure = misclassified(estimate.scores, estimate.weights)
            measure /= own.process.leading.variance(estimate.points)
            return self._with_probes(*merged(estimate.points, measure), estimate, space, evidence)
        if space is None:
            rows, scores, weights = estimate.rows, estimate.scores, estimate.weights
        else:
            rows, weights = near_threshold(
                own, evidence.pool, self._pool_measure(evidence), evidence.rng
            )
            scores = estimate.margin.scores(evidence.pool[rows])
        measure = np.zeros(len(evidence.pool))
        measure[rows] = misclassified(scores, weights) / own.process.leading.variance(
            evidence.pool[rows]
        )
        return self._on_pool(Aim(evidence.pool, measure), evidence)

    def _with_probes(
        self, points: Array, measure: Array, estimate: Probability, space: Space, evidence: Evidence
    ) -> Aim:
        """Add remote points that are predicted to be safe, in directions that no run has tested."""
        radius = radius_of(estimate.value or estimate.high)
        normal = draw_probes(radius, space.n_features, evidence.rng)
        probes = space.from_normal(normal)
        kept = self._is_runnable(probes, evidence) & (estimate.margin.mean(probes) <= 0)
        safe_runs = evidence.X[self._event(evidence).margins(evidence.Y) <= 0]
        tests = untested(
            normal[kept], special.ndtri(space.unit_of(safe_runs)), radius, evidence.rng
        )
        measure = np.append(measure, np.zeros(len(tests)))
        return ProbingAim(np.vstack([points, probes[kept]]), measure, tests=tests)

    def _event(self, evidence: Evidence) -> Event:
        quantity = Quantity(self.output, evidence.outputs)
        return Event(quantity, float(self.threshold), -1 if self.below else 1)


def radius_of(probability: float) -> float:
    """Return how far from the origin a half-space of this probability begins."""
    return float(np.clip(-special.ndtri(probability), LEAST_RADIUS, MOST_RADIUS))


def draw_probes(radius: float, n_features: int, rng: np.random.Generator) -> Array:
    """Return remote standard normal points, no single input of which is far beyond ``radius``."""
    normal = min(0.8 * radius, MOST_STD) * rng.normal(size=(N_PROBES, n_features))
    return normal.clip(-radius - OVERSHOOT, radius + OVERSHOOT)


def untested(probes: Array, safe_runs: Array, radius: float, rng: np.random.Generator) -> Array:
    """Mark, for each probe, the half-spaces at ``radius`` that it is in and no safe run is in.

    Half of the directions involve only some inputs, as a simulator's ways of failing often do.
    """
    directions = rng.normal(size=(N_DIRECTIONS, probes.shape[1]))
    sizes = abs(directions)
    cuts = sizes.max(1, keepdims=True) * rng.uniform(-1, 1, (N_DIRECTIONS, 1))
    directions *= sizes > cuts
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    return (probes @ directions.T > radius) & ~(safe_runs @ directions.T > radius).any(0)


@dataclass
class ProbingAim(Aim):
    """The last candidates are probes, of no measure; ``tests`` has a row for each."""

    tests: Array = field(default_factory=lambda: np.empty((0, N_DIRECTIONS), dtype=bool))

    def choose(self, n_samples: int, usable: Array, pending: Array, evidence: Evidence) -> Array:
        first, start = len(self.candidates) - len(self.tests), len(evidence.X) + len(pending)
        tests, picks = self.tests & (usable[first:, None] > 0), []
        for _ in range((start + n_samples) // PROBE_PERIOD - start // PROBE_PERIOD):
            gains = tests.mean(1) * usable[first:]
            if not gains.max(initial=0) > LEAST_GAIN:
                break
            picks.append(first + gains.argmax())
            tests = tests & ~tests[gains.argmax()]
        if len(picks) == n_samples:
            return np.array(picks)
        usable = usable.copy()
        usable[picks] = 0
        others = super().choose(n_samples - len(picks), usable, pending, evidence)
        return np.append(others, picks).astype(int)
