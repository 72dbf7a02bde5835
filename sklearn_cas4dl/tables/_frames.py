"""Taking tables apart into columns or rows, and putting them together again."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import numpy as np

from .._core.typing import Array
from ._numbers import as_floats_if_numbers, is_missing, plain_array


@dataclass
class Parts:
    """A table as one array a column."""

    values: list[Array]
    names: list[str] | None
    library: str
    declared: dict[int, list[Any]]  # the categories of the columns that have a categorical type


def is_frame(X: Any) -> bool:
    # A lazy frame warns when asked for its columns, so its class is asked first.
    return hasattr(type(X), "columns") or hasattr(X, "columns")


def collected(X: Any) -> Any:
    """Compute a lazy frame, and pass anything else. Do it once: a query may reorder its rows."""
    if not is_frame(X) or type(X).__module__.startswith("pandas"):  # spares narwhals' checks
        return X
    narwhals = import_module("narwhals")
    frame = narwhals.from_native(X, pass_through=True)
    return frame.collect().to_native() if isinstance(frame, narwhals.LazyFrame) else X


def column_names(X: Any) -> list[str] | None:
    X = X.collect_schema() if hasattr(type(X), "collect_schema") else X  # which is a mapping
    names = list(X if isinstance(X, Mapping) else getattr(X, "columns", ()))
    return names if names and all(isinstance(name, str) for name in names) else None


def as_frame(X: Any) -> Any:
    narwhals = import_module("narwhals")
    frame = narwhals.from_native(X)
    return frame.collect() if isinstance(frame, narwhals.LazyFrame) else frame


def take_apart(X: Any, name: str) -> Parts:
    if hasattr(X, "toarray"):
        raise TypeError(f"Sparse data was passed for {name}, but dense is required: use toarray().")
    if isinstance(X, Mapping):
        values = [np.atleast_1d(_as_array(column)) for column in X.values()]
        if len({column.shape for column in values}) != 1 or values[0].ndim != 1:
            raise ValueError(f"The columns of {name} must be flat and of one length.")
        return Parts(values, column_names(X), "numpy", {})
    if not is_frame(X):
        return Parts(list(as_matrix(X, name).T), None, "numpy", {})
    narwhals, frame = import_module("narwhals"), as_frame(X)
    _check_shape(frame.shape, name)
    names = column_names(frame)
    parts = Parts([], names, str(frame.implementation.value), {})
    for j, column in enumerate(frame.iter_columns()):
        if column.dtype in (narwhals.Categorical, narwhals.Enum):
            parts.declared[j] = _categories(column)
        parts.values.append(np.asarray(column.to_numpy()))
    return parts


def _categories(column: Any) -> list[Any]:
    if column.implementation.is_pandas_like():
        return column.to_native().cat.categories.tolist()
    return list(getattr(column.dtype, "categories", ()))  # only an Enum has an order of its own


def _as_array(X: Any) -> Array:
    array = plain_array(X)
    if array.dtype.kind in "US" and not isinstance(X, np.ndarray):
        return np.array(X, dtype=object)  # numbers beside text stay numbers
    return array


def as_matrix(X: Any, name: str) -> Array:
    array = _as_array(X)
    _check_shape(array.shape, name)
    return array


def _check_shape(shape: tuple[int, ...], name: str) -> None:
    if len(shape) != 2:
        raise ValueError(
            f"Expected 2D array for {name}, a row a point; got shape {shape}. Reshape your data "
            "with reshape(1, -1) if it is one point, or reshape(-1, 1) if it is one input."
        )
    for size, what in zip(shape, ("sample", "feature"), strict=True):
        if not size:
            raise ValueError(
                f"{name} has 0 {what}(s) (shape={shape}) while a minimum of 1 is required."
            )


def put_together(parts: Parts) -> Any:
    """Make the library's own table; an array where that library is not installed."""
    if parts.library == "numpy" or find_spec(parts.library) is None:
        if all(column.dtype.kind != "O" for column in parts.values):
            return np.column_stack(parts.values).astype(np.float64)
        return np.column_stack([column.astype(object) for column in parts.values])
    columns = dict(zip(parts.names or range(len(parts.values)), parts.values, strict=True))
    library = import_module(parts.library)
    for j, (name, values) in enumerate(columns.items()):
        if j in parts.declared and parts.library == "pandas":
            columns[name] = library.Categorical(values, parts.declared[j])
        elif j in parts.declared and parts.library == "polars":
            columns[name] = library.Series(values.tolist(), dtype=library.Enum(parts.declared[j]))
        elif values.dtype.kind == "O":
            columns[name] = values.tolist()
    if parts.library == "pandas":
        return library.DataFrame(columns)
    return import_module("narwhals").from_dict(columns, backend=library).to_native()


