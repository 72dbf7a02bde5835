"""Finding the table that is meant, among all that a solver printed."""

import re
from bisect import bisect
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

from ._cells import loose, uncommented
from ._extent import could_be_first_row, read_rows
from ._header import DoubtfulColumn, cell_finder, mentions, position_of, positions_named, widest
from ._legends import legend_names
from ._lines import (
    GROUP,
    SEPARATORS,
    Line,
    is_comment,
    is_message,
    is_prose,
    is_rule,
    is_sentence,
    is_set_like,
    names_groups,
    resembles,
    without_groups,
    wording,
)
from ._numbers import to_number
from ._positions import cells_of_time
from ._table import Table
from ._titles import is_next_title, may_be_next_title, underline_of
from ._wrapped import refuse_wrapped

MAX_HEADER_LINES = 6
MAX_LINES_BELOW_A_NAME = 30  # rules and messages too
MAX_ROW = 1_000_000  # characters
ANOTHER_TABLE = "another table seems to begin at {}; if it is the one, put that in `after`"
Column = str | int


@dataclass
class Match:
    """A table with the wanted columns, or why one that seems meant cannot be read."""

    table: Table
    positions: list[int] = field(default_factory=list)
    fault: str | None = None

    def numbers(self, column: Column, position: int, picked: slice) -> list[float]:
        rows = self.table.rows[picked]
        return list(map(_number, rows, self._places(column, position, picked)))

    def times_or_numbers(self, column: Column, position: int, picked: slice) -> list[str]:
        """The cells of a column. A date and its time of day are joined, if they stand apart."""
        rows = self.table.rows[picked]
        places = self._places(column, position, picked)
        joined = cells_of_time(rows[0].cells, places[0])
        before = places[0] - joined.start
        return [
            " ".join(row.cells[place - before : place - before + len(joined)])
            for row, place in zip(rows, places, strict=True)
        ]

    def _places(self, column: Column, position: int, picked: slice) -> list[int]:
        """Where each picked row has the cell that the widest rows have at this position."""
        rows = self.table.rows
        find = cell_finder(rows, position)
        places = list(map(find, rows[picked]))
        # A number means the column as most rows count it, and as the widest do.
        if isinstance(column, int) and 2 * _count_at(rows, find, position) <= len(rows):
            raise ValueError(
                f"the rows differ in their cells, so it is unclear which is column {column}; "
                f"compare {widest(rows)[0]}"
            )
        return places

    def cells(self) -> list[list[float]]:
        return [[_number(row, k) for k in range(row.width)] for row in self.table.rows]


def _count_at(rows: Sequence[Line], find: Callable[[Line], int], position: int) -> int:
    count = 0
    for row in rows:
        try:
            count += find(row) == position
        except ValueError:
            count += row.width <= position  # it has no other cell of that number
    return count


def _number(row: Line, position: int) -> float:
    try:
        return to_number(row.cells[position])
    except ValueError as error:
        raise ValueError(f"{error}, in {row}") from None


def find_tables(lines: Sequence[str], columns: Sequence[Column], title: int | None) -> list[Match]:
    """Return the tables with these columns; or the one below the ``title``, a line's number.

    A column is a name, or a number from 1. There is at least one match, or a ValueError.
    """
    is_named = any(isinstance(column, str) for column in columns)
    if is_named:
        matches = _with_legends(lines, columns, title)
        matches = matches or _with_names(lines, columns, title, is_exact=True)
        matches = matches or _with_names(lines, columns, title, is_exact=False)
        if not matches:
            raise ValueError(_say_no_header(lines, columns))
    else:
        matches = _with_numbers(lines, [int(column) - 1 for column in columns], title)
    if title is not None and matches[0].table.rows:
        _refuse_plain_title(lines, title, matches[0].table, is_named)
        _refuse_another_title(lines, title, matches[0].table)
    return matches


def _say_no_header(lines: Sequence[str], columns: Sequence[Column]) -> str:
    names = [column for column in columns if isinstance(column, str)]
    legends = [spellings[0] for spellings in legend_names(lines)]
    if legends:
        return f"the legends and labels are {legends}, which lack one of {names}"
    return f"no header with {names} has rows of as many cells below it"


def _first_row(lines: Sequence[str], start: int, stop: int) -> Line | None:
    """The first row below line ``start``, down to line ``stop``."""
    for number in range(start + 1, min(stop, len(lines)) + 1):
        if len(lines[number - 1]) > MAX_ROW:
            raise ValueError(f"line {number} is over {MAX_ROW:,} characters long")
        line = Line.guessed(number, lines[number - 1])
        if could_be_first_row(line) and not _counts_what_follows(lines, line):
            return line
    return None


