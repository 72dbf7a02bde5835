"""A calibration's answer in words: its part of the report, and what ``cas4dl run`` prints."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy import stats

from ..._core.typing import Array
from .._protocol import AnswerGrade, GoalReport
from .._reporting import MOST_LISTED, SECONDS_IN, input_labels, unit_of_time, with_unit
from .answer import CalibrationAnswer
from .checks import IMPLAUSIBLE, MOST_ERROR
from .comparison import BAND, Comparison, SensorFit, noise_units, root_mean_square, worst_fitted
from .display import CalibrationDisplay
from .fit_display import CalibrationFitDisplay

MOST_IN_HEADLINE = 6
# A fit is only fair if the noise would give so large a chi-square less often than this.
UNLIKELY = 0.01
# An input is not pinned down if its 95% interval takes in more than this share of the pool.
WIDE_SHARE = 0.5
# It is at the edge of its range if less than this share of the pool lies beyond its median.
EDGE_SHARE = 0.01

Figure = tuple[str, str]


def describe_calibration(model: Any, units: Mapping[str, str]) -> GoalReport:
    answer = model.answer_
    comparison = Comparison(model, units)
    n_observed = len(comparison.seen.values)
    estimates = {
        name: with_unit(text, units.get(name)) for name, text in answer._estimates().items()
    }
    chi_square = f"{answer.chi_square:,.1f} for {_observations(n_observed)}"
    figures = [
        *_input_figures(answer, estimates),
        *_noise_figures(answer, units),
        *_sensor_figures(answer, comparison),
        ("Chi-square of the best fit", chi_square),
        ("Surrogate's error", f"{answer.error:.2g} times the noise"),
    ]
    return GoalReport(
        _headline(estimates),
        figures,
        [CalibrationFitDisplay, CalibrationDisplay],
        answer.warnings,
        grade=_grade(answer, n_observed),
        notes=[*_notes(answer, n_observed), *_notes_on_ranges(model)],
        point=_central_draw(answer.points),
        grids=comparison.grids,
    )


def _observations(count: int) -> str:
    return f"{count:,} observation{'' if count == 1 else 's'}"


def _two_digits(value: float) -> str:
    rounded = float(f"{value:.2g}")
    return f"{rounded:g}" if rounded >= 10 else f"{rounded:#.2g}"  # 120 and 0.0090


def _headline(estimates: Mapping[str, str]) -> str:
    parts = [f"{name} = {text}" for name, text in estimates.items()]
    if len(parts) > MOST_IN_HEADLINE:
        parts[MOST_IN_HEADLINE:] = [f"and {len(parts) - MOST_IN_HEADLINE} more"]
    return f"The observations give {', '.join(parts)}."


def _input_figures(answer: CalibrationAnswer, estimates: Mapping[str, str]) -> Iterator[Figure]:
    """A skewed posterior is not two deviations wide on either side, so give its interval too."""
    names = input_labels(answer.columns)
    for name, levels, draws in zip(names, answer._levels(), answer.points.T, strict=True):
        if levels is None and np.ptp(draws) > 0:
            yield name, f"{estimates[name]}; 95% interval {_interval(draws)}"
        else:
            yield name, estimates[name]


def _interval(draws: Array) -> str:
    """Give each end to the second digit of the interval's half width, and to two at least."""
    low, _, high = np.quantile(draws, BAND)
    half_width = (high - low) / 2 or np.ptp(draws)

    def written(end: float) -> str:
        n_leading = np.floor(np.log10(max(abs(end), half_width))) - np.floor(np.log10(half_width))
        rounded = float(f"{end:.{2 + int(n_leading)}g}")
        # The mean is written as (6.0 ± 0.1)e-5, with no zero in the power.
        return f"{rounded:.15g}".replace("e-0", "e-")

    return f"{written(low)} to {written(high)}"


def _noise_figures(answer: CalibrationAnswer, units: Mapping[str, str]) -> Iterator[Figure]:
    own_units = noise_units(answer, units)
    for label, text in answer._noise_estimates().items():
        yield label, with_unit(text, own_units[label])