def take_rows(X: Any, positions: Sequence[int] | Array) -> Any:
    """Copy rows with their labels and types, but spare the simulator arithmetic in short floats."""
    positions = np.asarray(positions, dtype=int)
    if not is_frame(X):
        return X[positions]
    if hasattr(X, "iloc"):
        rows = X.iloc[positions].copy()
        narrow = [name for name, t in rows.dtypes.items() if t.kind == "f" and t != np.float64]
        return rows.astype(dict.fromkeys(narrow, "float64")) if narrow else rows
    narwhals, rows = import_module("narwhals"), as_frame(X)[positions.tolist()]
    narrow = [c.name for c in rows.iter_columns() if c.to_numpy().dtype in (np.float16, np.float32)]
    return rows.with_columns(rows[name].cast(narwhals.Float64) for name in narrow).to_native()


class NamedRow(np.ndarray):
    """A row of a frame that has no row type: an array that also takes its columns' names."""

    _names: Sequence[str] = ()

    def keys(self) -> list[str]:
        return list(self._names)

    def items(self) -> list[tuple[str, Any]]:
        return list(zip(self._names, self.tolist(), strict=True))

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            return dict(self.items())[key]
        part = np.asarray(self)[key]
        return as_floats_if_numbers(part) if isinstance(part, np.ndarray) else part

    def __getattr__(self, name: str) -> Any:
        if name not in self._names:
            raise AttributeError(f"The point has no input {name!r}; it has {self.keys()}.")
        return self[name]

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **kwargs: Any) -> Any:
        plain = [
            as_floats_if_numbers(np.asarray(x)) if isinstance(x, NamedRow) else x for x in inputs
        ]
        if "out" in kwargs:
            kwargs["out"] = tuple(map(np.asarray, kwargs["out"]))
        return getattr(ufunc, method)(*plain, **kwargs)

    def copy(self, order: Any = "C") -> Any:
        return _named_row(np.array(self), self._names)

    def __reduce__(self) -> Any:
        return _named_row, (np.asarray(self), self._names)


def _named_row(values: Array, names: Sequence[str]) -> NamedRow:
    row = values.view(NamedRow)
    row._names = names
    return row


def split_rows(X: Any) -> list[Any]:
    """Return the points of a batch, each value in its own type, for a function of one point.

    A point of a pandas frame is a Series. One of another frame is an array that also takes names.
    """
    if not is_frame(X):
        return list(_as_array(X))
    if hasattr(X, "iterrows"):
        from ._series import NumericRow

        all_floats = all(dtype.kind == "f" for dtype in X.dtypes)
        series = import_module("pandas").Series if all_floats else NumericRow
        rows = X.astype(float if all_floats else object)
        return [
            series(values, index=X.columns, name=label, dtype=values.dtype)
            for label, values in zip(X.index, rows.to_numpy(), strict=True)
        ]
    frame = as_frame(X)
    dtype = float if all(t.is_float() for t in frame.schema.values()) else object
    return [_named_row(np.array(row, dtype=dtype), frame.columns) for row in frame.rows()]


def first_missing(values: Array) -> int | None:
    return next((row for row, value in enumerate(values) if is_missing(value)), None)
