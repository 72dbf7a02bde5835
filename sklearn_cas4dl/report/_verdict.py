"""The findings in plain words. The page, ``run`` and ``status`` all print these sentences."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._core.typing import Array
from ..goals._protocol import AnswerGrade, GoalReport
from ._findings import NEGLIGIBLE_ERROR, Finding, find, progress

HELPING = 0.8  # the most that is left of the error when doubling the runs is said to help
# Noise is named once it is this share of the error. Below that it is no limit yet.
NOTABLE_NOISE = 0.5
NEARLY_COVERED = 0.9
SHOWN_OUTPUTS = 24
NO_TREND = "The rounds so far do not tell whether more runs would help."


def percent(share: float) -> str:
    if not np.isfinite(share):
        return "unknown"
    if share < NEGLIGIBLE_ERROR:
        return f"under {100 * NEGLIGIBLE_ERROR:g}%"
    return f"{100 * share:.0f}%" if share >= 0.1 else f"{100 * share:.2g}%"


def quantity(value: float, unit: str, digits: int = 2) -> str:
    rounded = float(f"{value:.{digits}g}")
    number = f"{rounded:g}"  # 120, and not 1.2e+02
    if float(number) != rounded:
        number = f"{rounded:.{digits}g}"
    return number if unit in ("", "1") else f"{number} {unit}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def describe_runs(model: Any) -> str:
    failed = f" Another {len(model.failures_):,} failed." if model.failures_ else ""
    reached = " It met its target error." if model.stop_reason_ == "target_error" else ""
    aimed = "" if model.goal is None else " They served a goal, not accuracy over the whole pool."
    return f"The model rests on {counted(len(model.y_), 'run')}.{aimed}{failed}{reached}"


def describe_error(finding: Finding, has_goal: bool = False) -> str:
    if finding.is_computed:
        return "It is computed from the inputs, so it is exact."
    if not np.isfinite(finding.error):
        return "There is no estimate of its error yet."
    if finding.spread == 0:
        return "It has had the same value in every run, so there is nothing to judge by."
    kind = "error on the latest runs" if finding.is_measured else "estimated error"
    text = (
        f"The {kind} is {quantity(finding.error, finding.unit)}: {percent(finding.share)} of its "
        f"spread, and {percent(finding.error / finding.size)} of its size."
    )
    if finding.grade == "poor" and not has_goal:
        text += " That is too large to rely on it over the whole pool."
    return text


def describe_bars(finding: Finding) -> str:
    if finding.is_computed:
        return "It needs no error bars."
    if finding.is_exact:
        return f"The last {len(finding.checks)} runs were predicted almost exactly."
    if finding.is_measured:
        return "This learner gives no error bars."
    if finding.bars_held is None:
        return "Too few runs were predicted in advance to test the error bars."
    coverage = finding.validation.coverage
    record = f"{coverage:.0%} of the results in the last {len(finding.checks)} runs"
    if finding.bars_held and coverage < NEARLY_COVERED:
        return f"The 95% error bars covered {record}, which may be chance in so few."
    if finding.bars_held:
        return f"The 95% error bars held: they covered {record}."
    return (
        f"The 95% error bars did not hold: they covered only {record}, so the error may be larger."
    )


def describe_trend(runs: Array, errors: Array, subject: str) -> str:
    """Compare the last round with that of about half the runs."""
    earlier = np.flatnonzero(runs <= 0.75 * runs[-1:])
    if not len(earlier):
        return NO_TREND
    half = earlier[np.abs(np.log(2 * runs[earlier] / runs[-1])).argmin()]
    change, doublings = errors[-1] / errors[half], np.log2(runs[-1] / runs[half])
    factor = quantity(max(change, 1 / change), "")
    moved = f"{'fell' if change < 1 else 'rose'} by a factor of {factor}"
    record = f"from {runs[half]} to {runs[-1]} runs, {subject} "
    record += "stayed the same" if factor == "1" else moved
    if change ** (1 / doublings) < HELPING:
        return f"More runs are still helping: {record}."
    if change < 1 and factor != "1":
        return f"More runs are helping slowly: {record}."
    # An early estimate is often too low, so this is no sign that the true error has not fallen.
    return f"The rounds so far show no gain yet: {record}."


def describe_forecast(finding: Finding) -> str:
    """Say what twice the runs would buy, and where the noise sets a floor."""
    curve = finding.curve
    if finding.is_exact:
        return "More runs have little left to improve."
    if curve is None or not np.isfinite(finding.share):
        return "The rounds so far do not tell what more runs would buy."

    def in_words(share: float) -> str:
        return f"{quantity(share * finding.spread, finding.unit)} ({percent(share)} of its spread)"

    gain = f"Twice the runs should leave an error of about {in_words(curve.at(2))}."
    noise = curve.noise
    if not noise.now > NOTABLE_NOISE * finding.share:
        return gain
    if 2**-noise.rate < HELPING:
        return f"{gain} What looks like noise has been falling, so it sets no floor yet."
    return (
        f"{gain} Noise sets a floor of about {in_words(noise.now)}, unless the simulator is "
        "exact and has detail that the runs do not resolve yet."
    )


def describe_progress(model: Any, findings: list[Finding], answer: GoalReport | None) -> list[str]:
    """Runs that serve a goal are judged by its answer, and others by each output's error."""
    if model.goal is not None:
        trend = describe_trend(*progress(model), "the uncertainty of the goal's answer")
        # The goal's own grade says more than that the rounds say nothing.
        return [] if trend == NO_TREND and answer and answer.grade else [trend]
    if all(finding.is_exact for finding in findings):
        return ["More runs have little left to improve."]
    learned = [finding for finding in findings if not finding.is_computed]
    return [f"{each.name}: {describe_forecast(each)}" for each in worst(learned, SHOWN_OUTPUTS)]


