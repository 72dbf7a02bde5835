"""Where a printed table begins and ends.

Text between two rows is a message, a page's header or the next table's title. Its wording and the
first column tell which. Where they do not, the table has a *doubt*, and is not read past it.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from math import isclose
from typing import Literal

from ._cells import uncommented
from ._lines import (
    SUMMARY,
    Line,
    is_comment,
    is_in_columns,
    is_message,
    is_rule,
    is_sentence,
    is_set_like,
    resembles,
)

TREND_ROWS = 50  # the last so many show whether the first column counts up or down
NEW_PAGE = re.compile(r"\f|\bpage\s+\d", re.IGNORECASE)
Trend = Literal["steps on", "goes on", "goes back", "restarts", "unknown"]


@dataclass
class Table:
    rows: list[Line]
    above: list[str]  # its title and its header
    title: str | None = None
    notes: list[str] = field(default_factory=list)  # for who asks how it was read
    warnings: list[str] = field(default_factory=list)  # for everyone
    doubt: str | None = None  # why it may go on below its last row
    may_go_on: bool = False  # below its repeated header, as if on a new page


def could_be_first_row(line: Line) -> bool:
    n_words = line.kinds.count("w")
    if is_rule(line.text) or is_comment(line.text) or not line.has_values:
        return False
    if not line.is_labelled:
        allowed = line.width + line.has_decimals - line.is_prose
        return line.separator != " " or 2 * n_words <= allowed or line.kinds.startswith("nn")
    if is_message(line.text) or "=" in line.text or (line.is_prose and 2 * n_words > line.width):
        return False
    return line.has_decimals or line.separator != " " or n_words == 1


def read_rows(lines: Sequence[str], table: Table) -> Table:
    """Add the rows that follow the table's first."""
    gap: list[Line] = []
    first = table.rows[0]
    for number in range(first.number + 1, len(lines) + 1):
        line = Line(number, lines[number - 1], first.separator)
        if not _is_row(line, table, is_adjacent=not gap):
            gap.append(line)
            continue
        if _is_subtitle(table, line):
            return table
        if gap and not _goes_on(table, gap, line):
            break
        table.rows.append(line)
        gap = []
    if gap and not table.doubt:
        _look_at_the_foot(table, gap[0])
    return table


def _is_row(line: Line, table: Table, is_adjacent: bool) -> bool:
    first, last = table.rows[0], table.rows[-1]
    if line.kinds and not line.kinds.strip("n"):
        return True
    if is_rule(line.text) or is_comment(line.text) or not line.kinds.strip("w"):
        return False
    if not line.has_values and not (line.is_labelled and line.width == last.width):
        return False
    if last.width > 1 and not line.text.strip(" *"):
        return False
    if not line.is_labelled:
        return line.kinds == last.kinds or could_be_first_row(line) or _starts_like(line, first)
    if is_message(line.text) or ("=" in line.text and "=" not in first.text):
        return False
    is_laid_out_alike = line.width > 1 if line.separator != " " else bool(line.below(last))
    if not first.is_labelled:
        return is_adjacent and is_laid_out_alike and not SUMMARY.match(line.text)
    is_alike = line.is_like(first)
    return is_laid_out_alike or (
        is_alike and (is_adjacent or line.has_decimals >= last.has_decimals or "?" in line.kinds)
    )


def _is_subtitle(table: Table, line: Line) -> bool:
    """A lone "Time 0.5" above rows of numbers is none of them, unless it keeps their columns."""
    first = table.rows[0]
    if len(table.rows) > 1 or not first.is_labelled or line.is_labelled:
        return False
    if line.width == first.width:
        if line.separator != " " or line.below(first):
            return False
        _doubt(table, line)
    return True


def _starts_like(line: Line, first: Line) -> bool:
    """A whole row, with a remark behind it."""
    is_text = line.is_prose and not line.has_decimals
    return first.width > 1 and line.kinds.startswith(first.kinds) and not is_text


def _may_be_row(line: Line, table: Table) -> bool:
    """Whether a line that was not taken for a row could be a damaged or a marked one."""
    last = table.rows[-1]
    if is_rule(line.text):
        return False
    if is_comment(line.text) or is_message(line.text):
        kinds = Line(0, uncommented(line.text), line.separator).kinds
        return kinds == last.kinds or (last.width > 1 and kinds.endswith(last.kinds))
    if line.is_prose:
        return False
    if last.is_labelled:
        return line.width == last.width or line.has_decimals
    return not line.is_labelled or 2 * line.kinds.count("w") <= line.width


def _trend(table: Table, line: Line) -> Trend:
    """How this line's first number follows those of the table."""
    recent = [row.index for row in table.rows[-TREND_ROWS:] if row.index is not None]
    start = table.rows[0].index
    if line.index is None or start is None or not recent:
        return "unknown"
    steps = [b - a for a, b in pairwise(recent)]
    if any(step > 0 for step in steps) and any(step < 0 for step in steps):
        return "unknown"
    direction = -1 if any(step < 0 for step in steps) else 1
    step = line.index - recent[-1]
    if steps and not any(steps):
        return "unknown"
    if steps and isclose(step, steps[-1], rel_tol=1e-3):
        return "steps on"
    if direction * step > 0:
        return "goes on"
    return "restarts" if direction * (line.index - start) <= 0 else "goes back"


