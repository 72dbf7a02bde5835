"""Exceedance: the probability that an output passes a threshold."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np
from scipy import special

from ..._core.typing import Array
from ...storage import Record, number
from ...tables import Columns, Outputs
from .._base import InputGoal, can_plot, merged, outputs_of, with_unit
from .._protocol import Aim, Answer, Evidence, GoalReport
from .._space import Space, meets
from .display import ExceedanceDisplay
from .events import Event, events_of, margins_of
from .margin import LearnerMargin, Margin, ProcessMargin, happens, misclassified, scores_of
from .probability import (
    POOL_TAIL,
    Probability,
    near_threshold,
    probability_in_pool,
    probability_in_space,
    wide_std,
)
from .probes import MOST_STD, ProbingAim, draw_probes, radius_of, untested

FIRST_RUNS = 8
LEAST_RUNS_TO_STOP = 16  # beyond two an input; earlier bounds rest on too little
SURPRISING = 3  # standard deviations, as the root mean square over the latest runs
FAR_OFF = 1.5  # the upper bound over the estimate, from which a surprise matters
DENIED = 1e4  # the same ratio, from which the mean all but denies that runs passed the threshold
UNSETTLED = 5  # the upper bound over the lower, from which the estimate may be off by half
EXACT = 1.1  # the same ratio, below which the fit is too close to have come by chance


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
    threshold : float or dict
        The value that the output must pass; to equal it is not enough. Or a value for each of
        several outputs, by name or position: the event is then that any of them passes its own.
    output : str, int or callable, optional
        The output's name or position, if there are several. Or a function of them all, from ``Y``
        of shape (n, n_outputs) to n numbers.
    below : bool or dict, default=False
        The event is an output below the threshold. A dict says so for some of several thresholds.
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
    study_keys: ClassVar = {"threshold": None, "output": str, "below": None}
    output_keys = ("output", "threshold", "below")

    def __init__(
        self,
        threshold: float | Mapping[Any, float],
        *,
        output: str | int | Callable[[Array], Any] | None = None,
        below: bool | Mapping[Any, bool] = False,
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
        answer, events = model.answer_, events_of(self, outputs_of(model))
        event = " or ".join(
            f"{each.quantity.label} is {'below' if each.sign < 0 else 'above'} "
            + with_unit(each.threshold, units.get(each.quantity.label))
            for each in events
        )
        headline = (
            f"The probability that {event} is {answer.value:.3g}, "
            f"within bounds of {answer.low:.3g} and {answer.high:.3g}."
        )
        figures = [
            ("Lower bound", f"{answer.low:.3g}"),
            ("Upper bound", f"{answer.high:.3g}"),
            ("The bounds allow for", "the surrogate's error and the sampling error, each at 99%"),
        ]
        if not can_plot(self):
            return GoalReport(headline, figures, [], answer.warnings)
        margins = margins_of(events, model.y_).max(1)
        figures.append(("Runs in the event", f"{np.sum(margins > 0)} of {len(margins)}"))
        if ties := np.sum(margins == 0):
            figures.append(("Runs exactly at a threshold, which are not in it", str(ties)))
        return GoalReport(headline, figures, [ExceedanceDisplay], answer.warnings)

    def check(self, columns: Columns, outputs: Outputs | None) -> None:
        """Raise if the arguments do not fit the study; ``outputs`` is None until they are known."""
        events_of(self, outputs)
        super().check(columns, outputs)

    def batch_size(self, n_runs: int, n_features: int) -> int:
        """Grow the study by a tenth a round, from a few more runs than inputs."""
        return max(2, n_runs // 10) if n_runs else max(FIRST_RUNS, n_features + 4)

    def _explore(self, evidence: Evidence) -> Aim:
        """Spread the first runs more widely than the inputs, as the event is in their tails."""
        space = self._space(evidence)
        if space is None or not evidence.may_leave_pool:
            return super()._explore(evidence)
        normal = special.ndtri(self._sample(space, evidence.columns, evidence.rng))
        std = wide_std(space.n_features)
        if len(evidence.X) >= FIRST_RUNS:  # and they told nothing
            std = max(std, MOST_STD)
        points = space.from_normal(np.vstack([normal[:64], std * normal]))
        points = points[meets(self.constraint, points, evidence.columns)]
        return Aim(*merged(points, np.ones(len(points))))

    def _aim(self, evidence: Evidence) -> Aim:
        """Give the candidates that may be on the wrong side, and the probability."""
        events, space = events_of(self, evidence.outputs), self._space(evidence)
        coordinates = self._coordinates(space, evidence)
        evidence = self._runs_with(margins_of(events, evidence.Y), coordinates, evidence)
        if not len(evidence.X):
            return self._explore(evidence)
        margins = margins_of(events, evidence.Y)
        is_event, varies = margins.max(1) > 0, (margins != margins[0]).any(0)
        if not varies.any() or (margins[0, ~varies] > 0).any():
            return self._by_counting(bool(is_event[0]), evidence)
        events = [event for event, is_kept in zip(events, varies, strict=True) if is_kept]
        own = [ProcessMargin(coordinates, evidence, event) for event in events]
        rivals = [_rivals(*pair, evidence) for pair in zip(own, events, strict=True)]
        if space is None:
            estimate = probability_in_pool(
                own, rivals, evidence.pool, self._pool_measure(evidence), evidence.rng
            )
        else:
            inside = partial(meets, self.constraint, columns=evidence.columns)
            start = self._sample(space, evidence.columns, evidence.rng)
            estimate = probability_in_space(own, rivals, space, inside, start, evidence)
        aim = self._towards(estimate, own, ~is_event, space, evidence)
        if evidence.will_run is not None:
            aim.measure = aim.measure * evidence.will_run(aim.candidates)
        answer = ExceedanceAnswer(estimate.value, estimate.low, estimate.high)
        aim.answer, aim.posterior = answer, own[estimate.leading].process.leading
        _check_against_runs(aim, estimate, is_event, in_pool=space is None)
        _check_against_inputs(aim, evidence)
        aim.summary = str(answer)
        n_runs, n_features = evidence.X.shape
        if answer.value and not aim.warnings and n_runs >= 2 * n_features + LEAST_RUNS_TO_STOP:
            aim.error = (answer.high - answer.low) / answer.value
        return aim

    def _by_counting(self, is_event: bool, evidence: Evidence) -> Aim:
        """Results that are all equal give no hint of where the threshold is passed."""
        aim, n_runs = self._explore(evidence), len(evidence.X)
        least = POOL_TAIL ** (1 / n_runs)
        aim.answer = ExceedanceAnswer(*((1.0, least, 1.0) if is_event else (0.0, 0.0, 1 - least)))
        aim.summary = str(aim.answer)
        aim.warn(
            f"All {n_runs} runs gave the same result, so the bounds rest on their number alone. "
            "Return an output that shows how near a run comes to the threshold."
        )
        return aim

    def _towards(
        self,
        estimate: Probability,
        own: list[ProcessMargin],
        is_safe: Array,
        space: Space | None,
        evidence: Evidence,
    ) -> Aim:
        """Divide by the variance, so that a point counts by the share of it that is removed."""
        variance = own[estimate.leading].process.leading.variance
        if space is not None and evidence.may_leave_pool:
            measure = misclassified(estimate.verdict.scores, estimate.weights)
            points, measure = merged(estimate.points, measure / variance(estimate.points))
            probes, tests = self._probes(estimate, evidence.X[is_safe], space, evidence)
            measure = np.append(measure, np.zeros(len(probes)))
            return ProbingAim(np.vstack([points, probes]), measure, tests=tests)
        if space is None:
            rows, scores, weights = estimate.rows, estimate.verdict.scores, estimate.weights
        else:
            rows, weights = near_threshold(
                own, evidence.pool, self._pool_measure(evidence), evidence.rng
            )
            scores = scores_of(estimate.margins, evidence.pool[rows])
        measure = np.zeros(len(evidence.pool))
        measure[rows] = misclassified(scores, weights) / variance(evidence.pool[rows])
        return self._on_pool(Aim(evidence.pool, measure), evidence)

    def _probes(
        self, estimate: Probability, safe_runs: Array, space: Space, evidence: Evidence
    ) -> tuple[Array, Array]:
        """Return remote points that are predicted to be safe, and the directions that they test."""
        radius = radius_of(estimate.value or estimate.high)
        normal = draw_probes(radius, space.n_features, evidence.rng)
        probes = space.from_normal(normal)
        kept = self._is_runnable(probes, evidence) & ~happens(estimate.margins, probes)
        safe = space.to_normal(safe_runs)
        return probes[kept], untested(normal[kept], safe, radius, evidence.rng)


def _rivals(own: ProcessMargin, event: Event, evidence: Evidence) -> list[Margin]:
    """Let the study's learner compete, where it can model the output as it is."""
    learner, margins = evidence.predictor, event.margins(evidence.Y)
    # A learner of logarithms is sure that 0 is never crossed, until a run has crossed it.
    is_bracketed = margins.min() <= 0 < margins.max()
    is_plain = own.is_smooth and event.quantity.position is not None
    if is_bracketed and is_plain and learner is not None and learner.offers("posterior"):
        return [own, LearnerMargin(evidence, event)]
    return [own]