def _counts_what_follows(lines: Sequence[str], line: Line) -> bool:
    """A list may begin with its length, above rows that are wider or above a bracket."""
    if line.width > 1 or not line.cells[0].isdigit() or line.number == len(lines):
        return False
    below = Line.guessed(0, lines[line.number])
    return below.text.strip() == "(" or (below.width > 1 and could_be_first_row(below))


def _table_at(
    lines: Sequence[str], first: Line, start: int, title: int | None, reach: int
) -> Table:
    """Its header is the text right above its first row, and below line ``start``.

    An earlier table may go on down to line ``reach``.
    """
    header: list[str] = []
    for text in reversed(
        lines[max(start, first.number - 1 - MAX_LINES_BELOW_A_NAME) : first.number - 1]
    ):
        if len(header) == MAX_HEADER_LINES or (header and not text.strip()):
            break
        line = Line(0, text, first.separator)
        if first.is_labelled and line.has_decimals:
            break  # in a list of labelled values, a label is no header of the next
        if header and line.has_decimals and could_be_first_row(line):
            break  # the last row of an earlier table
        if not (is_rule(text) or is_message(text)):
            header.insert(0, text)
    header = _below_an_empty_table(header, first.separator)
    table = Table([first], header, lines[title - 1] if title else None)
    # Text that may lie inside an earlier table may be a message, and is no model for titles.
    if not title and first.number > reach:
        table.title = _title_above(lines[start : first.number - 1], header, first)
    if title and not header:
        table.above = [lines[title - 1]]
    read_rows(lines, table, looks_past_doubts=first.number > reach)
    if first.number - 1 > start and _may_have_row_above(lines, first):
        above = Line(first.number - 1, lines[first.number - 2], first.separator)
        table.fault = f"it is unclear whether the table begins at or below {above}"
    return table


def _below_an_empty_table(header: list[str], separator: str) -> list[str]:
    """Of two lines with the same first name, the upper is the header of a table with no rows."""
    first_names = [Line(0, text, separator).names[:1] for text in header]
    for k in reversed(range(len(header))):
        if first_names[k] and first_names[k] in first_names[k + 2 :]:
            return header[k + 1 :]
    return header


def _may_have_row_above(lines: Sequence[str], first: Line) -> bool:
    """Whether the line above this row could be a damaged or a marked row."""
    text = lines[first.number - 2]
    above = Line(0, uncommented(text), first.separator)
    if is_comment(text):
        return above.has_decimals and above.kinds == first.kinds
    if not first.is_labelled:
        return above.index is not None and above.width > 1
    if first.width > 2 and above.has_values and above.is_like(first):
        return True
    # "Load case 1" is a title, unless it stands between the header and the rows.
    header = Line(0, lines[first.number - 3] if first.number > 2 else "", first.separator)
    has_its_values = above.kinds.lstrip("w") == first.kinds.lstrip("w")
    return header.heads(first) and has_its_values and "=" not in text


def _title_above(lines: Sequence[str], header: list[str], first: Line) -> str | None:
    """The last of these lines that is text, and lies above the columns' names."""
    heads = [text for text in header if Line(0, text, first.separator).heads(first)]
    names = header[header.index(heads[0]) :] if heads else []
    names += filter(names_groups, header)
    texts = (text for text in reversed(lines) if not (is_rule(text) or is_message(text)))
    return next((text for text in texts if text not in names), None)


def _tables(lines: Sequence[str], title: int | None) -> Iterator[Table]:
    start = title or 0
    reach = 0
    while first := _first_row(lines, start, len(lines)):
        yield (table := _table_at(lines, first, start, title, reach))
        reach = max(reach, table.reach)
        start = table.rows[-1].number


def _with_numbers(lines: Sequence[str], positions: list[int], title: int | None) -> list[Match]:
    needed = max(positions, default=0) + 1
    if title is not None:
        return [Match(_below_the_title(lines, title, needed), positions)]
    tables = list(_tables(lines, None))
    if not tables:
        raise ValueError("no line is a row of numbers")
    wide = [table for table in tables if widest(table.rows)[0].width >= needed]
    if not wide:
        raise ValueError(f"the table has only {widest(tables[-1].rows)[0].width} columns")
    # "Elapsed 3.2" at the foot of a file is no rival to a table of numbers.
    wide = [table for table in wide if not table.rows[0].is_labelled] or wide
    return [Match(table, positions) for table in wide]