def goal_report(model: Any, units: Mapping[str, str] | None) -> GoalReport | None:
    """Return what the goal says of its answer, or None without one."""
    if model.goal is None or model.answer_ is None:
        return None
    return model.goal.report(model, dict(units or {}))


def grade_answer(answer: GoalReport | None) -> AnswerGrade | None:
    """Take the goal's own grade, unless the answer has warnings that speak against it."""
    if answer is None:
        return None
    if answer.grade is not None and answer.grade.word == "poor":
        return answer.grade
    if answer.warnings:
        warnings = "warning" if len(answer.warnings) == 1 else "warnings"
        return AnswerGrade("doubtful", f"Read its {warnings} before you rely on it.")
    return answer.grade


def describe_pool_errors(findings: list[Finding]) -> list[str]:
    """Under a goal, the errors over the pool get one sentence, which keeps them from the answer."""
    known = [each for each in findings if np.isfinite(each.share) and not each.is_computed]
    if not known:
        return []
    largest = max(known, key=lambda finding: finding.share)
    return [
        f"Over the whole pool, the model's error is largest in {largest.name}: "
        f"{percent(largest.share)} of its spread. That matters only for other questions."
    ]


def learner_warnings(model: Any) -> list[str]:
    """Return the doubts about what was learned from: the command's on results, and on gradients."""
    warnings = list(getattr(model, "output_warnings_", ()))
    learner = model.estimator_[-1] if hasattr(model.estimator_, "steps") else model.estimator_
    of_gradients = getattr(learner, "gradient_warning_", None)
    if of_gradients:
        warnings.append(of_gradients)
    return warnings


def verdict(model: Any, units: Mapping[str, str] | None = None) -> list[str]:
    """Say in a few sentences how far a fitted `CAS4DLRegressor` can be trusted.

    Parameters
    ----------
    model : CAS4DLRegressor
        A fitted study.
    units : dict, optional
        The unit of each input or output that has one, by name.

    Returns
    -------
    list of str
        The runs; each output's estimated error, and whether its error bars held; and what twice
        the runs would buy. Under a goal, its answer, warnings and grade come first, and the
        outputs' errors get one sentence.
    """
    findings = find(model, units)
    answer = goal_report(model, units)
    lines = []
    if answer:
        lines += answer.headline.splitlines()
        lines += [f"  {label}: {value}" for label, value in answer.figures]
        lines += answer.notes
        lines += [f"Warning: {warning}" for warning in answer.warnings]
    grade = grade_answer(answer)
    if grade:
        lines.append(f"The answer is graded {grade.word}. {grade.reason}")
    lines.append(describe_runs(model))
    lines += [f"Warning: {warning}" for warning in learner_warnings(model)]
    if model.goal is None:
        lines += _describe_errors(findings)
    else:
        lines += describe_pool_errors(findings)
    return [*lines, *describe_progress(model, findings, answer)]


def _describe_errors(findings: list[Finding]) -> list[str]:
    shown = worst(findings, SHOWN_OUTPUTS)
    lines = [f"{each.name}: {describe_error(each)} {describe_bars(each)}" for each in shown]
    n_others = len(findings) - len(shown)
    if n_others:
        lines.append(f"The report lists {counted(n_others, 'more output')}, with smaller errors.")
    return lines


def worst(findings: list[Finding], count: int) -> list[Finding]:
    """Keep those with the largest errors over their spread, in their own order."""
    ranked = np.argsort([-finding.share for finding in findings], kind="stable")
    return [findings[k] for k in sorted(ranked[:count])]
