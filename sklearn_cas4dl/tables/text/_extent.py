"""Where a printed table begins and ends.

Text between two rows is a message, a page's header or the next table's title. The layout and the
first column tell which. Where they do not, the table has a *doubt*, and is not read past it.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise, takewhile
from typing import Literal

from ._lines import SUMMARY, Line, is_comment, is_message, is_rule
from ._table import BACKWARD, ONWARD, TREND_ROWS, Table, Trend, counts_up

NEW_PAGE = re.compile(r"\f|\bpage\s+\d", re.IGNORECASE)
CLOSING_BRACKET = re.compile(r"\s*[)\]}];?\s*")
Verdict = Literal["goes on", "ends", "may be a new page", "unclear"]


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


def read_rows(lines: Sequence[str], table: Table, looks_past_doubts: bool) -> None:
    """Add the rows that follow the table's first, down to its end or to a doubt."""
    first = table.rows[0]
    gap, row = _read_on(lines, table)
    if row is None and gap and not table.fault:
        _look_at_the_foot(table, gap)
    if len(table.rows) > 1 and not _is_row(Table(table.rows[1:2], []), first):
        table.fault = f"it is unclear whether the table begins at {first}"
    # How far it would reach if each doubtful line were a message.
    longest = replace(table, rows=list(table.rows), notes=[], next_texts=[], ruled_rows=[])
    while row is not None:
        longest.rows.append(row)
        row = _read_on(lines, longest)[1] if looks_past_doubts else None
    table.reach = max(table.reach, longest.rows[-1].number)


def _read_on(lines: Sequence[str], table: Table) -> tuple[list[Line], Line | None]:
    """Add rows, and return the lines below the last. If a doubtful row follows, return it too."""
    gap: list[Line] = []
    first = table.rows[0]
    shapes = {row.kinds for row in (first, *table.rows[-TREND_ROWS:])}
    for number in range(table.rows[-1].number + 1, len(lines) + 1):
        line = Line(number, lines[number - 1], first.separator)
        if not gap and _is_subtitle(table, line):
            table.fault = f"it is unclear whether a title or a row is on {first}"
            break
        is_row = _resumes(table, line, shapes) if gap else _is_row(table, line)
        if not is_row:
            if not gap and not is_rule(line.text):
                table.next_texts.append(line)
            gap.append(line)
            # Labels have no order, so nothing would tie a later row to this table.
            if first.is_labelled and _holds_a_table(gap[-2:]):
                break
            continue
        verdict = _judge(table, gap, line) if gap else "goes on"
        if verdict == "ends":
            break
        if gap:
            _note(table, verdict, gap, line)
        if verdict != "goes on":
            return gap, line
        if len(gap) == 1 and gap[0].text.strip() and is_rule(gap[0].text):
            table.ruled_rows.append(number)
        table.rows.append(line)
        shapes.add(line.kinds)
        gap = []
    return gap, None


def _is_row(table: Table, line: Line) -> bool:
    """Whether a line right below the last row is the next one."""
    first = table.rows[0]
    last = table.rows[-1]
    if line.kinds and not line.kinds.strip("n"):
        return True
    if is_rule(line.text) or is_comment(line.text) or not line.kinds.strip("w"):
        return False
    if not line.has_values and not (line.is_labelled and line.width == last.width):
        return False
    if last.width > 1 and not line.text.strip(" *"):
        return False
    if "w" not in line.kinds:
        return True
    if line.is_labelled and (is_message(line.text) or not first.is_labelled):
        return False
    if line.separator != " ":
        return line.width > 1
    if "=" in line.text and "=" not in first.text and line.is_labelled:
        return False
    if line.stands_below(last) or line.stands_below(first):
        return True
    if line.is_labelled:
        return line.is_like(first) and (line.is_padded or not table.is_in_columns)
    # "3 of 10" has the cells of the row "3 LEFT 1.5", but is out of step.
    if last.has_decimals and not line.has_decimals and table.trend(line) != "steps on":
        return False
    return line.is_like(first) or line.is_like(last) or _has_a_remark(line, first)


def _has_a_remark(line: Line, row: Line) -> bool:
    """Whether it is such a row, with other words behind it."""
    cells = row.kinds.rstrip("w").replace("?", "n")
    return len(cells) > 1 and line.kinds.replace("?", "n").startswith(cells)


def _resumes(table: Table, line: Line, shapes: set[str]) -> bool:
    """Whether a line below other text has the shape of the table's rows."""
    last = table.rows[-1]
    if not _is_row(table, line):
        return False
    if line.kinds in shapes or line.is_like(last):
        return True
    if line.is_labelled != last.is_labelled:
        return False
    # A stand-in such as n/a takes a number's place.
    is_short_of_words = line.width - line.kinds.count("w") == last.width - last.kinds.count("w")
    return is_short_of_words or (line.is_labelled and line.stands_below(last))


def _is_subtitle(table: Table, line: Line) -> bool:
    """A lone "Time 0.5" above rows of numbers is none of them, unless it keeps their columns."""
    first = table.rows[0]
    if len(table.rows) > 1 or not first.is_labelled or line.is_labelled:
        return False
    if not _is_row(table, line):
        return False
    keeps_columns = line.separator != " " or line.stands_below(first)
    return not (line.width == first.width and keeps_columns)


def _holds_a_table(lines: Sequence[Line]) -> bool:
    """Whether two rows of one shape, or a padded header and its row, follow each other here."""
    for upper, lower in pairwise(lines):
        is_alike = lower.is_like(upper) and could_be_first_row(upper)
        is_headed = upper.is_padded and len(upper.names) == lower.width
        if (is_alike or is_headed) and could_be_first_row(lower):
            return True
    return False


