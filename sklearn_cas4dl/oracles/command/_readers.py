"""The rule that says where an output is, and what to make of the numbers there."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from math import prod
from pathlib import PurePosixPath
from typing import Any

import numpy as np

from ...tables._abscissa import Abscissa
from ...tables.text import Positions, read_positions, unit_in
from ._arithmetic import Expression
from ._curves import MAX_CURVE_POINTS, even_positions, interpolate, listed_positions
from ._files import inside_the_run
from ._sources import (
    Reading,
    from_json,
    from_lines,
    from_table,
    from_whole_file,
    row_slice,
    why_absent,
)

REDUCTIONS: dict[str, Callable[[Any, Any], Any]] = {
    "mean": lambda values, x: values.mean(),
    "max": lambda values, x: values.max(),
    "min": lambda values, x: values.min(),
    "max_abs": lambda values, x: np.abs(values).max(),
    "sum": lambda values, x: values.sum(),
    "integral": np.trapezoid,
}
TYPES: dict[str, Any] = {
    **dict.fromkeys(("file", "after", "pattern", "key", "reduce", "formula", "unit"), str),
    **dict.fromkeys(("column_unit", "x_unit"), str),
    **dict.fromkeys(("length", "number", "occurrence"), int),
    **dict.fromkeys(("column", "x", "row"), str | int),
    **dict.fromkeys(("grid", "rows", "shape"), list | tuple),
    "at": list | tuple | np.ndarray,
    "day_first": bool,
    "default": int | float,
    "gradient": Mapping,
}
NEEDS_POSITIONS = 'x goes with column, and with either grid, at or reduce = "integral"'
NOT_FOR_GRADIENTS = ("formula", "gradient", "grid", "at", "default", "reduce", "unit")
CANNOT_GO_WITH = {
    "formula": ("file", "after", "pattern", "key", "column", "number", "occurrence", "x"),
    "key": ("after", "pattern", "column", "number", "occurrence"),
    "pattern": ("after", "column", "number", "shape"),
    "number": ("column", "shape"),
    "row": ("rows", "reduce", "shape"),
    "reduce": ("shape",),
    "at": ("grid",),
}


@dataclass
class Reader:
    """One output. See `CommandOracle` for the fields."""

    file: str = "stdout"
    after: str | None = None
    pattern: str | None = None
    key: str | None = None
    column: str | int | None = None
    row: str | int | None = None
    length: int | None = None
    x: str | int | None = None
    grid: list[Any] | None = None
    number: int | None = None
    occurrence: int | None = None
    rows: list[int] | None = None
    reduce: str | None = None
    shape: list[int] | None = None
    formula: str | None = None
    unit: str | None = None
    gradient: Mapping[str, Any] | None = None
    at: list[Any] | None = None
    day_first: bool | None = None
    default: float | None = None
    column_unit: str | None = None
    x_unit: str | None = None

    @classmethod
    def of(cls, name: str, given: Any) -> "Reader":
        try:
            _check_keys(given)
            keys: dict[str, Any] = {k: list(v) for k, v in given.items() if isinstance(v, tuple)}
            reader = cls(**{**given, **keys})
            reader._settle(name)
        except ValueError as error:
            raise ValueError(f"outputs.{name}: {error}.") from None
        return reader

    def of_gradient(self, name: str) -> "Reader":
        """The gradient's own rule. It is in the output's file unless it names another."""
        given = {"file": self.file, **(self.gradient or {})}
        if odd := [key for key in NOT_FOR_GRADIENTS if key in given]:
            raise ValueError(f"outputs.{name}.gradient: {odd[0]} has no place in a gradient.")
        reader = Reader.of(f"{name}.gradient", given)
        if reader.lacks_positions:
            raise ValueError(f"outputs.{name}.gradient: x has no place in a gradient.")
        if "key" not in given and reader.key is not None:  # in JSON, the output's name by default
            reader.key = name
        if reader.rule() == self.rule() or not self.gradient:
            raise ValueError(
                f'outputs.{name}.gradient: say where it is, as in {{ file = "adjoint.csv", '
                "column = 2 }."
            )
        return reader

    def _settle(self, name: str) -> None:
        self.file = inside_the_run(self.file)
        ways = self.after, self.pattern, self.key, self.column, self.number
        if PurePosixPath(self.file).suffix.lower() == ".json" and not any(ways):
            self.key = name
        is_zero = 0 in (self.row, self.number, self.occurrence)
        if is_zero or any(isinstance(c, int) and c < 1 for c in (self.column, self.x)):
            raise ValueError("columns, rows and matches count from 1; -1 is the last row or match")
        if self.reduce not in (None, *REDUCTIONS):
            raise ValueError(f"reduce must be one of {', '.join(REDUCTIONS)}")
        self._settle_positions()
        if isinstance(self.row, str) and (self.column is None or self.x is not None):
            raise ValueError("a row's name goes with column, and not with x")
        if self.default is not None and not (self.after and np.isfinite(self.default)):
            raise ValueError("default must be a finite number, and goes with after")
        if (self.column_unit and self.column is None) or (self.x_unit and self.x is None):
            raise ValueError("column_unit goes with column, and x_unit with x")
        if self.occurrence and not (self.after or self.pattern or self.column or self.shape):
            raise ValueError("occurrence needs after, pattern or column")
        if self.occurrence and (self.rows or self.reduce) and self.column is None:
            raise ValueError("without column, rows and reduce take every line: drop occurrence")
        _check_rows(self.rows)
        _check_shape(self.shape)
        try:
            if self.pattern is not None and re.compile(self.pattern).groups != 1:
                raise ValueError("pattern must have one group, in parentheses, around the number")
        except re.error as error:
            raise ValueError(f"pattern is no regular expression ({error})") from None

    def _settle_positions(self) -> None:
        """Check the keys that go with ``x``, and give times the spelling that a journal stores."""
        needs_x = self.grid is not None or self.at is not None or self.reduce == "integral"
        is_x_misplaced = (self.x is not None) != needs_x or (needs_x and self.column is None)
        if is_x_misplaced and not self.lacks_positions:
            raise ValueError(NEEDS_POSITIONS)
        if self.day_first is not None and self.x is None:
            raise ValueError("day_first goes with an x that holds dates")
        positions = self.positions()
        if positions is None:
            return
        if self.reduce == "integral" and (np.diff(positions.values) < 0).any():
            raise ValueError("for an integral, the positions in at must increase")
        if self.grid is None:
            self.at = positions.spelled
        elif not all(isinstance(end, int | float) for end in self.grid):
            start, stop = map(positions.spell, positions.values[[0, -1]].tolist())
            self.grid = [start, stop, self.grid[2]]

    @property
    def lacks_positions(self) -> bool:
        """Whether it is a curve along ``x``, to be read where a calibration's observations are."""
        is_curve = self.x is not None and self.column is not None
        return is_curve and self.is_whole and self.grid is None and self.at is None

    @property
    def is_whole(self) -> bool:
        """Whether all that is found is kept, with no rows picked or reduced."""
        return self.row is None and self.rows is None and self.reduce is None

    def positions(self) -> Positions | None:
        """Where the curve is read, if that is not at the solver's own steps."""
        if self.at is not None:
            return listed_positions(self.at, self.day_first)
        if self.grid is not None:
            return even_positions(self.grid, self.day_first)
        return None

    def expression(self, name: str) -> Expression:
        return Expression(self.formula, f"outputs.{name}", curves=True)

    def rule(self) -> dict[str, Any]:
        """All that decides the value, as a journal stores it."""
        rule = vars(self) | {"unit": None, "gradient": None}
        return {key: value for key, value in rule.items() if value is not None}

    def read(self, text: str) -> Reading:
        return self._read_default(text) or self._read_printed(text)

    def _read_default(self, text: str) -> Reading | None:
        if self.default is None or self.after is None:
            return None
        is_table = self.column is not None or self.shape is not None
        absence = why_absent(text, self.after, self.occurrence, is_table)
        if absence is None:
            return None
        value = np.full(self._shape_of_default(), float(self.default))
        evidence = [f"{absence}, so the default counts."]
        return Reading(value if value.ndim else float(value), evidence, is_default=True)

    def _shape_of_default(self) -> list[int]:
        """The shape that the output has when it is printed, as far as the rule tells."""
        if self.shape is not None:
            return self.shape
        is_curve = self.column is not None or self.rows is not None
        if self.row is not None or self.reduce is not None or not is_curve:
            return []
        positions = self.positions()
        if positions is None:
            return [self.length or 1]
        picked = row_slice(self.rows or [1, -1], len(positions.values))
        return [picked.stop - picked.start]

    def _read_printed(self, text: str) -> Reading:
        if self.column is not None:
            return self._from_columns(text)
        if self.key is not None:
            reading = from_json(text, self.key)
        elif self.shape is not None:
            reading = self._from_field(text)
        elif self.after or self.pattern:
            is_history = self.rows is not None or self.reduce is not None
            which = None if is_history else self.occurrence or -1
            reading = from_lines(text, self.after, self.pattern, self.number, which)
        else:
            reading = from_whole_file(text, self.number)
        return self.finish(reading)

    def _from_field(self, text: str) -> Reading:
        reading = from_table(text, [], self.after, self.occurrence)
        if len({len(row) for row in reading.value}) > 1:  # so many to a line, and the rest
            reading.value = [value for row in reading.value for value in row]
        return reading

    def _from_columns(self, text: str) -> Reading:
        columns = [column for column in (self.column, self.x) if column is not None]
        wanted = self.positions()
        # The rows of an interpolated curve are picked afterwards.
        picked = self._picked() if wanted is None else None
        row_name = self.row if isinstance(self.row, str) else None
        is_reduced = self.reduce is not None
        units = self.column_unit, self.x_unit
        reading = from_table(
            text, columns, self.after, self.occurrence, row_name or picked, is_reduced, units
        )
        values = np.array(reading.value)
        if self.x is None:
            return self._shaped(replace(reading, value=values[0] if self.row else values), None)
        x = self._read_x(reading.x, wanted)
        if wanted is None:
            return self._shaped(reading, x.values)
        try:
            values = interpolate(x, values, wanted, is_grid=self.grid is not None)
        except ValueError as error:
            raise ValueError(f"column {self.x!r} {error}") from None
        return self.finish(replace(reading, value=values), wanted.values)

    def _read_x(self, cells: list[str], wanted: Positions | None) -> Positions:
        # Where the date does not count, its order of day and month may not matter either.
        is_on_the_clock = wanted is None or wanted.kind == "clock times"
        try:
            x = read_positions(cells, self.day_first, from_first_day=is_on_the_clock)
        except ValueError as error:
            raise ValueError(f"in column {self.x!r}, {error}") from None
        if not (np.diff(x.values) >= 0).all():
            raise ValueError(f"column {self.x!r} does not increase")
        return x

    def _picked(self) -> list[int] | None:
        return [self.row, self.row] if isinstance(self.row, int) else self.rows

    def finish(self, reading: Reading, x: Any = None) -> Reading:
        """Pick the rows of what was found, and reduce or reshape them."""
        values = np.asarray(reading.value, dtype=np.float64)
        if picked := self._picked():
            rows = row_slice(picked, len(values) if values.ndim else 0)
            values, x = values[rows][0] if self.row else values[rows], x if x is None else x[rows]
        return self._shaped(replace(reading, value=values), x)

    def _shaped(self, reading: Reading, x: Any) -> Reading:
        values = np.asarray(reading.value, dtype=np.float64)
        if self.length not in (None, values.size):
            raise ValueError(f"it has {values.size:,} values, not {self.length:,}")
        if self.reduce == "integral" and values.size < 2:
            raise ValueError("an integral needs two rows")
        if self.reduce is not None and values.size:
            with np.errstate(all="ignore"):
                values = np.asarray(REDUCTIONS[self.reduce](values, x))
        if not 0 < values.size <= MAX_CURVE_POINTS:
            raise ValueError(f"it has {values.size:,} values, not 1 to {MAX_CURVE_POINTS:,}")
        if self.shape is not None:
            if values.size != prod(self.shape):
                raise ValueError(f"it has {values.size:,} values, not those of shape {self.shape}")
            if list(values.shape) == self.shape[::-1] != self.shape and 1 not in self.shape:
                raise ValueError(f"it has the shape {list(values.shape)}, not {self.shape}")
            values = values.reshape(self.shape)
        return replace(reading, value=values if values.ndim else float(values))