def _sensor_figures(answer: CalibrationAnswer, comparison: Comparison) -> Iterator[Figure]:
    """Give the size of each curve's residuals. Of many curves, take those that fit worst."""
    curves = [sensor for sensor in comparison.sensors if sensor.is_curve]
    for sensor in worst_fitted(curves, MOST_LISTED):
        size = _two_digits(root_mean_square(sensor.residuals))
        text = (
            f"{with_unit(size, sensor.unit)} (root mean square) in "
            f"{_observations(len(sensor.observed))}"
        )
        if sensor.name in answer.correlation_lengths:
            text += f"; {_correlation(answer, sensor, sensor.name in comparison.times)}"
        yield f"residuals of {sensor.name}", text


def _correlation(answer: CalibrationAnswer, sensor: SensorFit, is_over_time: bool) -> str:
    length = float(np.median(answer.correlation_lengths[sensor.name]))
    share = np.median(answer.correlated_shares[sensor.name])
    if is_over_time:
        unit = unit_of_time(length)
        reach = f"{_two_digits(length / SECONDS_IN[unit])} {unit}"
    elif sensor.x_label:
        reach = f"{_two_digits(length)} in {sensor.x_label}"
    else:
        reach = f"{_two_digits(length)} points"
    return f"{share:.0%} of the noise's variance is correlated, over about {reach}"


def _notes(answer: CalibrationAnswer, n_observed: int) -> Iterator[str]:
    """Say how to read the figures."""
    has_levels = [levels is not None for levels in answer._levels()]
    if not all(has_levels):
        yield (
            "Each estimate is the posterior's mean ± one standard deviation. It allows for the "
            "noise and the surrogate's error, and takes the simulator itself to be right."
        )
    if any(has_levels):
        yield "The percentage after a level is that level's probability in the posterior."
    if answer.correlation_lengths:
        yield "The intervals and the chi-square allow for the correlation of the residuals."
    if answer.noise_points is None:
        limit = stats.chi2.isf(UNLIKELY, n_observed)
        yield (
            "If the simulator and the noise are right, the chi-square is near the number of "
            f"observations or lower, and is above {limit:,.0f} once in {1 / UNLIKELY:.0f} times."
        )
    else:
        yield (
            "A noise that is inferred takes the size of the residuals, so a chi-square near the "
            "number of observations is no sign of a good fit. Judge that by the residuals."
        )


def _notes_on_ranges(model: Any) -> Iterator[str]:
    """Name the estimates that owe more to the inputs' ranges than to the observations."""
    answer = model.answer_
    pool = model._study.support
    if pool is None:
        return
    wide = []
    at_edge = []
    for j, name in enumerate(input_labels(answer.columns)):
        if answer.columns.kinds[j] != "float" or not np.ptp(answer.points[:, j]):
            continue
        # The shares of the pool below the two ends and the middle of the posterior.
        is_below = pool.points[:, [j]] < np.quantile(answer.points[:, j], BAND)
        low, middle, high = np.average(is_below, axis=0, weights=pool.measure)
        if high - low > WIDE_SHARE:
            wide.append(name)
        elif min(middle, 1 - middle) < EDGE_SHARE:
            at_edge.append(name)
    if wide:
        yield (
            f"The observations do not pin down {', '.join(wide)}: the 95% interval takes in over "
            f"{WIDE_SHARE:.0%} of the pool, so the estimate depends on the range that was given."
        )
    if at_edge:
        yield (
            f"The posterior of {', '.join(at_edge)} lies at the edge of the pool. A wider range "
            "may fit better."
        )


def _grade(answer: CalibrationAnswer, n_observed: int) -> AnswerGrade:
    """The surrogate must be accurate over the posterior, and the fit within the noise."""
    surrogate = f"Over the posterior, the surrogate's error is {answer.error:.2g} times the noise"
    if answer.error > MOST_ERROR:
        return AnswerGrade("fair", f"{surrogate}, so more runs would narrow the estimates.")
    chance = stats.chi2.sf(answer.chi_square, n_observed)
    if chance < IMPLAUSIBLE:
        return AnswerGrade("poor", "The residuals are far larger than the noise explains.")
    if chance < UNLIKELY:
        return AnswerGrade(
            "fair", "The residuals are larger than the noise explains, so ± may be too small."
        )
    reason = f"{surrogate}, so more runs would change the answer little."
    if answer.noise_points is None:
        reason += " The noise explains the residuals."
    return AnswerGrade("good", reason)


def _central_draw(points: Array) -> Array:
    """Return the draw nearest to the median, which itself may lie between two modes."""
    ranks = stats.rankdata(points, axis=0)
    return points[np.square(ranks - np.median(ranks, axis=0)).sum(axis=1).argmin()]
