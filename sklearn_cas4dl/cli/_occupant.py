"""The one process that may change a study at a time, and the file that names it."""

import json
import os
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from .._core.files import replacing
from .._core.processes import find_process, is_alive, start_time
from ._notes import move_notes_into_journal, read_json
from ._study import StudyFile


def _occupant_file(study: StudyFile) -> Path:
    return study.folder / "running.json"


def running_here(study: StudyFile) -> dict[str, Any] | None:
    """Return what `occupying` noted, if that process still lives on this machine."""
    note = read_json(_occupant_file(study))
    if note.get("host") != socket.gethostname() or "process_start" not in note:
        return None
    process = find_process(note["pid"], note["process_start"])
    if process is None or not is_alive(process):
        return None
    return note


def other_host(study: StudyFile) -> str | None:
    """Name another machine on which the study was started, and was not seen to end."""
    host = read_json(_occupant_file(study)).get("host")
    return None if host == socket.gethostname() else host


@contextmanager
def occupying(study: StudyFile) -> Iterator[None]:
    """Be the one command that changes the study."""
    occupant = running_here(study)
    if occupant:
        raise ValueError(
            f"{study.path} is already running, as process {occupant['pid']}. See cas4dl status."
        )
    note = {
        "host": socket.gethostname(),
        "pid": os.getpid(),
        # The first tells this process from a later one with its id. The second is a date.
        "process_start": start_time(os.getpid()),
        "started": time.time(),
        "jobs": study.settings.get("jobs", 1),
    }
    study.folder.mkdir(exist_ok=True)
    with replacing(_occupant_file(study)) as file:
        file.write(json.dumps(note).encode())
    try:
        move_notes_into_journal(study.journal, study.folder)
        yield
    finally:
        _occupant_file(study).unlink(missing_ok=True)
