"""What a failed solver said: the error that it reported, or else the end of its log."""

import re
from itertools import takewhile
from pathlib import Path

from ..._core.privacy import Secrets, without_values
from ...tables.text import decode, is_rule
from ._files import LOGS
from ._solver import KEPT_OF_A_FLOOD, end_of

QUOTED_CHARACTERS = 400
QUOTED_LINES = 4
QUOTED_ERRORS = 2  # the last one may only count those before it
SEARCHED_LINES = 50  # the solver has lived through an error further up

# "Error = 1e-3" and "L2 error: 0.5" give a quantity, and "0 errors" is good news.
ERROR = re.compile(
    r"(?:^\W*(?i:error|fatal)\b|\b(?:ERROR|FATAL)\b|(?i:\bfatal error\b|(?:error|exception)(?=:)))"
    r"(?!\s*=|:?\s*[-+]?[\d.]+(?:[eEdD][-+]?\d+)?\s*%?$)"
)


def last_words(folder: Path, secrets: Secrets = (), *, was_cut_short: bool = False) -> str:
    """A clause to end a failure's cause. No error explains why a run ``was_cut_short``."""
    logs = {stream: _last_lines(folder / LOGS[stream], secrets) for stream in ("stderr", "stdout")}
    clauses: list[str] = []
    for stream, lines in logs.items():
        errors = [] if was_cut_short else _errors(lines)
        if errors:
            quoted = (" | ".join(error)[:QUOTED_CHARACTERS] for error in errors[-QUOTED_ERRORS:])
            clauses.insert(0, f"; {stream} says: {' | '.join(quoted)}")
            break
        end = [line for line in lines if line][-QUOTED_LINES:]
        if end and not clauses:
            clauses.append(f"; {stream} ends: {' | '.join(end)[-QUOTED_CHARACTERS:]}")
    return "".join(c if c.isprintable() else "?" for c in "".join(clauses))


def _last_lines(log: Path, secrets: Secrets) -> list[str]:
    # Values are hidden before the text is cut, which could leave a part of one.
    end = without_values(decode(end_of(log, KEPT_OF_A_FLOOD)), secrets)
    return [" ".join(line.split()) for line in end.rstrip().split("\n")[-SEARCHED_LINES:]]


def _errors(lines: list[str]) -> list[list[str]]:
    """Each line that reports an error, with the rest of its paragraph."""
    errors = []
    end = 0
    for number, line in enumerate(lines):
        if number < end or not ERROR.search(line):
            continue
        start = number + 1
        if line.endswith(":") and lines[start : start + 1] == [""]:
            start += 1  # a heading, with its text below a blank line
        below = lines[start : start + QUOTED_LINES - 1]
        rest = list(takewhile(lambda text: not is_rule(text), below))
        errors.append([line, *rest])
        end = start + len(rest)
    return errors
