"""Results that should not be taken at face value."""

from collections import Counter

import numpy as np

from .._core.norms import FIELD_OUTPUTS
from .._core.typing import Array
from .._core.validation import warn_user
from ..journal import Run
from ..journal._fill_values import columns_to_judge, is_fill_value, mark_fill_values
from ..oracles import OracleWarning
from ..transforms import FIRST_RUNS, common_sign, is_outlier
from ._study import OVERFLOW, Study

# It takes this many runs off the median to know what is ordinary.
ORDINARY_RUNS = 5
# More than this share of the runs, if far out, are a regime and not an accident.
WILD_SHARE = 0.3
# A result this many times as far from the median as any ordinary one is wild.
WILD_GAP = 20
# A smaller gap will do among logarithms.
SMALL_GAP = 3
# Relative errors suit an output whose 5% and 95% quantiles are this many decades apart.
DECADES = 3


def find_wild(Y: Array) -> Array:
    """Mark the rows that are out of all line with the rest."""
    Y = columns_to_judge(Y)
    wild: Array = np.abs(Y).max(1, initial=0) > OVERFLOW
    for values in Y.clip(-OVERFLOW, OVERFLOW).T:
        wild |= is_fill_value(values) | _far_out(values)
    return wild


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


def fail_fill_values(study: Study, has_goal: bool) -> None:
    """Count the runs that gave a fill value as failed, and warn once of each."""
    answered = [run for run in study.dataset.in_force if run.succeeded]
    new = mark_fill_values(answered, has_goal)
    if new:
        warn_user(
            f"Some runs count as failed, and are left out of training: {_list_causes(new)}. "
            "See failures_. If these are true results, set on_fill_value to 'train'; none is lost.",
            OracleWarning,
        )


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
    failures = [run for run in failures if run.cause]  # fill values have had their own warning
    if failures:
        message = f"{len(failures)} runs failed and were left out of training"
        warn_user(f"{message}: {_list_causes(failures)}. See failures_.{advice}", OracleWarning)


def _list_causes(failures: list[Run]) -> str:
    causes = Counter(str(run.failure)[:200] for run in failures).most_common(3)
    return "; ".join(f"{cause} ({count})" for cause, count in causes)
