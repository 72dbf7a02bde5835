"""Observations that come as a frame or a Series, in a plain form that can be stored."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from ..._core.typing import Array
from ...storage import Field, Record, anything, floats, list_of, text
from ...tables import Outputs, collected, is_frame, read_run, to_floats
from ...tables._abscissa import Abscissa

NOISE_SUFFIX = "_std"


@dataclass(eq=False)
class LabelledTable:
    """A frame of any library, or one curve. Its labels are empty unless some are text.

    ``positions`` says where each row was measured, if that is known; see `Abscissa`.
    """

    values: Array
    column_labels: Sequence[str]
    row_labels: Sequence[str]
    position_name: str = ""
    positions: Sequence[float | str] = ()

    @classmethod
    def record(cls) -> Record:
        fields = {
            "values": Field(floats(None, None)),
            "column_labels": Field(list_of(text)),
            "row_labels": Field(list_of(text)),
            "position_name": Field(text, default=""),
            "positions": Field(list_of(anything), default=()),
        }
        return Record("calibration.table", cls, fields)

    @classmethod
    def of(cls, table: Any) -> "LabelledTable":
        values = to_floats(np.asarray(table))
        columns = getattr(table, "column_names", getattr(table, "columns", ()))
        values = values.reshape(len(values), -1)
        abscissa = Abscissa.of_index(table)
        if abscissa is not None:
            return cls(values, _as_text(columns), [], abscissa.name, abscissa.spelled)
        rows = table.index if hasattr(table, "iloc") else ()
        return cls(values, _as_text(columns), _as_text(rows))

    @classmethod
    def of_curve(cls, values: Any, abscissa: Abscissa) -> "LabelledTable":
        return cls(to_floats(values).reshape(-1, 1), [], [], abscissa.name, abscissa.spelled)

    @property
    def abscissa(self) -> Abscissa | None:
        if not self.positions:
            return None
        return Abscissa.of_cells(self.position_name, self.positions)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        is_one_curve = self.positions and not self.column_labels and self.values.shape[1] == 1
        if is_one_curve:
            return np.array(self.values[:, 0], dtype)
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
            return np.asarray(self)
        labels, parts = named[0]
        if len(set(labels)) < len(labels):
            raise ValueError("a label occurs twice; give a dict, with a list for each curve")
        named_parts = dict(zip(labels, parts, strict=True))
        for label, part in named_parts.items():
            is_curve = len(part) > 1 or f"{label}[0]" in (names or ())
            if not is_curve:
                named_parts[label] = part[0]
        return named_parts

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
    if is_frame(given) or Abscissa.of_index(given) is not None:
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
    if isinstance(part, Real | str | LabelledTable | None):
        return part
    abscissa = Abscissa.of_index(part)
    if abscissa is None or np.ndim(part) > 1:
        return to_floats(part)
    return LabelledTable.of_curve(part, abscissa)


# Where the observations were made


def given_abscissae(observed: Any) -> dict[str, Abscissa]:
    """Return those of the observed curves, by label. A curve without a label has the empty one."""
    observed = as_plain(observed)
    if isinstance(observed, LabelledTable):
        tables = dict.fromkeys(observed.column_labels or [""], observed)
    elif isinstance(observed, Mapping):
        tables = {str(name): part for name, part in observed.items()}
    else:
        return {}
    found = {name: getattr(table, "abscissa", None) for name, table in tables.items()}
    return {name: abscissa for name, abscissa in found.items() if abscissa is not None}


def abscissae(observed: Any, outputs: Outputs) -> dict[str, Abscissa]:
    """Return those that are known, by the names of ``outputs.groups()``."""
    given = given_abscissae(observed)
    groups = outputs.groups()
    found = {}
    for name, members in groups.items():
        abscissa = given.get(name)
        # The only curve is matched with the only output, whatever each is called.
        if abscissa is None and len(groups) == 1:
            abscissa = next(iter(given.values()), None)
        if abscissa is not None and len(abscissa.positions) == len(members):
            found[name] = abscissa
    return found


def positions_along(observed: Any, outputs: Outputs) -> Array:
    """Return each output value's position on its own curve, or else its count along it."""
    known = abscissae(observed, outputs)
    positions = np.empty(outputs.size)
    for name, members in outputs.groups().items():
        if name in known:
            positions[members] = known[name].positions
        else:
            positions[members] = np.arange(len(members))
    return positions


# Noise that is given beside the observations


def split_off_noise(observed: Any, noise: Any, outputs: Outputs | None) -> tuple[Any, Any]:
    """Move each column ``NAME_std`` from the observations to the noise, unless it is an output.

    ``noise`` then serves the values for which such a column is blank or missing.
    """
    try:
        plain = as_plain(observed)
    except (TypeError, ValueError) as error:
        raise ValueError(f"Cannot use observed: {error}.") from None
    if isinstance(plain, LabelledTable):
        columns = dict(zip(plain.column_labels, plain.values.T, strict=False))
    elif isinstance(plain, Mapping):
        columns = dict(plain)
    else:
        return observed, noise

    output_names = outputs.groups() if outputs else {}
    std_labels = {f"{name}{NOISE_SUFFIX}": name for name in columns}
    stds = {
        name: columns.pop(label)
        for label, name in std_labels.items()
        if label in columns and label not in output_names
    }
    if not stds:
        return observed, noise

    merged = _noise_by_name(noise, list(columns))
    for name, stated in stds.items():
        merged |= _noise_of_each_value(name, columns[name], stated, merged.pop(name, None))
    if isinstance(plain, Mapping):
        return columns, merged
    values = np.column_stack(list(columns.values()))
    return replace(plain, values=values, column_labels=list(columns)), merged


def _noise_by_name(noise: Any, names: list[str]) -> dict[str, Any]:
    if isinstance(noise, Mapping):
        return dict(noise)
    if isinstance(noise, Real | str | None):
        return dict.fromkeys(names, noise)
    raise ValueError(
        f"observed has a column NAME{NOISE_SUFFIX}, so noise must be one number, a dict of "
        "numbers by output, or left out."
    )


def _noise_of_each_value(name: str, values: Any, stds: Any, otherwise: Any) -> dict[str, Any]:
    """Name the noise as the outputs' values are named, as each may be known or unknown."""
    stds = np.ravel(to_floats(stds))
    n_values = np.size(to_floats(values))
    if len(stds) not in (1, n_values) or np.ndim(otherwise):
        raise ValueError(
            f"{name}{NOISE_SUFFIX} must hold one standard deviation, or one for each of the "
            f"{n_values} values of {name}. Beside it, noise may give {name} one number only."
        )
    sizes = [otherwise if np.isnan(std) else std for std in stds]
    if len(sizes) == 1:
        return {name: sizes[0]}
    return {f"{name}[{k}]": size for k, size in enumerate(sizes)}
