"""Taking out of a message what is its author's own: absolute paths, and the values of variables."""

import os
import re
from collections.abc import Collection
from typing import Any

Secrets = Collection[tuple[str, str]]  # each variable's name, and a text that it holds

# A value such as the 4 of OMP_NUM_THREADS is no secret, and occurs in most messages by chance.
SHORTEST_SECRET = 4
# A value shorter than this is hidden only where it is a whole word.
SHORTEST_INSIDE_A_WORD = 8
SECRET_NAME = re.compile("KEY|TOKEN|SECRET|PASSW|LICEN[CS]E|CREDENTIAL", re.IGNORECASE)

_ROOT = r"(?:file://)?(?:/|[A-Za-z]:[\\/]{1,2}|\\{2,4})"
_WORD = r"""[^\\/\s:;,'"<>|]+"""
# Where a path's end is marked, any of its folders may have spaces in its name.
ENCLOSED_PATH = re.compile(
    rf"""(?<=\(kept in ){_ROOT}.{{1,4096}}(?=\)$)"""
    rf"""|(?<=(['"])){_ROOT}[^'"\n]{{1,4096}}(?=\1)"""
)
# Elsewhere a folder's name is taken to have three words at most.
BARE_PATH = re.compile(
    rf"(?<![\w.~)\]<*/\\]){_ROOT}(?:{_WORD}(?: {_WORD}){{0,2}}[\\/]{{1,2}})*{_WORD}"
)
# What a solver printed, in a cause that has its absolute path and so has yet to be made shareable.
UNCHECKED_WORDS = re.compile(r"; std(?:out|err) ends: .*(?= \(kept in (?:/|\\|[A-Za-z]:))")


def without_values(text: str, secrets: Secrets) -> str:
    """Put ``$NAME`` in the place of each variable's value, however it is spaced."""
    for name, value in sorted(secrets, key=lambda secret: len(secret[1]), reverse=True):
        if len(value.strip()) < SHORTEST_SECRET:
            continue
        pattern = r"[\s|]+".join(map(re.escape, value.split()))
        if len(value) < SHORTEST_INSIDE_A_WORD:
            pattern = rf"(?<![\w$]){pattern}(?!\w)"
        text = f"${name}".join(re.split(pattern, text))
    return text


def without_paths(text: str) -> str:
    """Cut each absolute path down to its last name."""

    def last_name(path: re.Match[str]) -> str:
        return re.split(r"[\\/]", path[0].rstrip("\\/"))[-1]

    return BARE_PATH.sub(last_name, ENCLOSED_PATH.sub(last_name, text))


def shareable(text: str, oracle: Any) -> str:
    """Return a message of a study with this oracle, as a file that is passed on may hold it.

    Besides a command's ``env``, this process's variables that are named like secrets are hidden.
    """
    if not hasattr(oracle, "_env_texts"):  # nothing tells which of the solver's words are secret
        text = UNCHECKED_WORDS.sub("", text)
    inherited = [(name, value) for name, value in os.environ.items() if SECRET_NAME.search(name)]
    secrets = [*getattr(oracle, "_env_texts", ()), *inherited]
    return without_paths(without_values(text, secrets))
