"""A calibration's ``observed = "measured.csv"``, and the positions that it gives the outputs."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from .._core.typing import Array
from ..journal._fill_values import is_fill_value
from ..oracles.command._arithmetic import in_order
from ..oracles.command._readers import Reader, keys_for_reading_at
from ..tables._abscissa import Abscissa
from ._notes import digest
from ._observed_sheet import ObservedSheet, std_column


@dataclass
class ObservedFile:
    """What was measured. Its ``repr`` changes with the numbers, and not with their spelling."""

    path: Path = field(repr=False)
    #: The values of each observed output and of each ``NAME_std``. A gap is NaN.
    columns: dict[str, Array] = field(repr=False)
    #: The axis of each curve that is read at the file's positions, observed or not.
    axes: dict[str, Abscissa] = field(repr=False)
    #: The unit of each observed output for which the file states one.
    units: dict[str, str] = field(repr=False)
    contents: str = field(init=False)

    def __post_init__(self) -> None:
        values = {name: column.tolist() for name, column in self.columns.items()}
        positions = {name: keys_for_reading_at(axis) for name, axis in self.axes.items()}
        self.contents = digest([values, positions, self.units])

    def for_goal(self) -> dict[str, Any]:
        """Return a calibration's ``observed``. Goals are slow to import, so that waits till now."""
        from ..goals._calibration.labelled import LabelledTable

        observed: dict[str, Any] = dict(self.columns)
        for name in self.columns.keys() & self.axes.keys():
            observed[name] = LabelledTable.of_curve(self.columns[name], self.axes[name])
        return observed


def with_observed_file(
    settings: dict[str, Any], folder: Path, units: Mapping[str, str], point: dict[str, Any]
) -> dict[str, Any]:
    """Return the settings with the file in place of its name, and its positions as ``at``.

    ``point`` is any value of each input and derived name, on which to try the formulas.
    """
    goal = dict(settings["goal"])
    day_first = goal.pop("day_first", None)
    if not isinstance(day_first, bool | None):
        raise ValueError(f"goal.day_first: must be true or false; got {day_first!r:.60}.")
    rules = settings["outputs"]
    x_of = _x_of_curves(rules, point)
    path = folder / goal["observed"]
    try:
        sheet = ObservedSheet(str(path), list(rules), x_of, units, day_first)
        if settings.get("on_fill_value") != "train":
            _blank_fill_values(sheet)
        observed = _arrange(sheet, rules, x_of)
    except OSError as error:
        raise ValueError(f"goal.observed: cannot read {path}: {error.strerror}.") from None
    except ValueError as error:
        raise ValueError(f"goal.observed: {error}") from None

    outputs = {name: dict(rule) for name, rule in rules.items()}
    for name, rule in outputs.items():
        if name in observed.axes and "x" in rule:
            rule.update(keys_for_reading_at(observed.axes[name]))
        if name in observed.units and "column" in rule:
            rule["column_unit"] = observed.units[name]
    return settings | {"outputs": outputs, "goal": goal | {"observed": observed}}


def _x_of_curves(rules: dict[str, Any], point: dict[str, Any]) -> dict[str, str | int]:
    """Return the ``x`` of each curve that awaits positions, and of each formula of one."""
    x_of = {}
    formulas = {}
    for name, rule in rules.items():
        reader = Reader.of(name, rule)
        if reader.lacks_positions:
            x_of[name] = rule["x"]
        elif reader.formula and reader.is_whole:
            formulas[name] = reader.expression(name)
    # Only its value shows whether a formula keeps a curve, as 50 - head does and max(head) not.
    stand_ins = point | {name: np.ones(2 if name in x_of else 1) for name in rules}
    for name, formula in in_order(formulas).items():
        formula.check_names(stand_ins)
        if np.size(formula(stand_ins)) > 1:
            stand_ins[name] = np.ones(2)
            x_of[name] = next(x_of[part] for part in formula.names if part in x_of)
    return x_of


def _blank_fill_values(sheet: ObservedSheet) -> None:
    """Loggers mark a gap by a number such as -9999, as solvers do a failure."""
    for name, values in sheet.measured.items():
        rows = np.flatnonzero(~np.isnan(values))
        filled = rows[is_fill_value(values[rows])]
        if len(filled):
            warnings.warn(
                f"{sheet.place(filled[0], name)}: {values[filled[0]]:g} is taken for a gap, here "
                'and wherever it recurs. If it was measured, set on_fill_value = "train".',
                stacklevel=2,
            )
            values[filled] = np.nan


def _arrange(
    sheet: ObservedSheet, rules: dict[str, Any], x_of: dict[str, str | int]
) -> ObservedFile:
    """Give each column the rows, in the order, that its output has."""
    observed = [name for name in rules if name in sheet.measured]
    observed = [name for name in observed if not np.isnan(sheet.measured[name]).all()]
    if not observed:
        raise ValueError(f"{sheet.path} has no number in any output's column.")

    axes: dict[str, Abscissa] = {}
    rows_of: dict[str, Array] = {}
    for position, curves in sheet.curves_by_x_column.items():
        sensors = [name for name in curves if name in observed]
        if sensors:
            axis, rows = sheet.axis(position, sensors)
            axes |= dict.fromkeys(curves, axis)
            rows_of |= dict.fromkeys(sensors, rows)

    columns = {}
    for name in observed:
        rows = rows_of[name] if name in x_of else _rows_without_x(sheet, name)
        for label in name, std_column(name):
            if label in sheet.measured:
                columns[label] = sheet.measured[label][rows]
    units = {name: sheet.stated_units[name] for name in observed if name in sheet.stated_units}
    return ObservedFile(Path(sheet.path), columns, axes, units)


def _rows_without_x(sheet: ObservedSheet, name: str) -> Any:
    """A lone value is a single number, in whatever row. Several are a curve, in the run's order."""
    rows = np.flatnonzero(~np.isnan(sheet.measured[name]))
    if len(rows) == 1:
        return rows[0]
    if sheet.curves_by_x_column:
        raise ValueError(
            f"{sheet.place(rows[1], name)}: this is a second value, but outputs.{name} is not read "
            "at the file's positions. For that it needs `column` and `x`, and no `grid`, `at`, "
            "`row`, `rows` or `reduce`."
        )
    return sheet.rows_with_any(list(sheet.measured))