def keys_for_reading_at(abscissa: Abscissa) -> dict[str, Any]:
    """The keys that have a curve read at these positions, which may be named with their unit."""
    keys: dict[str, Any] = {"at": abscissa.spelled}
    unit = unit_in(abscissa.name)
    # Behind a clock time or a date, a bracket gives a format or a time zone.
    if unit is not None and abscissa.kind == "numbers":
        keys["x_unit"] = unit
    return keys


def _check_keys(given: Any) -> None:
    if not isinstance(given, Mapping):
        raise ValueError('give a table such as { file = "stdout", after = "gain =" }')
    known = [field.name for field in fields(Reader)]
    for key, value in given.items():
        if key not in known:
            raise ValueError(f"unknown key {key!r}; the keys are {', '.join(known)}")
        is_blank = isinstance(value, str) and not value.strip() and key != "unit"
        is_stray_flag = isinstance(value, bool) and TYPES[key] is not bool
        if is_stray_flag or is_blank or not isinstance(value, TYPES[key]):
            raise ValueError(f"{key} cannot be {value!r}")
        if clashes := [other for other in CANNOT_GO_WITH.get(key, ()) if other in given]:
            raise ValueError(f"give one of {key} and {clashes[0]}")


def _check_rows(rows: Any) -> None:
    if rows is None:
        return
    is_pair = len(rows) == 2 and all(type(row) is int and row for row in rows)
    if not is_pair or (rows[0] > rows[1] and rows[0] * rows[1] > 0):
        raise ValueError("rows must be [first, last], which count from 1; -1 is the last")


def _check_shape(shape: Any) -> None:
    if shape is None:
        return
    is_counts = 0 < len(shape) <= 8 and all(type(n) is int and n > 0 for n in shape)
    if not is_counts or prod(shape) > MAX_CURVE_POINTS:
        raise ValueError(f"shape must be such as [24, 24], of {MAX_CURVE_POINTS:,} values at most")
