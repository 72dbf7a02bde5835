"""Reading the study file, and pointing at the line that a mistake is on."""

import re
import tomllib
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from ..tables.text import CODE_PAGE, encoding_of

MAX_BYTES = 2**20
# The error handler "surrogateescape" keeps each byte that is no UTF-8 as one of these.
UNDECODED = re.compile("[\udc80-\udcff]")
KEY = r"""[\w-]+|"[^"]+"|'[^']+'"""
TABLE_HEADER = re.compile(r"\s*\[\[?([^=\[\],]+)\]\]?\s*(#.*)?$")
ASSIGNMENT = re.compile(rf"\s*((?:{KEY})(?:\s*\.\s*(?:{KEY}))*)\s*=")
KINDS: dict[Any, str] = {
    str: "text in quotes",
    int: "a whole number",
    float: "a number",
    bool: "true or false",
    list: "a list in [ ]",
    dict: "a table",
}


def read_text(path: Path) -> str:
    """Return a study file's text. Letters in a code page stay undecoded, for `parse` to refuse."""
    with path.open("rb") as file:
        data = file.read(MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise ValueError(f"{path} is over 1 MB, too large for a study file.")
    encoding = encoding_of(data)
    # Nothing tells one code page from another, and a wrong level would end up in the decks.
    if encoding in ("utf-8", "utf-8-sig", CODE_PAGE):
        text = data.decode("utf-8", errors="surrogateescape")
    else:
        text = data.decode(encoding, errors="replace")
    return re.sub(r"\r+\n|\r", "\n", text).lstrip("\ufeff").rstrip("\x1a")


def parse(text: str, path: Path) -> dict[str, Any]:
    try:
        table = tomllib.loads(text)
        is_garbled = repr(table) != repr(tomllib.loads(UNDECODED.sub("?", text)))
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"{path} is not valid TOML: {error}.{_hint(text, str(error))}") from None
    except RecursionError:
        raise ValueError(f"{path} is nested too deeply for a study file.") from None
    # Undecoded bytes in a comment do no harm, and do not change the table.
    if is_garbled:
        raise ValueError(f"{path} has accented names or values in a code page. Save it as UTF-8.")
    return table


def _hint(text: str, error: str) -> str:
    """Return advice on the line that the parser's error names, if its mistake is a common one."""
    number = re.search(r"line (\d+)", error)
    if number is None:
        return ""
    line = text.split("\n")[int(number[1]) - 1]
    if re.search("[\u201c\u201d\u2018\u2019\u00a0\u2212]", line):
        return " That line has typographic quotes, spaces or dashes; type plain ones."
    if "\\" in line:
        return " Write a path with / or in 'single quotes'."
    return ""


def check_table(table: Any, kinds: Mapping[str, Any], place: str = "") -> None:
    """Refuse unknown keys, and values of another kind. ``place`` ends with a dot."""
    for key, value in table.items():
        if key not in kinds:
            raise ValueError(f"{place}{key}: unknown key. {suggest(key, kinds)}")
        if kinds[key] is not None and not is_a(value, kinds[key]):
            raise ValueError(f"{place}{key}: must be {KINDS[kinds[key]]}; got {value!r:.60}.")


def is_a(value: Any, kind: type) -> bool:
    return type(value) is kind or (kind is float and type(value) is int)


def suggest(word: str, known: Collection[str]) -> str:
    by_lower_case = {name.lower(): name for name in known}
    close = get_close_matches(word.lower(), by_lower_case, n=1)
    if close:
        return f"Did you mean {by_lower_case[close[0]]}?"
    return f"Choose from: {', '.join(known)}."


@contextmanager
def locating(path: Path, text: str) -> Iterator[None]:
    """Put the file and line before an error that starts with a key, such as ``inputs.load:``."""
    try:
        yield
    except ValueError as error:
        if type(error) is not ValueError:
            raise
        line = _find_line(text, str(error))
        place = f"{path}, line {line}" if line else path
        raise ValueError(f"{place}: {error}") from None


def _find_line(text: str, message: str) -> int | None:
    """Find the longest key path in the file that the message starts with."""
    lines = _first_lines(text)
    paths = [path for path in lines if re.match(rf"{re.escape(path)}[.:, ]", message)]
    if not paths:
        return None
    return lines[max(paths, key=len)]


def _first_lines(text: str) -> dict[str, int]:
    """Return the line on which each key path, such as ``inputs.load``, first stands."""
    section: list[str] = []
    lines: dict[str, int] = {}
    for number, line in enumerate(text.split("\n"), 1):
        header = TABLE_HEADER.match(line)
        assignment = ASSIGNMENT.match(line)
        if header:
            section = re.findall(KEY, header[1])
            keys = section
        elif assignment:
            keys = section + re.findall(KEY, assignment[1])
        else:
            continue
        names = [key.strip("\"'") for key in keys]
        for depth in range(1, len(names) + 1):
            lines.setdefault(".".join(names[:depth]), number)
    return lines
