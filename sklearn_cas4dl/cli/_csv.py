"""CSV files of points, of runs and of observations, as people and spreadsheets save them."""

import csv
import math
import re
import sys
from array import array
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any

import numpy as np

from .._core.typing import Array
from ..tables.text import (
    decode,
    is_number,
    loose,
    plain,
    plain_unit,
    split_cells,
    tidy,
    uncommented,
)
from ._console import guarded
from ._inputs import Input

MAX_BYTES = 2**30
MAX_TITLE_LINES = 100
# In a file of one column a comma is a decimal mark, so the semicolon comes first.
SEPARATORS = ";,\t| "
# This is read as a last line. If it does not come back as a row, a quote was left open.
END = "\uffff"
WITH_UNIT = re.compile(r"(.+?) ?[(\[](.+)[)\]]")
# A lone #N/A or #DIV/0! is a spreadsheet's error, and no comment.
COMMENT = re.compile(r"#(?![A-Z/]{3})")
SPACED_COMMENT = re.compile(r"\s*(?:#+$|(?:#+|%+|!+|//)\s+\S)")
# `status --csv` prints these too, with underscores behind any that the study has as a name.
OWN_COLUMN = re.compile(r"(cause|seconds|run)_*")
TRUTHS = {"1": True, "0": False, "yes": True, "no": False}

# The doubt about a number such as 1,234 is the code of its mark. Any other number has this one.
SURE = 0
OTHER_MARK = {".": ",", ",": "."}
EITHER = re.compile(r"[-+]?(?!0)\d{1,3}([.,])\d{3}")
PLAIN = re.compile(r"[-+]?(?:\d+([.,])?\d*|([.,])\d+)(?:[eEdD][-+]?\d+)?")
GROUPED = re.compile(
    r"[-+]?[1-9]\d{0,2}(?P<group>[.,' ])(?:\d{2,3}(?P=group))*\d{3}"
    r"(?:(?!(?P=group))(?P<mark>[.,])\d*)?"
)
TYPOGRAPHY = str.maketrans("\u2212\u2013\uff0d\uff0e\u2019\u00a0\u2009\u202f", "---.'   ")
ACCOUNTANTS_NEGATIVE = re.compile(r"\((.+)\)|(.+)-")


def _ungrouped(text: str, cell: str) -> tuple[str, str | None]:
    """Return a number without its thousands separators, and the decimal mark that it implies."""
    ungrouped = PLAIN.fullmatch(text)
    if ungrouped:
        return text, ungrouped[1] or ungrouped[2]
    grouped = GROUPED.fullmatch(text)
    if grouped:
        separator = grouped["group"]
        return text.replace(separator, ""), grouped["mark"] or OTHER_MARK.get(separator)
    if not text:
        raise ValueError("it is empty")
    raise ValueError(f"{cell!r:.40} is no plain number")


class _NumberColumn:
    """A column. Only the whole file can tell what 1,234 means, so it is a decimal until then."""

    def __init__(self, marks: set[str], covers: Callable[[Array], Array] = np.isfinite) -> None:
        #: The decimal marks that the file's numbers have shown. All columns share this set.
        self.marks = marks
        self.covers = covers
        self.values = array("d")
        self.doubts = array("B")

    def read(self, cell: str) -> tuple[float, int]:
        """Return a cell's number, and `SURE` or the code of the mark that leaves a doubt."""
        # A cell this long cannot be in doubt, and `float` is much quicker than the patterns.
        if len(cell) > len("-123.456") and "." in self.marks and "_" not in cell:
            try:
                value = float(cell)
            except ValueError:
                value = math.nan
            if math.isfinite(value):
                return value, SURE

        text = cell.translate(TYPOGRAPHY).strip().removeprefix("'")
        negative = ACCOUNTANTS_NEGATIVE.fullmatch(text)
        if negative:
            text = f"-{negative[1] or negative[2]}"
        either = EITHER.fullmatch(text)
        if either:
            return float(text.replace(",", ".")), ord(either[1])

        digits, mark = _ungrouped(text, cell)
        # Fortran writes D for the exponent.
        value = float(digits.replace(",", ".").lower().replace("d", "e"))
        if not math.isfinite(value):
            raise ValueError(f"{cell!r:.40} is too large")
        if mark:
            self.marks.add(mark)
        return value, SURE

    def read_with(self, decimal: str) -> Array:
        values = np.array(self.values)
        return np.where(self.has_thousands(decimal), np.round(values * 1000), values)

    def speaks_for(self, decimal: str) -> Array:
        """Say which numbers are in the input's range with this decimal mark alone."""
        other = self.read_with(OTHER_MARK[decimal])
        return self.covers(self.read_with(decimal)) & ~self.covers(other)

    def has_thousands(self, decimal: str) -> Array:
        return np.array(self.doubts) == ord(OTHER_MARK[decimal])


