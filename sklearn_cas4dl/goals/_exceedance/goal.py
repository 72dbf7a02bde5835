"""Exceedance: the probability that an output passes a threshold."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
from scipy import special

from ..._core.typing import Array
from ...storage import Field, Record, number
from ...tables import Columns, Outputs
from ...transforms import FIRST_RUNS
from .._base import InputGoal
from .._measures import merged
from .._protocol import LEAST_BATCH, Aim, Evidence, GoalReport
from .._reporting import can_plot, outputs_of, with_unit
from .._space import Space
from .answer import ExceedanceAnswer
from .checks import (
    check_against_runs,
    grade_probability,
    warn_of_failures,
    warn_of_surprise,
    warn_of_untested_inputs,
)
from .crashes import FailingRegion, allow_for_failures
from .display import ExceedanceDisplay
from .events import events_of, margins_of
from .importance import ImportanceDensity, wide_std
from .margin import LearnerMargin, Margin, ProcessMargin
from .probability import (
    FINAL,
    SAMPLING_RISK,
    Probability,
    near_threshold,
    probability_in_pool,
    probability_in_space,
)
from .probes import MOST_STD, ProbingAim, draw_probes, radius_of, untested
from .verdict import happens, misclassified, scores_of

# A study may stop once it has two runs an input and this many more.
LEAST_RUNS_TO_STOP = 16
# The first candidates include this many ordinary points, in case the constraint bars the tails.
ORDINARY_CANDIDATES = 64


class Exceedance(InputGoal):
    """Find the probability that an output is above a threshold, or below it.

    Runs go where the surrogate may be on the wrong side of the threshold. ``target_error`` stops
    on ``(high - low) / value``. A noisy simulator's noise counts, and the bounds allow for the
    event in a region where runs fail.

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
        share = {"running_share": Field(number, default=1.0)}
        return [
            cls._record("exceedance"),
            ExceedanceAnswer.record("exceedance.answer", fields | share),
        ]

    def report(self, model: Any, units: Mapping[str, str]) -> GoalReport:
        """Give the probability with its bounds."""
        answer = model.answer_
        events = events_of(self, outputs_of(model))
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
        if answer.running_share < 1:
            headline += (
                f" That is over the {answer._share_in_words()} of the inputs where runs work; the "
                "bounds allow for the event in the rest."
            )
        grade = grade_probability(answer)
        if not can_plot(self):
            return GoalReport(headline, figures, [], answer.warnings, grade)
        margins = margins_of(events, model.y_).max(1)
        figures.append(("Runs in the event", f"{np.sum(margins > 0)} of {len(margins)}"))
        ties = np.sum(margins == 0)
        if ties:
            figures.append(("Runs exactly at a threshold, which are not in it", str(ties)))
        return GoalReport(headline, figures, [ExceedanceDisplay], answer.warnings, grade)

    def check(self, columns: Columns, outputs: Outputs | None) -> None:
        """Raise if the arguments do not fit the study; ``outputs`` is None until they are known."""
        events_of(self, outputs)
        super().check(columns, outputs)

    def batch_size(self, n_runs: int, n_features: int) -> int:
        """Grow the study by a tenth a round, from a few more runs than inputs."""
        if not n_runs:
            return max(FIRST_RUNS, n_features + LEAST_BATCH)
        return max(2, n_runs // 10)

    def _explore(self, evidence: Evidence) -> Aim:
        """Spread the first runs more widely than the inputs, as the event is in their tails."""
        space = self._space(evidence)
        if space is None or not evidence.may_leave_pool:
            return super()._explore(evidence)
        normal = special.ndtri(self._sample(space, evidence.columns, evidence.rng))
        std = wide_std(space.n_features)
        if len(evidence.X) >= FIRST_RUNS:  # They told nothing, so look further out.
            std = max(std, MOST_STD)
        points = space.from_normal(np.vstack([normal[:ORDINARY_CANDIDATES], std * normal]))
        return Aim(*merged(points[self._is_inside(points, evidence)]))

    def _aim(self, evidence: Evidence) -> Aim:
        """Give the candidates that may be on the wrong side, and the probability."""
        events = events_of(self, evidence.outputs)
        space = self._space(evidence)
        coordinates = self._coordinates(space, evidence)
        margins = margins_of(events, evidence.Y)
        has_result = np.asarray(np.isfinite(margins).all(1))
        region = FailingRegion(coordinates, evidence, has_result)
        evidence = self._runs_with(margins, coordinates, evidence)
        if not len(evidence.X):
            return self._explore(evidence)

        # An output that has never varied cannot be modelled. It decides all, or else nothing.
        margins = margins_of(events, evidence.Y)
        is_event = margins.max(1) > 0
        varies = (margins != margins[0]).any(0)
        if not varies.any() or (margins[0, ~varies] > 0).any():
            return self._by_counting(bool(is_event[0]), region, space, evidence)
        events = [event for event, is_kept in zip(events, varies, strict=True) if is_kept]

        own = [ProcessMargin(coordinates, evidence, event) for event in events]
        estimate = self._estimate(own, space, evidence)
        aim = self._towards(estimate, own, ~is_event, space, evidence)
        aim.posterior = own[estimate.leading].process.leading
        if evidence.will_run is not None:
            aim.measure = aim.measure * evidence.will_run(aim.candidates)

        answer = aim.answer = ExceedanceAnswer(estimate.value, estimate.low, estimate.high)
        check_against_runs(aim, estimate, is_event, in_pool=space is None)
        warn_of_surprise(aim, estimate)
        warn_of_untested_inputs(aim, evidence)
        if region:
            self._allow_for_failures(aim, region, estimate, space, evidence)
        aim.summary = str(answer)
        n_runs, n_features = evidence.X.shape
        if answer.value and not aim.warnings and n_runs >= 2 * n_features + LEAST_RUNS_TO_STOP:
            aim.error = (answer.high - answer.low) / answer.value
        return aim

    def _estimate(
        self, own: list[ProcessMargin], space: Space | None, evidence: Evidence
    ) -> Probability:
        rivals = [_rivals(margin, evidence) for margin in own]
        if space is None:
            measure = self._pool_measure(evidence)
            return probability_in_pool(own, rivals, evidence.pool, measure, evidence.rng)
        inside = partial(self._is_inside, evidence=evidence)
        start = self._sample(space, evidence.columns, evidence.rng)
        return probability_in_space(own, rivals, space, inside, start, evidence)

    def _allow_for_failures(
        self,
        aim: Aim,
        region: FailingRegion,
        estimate: Probability | None,
        space: Space | None,
        evidence: Evidence,
    ) -> None:
        if space is None:
            points = evidence.pool
            weights = self._pool_measure(evidence)
        else:
            density = ImportanceDensity.everywhere(space.n_features)
            normal, weights = density.sample(FINAL.n_judged, evidence.rng)
            points = space.from_normal(normal)
            weights = weights * self._is_inside(points, evidence)
        before = replace(aim.answer)
        if weights.any():
            allow_for_failures(aim.answer, estimate, region, (points, weights))
        warn_of_failures(aim, before)

    def _by_counting(
        self, is_event: bool, region: FailingRegion, space: Space | None, evidence: Evidence
    ) -> Aim:
        """Results that are all equal give no hint of where the threshold is passed."""
        aim = self._explore(evidence)
        n_runs = len(evidence.X)
        # With a smaller chance of this result, all the runs would hardly have given it.
        least = SAMPLING_RISK ** (1 / n_runs)
        if is_event:
            aim.answer = ExceedanceAnswer(1.0, least, 1.0)
        else:
            aim.answer = ExceedanceAnswer(0.0, 0.0, 1 - least)
        if region:
            self._allow_for_failures(aim, region, None, space, evidence)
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
        if space is None:  # The estimate was made on rows of the pool.
            rows = estimate.rows
            weights = estimate.weights
            scores = estimate.verdict.scores
        else:
            pool_measure = self._pool_measure(evidence)
            rows, weights = near_threshold(own, evidence.pool, pool_measure, evidence.rng)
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


def _rivals(own: ProcessMargin, evidence: Evidence) -> list[Margin]:
    """Let the study's learner compete, where it can model the output as it is."""
    learner = evidence.predictor
    event = own.event
    margins = event.margins(evidence.Y)
    # A learner of logarithms is sure that 0 is never crossed, until a run has crossed it.
    is_bracketed = margins.min() <= 0 < margins.max()
    is_plain = own.is_smooth and event.quantity.position is not None
    if is_bracketed and is_plain and learner is not None and learner.offers("posterior"):
        return [own, LearnerMargin(evidence, event, own.noise)]
    return [own]
