"""``cas4dl status``, and what the other commands ask of a study's state. Imports nothing slow."""

import hashlib
import json
import math
import os
import socket
import sys
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from .._core.files import replacing
from ..journal import Journal, Run, read_journal
from ..oracles._outcome import group_causes
from ._activity import Activity
from ._console import csv_line, ranges, say
from ._notes import digest, move_notes_into_journal, read_json
from ._study import StudyFile

SHOWN_CAUSES = 5
CLOCK_SLACK = 2  # seconds by which a process's start may seem to move when the clock is set


def status(study: StudyFile, csv: bool) -> None:
    if csv:
        _print_runs(study)
        return
    runs, budget = numbered_runs(study), study.settings["runs"]
    n_failed = sum(not run.succeeded for run in runs.values())
    say(f"{len(runs)} of {budget} runs made: {len(runs) - n_failed} succeeded, {n_failed} failed.")
    for line in describe_failures(runs):
        say(line)
    for line in _describe_activity(study, runs):
        say(line)
    note, trained = read_json(_process_file(study)), study.note("trained")
    is_as_trained = trained.get("text") == digest(study.text) and _saw(trained, runs)
    if pid := running_process(study):
        say(f"It is running, as process {pid}.")
    elif note and note.get("host") != socket.gethostname():
        say(f"It was started on {note.get('host')}, and may still be running there.")
    elif study.model_file.exists() and is_as_trained:
        say(f"It has finished, and the model is in {study.model_file}")
        for line in trained["verdict"]:  # which has the goal's warnings
            say(line)
        return
    elif study.model_file.exists() and not runs and not trained:
        say("The journal is lost or empty. `cas4dl run --keep-runs` takes the model's runs back.")
    else:
        say(f"It is stopped. `cas4dl run` {'resumes' if runs else 'starts'} it.")
    if runs and (warning := study.note("gradients").get("warning")):
        say(f"The learner has warned: {warning}")
    if runs and "goal" in study.settings:
        with closing(Journal(study.journal)) as journal:
            for warning in journal.setting("answer_warnings") or ():
                say(f"Of the goal's latest answer: {warning}")


def _describe_activity(study: StudyFile, runs: dict[int, Run]) -> Iterator[str]:
    note = read_json(_process_file(study)) if running_process(study) else {}
    workers, busy = note.get("jobs") or study.settings.get("jobs", 1), None
    activity = Activity.on_cluster(study)
    if note and activity == Activity():
        activity = Activity.on_this_machine(study, runs, note["started"])
    if note or activity != Activity():
        yield activity.describe()
    if note and (busy := activity.busy_share(runs, workers, note["started"])) is not None:
        who = "The worker has" if workers == 1 else f"The {workers} workers have"
        yield f"{who} been busy {busy:.0%} of the time."
    seconds = [run.seconds for run in runs.values() if run.seconds]  # imported ones may have none
    if seconds and (n_left := study.settings["runs"] - len(runs)) > 0:
        yield activity.describe_time_left(sum(seconds) / len(seconds), n_left, workers, busy)


def derivative_column(output: str, by: str) -> str:
    return f"d({output})/d({by})"


def _print_runs(study: StudyFile) -> None:
    if not study.journal.exists():
        return
    if not (table := read_journal(study.journal, superseded=True, gradients=True)):
        return
    dy, withdrawn = table.popitem()[1], table.popitem()[1]
    dy = dy.reshape(len(dy), math.prod(dy.shape[1:-1]), dy.shape[-1])
    names, n_inputs = list(table), dy.shape[-1]
    for output, by in np.argwhere(~np.isnan(dy[~withdrawn.astype(bool)]).all(0)):
        table[derivative_column(names[n_inputs + output], names[by])] = dy[:, output, by]
    if not any(run.succeeded for run in numbered_runs(study).values()):
        table |= dict.fromkeys(_unseen_outputs(study, table), np.full(len(dy), np.nan))
    label = "run"
    while label in table:
        label += "_"
    sys.stdout.write(csv_line([*table, label]))
    rows = zip(*(column.tolist() for column in table.values()), strict=True)
    for number, row in enumerate(rows, 1):
        if not withdrawn[number - 1]:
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
        if (columns := journal.stored_columns) is None:
            return {}
        journal.columns = columns
        return in_force(journal)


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
    failed = {number: run.cause for number, run in runs.items() if run.cause}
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
    if not (note := study.note("trained")):
        return study
    trained, runs = study.as_outlined(note["settings"]), numbered_runs(study)
    if changed := study.changes_since(note["settings"]):
        message = f"The model is from before the change to `{changed[0]}`."
    elif _saw(note, runs):
        return trained
    elif (later := len(runs) - note["runs"]) > 0:
        message = f"The model has not seen the last {later} runs."
    else:
        message = "The model rests on runs that have since been forgotten or read again."
    warnings.warn(f"{message} `cas4dl run` brings it up to date.", stacklevel=2)
    return trained


def _process_file(study: StudyFile) -> Path:
    """Names the process that is changing the study, and goes when that ends."""
    return study.folder / "running.json"


def running_process(study: StudyFile) -> int | None:
    note = read_json(_process_file(study))
    with suppress(psutil.Error, KeyError):
        process = psutil.Process(note["pid"])
        is_same = abs(process.create_time() - note["started"]) < CLOCK_SLACK
        if is_same and note["host"] == socket.gethostname() and process.status() != "zombie":
            return process.pid
    return None


@contextmanager
def occupying(study: StudyFile) -> Iterator[None]:
    """Be the one command that changes the study."""
    if pid := running_process(study):
        raise ValueError(f"{study.path} is already running, as process {pid}. See cas4dl status.")
    study.folder.mkdir(exist_ok=True)
    process = {"pid": os.getpid(), "started": psutil.Process().create_time()}
    jobs = study.settings.get("jobs", 1)
    with replacing(_process_file(study)) as file:
        file.write(json.dumps({"host": socket.gethostname(), "jobs": jobs, **process}).encode())
    try:
        move_notes_into_journal(study.journal, study.folder)
        yield
    finally:
        _process_file(study).unlink(missing_ok=True)
