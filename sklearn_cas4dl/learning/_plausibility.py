"""Results that should not be taken at face value."""

from collections import Counter

import numpy as np

from .._core.norms import FIELD_OUTPUTS
from .._core.typing import Array
from .._core.validation import warn_user
from ..journal import Run
from ..oracles import OracleWarning
from ..transforms import FIRST_RUNS, common_sign, is_outlier
from ._study import OVERFLOW, Study

# It takes this many runs off the median to know what is ordinary.
ORDINARY_RUNS = 5
# More than this share of the runs, if far out, are a regime and not an accident.
WILD_SHARE = 0.3
# A result this many times as far from the median as any ordinary one is wild.
WILD_GAP = 20
# A smaller gap will do among logarithms, or before a known fill value.
SMALL_GAP = 3
FILL_VALUES = [sign * (10.0**digits - 1) for digits in range(3, 10) for sign in (-1, 1)]
FILL_VALUES += [-99.0, -99.9, -99.99, -999.9, -999.25, -999.99, -9999.9, -32767.0, -32768.0]
# From this size on, a power of ten is a fill value too. So is netCDF's 9.97e36.
HUGE = 1e19
# Relative errors suit an output whose 5% and 95% quantiles are this many decades apart.
DECADES = 3


def find_wild(Y: Array) -> Array:
    """Mark the rows that are out of all line with the rest."""
    if Y.shape[1] > FIELD_OUTPUTS:  # A moving front makes any one node look wild.
        Y = np.column_stack([Y.min(1), Y.max(1)])
    wild: Array = np.abs(Y).max(1, initial=0) > OVERFLOW
    for values in Y.clip(-OVERFLOW, OVERFLOW).T:
        wild |= _filled(values) | _far_out(values)
    return wild


def _filled(values: Array) -> Array:
    is_filled = np.isin(values, FILL_VALUES)
    for row in np.flatnonzero(np.abs(values) >= HUGE):
        is_filled[row] = f"{abs(values[row]):.5e}".startswith(("1.00000e", "9.96921e+36"))
    if not is_filled.any() or np.count_nonzero(~is_filled) < 3:
        return np.zeros(len(values), dtype=bool)
    distances = np.abs(values - np.median(values[~is_filled]))
    return is_filled & (distances > SMALL_GAP * distances[~is_filled].max())


def _far_out(values: Array) -> Array:
    """An output that spans decades is excused, unless its logarithms have a gap too."""
    is_wild = _far_from_median(values, WILD_GAP)
    is_nonzero = values != 0
    if is_wild.any() and common_sign(values[is_nonzero]):
        is_wild[is_nonzero] &= _far_from_median(np.log(np.abs(values[is_nonzero])), SMALL_GAP)
    return is_wild


def _far_from_median(values: Array, factor: float) -> Array:
    """Mark the outliers, taking most of the runs to be ordinary."""
    median = np.median(values)
    distances = np.abs(values - median)
    # Results on a plateau give no scale to judge by.
    varied = np.sort(distances[distances > 1e-9 * np.abs(median)])
    if len(values) < FIRST_RUNS or len(varied) < ORDINARY_RUNS:
        return np.zeros(len(values), dtype=bool)
    n_ordinary = max(ORDINARY_RUNS, len(varied) - int(WILD_SHARE * len(values)))
    return is_outlier(distances, factor, usual=varied[n_ordinary - 1])


def _is_wild_beside_the_first(Y: Array, row: int) -> bool:
    """A goal crowds its runs, and so their results. Only its first ones show what is ordinary."""
    rows = np.union1d(np.arange(min(FIRST_RUNS, len(Y))), row)
    return bool(find_wild(Y[rows])[rows == row][0])


def flag_wild_results(study: Study, has_goal: bool = False) -> None:
    """Warn once of each. A result stops being wild if later ones come near it."""
    runs = study.dataset.successes
    Y = study.dataset.results(runs)
    new = []
    for row, (run, is_wild) in enumerate(zip(runs, find_wild(Y), strict=True)):
        if is_wild and has_goal:
            is_wild = _is_wild_beside_the_first(Y, row)
        if is_wild and not run.is_wild:
            new.append(row)
        run.is_wild = bool(is_wild)
    if new:
        typical = np.median(Y, axis=0)
        named = "; ".join(_describe(study, row, runs[row], typical) for row in new[:5])
        warn_user(
            f"Results are far out of line with the rest ({len(new)}): {named}. They are trained "
            "on, and target_error cannot be met while they stand out. If they are wrong, use "
            "forget(X) or tell(X, y, replace=True), and let the simulator fail with NaN.",
            OracleWarning,
        )


def _describe(study: Study, row: int, run: Run, typical: Array) -> str:
    assert run.y is not None and study.dataset.outputs is not None
    # Name the output that is furthest out. Halving keeps the difference from overflowing.
    differences = np.abs(run.y / 2 - typical / 2)
    k = int((differences / np.maximum(np.abs(typical), 1e-3)).argmax())
    point = [column.tolist()[0] for column in study.dataset.columns.typed(run.x[None])]
    place = f"pool row {run.position}, " if run.position >= 0 else ""
    return (
        f"run {row} ({place}x = {point}) has {study.dataset.outputs.labels[k]} = {run.y[k]:g}, "
        f"against a median of {typical[k]:.4g}"
    )


def can_estimate_error(study: Study) -> bool:
    """Whether an error estimate from these runs means anything."""
    runs = study.dataset.successes
    if not runs or any(run.is_wild for run in runs):
        return False
    Y = study.dataset.results(runs)
    return bool((np.ptp(Y, axis=0) > 1e-14 * np.abs(Y).max(0)).any())


def hint_at_relative_error(study: Study) -> None:
    runs = [run for run in study.dataset.successes if not run.is_wild]
    is_open = study.learner.offers("error") and study.learner.measure != "relative"
    if study.hinted or not is_open or len(runs) < 2 * FIRST_RUNS:
        return
    Y = study.dataset.results(runs)
    if not all(common_sign(values) for values in Y.T):
        return
    decades = np.ptp(np.quantile(np.log10(np.abs(Y)), [0.05, 0.95], axis=0), axis=0)
    span = np.median(decades) if Y.shape[1] > FIELD_OUTPUTS else decades.max()
    if span >= DECADES:
        study.hinted = True
        warn_user(
            f"An output spans {span:.0f} decades, and the error in use sees only its largest "
            "values. If the small ones matter too, pass "
            "estimator=CommitteeRegressor(error='relative')."
        )


def warn_of_answer(warnings: list[Warning]) -> None:
    for warning in warnings:
        warn_user(str(warning), type(warning))


def warn_of_failures(failures: list[Run], advice: str = "") -> None:
    if failures:
        causes = Counter(str(run.cause)[:200] for run in failures).most_common(3)
        listed = "; ".join(f"{cause} ({count})" for cause, count in causes)
        message = f"{len(failures)} runs failed and were left out of training: {listed}."
        warn_user(f"{message} See failures_.{advice}", OracleWarning)
