"""The unit that a header states for a column."""

import re
from collections.abc import Sequence

from ._cells import TIME_UNITS
from ._header import BRACKETED, UNIT, names_over
from ._legends import legend_names
from ._table import Table

# A bracket right behind a word is part of the name, as in v(out), unless it is a square one.
STATED_UNIT = re.compile(rf"(?:(?<!\S)|(?=\[)){BRACKETED}$")
LONG_TIME = re.compile("|".join(["h", "d", *TIME_UNITS.values()]), re.IGNORECASE)
NO_UNIT = "", "-", "1"


def unit_in(name: str) -> str | None:
    """The unit in brackets at the end of a name."""
    stated = STATED_UNIT.search(name)
    unit = stated[0][1:-1].strip() if stated else ""
    return None if unit in NO_UNIT else unit


def printed_unit(lines: Sequence[str], table: Table, position: int) -> str | None:
    """The unit behind a column's name or legend, or on a line below its name."""
    legends = legend_names(lines)
    if position < len(legends):
        return unit_in(legends[position][-1])
    header = [text for text in table.above if text != table.title]
    for names in names_over(position, header, table.rows):
        bracketed = [unit for unit in map(unit_in, names) if unit]
        if bracketed:
            return bracketed[-1]
        if len(names) > 1 and _is_bare_unit(names[-1]):
            return names[-1]
    return None


def _is_bare_unit(word: str) -> bool:
    if word.strip("()[]") in NO_UNIT:
        return False
    return bool(UNIT.fullmatch(word) or LONG_TIME.fullmatch(word))
