"""What the command notes in a study's journal, besides the runs.

See docs/reference/journal_format.rst.

``inherited`` counts the first runs in force that the present design did not choose. ``trained``
describes the saved model. ``gradients`` holds the learner's latest warning about those.
"""

import hashlib
import json
import tomllib
from contextlib import closing
from pathlib import Path
from typing import Any

from ..journal import Journal, JournalError

NOTES = ("inherited", "trained", "gradients")
# The settings that `predict`, `report` and `export` need as they were when the model was saved.
SETTINGS_IN_FULL = ("inputs", "outputs", "derived", "constraint")


def read_note(journal_file: Path, folder: Path, name: str) -> dict[str, Any]:
    """Return a note, or an empty one. A file in ``folder`` stands in for one that has not moved."""
    if not journal_file.exists():
        return {}
    with closing(Journal(journal_file)) as journal:
        if journal.is_new:
            return {}
        note = journal.setting(_key(name))
    if note is None:
        return _read_note_file(folder, name)
    return dict(note)


def set_note(journal: Journal, name: str, note: dict[str, Any]) -> None:
    """Write a note. Inside ``journal.locked()``, it is committed with the runs that it is about."""
    journal.set(_key(name), note)


def move_notes_into_journal(journal_file: Path, folder: Path) -> None:
    """Take in the notes that earlier releases kept as files. Those of a lost journal are void."""
    for name in NOTES:
        file = folder / f"{name}.json"
        if not file.exists():
            continue
        try:
            note = read_note(journal_file, folder, name)
        except JournalError:
            return  # a damaged journal may yet be restored, or set aside
        if note:
            with closing(Journal(journal_file)) as journal:
                set_note(journal, name, note)
        file.unlink()


def outline(settings: dict[str, Any]) -> dict[str, Any]:
    """Replace most settings by their digests, as ``env`` and the like may hold a licence's key."""
    return {
        key: value if key in SETTINGS_IN_FULL else digest(value) for key, value in settings.items()
    }


def digest(value: Any) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()


def read_json(file: Path) -> dict[str, Any]:
    try:
        return json.loads(file.read_bytes())
    except (OSError, ValueError):
        return {}


def _key(name: str) -> str:
    return f"command_{name}"


def _read_note_file(folder: Path, name: str) -> dict[str, Any]:
    """Such a file has the whole text of the study file, which the journal must not get."""
    note = read_json(folder / f"{name}.json")
    if text := note.pop("study", None):
        note["settings"] = outline(tomllib.loads(text))
        note["text"] = digest(text)
    return note
