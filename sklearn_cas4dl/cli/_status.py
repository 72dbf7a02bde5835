"""``cas4dl status``: what the journal holds. Imports nothing slow."""

import socket
import sys
from contextlib import suppress
from typing import Any

import numpy as np
import psutil

from ..oracles import read_journal
from ..oracles._outcome import group_causes
from ._console import csv_line, duration, say
from ._study import StudyFile

SHOWN_CAUSES = 5
CLOCK_SLACK = 2  # seconds by which a process's start may seem to move when the clock is set


def running_process(study: StudyFile) -> int | None:
    note = study.note("running")
    with suppress(psutil.Error, KeyError):
        process = psutil.Process(note["pid"])
        is_same = abs(process.create_time() - note["started"]) < CLOCK_SLACK
        if is_same and note["host"] == socket.gethostname() and process.status() != "zombie":
            return process.pid
    return None


def journalled(study: StudyFile) -> dict[str, Any]:
    return read_journal(study.journal) if study.journal.exists() else {}


def causes_and_seconds(runs: dict[str, Any]) -> tuple[list[str | None], Any]:
    """They are the last columns, whatever they are called beside the user's own names."""
    causes, seconds = list(runs.values())[-2:] if runs else ([], [])
    return list(causes), seconds


def count_runs(study: StudyFile) -> int:
    return len(causes_and_seconds(journalled(study))[0])


def describe_failures(causes: list[str]) -> list[str]:
    groups = group_causes(causes)[:SHOWN_CAUSES]
    return [f"{len(group)} failed like this: {group[-1]}" for group in groups]


def status(study: StudyFile, csv: bool) -> None:
    runs = journalled(study)
    if csv:
        rows = zip(*(column.tolist() for column in runs.values()), strict=True)
        sys.stdout.writelines(map(csv_line, [list(runs), *rows] if runs else []))
        return
    causes, seconds = causes_and_seconds(runs)
    failures, budget = [cause for cause in causes if cause], study.settings["runs"]
    say(
        f"{len(causes)} of {budget} runs made: {len(causes) - len(failures)} succeeded, "
        f"{len(failures)} failed."
    )
    for line in describe_failures(failures):
        say(line)
    if causes and len(causes) < budget:
        left = np.mean(seconds) * (budget - len(causes)) / study.settings.get("jobs", 1)
        say(f"A run takes {duration(np.mean(seconds))} on average; the rest need {duration(left)}.")
    note, trained = study.note("running"), study.note("trained")
    is_current = study.model_file.exists() and trained.get("runs") == len(causes)
    if pid := running_process(study):
        say(f"It is running, as process {pid}.")
    elif note and note.get("host") != socket.gethostname():
        say(f"It was started on {note.get('host')}, and may still be running there.")
    elif is_current and trained.get("study") == study.text:
        say(f"It has finished, and the model is in {study.model_file}")
        for line in trained["verdict"]:
            say(line)
    else:
        say(f"It is stopped. `cas4dl run` {'resumes' if causes else 'starts'} it.")
