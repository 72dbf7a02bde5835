"""Entering results that the user gives in a dataset, and withdrawing them."""

from collections import Counter

import numpy as np

from .._core.typing import Array
from ..journal import Run
from ..oracles._outcome import Outcome
from ._dataset import Dataset
from ._matching import match_by_result, match_points
from ._repeats import has_shown_noise


def receive(
    dataset: Dataset,
    points: Array,
    outcomes: list[Outcome],
    replace: bool = False,
    prior: bool = False,
) -> tuple[list[Run], list[int]]:
    """Enter results. Return the runs that got one, and the rows whose point is in doubt.

    Equal rows of one call are replicates. A result that the dataset holds already, as often as
    the call has it, changes nothing, unless it brings more of its gradient, or answers a repeat.
    """
    expected = dataset.in_force if replace else dataset.pending
    matches = match_points(dataset, points, expected)
    told = [Run(point.copy(), prior=prior) for point in points]
    for run, outcome in zip(told, outcomes, strict=True):
        dataset.settle(run, outcome)

    match_of = dict(zip(told, matches.runs, strict=True))
    unmatched = [run for run in told if match_of[run] is None]
    match_of.update(match_by_result(dataset, unmatched))
    for run, known in match_of.items():
        if known is not None:
            _place_at(run, known, replace)

    earlier = dataset.group_by_site(dataset.runs)
    if not replace and _answers_repeats(dataset, told):
        earlier = dataset.group_by_site(dataset.pending)
    holder_of: dict[Run, Run] = {}
    for key, runs in dataset.group_by_site(told).items():
        holder_of.update(_enter_at_site(runs, earlier[key], replace))
    dataset.add([run for run in told if holder_of.get(run) is run])

    changed = [holder_of[run] for run in told if run in holder_of]
    doubtful_rows = [row for row in matches.doubtful_rows if told[row] in holder_of]
    return changed, doubtful_rows


def withdraw(dataset: Dataset, points: Array) -> None:
    """Forget every run at these points. One that is forgotten already changes nothing."""
    # Withdrawn runs are matched too, or a repeated call might take their neighbours. Of two runs
    # at one point the later is matched, so those in force come last.
    every_run = dataset.runs + dataset.in_force
    stand_ins = [Run(run.x, finished=0.0, asked_as=run.asked_as) for run in every_run]
    found = match_points(Dataset(dataset.columns, runs=stand_ins), points, stand_ins).runs

    unknown_rows = [row for row, run in enumerate(found) if run is None]
    if unknown_rows:
        raise ValueError(
            f"Rows {unknown_rows[:10]} of X match no single run, so nothing has been forgotten. "
            "Give the points as they are in X_, failures_ or pending_."
        )
    runs_at = dataset.group_by_site(dataset.runs)
    for key in dataset.site_keys([run for run in found if run]):
        for run in runs_at[key]:
            run.withdrawn = run.withdrawn or "forgotten"


def _answers_repeats(dataset: Dataset, told: list[Run]) -> bool:
    """Tell the answers to pending repeats, which may equal earlier results, from a repeated call.

    Each row must have a pending run of its own. If all their results are known too, they are still
    answers where equal results are likely: of a simulator that may be exact, or that counts.
    """
    unasked = Counter(dataset.site_keys(told)) - Counter(dataset.site_keys(dataset.pending))
    if unasked:
        return False
    earlier = dataset.group_by_site(dataset.in_force)
    for key, run in zip(dataset.site_keys(told), told, strict=True):
        if not any(run.has_values_of(old) for old in earlier[key]):
            return True
    results = dataset.results([run for run in told if run.succeeded])
    are_counts = np.array_equal(results, results.round())
    return are_counts or not has_shown_noise(dataset)


def _place_at(run: Run, known: Run, replace: bool) -> None:
    """Give a told run the place of the known one that its point stands for."""
    run.position = known.position
    run.oracle_x = known.oracle_x
    if replace and not known.pending:
        run.x = known.x
        run.prior = known.prior
    if not np.array_equal(known.site, run.x):
        run.asked_as = known.site


def _enter_at_site(told: list[Run], earlier: list[Run], replace: bool) -> dict[Run, Run]:
    """Enter the results told for one point, which has the ``earlier`` runs.

    Return for each new result the run that holds it: itself, or one that was pending.
    """
    # A failure that a retry has overtaken is not new either, when its call is repeated.
    standing = (None,) if replace else (None, "retried")
    finished = [run for run in earlier if not run.pending and run.withdrawn in standing]
    new, unrepeated = _pair_repeats(told, finished, replace)

    completing = []
    failures = []
    if replace:
        for run in unrepeated:
            run.withdrawn = "replaced"
    else:
        completing = [run for run in new if _take_over_from(run, unrepeated)]
        failures = [run for run in unrepeated if run.cause and not run.withdrawn]

    pending = [run for run in earlier if run.pending and not run.withdrawn]
    holder_of = {}
    for run in new:
        holder = run
        if run not in completing:
            if pending:
                holder = pending.pop(0)
            if run.succeeded and failures:
                failures.pop(0).withdrawn = "retried"
        holder.take_result_of(run)
        holder_of[run] = holder
    return holder_of


def _pair_repeats(
    told: list[Run], finished: list[Run], replace: bool
) -> tuple[list[Run], list[Run]]:
    """Pair off told runs with finished ones that they repeat. Return the rest of each list."""
    new = []
    unrepeated = list(finished)
    for run in told:
        repeated = [old for old in unrepeated if _repeats(run, old, replace)]
        if repeated:
            unrepeated.remove(repeated[0])
        else:
            new.append(run)
    return new, unrepeated


def _take_over_from(run: Run, finished: list[Run]) -> bool:
    """If the run adds derivatives to one of these, replace that and take it off the list."""
    for old in finished:
        if _adds_derivatives(run, old):
            if old.dy is not None and run.dy is not None:
                run.dy = np.where(np.isnan(run.dy), old.dy, run.dy)
            run.prior = old.prior
            run.seconds = old.seconds
            old.withdrawn = "replaced"
            finished.remove(old)
            return True
    return False


def _repeats(run: Run, old: Run, replace: bool) -> bool:
    """A result may be told again without its gradient, unless it is to replace that."""
    is_same_failure = run.y is None and old.cause is not None
    if run.has_result_of(old) or is_same_failure:
        return True
    has_fewer_derivatives = _adds_derivatives(old, run) and not _adds_derivatives(run, old)
    return has_fewer_derivatives and not replace


def _adds_derivatives(run: Run, other: Run) -> bool:
    """Whether it is the same result, with derivatives that agree with the other's and add some."""
    if run.dy is None or not run.has_values_of(other):
        return False
    if other.dy is None:
        return True
    is_added = np.isnan(other.dy) & ~np.isnan(run.dy)
    disagrees = np.abs(run.dy - other.dy) > 0  # which is False where either is NaN
    return bool(is_added.any() and not disagrees.any())