def _goes_on(table: Table, gap: list[Line], row: Line) -> bool:
    """Whether the row below this gap is still the table's."""
    last, trend = table.rows[-1], _trend(table, row)
    is_rising = trend in ("steps on", "goes on")
    texts = [line for line in gap if not is_rule(line.text)]
    known = {tuple(text.split()) for text in [*table.above, table.title or ""]}
    repeated = [line for line in texts if tuple(line.text.split()) in known]
    others = [line for line in texts if not is_message(line.text) and line not in repeated]
    has_blank = any(not line.text.strip() for line in gap)
    if repeated:
        return _is_next_page(table, gap, repeated, others, trend)
    if row.width not in (last.width, table.rows[0].width) and (others or has_blank or not texts):
        if trend == "steps on":
            return _are_remarks(table, others, trend, has_blank) if others else True
        if not others:
            table.warnings.append(f"the table was taken to end above {row}")
        is_told = others and all(is_sentence(o.text) or is_comment(o.text) for o in others)
        return _doubt(table, row) if is_rising and is_told else False
    if others and not _are_remarks(table, others, trend, has_blank):
        return False
    if not texts and last.is_labelled and has_blank and not row.below(last):
        table.warnings.append(f"the table was taken to end above {row}")
        return False
    if texts and not others and trend == "restarts":
        return _doubt(table, texts[0])
    for line in texts:
        (table.warnings if _may_be_row(line, table) else table.notes).append(f"passed over {line}")
    if not texts and trend == "restarts":
        table.notes.append(f"no title stands between, so it goes on at {row}")
    return True


def _is_next_page(
    table: Table, gap: list[Line], repeated: list[Line], others: list[Line], trend: Trend
) -> bool:
    """The header has come again, for a new page or for a new table."""
    is_rising = trend in ("steps on", "goes on")
    if is_rising and any(NEW_PAGE.search(line.text) for line in gap):
        return True
    if any(line.text == table.title for line in repeated):
        return False
    if not all(
        line.heads(table.rows[-1]) or line.width == 1 == table.rows[-1].width for line in repeated
    ):
        return False
    if others:
        table.may_go_on = trend == "steps on" and all(is_sentence(line.text) for line in others)
        return False
    table.may_go_on = trend == "unknown"
    return is_rising


def _are_remarks(table: Table, texts: list[Line], trend: Trend, has_blank: bool) -> bool:
    """Whether text between two rows of one width leaves the table open."""
    last, title = table.rows[-1], table.title or ""
    is_rising = trend in ("steps on", "goes on")
    if trend == "restarts" or any(resembles(line.text, title) for line in texts):
        return False
    if not has_blank and all(_is_aside(line, table, is_rising) for line in texts):
        return True
    nouns = [line for line in texts if not is_sentence(line.text)]
    if texts[0].number == last.number + 1 and _may_be_row(texts[0], table) and len(texts) == 1:
        return _doubt(table, texts[0])
    if any(_is_header(line, last) for line in nouns):
        return False
    titles = [line for line in texts if is_set_like(line.text, title)]
    if has_blank and (titles or not is_rising) and (nouns or (titles and trend != "steps on")):
        return False
    is_marked = any(line.text.isupper() or line.text.rstrip().endswith(":") for line in titles)
    jumps = trend == "goes on" and len(table.rows) > 2 and not _is_uneven(table)
    if any(line in nouns for line in titles) and trend != "steps on" and (is_marked or jumps):
        return False
    # One word such as "loading" may be a title, unless tables have a header here.
    has_header = any(_is_header(Line(0, text, last.separator), last) for text in table.above)
    is_told = all(has_header or len(line.text.split()) > 1 for line in texts)
    is_told = is_told and not any(line.text.rstrip().endswith(":") for line in texts)
    # Where the steps were even, a longer one may have lost its row to the message.
    is_whole = trend == "steps on" or len(table.rows) < 3 or _is_uneven(table)
    is_open = is_rising and is_told and is_whole and not (nouns or has_blank)
    return is_open or _doubt(table, texts[0])


def _is_aside(line: Line, table: Table, is_rising: bool) -> bool:
    """A comment that is no header, and no title where titles are comments."""
    last, title = table.rows[-1], table.title or ""
    has_such_title = is_comment(title) and not _is_header(Line(0, title, last.separator), last)
    if not is_comment(line.text) or _is_header(line, last):
        return False
    return (is_rising and not has_such_title) or _may_be_row(line, table)


def _is_uneven(table: Table) -> bool:
    return _trend(Table(table.rows[-TREND_ROWS:-1], []), table.rows[-1]) != "steps on"


def _is_header(line: Line, row: Line) -> bool:
    return len(line.names) == row.width or (bool(line.names) and is_in_columns(line.text))


def _doubt(table: Table, line: Line) -> bool:
    table.doubt = f"it is unclear whether the table ends at {line}"
    return False


def _look_at_the_foot(table: Table, line: Line) -> None:
    """The line right below the last row may be a row that could not be read."""
    if not _may_be_row(line, table):
        return
    if not line.is_labelled and _trend(table, line) == "steps on":
        table.doubt = f"the last row cannot be read, {line}"
    else:
        remarks = table.notes if SUMMARY.match(line.text) else table.warnings
        remarks.append(f"the table was taken to end above {line}")
