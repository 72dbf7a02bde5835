"""``cas4dl status``, and what the other commands ask of a study's state. Imports nothing slow."""

import hashlib
import math
import sys
import warnings
from collections.abc import Iterator
from contextlib import closing
from itertools import chain
from typing import Any

import numpy as np

from ..journal import Journal, Run, read_journal
from ..journal._fill_values import mark_fill_values
from ..oracles._outcome import group_causes
from ._activity import Activity
from ._calibrated import check_is_calibration, print_draws, print_residuals
from ._console import csv_line, ranges, say
from ._defaults import describe_constant_defaults
from ._occupant import other_host, running_here
from ._study import StudyFile

SHOWN_CAUSES = 5


def status(study: StudyFile, csv: bool, draws: bool, residuals: bool) -> None:
    if csv:
        _print_runs(study)
    elif draws:
        check_is_calibration(study, "--draws")
        print_draws(as_trained(study))
    elif residuals:
        check_is_calibration(study, "--residuals")
        # Units are only wording, so they come from today's file.
        print_residuals(as_trained(study), study.units)
    else:
        _print_progress(study)


def _print_progress(study: StudyFile) -> None:
    runs = numbered_runs(study)
    budget = study.settings["runs"]
    n_failed = sum(run.failure is not None for run in runs.values())
    say(f"{len(runs)} of {budget} runs made: {len(runs) - n_failed} succeeded, {n_failed} failed.")
    occupant = running_here(study)
    lines = chain(
        describe_failures(runs),
        _describe_activity(study, runs, occupant),
        _describe_state(study, runs, occupant),
    )
    for line in lines:
        say(line)


def _describe_state(
    study: StudyFile, runs: dict[int, Run], occupant: dict[str, Any] | None
) -> Iterator[str]:
    trained = study.note("trained")
    is_as_trained = trained.get("text") == study.digest and _saw(trained, runs)
    host = other_host(study)
    if occupant:
        yield f"It is running, as process {occupant['pid']}."
    elif host:
        yield f"It was started on {host}, and may still be running there."
    elif study.model_file.exists() and is_as_trained:
        yield f"It has finished, and the model is in {study.model_file}"
        # The verdict has the warnings already.
        yield from trained["verdict"]
        return
    elif study.model_file.exists() and not runs and not trained:
        yield "The journal is lost or empty. `cas4dl run --keep-runs` takes the model's runs back."
    else:
        yield f"It is stopped. `cas4dl run` {'resumes' if runs else 'starts'} it."
    if runs:
        yield from _latest_warnings(study)


def _latest_warnings(study: StudyFile) -> Iterator[str]:
    for warning in describe_constant_defaults(study):
        yield f"Warning: {warning}"
    of_gradients = study.note("gradients").get("warning")
    if of_gradients:
        yield f"The learner has warned: {of_gradients}"
    if "goal" in study.settings:
        with closing(Journal(study.journal)) as journal:
            of_answer = journal.setting("answer_warnings") or ()
        for warning in of_answer:
            yield f"Of the goal's latest answer: {warning}"


def _describe_activity(
    study: StudyFile, runs: dict[int, Run], occupant: dict[str, Any] | None
) -> Iterator[str]:
    n_workers = study.settings.get("jobs", 1)
    busy_share = None
    activity = Activity.on_cluster(study)
    has_cluster_jobs = activity != Activity()
    if occupant:
        n_workers = occupant["jobs"]
        if not has_cluster_jobs:
            activity = Activity.on_this_machine(study, runs, occupant["started"])
        busy_share = activity.busy_share(runs, n_workers, occupant["started"])
    if occupant or has_cluster_jobs:
        yield activity.describe()
    if busy_share is not None:
        who = "The worker has" if n_workers == 1 else f"The {n_workers} workers have"
        yield f"{who} been busy {busy_share:.0%} of the time."

    # An imported run may have no duration.
    seconds = [run.seconds for run in runs.values() if run.seconds]
    n_left = study.settings["runs"] - len(runs)
    if seconds and n_left > 0:
        mean_seconds = sum(seconds) / len(seconds)
        yield activity.describe_time_left(mean_seconds, n_left, n_workers, busy_share)


def derivative_column(output: str, by: str) -> str:
    return f"d({output})/d({by})"