def _note(table: Table, verdict: Verdict, gap: list[Line], row: Line) -> None:
    """Keep on the table what was made of the gap above this row."""
    texts = [line for line in gap if not is_rule(line.text)]
    if verdict != "goes on":
        _doubt(table, texts[0] if texts else row)
        table.may_go_on = verdict == "may be a new page"
    elif texts:
        table.notes += [f"passed over {line}" for line in texts if not table.has_above(line)]
    elif table.trend(row) == "restarts":
        table.notes.append(f"no title stands between, so it goes on at {row}")


def _judge(table: Table, gap: list[Line], row: Line) -> Verdict:
    trend = table.trend(row)
    texts = [line for line in gap if not is_rule(line.text)]
    has_blank = any(not line.text.strip() for line in gap)
    if not texts:
        is_aligned = table.is_in_columns and row.stands_below(table.rows[-1])
        is_loose_label = row.is_labelled and row.separator == " " and not is_aligned
        return "unclear" if has_blank and is_loose_label else "goes on"
    if CLOSING_BRACKET.fullmatch(texts[0].text):
        return "ends"
    # Where the first column keeps its step, no row can have been lost.
    may_lose_row = trend != "steps on" and any(map(table.could_have_row, texts))
    has_own_header = table.header is not None and any(
        line.names == table.header.names for line in texts
    )
    is_new_page = any(NEW_PAGE.search(line.text) for line in gap)
    is_repeated = has_own_header or any(map(table.has_title_like, texts))
    if is_new_page and is_repeated and trend in ONWARD:
        return "goes on"
    if _begins_another_table(table, texts, trend, has_blank):
        return "ends"
    if trend == "jumps" and len(texts) > 1 and not has_own_header and _stands_over(texts[-1], row):
        return "ends"
    if has_own_header:
        is_header_alone = all(table.has_above(line) or is_message(line.text) for line in texts)
        is_page = is_header_alone and trend in ONWARD and not may_lose_row
        return "goes on" if is_page else "may be a new page"
    if may_lose_row or trend == "restarts":
        return "unclear"
    if all(is_message(line.text) for line in texts):
        return "goes on"
    is_in_step = trend in ("steps on", "goes on")
    are_messages = all(_is_no_heading(table, line, row, has_blank) for line in texts)
    return "goes on" if is_in_step and are_messages else "unclear"


def _begins_another_table(table: Table, texts: list[Line], trend: Trend, has_blank: bool) -> bool:
    """The more the first column looks as if it went on, the more evidence this takes."""
    has_header = any(table.could_have_header(line) or table.has_header_like(line) for line in texts)
    has_title = any(map(table.has_title_set_like, texts))
    if any(map(table.has_title_like, texts)) and (has_header or not table.header):
        return True
    if trend == "steps on":
        return False
    is_header_again = table.header is not None and any(map(table.has_above, texts))
    if trend in BACKWARD and (is_header_again or (has_title and has_blank)):
        return True
    if trend == "restarts":
        is_told = not all(is_message(line.text) for line in texts)
        return is_told and (has_header or has_title or has_blank or not table.header)
    if any(table.has_header_like(line) and not table.has_above(line) for line in texts):
        return True
    return trend not in ONWARD and _holds_a_table(texts)


def _stands_over(line: Line, row: Line) -> bool:
    """Whether a line has a name right above each cell of a row."""
    if row.separator != " " or not len(line.names) == line.width == row.width:
        return False
    return all(line.anchors(k) & row.anchors(k) for k in range(row.width))


def _is_no_heading(table: Table, line: Line, row: Line, has_blank: bool) -> bool:
    """Where a table has a header, the next would have one too. Elsewhere a title is enough."""
    if is_message(line.text):
        return True
    if table.could_have_header(line) or table.has_header_like(line):
        return False
    if table.has_title_set_like(line) or len(line.names) == row.width != table.rows[-1].width:
        return False
    if table.is_commented_aside(line):
        return True
    return table.header is not None and not has_blank and not line.text.rstrip().endswith(":")


def _doubt(table: Table, line: Line) -> None:
    table.doubt = f"it is unclear whether the table ends at {line}"
    table.reach = max(table.reach, line.number)


def _look_at_the_foot(table: Table, gap: list[Line]) -> None:
    """Below the last row, and above the next heading, there may be a row that could not be read."""

    def is_foot(line: Line) -> bool:
        is_heading = table.has_title_like(line) or table.has_header_like(line)
        return not (is_heading or table.has_above(line) or CLOSING_BRACKET.fullmatch(line.text))

    last = table.rows[-1]
    foot = list(takewhile(is_foot, (line for line in gap if not is_rule(line.text))))
    if not foot:
        return
    if counts_up(table.rows) and not table.header and any(line.has_decimals for line in foot[:2]):
        _doubt(table, foot[0])
        return
    numbered = next((line for line in foot if line.index is not None), None)
    if numbered and table.trend(numbered) == "steps on":
        _doubt(table, numbered)
        table.doubt = f"the last row cannot be read, {numbered}"
        return
    line = foot[0]
    is_adjacent = line.number == last.number + 1
    is_of_its_kind = line.is_labelled == last.is_labelled and line.is_half_values
    if (is_adjacent or is_of_its_kind) and table.could_have_row(line):
        if SUMMARY.match(line.text):
            table.notes.append(f"the table was taken to end above {line}")
        else:
            _doubt(table, line)
