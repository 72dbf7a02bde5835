"""A CSV file of measurements: a column an output, its ``NAME_std``, and their ``x``."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from .._core.typing import Array
from ..tables._abscissa import Abscissa
from ..tables.text import is_time, loose, plain, plain_unit, unit_in
from ._csv import COMMENT, WITH_UNIT, Sheet
from ._toml import suggest

# A number may have a sign such as < before it, and a unit behind it. "2 pumps on" is text.
MEASUREMENT = re.compile(r"\W*\d[-+\d.,'\s]*\S*")
REMARKS = re.compile(r"(?:remark|comment|note)s?")


def std_column(output: str) -> str:
    return f"{output}_std"


class ObservedSheet(Sheet):
    """Each column must be known, or hold only text.

    ``x_of`` has the ``x`` of each curve that awaits positions.
    """

    decimal_advice = "Write one number of the file with four decimals, to show its decimal mark."

    def __init__(
        self,
        path: str,
        outputs: Sequence[str],
        x_of: Mapping[str, str | int],
        units: Mapping[str, str],
        day_first: bool | None,
    ) -> None:
        self.day_first = day_first
        self.x_names = list(dict.fromkeys(x for x in x_of.values() if isinstance(x, str)))
        outputs = [name for name in outputs if name not in self.x_names]
        labels = [*outputs, *map(std_column, outputs)]
        std_units = {std_column(name): unit for name, unit in units.items()}
        super().__init__(path, [], [*self.x_names, *labels], {**units, **std_units})
        if not self.header.cells:
            raise ValueError(
                f"{path} has no header with any of the names {[*self.x_names, *outputs]}. It needs "
                "a column for each output that was measured."
            )
        labels = [label for label in labels if self.has(label)]
        for label in labels:
            self.take(label)

        #: The curves that lie along each column of positions, by that column's place.
        self.curves_by_x_column: dict[int, list[str]] = {}
        for name, x in x_of.items():
            position = self._find_x(x)
            if position is not None:
                self.curves_by_x_column.setdefault(position, []).append(name)
        self._row_of_units = self._find_row_of_units()
        #: For each such column of clock times or dates, the one or two columns that spell them.
        self._time_columns = self._find_time_columns()
        self._refuse_unmatched(outputs)
        self._refuse_incomplete(outputs, x_of)
        #: The unit of each output for which the file states one.
        self.stated_units = self._find_units()

        # Numbers are read together, as any of them may show the file's decimal mark.
        for position in self.curves_by_x_column.keys() - self._time_columns.keys():
            self.taken[position] = self._label(position)
        self._contents = self.read()
        #: A value a row, for each output and each ``NAME_std`` that the file has.
        self.measured = {label: self._contents.values[label] for label in labels}
        self._refuse_bad_noise(outputs)

    def place(self, row: int, column: str) -> str:
        return f"{self.path}, line {self._contents.lines[row]}, {column}"

    def rows_with_any(self, labels: Sequence[str]) -> Array:
        values = np.column_stack([self.measured[label] for label in labels])
        return np.flatnonzero(~np.isnan(values).all(axis=1))

    def axis(self, position: int, sensors: Sequence[str]) -> tuple[Abscissa, Array]:
        """Return the positions at which any sensor has a value, in order, and their rows."""
        rows = self.rows_with_any(sensors)
        if position in self._time_columns:
            axis = self._read_times(position, rows)
        else:
            axis = self._read_numbers(position, rows)
        order = np.argsort(axis.positions, kind="stable")
        return Abscissa(axis.name, axis.positions[order], axis.kind), rows[order]

    # Matching the columns

    def _label(self, position: int) -> str:
        return plain(self.header.cells[position])

    def _find_x(self, x: str | int) -> int | None:
        """A solver's column that has only a number goes with the file's first."""
        if isinstance(x, int):
            return 0 if 0 in self.others else None
        found = [position for position, cell in self.others.items() if _is_same_axis(cell, x)]
        if len(found) > 1:
            raise ValueError(
                f"{self.path}, line {self.header.line}: it is ambiguous which column is {x!r}, of "
                f"{[self._label(position) for position in found]}. Keep one."
            )
        return found[0] if found else None

    def _find_time_columns(self) -> dict[int, list[int]]:
        """A logger may put the date in one column, and the time of day in the next."""
        examples = {}
        for position in self.others:
            times = filter(is_time, map(plain, self.cells(position)))
            examples[position] = next(times, "")
        spare = [k for k, cell in examples.items() if cell and k not in self.curves_by_x_column]
        found = {}
        for position in self.curves_by_x_column:
            if not examples[position]:
                continue
            pairs = [pair for k in spare for pair in ([k, position], [position, k])]
            joined = [pair for pair in pairs if is_time(" ".join(examples[k] for k in pair))]
            found[position] = joined[0] if joined else [position]
        return found

    def _refuse_unmatched(self, outputs: Sequence[str]) -> None:
        x_columns = set(self.curves_by_x_column).union(*self._time_columns.values())
        for position, cell in self.others.items():
            # A table's library may have numbered the rows, in a first column without a name.
            if position in x_columns or (position == 0 and not cell):
                continue
            if all(map(_is_text, self.cells(position))):
                self._refuse_names_of_sensors(position, sorted(x_columns))
                continue
            known = [*self.x_names, *outputs, *map(std_column, outputs)]
            with_unit = WITH_UNIT.fullmatch(plain(cell))
            if with_unit and loose(with_unit[1]) in map(loose, known):
                advice = "A unit in brackets must be the study file's, as nothing is converted."
            else:
                advice = f"{suggest(cell, known)} Otherwise remove the column."
            raise ValueError(
                f"{self.path}, line {self.header.line}: column {position + 1}, {cell!r:.60}, is no "
                f"output, no NAME_std, and not the `x` of a curve without `grid` or `at`. {advice}"
            )

    def _refuse_names_of_sensors(self, position: int, x_columns: list[int]) -> None:
        """A long table has all its sensors in one column, and their names in another."""
        texts = self.cells(position)
        counts = Counter(texts)
        if len(counts) < 2 or REMARKS.fullmatch(loose(self._label(position))):
            return
        places = list(zip(*map(self.cells, x_columns), strict=True))
        tells_rows_apart = len(set(zip(places, texts, strict=False))) > len(set(places))
        makes_groups = all(texts) and min(counts.values()) > 1
        if tells_rows_apart or makes_groups:
            raise ValueError(
                f"{self.path}, line {self.header.line}: column {position + 1}, "
                f"{self._label(position)!r:.60}, may say which sensor a row belongs to. Give each "
                "sensor a column of its own. If this one holds remarks, name it Remarks."
            )

    def _refuse_incomplete(self, outputs: Sequence[str], x_of: Mapping[str, str | int]) -> None:
        present = set(self.taken.values())
        placed = {name for curves in self.curves_by_x_column.values() for name in curves}
        for name in outputs:
            if std_column(name) in present and name not in present:
                raise ValueError(f"{self.path} has {std_column(name)}, but no column {name}.")
            if name in present and name in x_of and name not in placed:
                x = x_of[name]
                column = "first column" if isinstance(x, int) else f"column {x!r}"
                raise ValueError(f"{self.path} needs a {column} with the positions of {name}.")

    # Their units

    def _find_row_of_units(self) -> list[str]:
        """Return the row right below the header, if it is only text, and no row of gaps."""
        _, row = next(self._rows(), (0, []))
        text = "".join(row).strip()
        # Where rows have positions, one without is no row of gaps such as "dry".
        may_be_gaps = not self.curves_by_x_column and not text.startswith(("(", "["))
        if may_be_gaps or COMMENT.match(text) or not all(map(_is_text, row)):
            return []
        return row

    def _is_no_data(self, row: list[str]) -> bool:
        return row == self._row_of_units or super()._is_no_data(row)

    def _label_with_unit(self, position: int) -> str:
        """Spell the unit as `unit_in` finds it, wherever the header has it."""
        label = self._label(position)
        with_unit = WITH_UNIT.fullmatch(label)
        if with_unit:
            return label if unit_in(label) else f"{with_unit[1]} ({with_unit[2]})"
        below = self._row_of_units[position : position + 1]
        unit = plain("".join(below)).strip("()[]")
        return f"{label} [{unit}]" if unit else label

    def _find_units(self) -> dict[str, str]:
        units = {}
        for position, name in self.taken.items():
            label = self._label_with_unit(position)
            unit = unit_in(label)
            # The brackets may be those of the output's own name.
            if unit is None or loose(label).replace(" ", "") == loose(name).replace(" ", ""):
                continue
            if plain_unit(unit) != plain_unit(self.units.get(name, unit)):
                raise ValueError(
                    f"{self.path} has {name} in {unit!r}, and the study file in "
                    f"{self.units[name]!r}. Nothing is converted."
                )
            units[name] = unit
        return units

    # Reading them

    def _refuse_bad_noise(self, outputs: Sequence[str]) -> None:
        for name in outputs:
            stds = self.measured.get(std_column(name))
            if stds is None:
                continue
            is_bad = (stds <= 0) & ~np.isnan(self.measured[name])
            if is_bad.any():
                row = int(is_bad.argmax())
                raise ValueError(
                    f"{self.place(row, std_column(name))}: a standard deviation must be positive; "
                    f"got {stds[row]:g}. Leave it blank if it is unknown."
                )

    def _read_numbers(self, position: int, rows: Array) -> Abscissa:
        label = self._label(position)
        positions = self._contents.values[label]
        unplaced = rows[np.isnan(positions[rows])]
        if len(unplaced):
            place = self.place(unplaced[0], label)
            raise ValueError(f"{place}: this row has a value, but no position.")
        return Abscissa(self._label_with_unit(position), positions[rows])

    def _read_times(self, position: int, rows: Array) -> Abscissa:
        label = self._label(position)
        among_others = [list(self.others).index(k) for k in self._time_columns[position]]
        cells = []
        for row in rows:
            texts = self._contents.texts[row]
            cell = plain(" ".join(texts[k] for k in among_others)).removeprefix("'")
            if not is_time(cell):
                raise ValueError(
                    f"{self.place(row, label)}: {cell!r:.40} is no clock time such as 14:30, or "
                    "date such as 2020-06-01 14:30."
                )
            cells.append(cell)
        try:
            axis = Abscissa.of_cells(label, cells, self.day_first)
        except ValueError as error:
            advice = " That key goes under [goal]." if "day_first" in str(error) else ""
            raise ValueError(f"{self.path}, {label}: {error}.{advice}") from None

        # Sorted, the hours after midnight would be taken for those of the day before.
        goes_back = np.diff(axis.positions) < 0
        if axis.kind == "clock times" and goes_back.any():
            k = goes_back.argmax() + 1
            raise ValueError(
                f"{self.place(rows[k], label)}: {cells[k]!r} is earlier than the time above it. "
                "Sort the rows; past midnight, give the dates too, or count on as in 25:30."
            )
        return axis


def _is_text(cell: str) -> bool:
    """A blank is text too."""
    return not (MEASUREMENT.fullmatch(plain(cell)) or is_time(plain(cell)))


def _is_same_axis(cell: str, x: str) -> bool:
    """Either may have a unit in brackets. If both do, it must be the same."""
    names = set()
    units = set()
    for label in plain(cell), plain(x):
        with_unit = WITH_UNIT.fullmatch(label)
        names.add(loose(with_unit[1] if with_unit else label))
        if with_unit:
            units.add(plain_unit(with_unit[2]))
    return len(names) == 1 and len(units) <= 1
