"""Reading a CSV of points as people and spreadsheets save it."""

import csv
import io
import re
import sys
import unicodedata
from array import array
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import Any

import numpy as np

from .._core.typing import Array
from ._decimals import SURE, Numbers
from ._inputs import Input
from ._toml import unicode_encoding

MAX_BYTES = 2**30
MAX_TITLE_LINES = 100
SEPARATORS = ";,\t| "  # in a file of one column a comma is a decimal mark, so ; comes first
END = "\uffff"  # a last line, which an unclosed quote swallows
INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))
TRUTHS = {"1": True, "0": False, "yes": True, "no": False}


def read_points(
    path: str, inputs: Sequence[Input], decimal: str | None = None
) -> tuple[Array, Array]:
    """Return the points, a word as its position among the input's levels, and their lines."""
    with sys.stdin.buffer if path == "-" else open(path, "rb") as file:
        data = file.read(MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise ValueError(f"{path} is over 1 GB. Split it.")
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError(f"{path} is a workbook or an archive. Save the sheet as CSV.")
    try:
        return _Table(path, data, unicode_encoding(data[:200]), "strict", inputs).read(decimal)
    except UnicodeDecodeError:  # a wrong code page matches no name or level, so it misreads nothing
        return _Table(path, data, "cp1252", "replace", inputs).read(decimal)


def _plain(text: str) -> str:
    """Drop the differences that nobody sees."""
    return " ".join(unicodedata.normalize("NFC", text).translate(INVISIBLE).split())


def _loose(text: str) -> str:
    return _plain(text.replace("_", " ")).casefold().removeprefix("'")


def _as_word(level: Any) -> str:
    return str(level).lower() if isinstance(level, bool) else level


class Words:
    """One column of levels."""

    def __init__(self, levels: list[Any]) -> None:
        self.levels, self.words = levels, [_as_word(level) for level in levels]
        self.known = {word: position for position, word in enumerate(self.words)}
        self.values, self.doubts = array("d"), array("B")

    def read(self, cell: str) -> tuple[float, int]:
        if cell not in self.known:
            self.known[cell] = self._find(cell)
        return self.known[cell], SURE

    def _find(self, cell: str) -> int:
        if isinstance(self.levels[0], bool):
            cell = _as_word(TRUTHS.get(_loose(cell), cell))
        for form in _plain, _loose:
            found = [k for k, word in enumerate(self.words) if form(word) == form(cell)]
            if len(found) == 1:
                return found[0]
        raise ValueError(f"{cell!r:.40} is not one of the levels {self.words!r:.200}")


class _Table:
    def __init__(
        self, path: str, data: bytes, encoding: str, errors: str, inputs: Sequence[Input]
    ) -> None:
        self.path, self.inputs = path, inputs
        self.lines = io.TextIOWrapper(io.BytesIO(data), encoding, errors)
        self.names = [each.name for each in inputs]

    def read(self, decimal: str | None) -> tuple[Array, Array]:
        start = list(islice(self.lines, MAX_TITLE_LINES))
        first, separator, header = self._find_header(start)
        marks: set[str] = set()
        columns: list[Any] = [Words(i.words) if i.words else Numbers(marks) for i in self.inputs]
        numbers = self._fill(columns, chain(start[first:], self.lines), first, separator, header)
        if decimal and marks - {decimal}:
            raise ValueError(f"{self.path} has numbers whose decimal mark is not {decimal!r}.")
        points = np.empty((len(numbers), len(columns)))
        for j, (each, column) in enumerate(zip(self.inputs, columns, strict=True)):
            points[:, j] = column.values
            if any(column.doubts):
                usual = "," if separator == ";" and len(header) > 1 else "."
                points[:, j], unsure = column.settle(decimal, usual, each.limits())
                if unsure.any():
                    self._refuse_ambiguous(each.name, column, int(unsure.argmax()), numbers)
        return points, numbers

    def _refuse_ambiguous(self, name: str, column: Numbers, row: int, numbers: Array) -> None:
        value = column.values[row]
        text = f"{value:.3f}".replace(".", chr(column.doubts[row]))
        raise ValueError(
            f"{self.path}, line {numbers[row]}, {name}: {text!r} is ambiguous: {value:g} or "
            f"{value * 1000:.0f}? Name the decimal mark with --decimal . or --decimal ,"
        )

    def _positions(self, header: list[str], name: str) -> list[int]:
        """A column that is exactly another input's name is not this one's in another case."""
        others = {_plain(other) for other in self.names if other != name}
        found = [k for k, cell in enumerate(header) if _loose(cell) == _loose(name)]
        return [k for k in found if _plain(header[k]) not in others]

    def _find_header(self, start: list[str]) -> tuple[int, str, list[str]]:
        """Return the number of its line, its separator and its cells."""
        best: tuple[int, int, str, list[str]] = (0, 0, "", [])
        for number, line in enumerate(start, 1):
            for text in dict.fromkeys([line, line.lstrip("# ")]):
                for separator in SEPARATORS:
                    if separator == " " and any(mark in text for mark in SEPARATORS[:-1]):
                        continue
                    header = _split(text, separator)
                    count = sum(bool(self._positions(header, name)) for name in self.names)
                    is_title = separator == " " and len(self.names) == 1
                    if count > best[0] and not is_title:
                        best = count, number, separator, header
        _, number, separator, header = best
        for name in self.names:
            positions = self._positions(header, name)
            if not positions:
                seen = f"line {number} has {header!r:.200}" if header else "no line names any"
                raise ValueError(
                    f"{self.path} has no column {name!r}: it needs a header with the inputs "
                    f"{self.names}, and {seen}."
                )
            rivals = [other for other in self.names if self._positions(header, other) == positions]
            if len(positions) > 1 or len(rivals) > 1:
                raise ValueError(
                    f"{self.path}, line {number}: it is ambiguous which column is {name!r}, of "
                    f"{[header[k] for k in positions]}. Keep one, of exactly that name."
                )
        return number, separator, header

    def _fill(
        self,
        columns: list[Any],
        lines: Iterator[str],
        first: int,
        separator: str,
        header: list[str],
    ) -> Array:
        """Read the rows into the columns, and return the number of each one's line."""
        positions = [self._positions(header, name)[0] for name in self.names]
        width = max(k for k, cell in enumerate(header) if cell.strip()) + 1
        numbers, last = array("q"), max(positions)
        for number, row in self._rows(lines, first, separator):
            cells: list[tuple[float, int]] = []
            fits = len(row) > last and not "".join(row[len(header) :]).strip()
            try:
                if not fits:
                    raise ValueError(f"it has {len(row)} cells, and the header has {width}")
                for position, column in zip(positions, columns, strict=True):
                    cells.append(column.read(row[position]))
            except ValueError as error:
                if _is_no_point(row, header):
                    continue
                place = f"{self.path}, line {number}" + (
                    f", {self.names[len(cells)]}" if fits else ""
                )
                raise ValueError(f"{place}: {error}.") from None
            for column, (value, doubt) in zip(columns, cells, strict=True):
                column.values.append(value)
                column.doubts.append(doubt)
            numbers.append(number)
        if not numbers:
            raise ValueError(f"{self.path} has no points below its header.")
        return np.array(numbers)

    def _rows(
        self, lines: Iterator[str], first: int, separator: str
    ) -> Iterator[tuple[int, list[str]]]:
        reader = csv.reader(chain(lines, [END]), delimiter=separator, skipinitialspace=True)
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


def _split(line: str, separator: str) -> list[str]:
    try:
        return next(csv.reader([line.rstrip("\n")], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []


def _is_no_point(row: list[str], header: list[str]) -> bool:
    """An empty row, a comment or the header again."""
    cells = [_loose(cell) for cell in row]
    if not any(cells) or cells == [_loose(cell) for cell in header]:
        return True
    # A lone #N/A or #DIV/0! is a spreadsheet's error in a point, not a comment.
    return bool(re.match(r"#(?![A-Z/]{3})", row[0]))