class _ResultColumn(_NumberColumn):
    """A column in which a blank, a word or a spreadsheet's error stands for a failed run."""

    def read(self, cell: str) -> tuple[float, int]:
        if cell.lstrip().startswith("#") or not re.search(r"\d", cell):
            return math.nan, SURE
        return super().read(cell)


class _WordColumn:
    """A column of levels."""

    def __init__(self, levels: list[Any]) -> None:
        self.levels = levels
        self.words = [_as_word(level) for level in levels]
        self.known = {_as_printed(word): position for position, word in enumerate(self.words)}
        self.known |= {word: position for position, word in enumerate(self.words)}
        self.values = array("q")
        self.doubts = array("B")

    def read(self, cell: str) -> tuple[int, int]:
        if cell not in self.known:
            self.known[cell] = self._find(cell)
        return self.known[cell], SURE

    def _find(self, cell: str) -> int:
        if isinstance(self.levels[0], bool):
            cell = _as_word(TRUTHS.get(loose(cell), cell))
        for form in plain, loose:
            found = [k for k, word in enumerate(self.words) if form(word) == form(cell)]
            if len(found) == 1:
                return found[0]
        raise ValueError(f"{cell!r:.40} is not one of the levels {self.words!r:.200}")

    def read_with(self, decimal: str) -> Array:
        kind = bool if isinstance(self.levels[0], bool) else object
        return np.array(self.levels, dtype=kind)[np.array(self.values)]


def _as_word(level: Any) -> str:
    return str(level).lower() if isinstance(level, bool) else level


def _as_printed(text: str) -> str:
    """Return what this reader gets of a name or a level that the command has printed."""
    return tidy(guarded(text))


class _HeaderRow:
    def __init__(self, line: int, separator: str, cells: list[str], names: Collection[str]) -> None:
        self.line = line
        self.separator = separator
        self.cells = cells
        self.names = names
        self._places: dict[tuple[str, str | None], list[int]] = defaultdict(list)
        for position, cell in enumerate(cells):
            self._places[loose(cell), None].append(position)
            with_unit = WITH_UNIT.fullmatch(plain(cell))
            if with_unit:
                name, unit = with_unit.groups()
                self._places[loose(name), plain_unit(unit)].append(position)

    def positions(self, name: str, unit: str | None) -> list[int]:
        """A column that has exactly another of the study's names is not this in another case.

        Nor is a column that `status --csv` adds, if one has exactly this name.
        """
        printed = _as_printed(name)
        with_unit = self._places[loose(name), unit and plain_unit(unit)]
        found = self._places[loose(printed), None] or with_unit
        exact = [k for k in found if self.cells[k] == printed]
        others = [other for other in self.names if other != name]
        rivals = {plain(form) for other in others for form in (other, _as_printed(other))}
        alike = [k for k in found if k not in exact and plain(self.cells[k]) not in rivals]
        if exact:
            alike = [k for k in alike if not OWN_COLUMN.fullmatch(self.cells[k])]
        return sorted(exact + alike)


