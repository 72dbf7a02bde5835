"""Finding the table that is meant, among all that a solver printed."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

from ._cells import loose
from ._extent import Table, could_be_first_row, read_rows
from ._header import DoubtfulColumn, cell_finder, mentions, position_of, widest
from ._lines import Line, is_comment, is_message, is_rule, resembles
from ._numbers import to_number

MAX_HEADER_LINES = 6
MAX_LINES_BELOW_A_NAME = 30  # rules and messages too
MAX_ROW = 1_000_000  # characters
Column = str | int


@dataclass
class Match:
    """A table with the wanted columns, or why one that seems meant cannot be read."""

    table: Table
    positions: list[int] = field(default_factory=list)
    fault: str | None = None

    def columns(self, wanted: Sequence[Column], picked: slice) -> list[list[float]]:
        rows, values = self.table.rows, []
        for column, position in zip(wanted, self.positions, strict=True):
            find = cell_finder(rows, position)
            places = list(map(find, rows[picked]))
            # A number means the column as most rows count it, and as the widest do.
            if isinstance(column, int) and 2 * _count_at(rows, find, position) <= len(rows):
                raise ValueError(
                    f"the rows differ in their cells, so it is unclear which is column {column}; "
                    f"compare {widest(rows)[0]}"
                )
            values.append(list(map(_number, rows[picked], places)))
        return values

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
    if names := [column for column in columns if isinstance(column, str)]:
        for is_exact in True, False:
            if matches := _with_names(lines, columns, title, is_exact):
                break
        else:
            raise ValueError(f"no header with {names} has rows of as many cells below it")
    else:
        matches = _with_numbers(lines, [int(column) - 1 for column in columns], title)
    if title is not None and matches[0].table.rows:
        _refuse_another_title(lines, title, matches[0].table)
    return matches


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


def _table_at(lines: Sequence[str], first: Line, start: int, title: int | None) -> Table:
    """Its header is the text right above its first row, and below line ``start``."""
    header: list[str] = []
    for text in reversed(
        lines[max(start, first.number - 1 - MAX_LINES_BELOW_A_NAME) : first.number - 1]
    ):
        if len(header) == MAX_HEADER_LINES or (header and not text.strip()):
            break
        if not (is_rule(text) or is_message(text)):
            header.insert(0, text)
    table = Table([first], header, lines[title - 1] if title else header[0] if header else None)
    if title and not header:
        table.above = [lines[title - 1]]
    read_rows(lines, table)
    if header and not is_comment(header[-1]) and first.index is not None:
        above = Line(first.number - 1, lines[first.number - 2], first.separator)
        if above.index is not None and above.width > 1:
            table.warnings.append(f"the table was taken to begin below {above}")
    return table


def _tables(lines: Sequence[str], title: int | None) -> Iterator[Table]:
    start = title or 0
    while first := _first_row(lines, start, len(lines)):
        yield (table := _table_at(lines, first, start, title))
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
    if len({table.rows[0].width for table in wide}) > 1:
        wide[-1].warnings.append("tables of several widths match; say which with `after`")
    return [Match(table, positions) for table in wide]


def _below_the_title(lines: Sequence[str], title: int, needed: int) -> Table:
    tables = _tables(lines, title)
    for table in tables:
        first, width = table.rows[0], widest(table.rows)[0].width
        is_lone_label = first.is_labelled and len(table.rows) == 1
        if is_lone_label and (width < needed or first.kinds[needed - 1] == "w"):
            continue  # a subtitle, such as "Time 0.5"
        if width < needed:
            raise ValueError(f"the table has only {width} columns, in {first}")
        if is_lone_label and (rival := next(tables, None)) and not rival.rows[0].is_labelled:
            between = lines[first.number : rival.rows[0].number - 1]
            if not any(resembles(text, lines[title - 1]) for text in between):
                raise ValueError(f"it is unclear whether the table is, or lies below, {first}")
        return table
    raise ValueError(f"no row of numbers is below line {title}")


def _with_names(
    lines: Sequence[str], columns: Sequence[Column], title: int | None, is_exact: bool
) -> list[Match]:
    """A header is looked for wherever a line has the first word of the first name."""
    name = next(column for column in columns if isinstance(column, str))
    word = name.split()[0] if is_exact else (loose(name).split() or [name])[0]
    matches: list[Match] = []
    headers: set[tuple[str, ...]] = set()
    end = passed = (title or 1) - 1
    for number, text in enumerate(lines, 1):
        if number <= passed or word not in (text if is_exact else loose(text)) or is_message(text):
            continue
        first = _first_row(lines, number, number + MAX_LINES_BELOW_A_NAME)
        match = None
        if first is not None:
            table = _table_at(lines, first, end, title)
            match = _match(table, columns, is_exact)
            if match or not first.is_labelled:
                end = passed = table.rows[-1].number
        if match is None and tuple(text.split()) in headers:
            match = Match(Table([], []), fault=f"the header on line {number} has no rows below it")
        if match:
            matches.append(match)
            headers |= {tuple(t.split()) for t in match.table.above if mentions(t, name, is_exact)}
            if title:
                break
    return matches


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
                return None
            positions.append(position)
    except DoubtfulColumn as error:
        return Match(table, fault=str(error))
    return Match(table, positions)


def _refuse_another_title(lines: Sequence[str], title: int, table: Table) -> None:
    """A title with no table of its own must not be given the next one's."""
    own, first = lines[title - 1], table.rows[0]
    for number in range(title + 1, first.number):
        text = lines[number - 1]
        is_header = text in table.above and len(text.split()) >= first.width > 1
        is_header = is_header and not Line(0, text, " ").is_prose and not resembles(text, own)
        if is_header or is_rule(text) or is_message(text):
            continue
        if resembles(text, own) or _is_set_like(lines, number, title):
            raise ValueError(
                f"another title comes before any such table, line {number}: {text.strip()[:80]}"
            )


def _is_set_like(lines: Sequence[str], number: int, title: int) -> bool:
    """Both start a paragraph at one indent, in one case, and both or neither end it."""

    def setting(k: int) -> tuple[object, ...]:
        text = lines[k - 1]
        starts = k == 1 or not lines[k - 2].strip()
        indent, words = len(text) - len(text.lstrip()), text.strip()
        is_remark = "=" in words or ": " in words or not words[0].isalpha()
        return starts, indent, words.isupper(), words[0].isupper(), is_remark

    below = Line.guessed(0, next((t for t in lines[number:] if not is_rule(t)), ""))
    is_header = (
        could_be_first_row(below)
        and Line(0, lines[number - 1], below.separator).width == below.width > 1
    )
    return setting(number) == setting(title) and bool(setting(title)[0]) and not is_header
