"""Which row of a table a name means."""

import re
from collections.abc import Sequence

from ._cells import find_columns
from ._lines import PHRASE, Line
from ._numbers import is_number

SHOWN_NAMES = 8
END_OF_A_LABEL = re.compile(r"(?:\s*(?:\.\s?){2,}|\s*[:=])+$")


def row_named(name: str, rows: Sequence[Line]) -> int:
    """The number, from 1, of the only row with this name. An exact match comes first."""
    has_even_labels = len({len(row.label) for row in rows}) == 1
    named = [(k, each) for k, row in enumerate(rows) for each in _names(row, has_even_labels)]
    found = sorted({named[k][0] for k in find_columns([each for _, each in named], name)})
    if not found:
        known = [_names(row, has_even_labels)[0] for row in rows[:SHOWN_NAMES]]
        more = " and others" if len(rows) > SHOWN_NAMES else ""
        raise ValueError(f"no row is named {name!r}; there are {', '.join(known)}{more}")
    if len(found) > 1:
        raise ValueError(
            f"{name!r} names {len(found):,} rows, such as {rows[found[0]]} and {rows[found[1]]}; "
            "give the row's number instead"
        )
    return found[0] + 1


def _names(row: Line, has_even_labels: bool) -> list[str]:
    """A row is named by its first cell, or by a later one of text. "Pond 2" is not "Pond"."""
    if row.separator != " ":
        cells = row.cells
    elif row.is_padded:
        cells = [phrase.strip('"') for phrase in PHRASE.findall(row.text.expandtabs())]
    elif has_even_labels:
        cells = row.cells  # each word stands in a column of its own
    else:
        cells = [" ".join(row.label) or row.cells[0]]
    names = [cells[0], *(cell for cell in cells[1:] if not is_number(cell))]
    # A single space may be all that parts a label from its first value.
    first_value = row.cells[len(row.label) :][:1]
    if row.label and not any(map(str.isdigit, first_value)):
        names.append(" ".join(row.label))
    return [END_OF_A_LABEL.sub("", name) for name in names]
