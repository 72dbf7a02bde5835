"""Observations that come as a frame or a Series, in a plain form that can be stored."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from ..._core.typing import Array
from ...storage import Record, floats, list_of, text
from ...tables import Outputs, collected, is_frame, read_run, to_floats


@dataclass(eq=False)
class LabelledTable:
    """A frame of any library. Its labels are empty unless some are text."""

    values: Array
    column_labels: Sequence[str]
    row_labels: Sequence[str]

    @classmethod
    def record(cls) -> Record:
        labels = dict.fromkeys(["column_labels", "row_labels"], list_of(text))
        return Record("calibration.table", cls, {"values": floats(None, None), **labels})

    @classmethod
    def of(cls, table: Any) -> "LabelledTable":
        values = to_floats(np.asarray(table))
        columns = getattr(table, "column_names", getattr(table, "columns", ()))
        rows = table.index if hasattr(table, "iloc") else ()
        return cls(values.reshape(len(values), -1), _as_text(columns), _as_text(rows))

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.array(self.values, dtype)

    def as_covariance(self, names: list[str]) -> Any:
        """Return a covariance in the order of ``names``, and any other table as it is."""
        columns = list(self.column_labels)
        rows = list(self.row_labels or self.column_labels)
        is_square = len(self.values) == len(columns) and (len(columns) > 1 or self.row_labels)
        if not is_square or set(rows) != set(columns) or not set(columns) & set(names):
            return self
        missing = [name for name in names if columns.count(name) != 1]
        if missing:
            raise ValueError(f"as a covariance, it needs one row and column for each of {missing}")
        row_order = [rows.index(name) for name in names]
        column_order = [columns.index(name) for name in names]
        return self.values[np.ix_(row_order, column_order)]

    def by_name(self, names: list[str] | None) -> Any:
        """Return a dict along the side whose labels name outputs, or else the bare numbers."""
        sides = [(self.column_labels, self.values.T), (self.row_labels, self.values)]
        if names:
            known = {*names, *Outputs((len(names),), names).groups()}
            named = [side for side in sides if known & set(side[0])]
        else:  # Take a side that has a label for each value.
            named = [side for side in sides if 1 < len(set(side[0])) == self.values.size]
        if not named:
            return self.values
        labels, parts = named[0]
        if len(set(labels)) < len(labels):
            raise ValueError("a label occurs twice; give a dict, with a list for each curve")
        is_number = parts.shape[1] == 1
        return dict(zip(labels, parts[:, 0] if is_number else parts, strict=True))

    def labels_of_values(self) -> list[str]:
        """Return the labels that tell values apart, which a lone heading does not."""
        sides = (self.column_labels, self.row_labels)
        return [label for side in sides if len(side) > 1 for label in side]


def _as_text(labels: Any) -> list[str]:
    """Of a label in several levels, take the first that is text."""
    parts = (label if isinstance(label, tuple) else (label,) for label in labels)
    found = [str(next((p for p in each if isinstance(p, str)), "")) for each in parts]
    if not any(found):
        return []
    return [word or str(label) for word, label in zip(found, labels, strict=True)]


def as_plain(given: Any) -> Any:
    """Turn Series, frames, tensors and masks into what reads the same, and can be stored."""
    if isinstance(given, Real | str | LabelledTable | None):
        return given
    if isinstance(given, Mapping):
        return {name: _as_part(part) for name, part in given.items()}
    if type(given) in (list, tuple):
        return type(given)(map(_as_part, given))
    if is_frame(given):
        return LabelledTable.of(collected(given))
    fields = getattr(getattr(given, "dtype", None), "names", None)
    if fields:
        return {name: to_floats(given[name]).squeeze() for name in fields}
    if type(given) is np.ndarray:
        return given
    values, outputs = read_run(given)
    if outputs.names:
        return dict(zip(outputs.names, values.tolist(), strict=True))
    if hasattr(given, "iloc") and _as_text(given.index):
        return LabelledTable.of(given)
    return values.reshape(outputs.shape)


def _as_part(part: Any) -> Any:
    """The labels within one output are not those of outputs."""
    return part if isinstance(part, Real | str | None) else to_floats(part)
