"""What a journal stores of a simulator, and how that differs from the simulator of today."""

import hashlib
import json
import os
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path, PureWindowsPath
from typing import Any

from ...journal import JournalError
from ._programs import last_name, runner_name
from ._results import ResultRules
from ._template import digest_of

SCRIPTS = {".py", ".sh", ".m", ".jl", ".r", ".pl", ".tcl", ".bat", ".ps1"}
TABLE_READER = 2  # journals that name none took the first table, and read on past a title
WHAT_IS_RUN = {"stdin": "stdin", "env": "env", "derived": "[derived]"}


@dataclass
class Changes:
    """A change in what is run outdates the runs' folders. The others only need them read again."""

    run: list[str] = field(default_factory=list)
    outputs: list[str] = field(default_factory=list)  # added, removed or with another rule
    fail_if: bool = False
    released: list[str] = field(default_factory=list)  # read by the first reader of tables
    gradients: list[str] = field(default_factory=list)  # added, removed or with another rule

    def __bool__(self) -> bool:
        return bool(self.run or self.outputs or self.fail_if or self.released or self.gradients)

    def __str__(self) -> str:
        phrases = [*self.run, *["the outputs"] * bool(self.outputs), *["fail_if"] * self.fail_if]
        if self.gradients:
            phrases.append(f"the gradient of {', '.join(self.gradients[:5])}")
        if self.released:
            phrases.append(f"the way that tables are read (for {', '.join(self.released[:5])})")
        text = " and ".join(phrases)
        return "T" + text[1:] if text.startswith("the") else text


class ChangedError(JournalError):
    """The journal's runs came from another version of the simulator."""

    def __init__(self, changes: str | Changes) -> None:
        super().__init__(
            f"{changes} changed since the journal's runs were made. If they still hold, pass "
            'keep_runs=True to the regressor, or on_change="keep" to the oracle; if not, name a '
            "new journal."
        )
        self.changes, self.found = str(changes), changes if isinstance(changes, Changes) else None


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def script_digests(words: Iterable[str]) -> dict[str, str]:
    """Digest the scripts outside the template that the command names."""
    paths = [Path(word) for word in words]
    scripts = [path for path in paths if path.is_absolute() and path.suffix.lower() in SCRIPTS]
    return {path.name: digest_of(path) for path in scripts if os.path.isfile(path)}


def how_it_is_read(results: ResultRules) -> dict[str, Any]:
    """A key that is not in use is left out, so that an older journal compares equal."""
    identity: dict[str, Any] = {"outputs": {n: each.rule() for n, each in results.readers.items()}}
    if results.gradients:
        identity["gradients"] = {name: each.rule() for name, each in results.gradients.items()}
    if results.fail_if:
        identity["fail_if"] = [[each.file, each.text] for each in results.fail_if]
    if any(each.column or each.shape for each in results.readers.values()):
        identity["reader"] = TABLE_READER
    return identity


def _scripts(identity: Mapping[str, Any]) -> set[str]:
    return {name for name in identity.get("files", {}) if Path(name).suffix.lower() in SCRIPTS}


def known_by_content(identity: Mapping[str, Any]) -> set[str]:
    """Name the programs and the scripts of which a signature has a digest."""
    return _scripts(identity) | set(identity.get("programs", {}))


def without_places(command: Any, known: Collection[str]) -> Any:
    """Leave out of a command where its interpreters and its ``known`` files lie.

    Any other path stays, as nothing else tells whether it leads to the same file.
    """

    def plain(word: Any, is_first: bool) -> Any:
        if not isinstance(word, str):
            return without_places(word, known)  # a step
        is_path = bool(PureWindowsPath(word).root)
        if (is_first or is_path) and (runner := runner_name(word)):
            return runner
        return last_name(word) if is_path and last_name(word) in known else word

    return [plain(word, position == 0) for position, word in enumerate(command or ())]


def _compare_commands(stored: Mapping[str, Any], current: Mapping[str, Any]) -> list[str]:
    """A program counts only if both know it, so an earlier journal adopts the first it meets."""
    known = known_by_content(stored) & known_by_content(current)
    before, now = (without_places(each.get("command"), known) for each in (stored, current))
    phrases = ["the command"] if before != now else []
    old_programs, programs = stored.get("programs", {}), current.get("programs", {})
    scripts = _scripts(stored) & _scripts(current)  # which are compared with the template's files
    shared = [name for name in programs if name in old_programs and name not in scripts]
    if replaced := [name for name in shared if programs[name] != old_programs[name]]:
        phrases.append(f"the executable ({', '.join(replaced)})")
    return phrases


def with_programs(stored: Mapping[str, Any], current: Mapping[str, Any]) -> dict[str, Any]:
    """Return the digests of both, as one machine may lack a program that another has."""
    programs = stored.get("programs", {}) | current.get("programs", {})
    return {"programs": programs} if programs else {}


def compare(stored: Mapping[str, Any], current: Mapping[str, Any]) -> Changes:
    run = _compare_commands(stored, current)
    run += [phrase for key, phrase in WHAT_IS_RUN.items() if stored.get(key) != current.get(key)]
    old_rules, rules = stored.get("outputs", {}), current["outputs"]
    # An old result that lies in the template is no part of it while an output names that file.
    old_gradients, gradients = stored.get("gradients", {}), current.get("gradients", {})
    tables = old_rules, rules, old_gradients, gradients
    results = {rule.get("file") for table in tables for rule in table.values()}
    if edited := [
        n for n in _differing(stored.get("files", {}), current["files"]) if n not in results
    ]:
        run.append(f"the template ({', '.join(edited[:5])})")
    is_older = stored.get("reader") != TABLE_READER
    return Changes(
        run,
        _differing(old_rules, rules),
        stored.get("fail_if") != current.get("fail_if"),
        [name for name in rules if is_older and "column" in old_rules.get(name, {})],
        _differing(old_gradients, gradients),
    )


def _differing(before: Mapping[str, Any], now: Mapping[str, Any]) -> list[str]:
    return [name for name in {**before, **now} if before.get(name) != now.get(name)]