@dataclass
class Contents:
    values: dict[str, Array]  # a column for each input and result
    texts: list[tuple[str, ...]]
    lines: Array


class Sheet:
    """A file with a header that names every input. ``units`` are the study's, by name.

    A file without inputs has its header where the most ``outputs`` are named.
    """

    #: What the user can do about a number such as 1,234.
    decimal_advice = "Name the decimal mark with --decimal . or --decimal ,"

    def __init__(
        self,
        path: str,
        inputs: Sequence[Input],
        outputs: Collection[str] = (),
        units: Mapping[str, str] | None = None,
    ) -> None:
        self.path = path
        self.inputs = inputs
        self.units = units or {}
        self.text = _read_text(path)
        names = [*(each.name for each in inputs), *outputs]
        self.header = self._own_header(names) or self._find_header(names)
        self.taken: dict[int, str] = {}
        for each in inputs:
            self.take(each.name)

    def has(self, name: str) -> bool:
        return bool(self._positions(self.header, name))

    def take(self, name: str) -> None:
        """Have `read` return this column's values."""
        header = self.header
        positions = self._positions(header, name)
        if not positions:
            seen = f"line {header.line} has {header.cells!r:.200}"
            unit = self.units.get(name)
            advice = "A unit in brackets may follow a name only if it is the study file's `unit`."
            raise ValueError(
                f"{self.path} has no column {name!r}{f' in {unit}' if unit else ''}: it needs a "
                f"header with the study's names, and {seen if header.cells else 'no line has any'}."
                + (f" {advice}" if any(map(WITH_UNIT.fullmatch, header.cells)) else "")
            )
        if len(positions) > 1 or positions[0] in self.taken:
            raise ValueError(
                f"{self.path}, line {header.line}: it is ambiguous which column is {name!r}, of "
                f"{[header.cells[k] for k in positions]}. Keep one, of exactly that name."
            )
        self.taken[positions[0]] = name

    @property
    def others(self) -> dict[int, str]:
        """The columns not taken, by position. `Contents.texts` has their cells."""
        return {k: cell.strip() for k, cell in enumerate(self.header.cells) if k not in self.taken}

    def cells(self, position: int) -> list[str]:
        """Return a column as it is written, from the rows that hold data."""
        rows = (row for _, row in self._rows() if not self._is_no_data(row))
        return [row[position].strip() if position < len(row) else "" for row in rows]

    def read(self, decimal: str | None = None) -> Contents:
        marks: set[str] = set()
        columns: dict[str, Any] = {name: _ResultColumn(marks) for name in self.taken.values()}
        for each in self.inputs:
            columns[each.name] = (
                _WordColumn(each.words) if each.words else _NumberColumn(marks, each.covers)
            )
        texts, lines = self._fill(columns)
        if decimal and marks - {decimal}:
            raise ValueError(f"{self.path} has numbers whose decimal mark is not {decimal!r}.")
        doubtful = {name: column for name, column in columns.items() if any(column.doubts)}
        decimal = decimal or self._find_decimal_mark(marks, doubtful, lines)
        return Contents({name: c.read_with(decimal) for name, c in columns.items()}, texts, lines)

    def _positions(self, header: _HeaderRow, name: str) -> list[int]:
        return header.positions(name, self.units.get(name) or self.units.get(name.split("[")[0]))

    def _lines(self) -> Iterator[str]:
        return (line[0] for line in re.finditer(r"[^\n]*\n|[^\n]+", self.text))

    def _own_header(self, names: list[str]) -> _HeaderRow | None:
        """Return the header of `status --csv` as it is, with any spaces or line ends in names."""
        reader = csv.reader(self._lines())
        try:
            cells = next(reader, [])
        except csv.Error:
            return None
        inputs = [_as_printed(each.name) for each in self.inputs]
        if inputs and cells[: len(inputs)] == inputs and re.fullmatch("run_*", cells[-1]):
            return _HeaderRow(reader.line_num, ",", cells, names)
        return None

    def _find_header(self, names: list[str]) -> _HeaderRow:
        """It names the most inputs. A title may name them too, but has no such row below it."""
        start = list(islice(self._lines(), MAX_TITLE_LINES))
        sought = [each.name for each in self.inputs] or names
        best = _HeaderRow(0, "", [], names)
        # A line's merit is the number of those that it names, and whether a row follows it.
        best_merit = (0, True)
        for number, line in enumerate(start, 1):
            below = next((row for row in start[number:] if row.strip() and row[0] != "#"), "")
            for text, separator in _ways_to_split(line):
                header = _HeaderRow(number, separator, _split(text, separator), names)
                count = sum(bool(self._positions(header, name)) for name in sought)
                row = _split(below, separator)
                has_number = any(is_number(cell) or PLAIN.fullmatch(cell) for cell in row)
                is_above_row = len(row) == len(header.cells) and has_number
                may_be_title = separator == " " and len(self.inputs) <= 1 and not is_above_row
                if (count, is_above_row) > best_merit and not may_be_title:
                    best = header
                    best_merit = (count, is_above_row)
            if best_merit == (len(sought), True):
                break
        return best

    def _fill(self, columns: dict[str, Any]) -> tuple[list[tuple[str, ...]], Array]:
        """Read the rows into the columns. Return their other cells, and their lines' numbers."""
        header = self.header.cells
        others = list(self.others)
        readers = [(position, columns[name]) for position, name in self.taken.items()]
        width = max(k for k, cell in enumerate(header) if cell.strip()) + 1
        # A lone # before the names may be no column. Only a full row shows that it is one.
        least = width if header[0].strip() == "#" else max(self.taken) + 1
        texts = []
        numbers = array("q")
        starts_with_input = self.taken.get(0) in [each.name for each in self.inputs]
        for number, row in self._rows():
            if row and not starts_with_input and self._is_commented_out(row[0]):
                continue
            cells: list[tuple[float, int]] = []
            fits = len(row) >= least and not "".join(row[len(header) :]).strip()
            try:
                if not fits:
                    raise ValueError(f"it has {len(row)} cells, and the header has {width}")
                for position, column in readers:
                    cells.append(column.read(row[position]))
            except ValueError as error:
                if self._is_no_data(row):
                    continue
                name = f", {list(self.taken.values())[len(cells)]}" if fits else ""
                raise ValueError(f"{self.path}, line {number}{name}: {error}.") from None
            for (_, column), (value, doubt) in zip(readers, cells, strict=True):
                column.values.append(value)
                column.doubts.append(doubt)
            texts.append(tuple(row[k] if k < len(row) else "" for k in others) if others else ())
            numbers.append(number)
        if not numbers:
            raise ValueError(f"{self.path} has no rows below its header.")
        if 0 in others:
            self._refuse_marked_labels([row[0] for row in texts], numbers)
        return texts, np.array(numbers)

    def _is_commented_out(self, first_cell: str) -> bool:
        """Judge a label or a result, either of which could be read with its mark."""
        if SPACED_COMMENT.match(first_cell):
            return True
        is_result = 0 in self.taken
        bare = uncommented(first_cell)
        return is_result and bare != first_cell and bool(re.match(r"[-+.,]*\d", bare))

    def _refuse_marked_labels(self, labels: list[str], lines: Sequence[int]) -> None:
        """``#3`` is a label if all rows have such a mark. Otherwise it may be commented out."""
        marks = [label.removesuffix(uncommented(label)).strip() for label in labels]
        if len(set(marks)) > 1:
            row = marks.index(max(marks, key=len))
            raise ValueError(
                f"{self.path}, line {lines[row]}: {labels[row]!r:.40} may be a label or a comment. "
                f"Put a space after {marks[row]} to leave the row out, or remove that mark."
            )

    def _rows(self) -> Iterator[tuple[int, list[str]]]:
        first = self.header.line
        lines = chain(islice(self._lines(), first, None), [END])
        reader = csv.reader(lines, delimiter=self.header.separator, skipinitialspace=True)
        number = first + 1
        try:
            for row in reader:
                if row == [END]:
                    return
                if row and row[-1].endswith(END):
                    break
                yield number, row
                number = first + reader.line_num + 1
        except csv.Error:
            pass
        raise ValueError(f"{self.path}, line {number}: a quote is not closed, or a cell is huge.")

    def _is_no_data(self, row: list[str]) -> bool:
        """An empty row, a comment, the header again, or a row of the study's own units."""
        cells = [loose(cell) for cell in row]
        if not any(cells) or COMMENT.match(row[0]):
            return True
        with_units = {k: name for k, name in self.taken.items() if name in self.units}
        units = {k: plain_unit(self.units[name]) for k, name in with_units.items()}
        taken_cells = {k: cell for k, cell in enumerate(row) if k in self.taken}
        said = {k: plain_unit(plain(cell).strip("()[]")) for k, cell in taken_cells.items()}
        if units and units == {k: unit for k, unit in said.items() if unit not in ("", "-")}:
            return True
        return cells == [loose(cell) for cell in self.header.cells]

    def _find_decimal_mark(
        self, marks: set[str], columns: dict[str, _NumberColumn], lines: Array
    ) -> str:
        """Go by the file's other numbers, then by the inputs' ranges, then by its separator.

        A range alone does not turn the usual decimal mark into a thousands separator: a number
        that is out of range by a factor of 1000 may as well be in another unit.
        """
        has_semicolons = self.header.separator == ";" and len(self.header.cells) > 1
        usual = "," if has_semicolons else "."
        if not marks:
            marks = {m for m in OTHER_MARK if any(c.speaks_for(m).any() for c in columns.values())}
            if any(c.has_thousands(OTHER_MARK[usual]).any() for c in columns.values()):
                marks = marks if marks == {usual} else set()
        mark = next(iter(marks)) if len(marks) == 1 else usual
        for name, column in columns.items():
            other_fits = column.speaks_for(OTHER_MARK[mark])
            if len(marks) == 1:
                unsure = column.has_thousands(mark) & other_fits
            elif marks:
                unsure = np.array(column.doubts) != SURE
            else:
                unsure = column.has_thousands(mark) | other_fits
            if unsure.any():
                row = int(unsure.argmax())
                value = column.values[row]
                text = f"{value:.3f}".replace(".", chr(column.doubts[row]))
                raise ValueError(
                    f"{self.path}, line {lines[row]}, {name}: {text!r} is ambiguous: {value:g} or "
                    f"{value * 1000:.0f}? {self.decimal_advice}"
                )
        return mark


def _read_text(path: str) -> str:
    """A wrong code page matches no name or level, so it misreads nothing."""
    with sys.stdin.buffer if path == "-" else open(path, "rb") as file:
        data = file.read(MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise ValueError(f"{path} is over 1 GB. Split it.")
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError(f"{path} is a workbook or an archive. Save the sheet as CSV.")
    return decode(data)


def _ways_to_split(line: str) -> Iterator[tuple[str, str]]:
    """Before names between spaces, # starts a comment. Elsewhere it may be a column's name."""
    bare = uncommented(line).lstrip()
    if not any(mark in bare for mark in SEPARATORS[:-1]):
        yield from ((text, SEPARATORS[0]) for text in dict.fromkeys([line, bare]))
        yield bare, " "
        return
    for text in dict.fromkeys([line, bare]):
        yield from ((text, separator) for separator in SEPARATORS[:-1])


def _split(line: str, separator: str) -> list[str]:
    try:
        return split_cells(line, separator)
    except ValueError:
        return []