def _print_runs(study: StudyFile) -> None:
    if not study.journal.exists():
        return
    table = read_journal(study.journal, superseded=True, gradients=True)
    if not table:
        return
    # These two come last. Their names change if the study has taken them.
    _, dy = table.popitem()
    _, why_withdrawn = table.popitem()
    is_withdrawn = why_withdrawn.astype(bool)

    n_inputs = dy.shape[-1]
    n_outputs = math.prod(dy.shape[1:-1])
    dy = dy.reshape(len(dy), n_outputs, n_inputs)
    names = list(table)
    is_ever_known = ~np.isnan(dy[~is_withdrawn]).all(axis=0)
    for output, by in np.argwhere(is_ever_known):
        table[derivative_column(names[n_inputs + output], names[by])] = dy[:, output, by]
    if not any(run.succeeded for run in numbered_runs(study).values()):
        table |= dict.fromkeys(_unseen_outputs(study, table), np.full(len(dy), np.nan))
    label = "run"
    while label in table:
        label += "_"
    sys.stdout.write(csv_line([*table, label]))
    rows = zip(*(column.tolist() for column in table.values()), strict=True)
    for number, row in enumerate(rows, 1):
        if not is_withdrawn[number - 1]:
            sys.stdout.write(csv_line([*row, number]))


def _unseen_outputs(study: StudyFile, table: dict[str, Any]) -> Iterator[str]:
    """Name the columns that `import` needs, and that no run has shown the journal yet."""
    for name in study.settings["outputs"]:
        if name not in table and f"{name}[0]" not in table:
            size = study.output_size(name) or 1
            yield from [name] if size == 1 else (f"{name}[{k}]" for k in range(size))


def in_force(journal: Journal) -> dict[int, Run]:
    """Return the finished runs by number. Withdrawn ones keep theirs, so that none ever moves."""
    return {number: run for number, run in enumerate(journal.all_runs(), 1) if not run.withdrawn}


def numbered_runs(study: StudyFile) -> dict[int, Run]:
    """Read the journal, and change nothing."""
    if not study.journal.exists():
        return {}
    with closing(Journal(study.journal)) as journal:
        columns = journal.stored_columns
        if columns is None:
            return {}
        journal.columns = columns
        runs = in_force(journal)
    if study.settings.get("on_fill_value") != "train":
        answered = [run for run in runs.values() if run.succeeded]
        mark_fill_values(answered, has_goal="goal" in study.settings)
    return runs


def fingerprint(runs: dict[int, Run]) -> str:
    total = hashlib.sha256()
    for run in runs.values():
        total.update(repr((run.uid, run.cause)).encode())
        total.update(b"" if run.y is None else run.y.tobytes())
    return total.hexdigest()


def _saw(trained: dict[str, Any], runs: dict[int, Run]) -> bool:
    """Whether the model was trained on just these. The note of an earlier release only counts."""
    if "journal" in trained:
        return bool(trained["journal"] == fingerprint(runs))
    return bool(trained["runs"] == len(runs))


def describe_failures(runs: dict[int, Run]) -> list[str]:
    failed = {number: run.failure for number, run in runs.items() if run.failure}
    lines = []
    for group in group_causes(failed.values())[:SHOWN_CAUSES]:
        causes = set(group)
        numbers = ranges(number for number, cause in failed.items() if cause in causes)
        lines.append(f"{len(group)} failed like this: {group[-1]} [{numbers}]")
    return lines


def as_trained(study: StudyFile) -> StudyFile:
    """Return the study as it was when its model was saved, and warn if that is out of date."""
    if not study.model_file.exists():
        raise ValueError(f"There is no model at {study.model_file} yet. Do `cas4dl run` first.")
    note = study.note("trained")
    if not note:
        return study
    trained = study.as_outlined(note["settings"])
    runs = numbered_runs(study)
    changed = study.changes_since(note["settings"])
    if changed:
        message = f"The model is from before the change to `{changed[0]}`."
    elif _saw(note, runs):
        return trained
    elif len(runs) > note["runs"]:
        message = f"The model has not seen the last {len(runs) - note['runs']} runs."
    else:
        message = "The model rests on runs that have since been forgotten or read again."
    warnings.warn(f"{message} `cas4dl run` brings it up to date.", stacklevel=2)
    return trained
