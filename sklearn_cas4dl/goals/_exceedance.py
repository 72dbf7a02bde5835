"""Exceedance: the probability that an output passes a threshold."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
from scipy import special

from .._core.typing import Array
from ..tables import Columns, Outputs
from ._base import InputGoal, check_flag, merged, output_position
from ._margin import Event, LearnerMargin, Margin, ProcessMargin, doubt
from ._probes import Probing, draw_probes, radius_of, untested
from ._protocol import Aim, Evidence
from ._rare import wide_std
from ._space import Space, meets
from ._survey import Survey, near_threshold, survey_pool, survey_space

LEAST_RUNS_TO_STOP = 16  # beyond two an input; earlier bounds rest on too little


@dataclass
class ExceedanceAnswer:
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
    output : str or int, optional
        The output's name or position, if there are several.
    below : bool, default=False
        The event is an output below the threshold.
    inputs : sequence or dict, optional
        The inputs' independent distributions, as for `make_pool`. With them, runs may leave the
        pool, and the probability may be as low as 1e-8. Without, the pool is the distribution,
        and must hold a few hundred rows of the event for tight bounds.
    constraint : callable, optional
        Takes a batch of points and returns True for each one in the domain. The probability is
        conditional on it.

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

    def __init__(
        self,
        threshold: float,
        *,
        output: str | int | None = None,
        below: bool = False,
        inputs: Any = None,
        constraint: Callable[[Any], Any] | None = None,
    ) -> None:
        self.threshold = threshold
        self.output = output
        self.below = below
        self.inputs = inputs
        self.constraint = constraint

    def check(self, columns: Columns, outputs: Outputs | None) -> None:
        """Raise if the arguments do not fit the study; ``outputs`` is None until they are known."""
        is_number = isinstance(self.threshold, Real) and not isinstance(self.threshold, bool)
        if not (is_number and np.isfinite(self.threshold)):
            raise ValueError(f"threshold must be one finite number; got {self.threshold!r}.")
        check_flag(self.below, "below")
        output_position(self.output, outputs)
        super().check(columns, outputs)

    def batch_size(self, n_runs: int, n_features: int) -> int:
        """Grow the study by a tenth a round, from a few more runs than inputs."""
        return max(2, n_runs // 10) if n_runs else max(8, n_features + 4)

    def explore(self, evidence: Evidence) -> Aim:
        """Spread the first runs more widely than the inputs, as the event is in their tails."""
        space = self._space(evidence)
        if space is None or not evidence.may_leave_pool:
            return super().explore(evidence)
        normal = special.ndtri(self._sample(space, evidence.columns, evidence.rng))
        points = space.from_normal(np.vstack([normal[:64], wide_std(space.n_features) * normal]))
        points = points[meets(self.constraint, points, evidence.columns)]
        return Aim(*merged(points, np.ones(len(points))))

    def aim(self, evidence: Evidence) -> Aim:
        """Give the candidates that may be on the wrong side, and the probability."""
        event = self._event(evidence)
        space, learner = self._space(evidence), evidence.predictor
        features = self._features(space, evidence)
        evidence = self._knowing([event.output], features, evidence)
        if not len(evidence.X):
            return self.explore(evidence)
        X, margins = evidence.X, event.margins(evidence.Y)
        own = ProcessMargin(features, X, margins, event)
        rivals: list[Margin] = [own]
        # A learner of logarithms is sure that 0 is never crossed, until a run has crossed it.
        is_bracketed = margins.min() <= 0 < margins.max()
        if is_bracketed and learner is not None and learner.offers("posterior"):
            rivals.append(LearnerMargin(learner, X, margins, event))
        if space is None:
            survey = survey_pool(
                own, rivals, evidence.pool, self._pool_measure(evidence), evidence.rng
            )
        else:
            inside = partial(meets, self.constraint, columns=evidence.columns)
            start = self._sample(space, evidence.columns, evidence.rng)
            survey = survey_space(own, rivals, space, inside, start, evidence)
        value, low, high = survey.value, survey.low, survey.high
        answer = ExceedanceAnswer(value, low if margins.max() > 0 else 0.0, high)
        aim = self._towards(survey, own, space, evidence)
        if evidence.will_run is not None:
            aim.measure = aim.measure * evidence.will_run(aim.candidates)
        aim.answer, aim.summary, aim.posterior = answer, str(answer), own.process
        if is_bracketed and value > 0 and len(X) >= 2 * X.shape[1] + LEAST_RUNS_TO_STOP:
            aim.error = (high - low) / value
        return aim

    def _towards(
        self, survey: Survey, own: ProcessMargin, space: Space | None, evidence: Evidence
    ) -> Aim:
        """Divide by the variance, so that a point counts by the share of it that is removed."""
        if space is not None and evidence.may_leave_pool:
            measure = doubt(survey.scores, survey.weights) / own.process.variance(survey.points)
            return self._with_probes(*merged(survey.points, measure), survey, space, evidence)
        if space is None:
            rows, scores, weights = survey.rows, survey.scores, survey.weights
        else:
            rows, weights = near_threshold(
                own, evidence.pool, self._pool_measure(evidence), evidence.rng
            )
            scores = survey.margin.scores(evidence.pool[rows])
        measure = np.zeros(len(evidence.pool))
        measure[rows] = doubt(scores, weights) / own.process.variance(evidence.pool[rows])
        return self._on_pool(Aim(evidence.pool, measure), evidence)

    def _with_probes(
        self, points: Array, measure: Array, survey: Survey, space: Space, evidence: Evidence
    ) -> Aim:
        """Add remote points that are predicted to be safe, in directions that no run has tested."""
        radius = radius_of(survey.value or survey.high)
        normal = draw_probes(radius, space.n_features, evidence.rng)
        probes = space.from_normal(normal)
        kept = self._is_runnable(probes, evidence) & (survey.margin.mean(probes) <= 0)
        safe_runs = evidence.X[self._event(evidence).margins(evidence.Y) <= 0]
        tests = untested(
            normal[kept], special.ndtri(space.unit_of(safe_runs)), radius, evidence.rng
        )
        measure = np.append(measure, np.zeros(len(tests)))
        return Probing(np.vstack([points, probes[kept]]), measure, tests=tests)

    def _event(self, evidence: Evidence) -> Event:
        output = output_position(self.output, evidence.outputs)
        return Event(output, float(self.threshold), -1 if self.below else 1)