def _below_the_title(lines: Sequence[str], title: int, needed: int) -> Table:
    tables = _tables(lines, title)
    for table in tables:
        first, width = table.rows[0], widest(table.rows)[0].width
        is_lone_label = first.is_labelled and len(table.rows) == 1
        is_headed = table.header is not None and len(table.header.names) == width
        is_row = is_headed or table.doubt is not None
        if is_lone_label and not is_row and (width < needed or first.kinds[needed - 1] == "w"):
            continue  # a subtitle, such as "Time 0.5"
        if width < needed:
            raise ValueError(f"the table has only {width} columns, in {first}")
        if is_lone_label and (rival := next(tables, None)) and not rival.rows[0].is_labelled:
            between = range(first.number + 1, rival.rows[0].number)
            if not any(_is_title_like(lines, number, title) for number in between):
                raise ValueError(f"it is unclear whether the table is, or lies below, {first}")
        return table
    raise ValueError(f"no row of numbers is below line {title}")


def _is_title_like(lines: Sequence[str], number: int, title: int) -> bool:
    """Whether one line has the words or the rank of another. Both count from 1."""
    return resembles(lines[number - 1], lines[title - 1]) or is_next_title(lines, number, title)


def _with_legends(
    lines: Sequence[str], columns: Sequence[Column], title: int | None
) -> list[Match]:
    """The tables of an .xvg file, if its legends have all the names that are wanted."""
    names = legend_names(lines)
    positions = []
    for column in columns:
        if isinstance(column, int):
            positions.append(column - 1)
            continue
        found = positions_named(names, column, is_exact=False)
        if not found:
            return []
        if len(found) > 1:
            raise ValueError(f"{column!r} is in {len(found)} legends; give its number instead")
        positions.append(found.pop())

    matches = _with_numbers(lines, positions, title)
    for match in matches:
        first = match.table.rows[0]
        is_below_legends = any(text.startswith("@") for text in match.table.above)
        if first.width != len(names) or not is_below_legends:
            match.fault = f"the legends do not fit {first}; give the column's number instead"
    return matches


def _with_names(
    lines: Sequence[str], columns: Sequence[Column], title: int | None, is_exact: bool
) -> list[Match]:
    """A header is looked for wherever a line has the first word of the first name."""
    name = next(column for column in columns if isinstance(column, str))
    without_unit = re.sub(r"(?<=\w)[(\[].*", "", name)
    word = name.split()[0] if is_exact else (loose(without_unit).split() or [name])[0]
    numbers = [
        number
        for number, text in enumerate(lines, 1)
        if number >= (title or 1) and word in (text if is_exact else loose(text))
    ]
    matches: list[Match] = []
    end = (title or 1) - 1
    reach = 0
    for number in numbers:
        if number <= end or not _may_be_header(lines[number - 1]):
            continue
        if first := _first_row(lines, number, number + MAX_LINES_BELOW_A_NAME):
            table = _table_at(lines, first, end, title, reach)
            reach = max(reach, table.reach)
            match = _match(table, columns, is_exact)
            if match and title:
                return [match]
            matches += [match] if match else []
            end = table.rows[-1].number if match or not first.is_labelled else end
    if not matches:
        return []
    outside = (number for number in numbers if not _is_inside(number, matches))
    named = [number for number in outside if mentions(lines[number - 1], name, is_exact)]
    return _with_empty_ones(lines, matches, named)


def _is_inside(number: int, matches: list[Match]) -> bool:
    k = bisect(matches, number, key=lambda match: match.table.rows[0].number)
    return k > 0 and number <= matches[k - 1].table.rows[-1].number


def _may_be_header(text: str) -> bool:
    """A sentence is no header, though a line of a CSV may have "No. of cells" in it."""
    if is_prose(without_groups(text)) and not any(mark in text for mark in SEPARATORS):
        return False
    return not is_message(text)


def _with_empty_ones(lines: Sequence[str], matches: list[Match], named: list[int]) -> list[Match]:
    """A header with no rows counts too, or an earlier table would stand in for its own."""
    places = {match.table.rows[0].number: match for match in matches}
    starts, separator = list(places), matches[0].table.rows[0].separator
    known = {
        name for m in matches for text in m.table.above for name in Line(0, text, separator).names
    }
    for number in named:
        k, line = bisect(starts, number), Line(number, lines[number - 1], separator)
        is_own = k < len(starts) and _is_last_copy(lines, number, matches[k].table)
        # A wrapped header has the rest of its names on the line above.
        above = Line(0, lines[number - 2] if number > 1 else "", separator)
        own_names = line.names or ([uncommented(line.text).strip()] if above.names else [])
        if is_own and known.intersection(above.names[:1]):
            is_own = above.text in matches[k].table.above
        is_known = not known.isdisjoint(own_names)
        n_known = len(known.intersection(own_names + above.names))
        is_alike = is_known and n_known > 1 and not is_message(line.text)
        if is_alike and not is_own:
            places[number] = Match(Table([], []), fault=f"no rows fit the header on {line}")
    return [places[number] for number in sorted(places)]


