"""An exceedance's answer, set against the study's own runs."""

import numpy as np
from scipy import special

from ..._core.typing import Array
from .._protocol import Aim, AnswerGrade, Evidence
from .answer import ExceedanceAnswer
from .probability import Probability
from .verdict import FAR_TAIL

# Error bars that had to be widened this many times are a surprise.
SURPRISING = 3
# A surprise matters if the upper bound is this many times the estimate.
FAR_OFF = 1.5
# From this ratio of the same two, the model's mean all but denies that runs passed the threshold.
DENIED = 1e4
# If the upper bound is this many times the lower, the estimate may be off by half.
UNSETTLED = 5
# Up to this ratio of the same two, the answer is graded good.
SETTLED = 2
# Below this ratio of the same two, the fit is too close to have come by chance.
EXACT = 1.1


def grade_probability(answer: ExceedanceAnswer) -> AnswerGrade:
    """Grade a probability by how far apart its bounds are."""
    if not answer.low > 0:
        return AnswerGrade("poor", "Its lower bound is 0, so go by the upper one.")
    ratio = answer.high / answer.low
    reason = f"Its upper bound is {ratio:,.2f} times its lower one."
    if ratio <= SETTLED:
        return AnswerGrade("good", reason)
    return AnswerGrade("fair" if ratio <= UNSETTLED else "poor", reason)


def check_against_runs(aim: Aim, estimate: Probability, is_event: Array, in_pool: bool) -> None:
    """Widen the bounds, and warn, where the runs do not bear the answer out."""
    answer = aim.answer
    n_runs = len(is_event)
    if not is_event.any():
        answer.low = 0.0
        answer.high = max(answer.high, _by_heavy_tails(estimate, side=1))
        aim.warn(
            f"None of the {n_runs} runs passed the threshold, so the probability and its upper "
            "bound are extrapolated, and may be far too low. Spend more runs."
        )
    elif is_event.all():
        answer.low = min(answer.low, 1 - _by_heavy_tails(estimate, side=-1))
        answer.high = 1.0
        aim.warn(
            f"All {n_runs} runs passed the threshold, so the probability and its lower bound are "
            "extrapolated. Check the threshold and its side, or spend more runs."
        )
    elif answer.high > UNSETTLED * answer.low:
        if answer.high > DENIED * answer.value:
            expected = float(estimate.weights @ special.ndtr(estimate.verdict.scores))
            answer.value = min(max(expected, answer.value), answer.high)
        advice = ", and give the goal inputs= or a larger pool" if in_pool else ""
        aim.warn(
            f"{is_event.sum()} of the {n_runs} runs passed the threshold, but the bounds are over "
            f"{UNSETTLED} times apart, so the estimate may be far off. Go by the upper bound, or "
            f"spend more runs{advice}."
        )


def _by_heavy_tails(estimate: Probability, side: int) -> float:
    """Return the probability of a ``side`` of the threshold that no run has reached.

    No run has tested the error bars there, so the error gets the heaviest tail that the goal uses.
    """
    chances = special.stdtr(FAR_TAIL, side * estimate.verdict.scores)
    return float(np.average(chances, weights=estimate.weights))


def warn_of_surprise(aim: Aim, estimate: Probability) -> None:
    surprise = np.sqrt(max(margin.widening for margin in estimate.margins))
    if surprise > SURPRISING and aim.answer.high > FAR_OFF * aim.answer.value:
        aim.warn(
            f"Runs fell {surprise:.0f} standard deviations from what the other runs predicted. The "
            "bounds are widened for that, but the output may have a jump or a way of failing "
            "that is not yet mapped. Spend more runs."
        )


def warn_of_failures(aim: Aim, before: ExceedanceAnswer) -> None:
    """``before`` is the answer of a model that extrapolates over the region where runs fail."""
    answer = aim.answer
    if answer.high > FAR_OFF * before.high or FAR_OFF * answer.low < before.low:
        aim.warn(
            f"Runs fail in a region whose probability is about {1 - answer.running_share:.2g}. "
            "The estimate is over the rest, and the bounds allow for the event there. If a failed "
            "run means the event, go by the upper bound, or return a result past the threshold."
        )


def warn_of_untested_inputs(aim: Aim, evidence: Evidence) -> None:
    """Runs too few to fix a plane can be fitted by chance, with the wrong inputs."""
    n_runs, n_features = evidence.X.shape
    is_too_few = n_runs <= n_features and evidence.dy is None
    if is_too_few and aim.answer.high > EXACT * aim.answer.low and not aim.warnings:
        aim.warn(
            f"{n_runs} runs cannot test all of {n_features} inputs, so the bounds hold only if few "
            "inputs matter. Spend more runs, or give the simulator's gradients."
        )