def _check_against_runs(aim: Aim, estimate: Probability, is_event: Array, in_pool: bool) -> None:
    """Widen the bounds, and warn, where the runs do not bear the answer out."""
    answer, n_runs = aim.answer, len(is_event)
    if not is_event.any():
        answer.low = 0.0
        aim.warn(
            f"None of the {n_runs} runs passed the threshold, so the probability and its upper "
            "bound are extrapolated, and may be far too low. Spend more runs."
        )
    elif is_event.all():
        answer.high = 1.0
        aim.warn(
            f"All {n_runs} runs passed the threshold, so the probability and its lower bound are "
            "extrapolated. Check the threshold and its side, or spend more runs."
        )
    elif answer.high > UNSETTLED * answer.low:
        if answer.high > DENIED * answer.value:
            expected = float(estimate.weights @ special.ndtr(estimate.verdict.scores))
            answer.value = min(max(expected, answer.value), answer.high)
        aim.warn(
            f"{is_event.sum()} of the {n_runs} runs passed the threshold, but the bounds are over "
            f"{UNSETTLED} times apart, so the estimate may be far off. Go by the upper bound, or "
            "spend more runs"
            + (", and give the goal inputs= or a larger pool." if in_pool else ".")
        )
    surprise = max(margin.surprise for margin in estimate.margins)
    if surprise > SURPRISING and answer.high > FAR_OFF * answer.value:
        aim.warn(
            f"Runs fell {surprise:.0f} standard deviations from what the other runs predicted. The "
            "bounds are widened for that, but the output may have a jump or a way of failing "
            "that is not yet mapped. Spend more runs."
        )


def _check_against_inputs(aim: Aim, evidence: Evidence) -> None:
    """Runs too few to fix a plane can be fitted by chance, with the wrong inputs."""
    (n_runs, n_features), answer = evidence.X.shape, aim.answer
    is_too_few = n_runs <= n_features and evidence.dy is None
    if is_too_few and answer.high > EXACT * answer.low and not aim.warnings:
        aim.warn(
            f"{n_runs} runs cannot test all of {n_features} inputs, so the bounds hold only if few "
            "inputs matter. Spend more runs, or give the simulator's gradients."
        )