def _is_last_copy(lines: Sequence[str], number: int, table: Table) -> bool:
    """Whether this line is the table's own header, or the title right above that."""
    below = [text for text in lines[number : table.rows[0].number - 1] if not is_rule(text)]
    names = Line(0, lines[number - 1], table.rows[0].separator).names
    is_repeated = any(
        Line(0, text, table.rows[0].separator).names[:1] == names[:1]
        for text in below[:MAX_HEADER_LINES]
    )
    return lines[number - 1] in table.above and len(below) < MAX_HEADER_LINES and not is_repeated


def _match(table: Table, columns: Sequence[Column], is_exact: bool) -> Match | None:
    positions = []
    try:
        for column in columns:
            if isinstance(column, int):
                positions.append(column - 1)
                continue
            position = position_of(column, table.above, table.rows, is_exact=True)
            if position is None and (positions or not is_exact):
                position = position_of(column, table.above, table.rows, is_exact=False)
            if position is None:
                return _unmatched(table, column, is_exact)
            positions.append(position)
    except DoubtfulColumn as error:
        return Match(table, fault=str(error))
    return Match(table, positions)


def _unmatched(table: Table, name: str, is_exact: bool) -> Match | None:
    """A wrapped table with this name counts, or another table would stand in for it."""
    if not any(mentions(text, name, is_exact) for text in table.above if text != table.title):
        return None
    try:
        refuse_wrapped(table)
    except ValueError as error:
        return Match(table, fault=str(error))
    return Match(table, fault=table.fault) if table.fault else None


def _heads_groups(text: str, title: str) -> bool:
    """Whether a line of a header names groups of columns, in a way that titles here are not set."""
    if GROUP.search(title):
        return names_groups(text) and not names_groups(title)
    return GROUP.search(text) is not None


def _refuse_another_title(lines: Sequence[str], title: int, table: Table) -> None:
    """A title with no table of its own must not be given the next one's."""
    own, first = lines[title - 1], table.rows[0]
    between = [Line(k, lines[k - 1], first.separator) for k in range(title + 1, first.number)]
    texts = [line for line in between if not (is_rule(line.text) or is_message(line.text))]
    headers = [line for line in texts if line.text in table.above and line.heads(first)]
    # "heat flux" has a word for each of two columns, but a blank line below sets it like a title.
    headers = [
        line
        for line in headers
        if line.is_padded or line.separator != " " or lines[line.number].strip()
    ]
    underline = underline_of(lines, title)
    for line in texts:
        if line.text in table.above and _heads_groups(line.text, own):
            continue
        is_underlined_alike = underline_of(lines, line.number) == underline
        if underline and not is_underlined_alike and is_sentence(line.text):
            continue  # a remark on the table
        is_in_header = bool(headers) and line.number >= headers[-1].number
        if is_in_header and (line in headers or not table.has_title_like(line)):
            continue
        is_other_header = line.names and any(
            line.names[0] == h.names[0] for h in headers if h is not line
        )
        is_title = line not in headers and (
            _is_title_like(lines, line.number, title) or is_set_like(line.text, own)
        )
        if is_title or is_other_header:
            raise ValueError(ANOTHER_TABLE.format(line))


def _refuse_plain_title(lines: Sequence[str], title: int, table: Table, is_named: bool) -> None:
    """Above the table's header, a line in another letter case may be the next title too."""
    first = table.rows[0]
    between = [Line(k, lines[k - 1], first.separator) for k in range(title + 1, first.number)]
    headers = [line for line in between if _is_surely_header(lines, line, table, is_named)]
    end = headers[-1].number if headers else first.number
    for line in between:
        may_be_title = line.number < end and line not in headers and wording(line.text)
        if may_be_title and may_be_next_title(lines, line.number, title):
            raise ValueError(ANOTHER_TABLE.format(line))


def _is_surely_header(lines: Sequence[str], line: Line, table: Table, is_named: bool) -> bool:
    """A title such as "heat flux" has a word for each of two columns, but stands over one."""
    first = table.rows[0]
    if line.text not in table.above or not (line.heads(first) or first.width == 1):
        return False
    if is_named or line.is_padded or (line.separator != " " and line.names):
        return True
    has_blank_below = not lines[line.number].strip()
    last_column = first.spans[-1][0] if first.is_padded else 0
    return not has_blank_below and len(line.text.expandtabs().rstrip()) > last_column
