"""The inputs of a study: their names and types, and their form as floats."""

from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np

from .._core.typing import Array
from ._frames import Parts, column_names, first_missing, is_frame, put_together, take_apart

MAX_LEVELS = 256  # of one category; each level becomes a feature of the learner
KINDS = {"f": "float", "i": "integer", "u": "integer", "b": "boolean"}


@dataclass
class Columns:
    """What the columns of a table of inputs are.

    `encode` refuses sparse, complex, empty, one-dimensional and non-finite input in the words
    that scikit-learn's checks look for. It matches named columns by name, and takes unnamed ones
    in order. An estimator should still call ``validate_data(self, X, reset=reset,
    skip_check_array=True)``, after `of` and before `encode`: that sets ``n_features_in_`` and
    ``feature_names_in_``, refuses reordered names, and warns of absent ones. It cannot see the
    names of an `Encoded`, so skip it for those and set both attributes from the `Columns`. It
    may be skipped too for an ndarray of the right width, if the model has no names. A lazy frame
    must be `collected` before all this.

    Attributes
    ----------
    names : list of str or None
    kinds : list of {"float", "integer", "boolean", "category"}
    levels : list
        For each column None, or a category's values: text, numbers or booleans.
    library : str
        What `decode` builds: ``"numpy"``, ``"pandas"``, ``"polars"``, ...
    declared : list of int
        The categories that came with a categorical type, and not as plain text.
    """

    names: list[str] | None
    kinds: list[str]
    levels: list[list[Any] | None]
    library: str = "numpy"
    declared: list[int] = field(default_factory=list)

    @classmethod
    def of(cls, X: Any, name: str = "X") -> "Columns":
        """Describe a table. A category's levels are those that occur in it."""
        if isinstance(X, Encoded):
            return X.columns
        parts = take_apart(X, name)
        columns = cls(parts.names, [], [], parts.library, list(parts.declared))
        for j, values in enumerate(parts.values):
            place = f"Column {columns.label(j)} of {name}"
            kind, levels = _describe(values, parts.declared.get(j), is_frame(X), place)
            columns.kinds.append(kind)
            columns.levels.append(levels)
        if not (is_frame(X) or columns.categories):
            return cls.of_floats(len(columns.kinds), parts.names)
        return columns

    @classmethod
    def of_floats(cls, n_features: int, names: list[str] | None = None) -> "Columns":
        library = "numpy" if names is None else "pandas"
        return cls(names, ["float"] * n_features, [None] * n_features, library)

    @property
    def n_features(self) -> int:
        return len(self.kinds)

    @property
    def categories(self) -> list[int]:
        """The positions of the columns that are categories."""
        return [j for j, kind in enumerate(self.kinds) if kind == "category"]

    def label(self, column: int) -> str:
        return str(column) if self.names is None else repr(self.names[column])

    def encode(self, X: Any, name: str = "X") -> Array:
        """Return finite float64 rows, a category as its level's position. May not be a copy."""
        if isinstance(X, Encoded):
            return X.points if X.columns == self else self.encode(X.columns.decode(X.points), name)
        if "category" not in self.kinds:
            points = np.asarray(X) if hasattr(X, "iloc") and column_names(X) == self.names else X
            is_ready = type(points) is np.ndarray and points.dtype == np.float64 and points.size
            if is_ready and points.shape[1:] == (len(self.kinds),) and np.isfinite(points).all():
                return points
        values = self._in_order(take_apart(X, name), name)
        points = np.empty((len(values[0]), len(values)))
        for j, (column, levels) in enumerate(zip(values, self.levels, strict=True)):
            place = f"Column {self.label(j)} of {name}"
            points[:, j] = (
                _floats(column, place) if levels is None else _codes(column, levels, place)
            )
        return points

    def decode(self, points: Array) -> Any:
        """Return encoded rows as the user's kind of table, each column in its own type."""
        if self.library == "numpy" and "category" not in self.kinds:
            return points
        declared = {j: self.levels[j] or [] for j in self.declared}
        return put_together(Parts(self.typed(points), self.names, self.library, declared))

    def typed(self, points: Array) -> list[Array]:
        """Return encoded rows as one array a column, each of its own type."""
        values = []
        for column, kind, levels in zip(points.T, self.kinds, self.levels, strict=True):
            if levels is not None:
                values.append(np.array(levels, dtype=object)[column.astype(int)])
                continue
            typed = column.astype({"integer": np.int64, "boolean": bool}.get(kind, np.float64))
            values.append(typed if (typed == column).all() else column.copy())  # 2.5 stays 2.5
        return values

    def typed_row(self, point: Array) -> tuple[Any, ...]:
        """Return one encoded row as Python's own values, with each level in place of its code."""
        return tuple(column.item() for column in self.typed(point[np.newaxis]))

    def one_hot(self, points: Array) -> Array:
        """Replace each category of encoded rows, in its place, by a column a level."""
        if "category" not in self.kinds:
            return points
        blocks = [
            column[:, None] if levels is None else column[:, None] == np.arange(len(levels))
            for column, levels in zip(points.T, self.levels, strict=True)
        ]
        return np.hstack(blocks, dtype=np.float64)

    def with_levels_of(self, other: "Columns") -> "Columns":
        """Append the levels that only ``other`` has, so that encoded rows keep their meaning."""
        theirs = other.levels
        if self.names and other.names and set(self.names) == set(other.names):
            theirs = [other.levels[other.names.index(name)] for name in self.names]
        if len(theirs) != len(self.levels):
            return self
        levels = [
            own and own + [level for level in more or () if level not in own]
            for own, more in zip(self.levels, theirs, strict=True)
        ]
        return replace(self, levels=levels)

    def _in_order(self, parts: Parts, name: str) -> list[Array]:
        if self.names is not None and parts.names is not None:
            if set(parts.names) != set(self.names):
                raise ValueError(
                    f"{name} has the columns {parts.names}, but the inputs are {self.names}."
                )
            return [parts.values[parts.names.index(column)] for column in self.names]
        if len(parts.values) != self.n_features:
            raise ValueError(
                f"{name} has {len(parts.values)} features, but it is expecting {self.n_features} "
                f"features as input. Give it one an input, not {len(parts.values)} columns."
            )
        return parts.values


@dataclass
class Encoded:
    """Rows that are converted already, which `Columns.of` and `Columns.encode` take as they are."""

    points: Array
    columns: Columns

    @property
    def shape(self) -> tuple[int, ...]:
        return self.points.shape

    def __len__(self) -> int:
        return len(self.points)


def _describe(
    values: Array, declared: list[Any] | None, in_frame: bool, place: str
) -> tuple[str, list[Any] | None]:
    if declared is None and values.dtype.kind not in "OUST":
        return KINDS.get(values.dtype.kind, "float"), None
    cells = values.tolist()
    types = set(map(type, cells))
    if declared is None and not any(issubclass(t, str) for t in types):
        if types <= {bool, np.bool_}:
            return "boolean", None
        return "integer" if all(issubclass(t, int | np.integer) for t in types) else "float", None
    _refuse_missing(values, place)
    if not all(issubclass(t, str | Real | np.bool_) for t in types):
        raise TypeError(f"{place} must have text or numbers as its levels; it holds {types}.")
    present = {cell.item() if isinstance(cell, np.generic) else cell for cell in set(cells)}
    may_be_numbers = len(present) > MAX_LEVELS or not (in_frame or values.dtype.kind == "O")
    if may_be_numbers and all(map(_reads_as_number, present)):
        return "float", None
    if len(present) > MAX_LEVELS:
        example = min(repr(level) for level in present if not _reads_as_number(level))
        raise ValueError(
            f"{place} has {len(present)} levels, such as {example}; a category may have "
            f"{MAX_LEVELS}. Drop the column if it only names the rows, or make it numeric."
        )
    in_order = declared or sorted(present, key=lambda level: (isinstance(level, str), level))
    return "category", [level for level in in_order if level in present]


def _reads_as_number(level: Any) -> bool:
    try:
        float(level)
    except ValueError:
        return False
    return True


def _refuse_missing(values: Array, place: str) -> None:
    row = first_missing(values)
    if row is not None:
        raise ValueError(f"{place} contains NaN or a missing value, in row {row}. Drop such rows.")


def _floats(values: Array, place: str) -> Array:
    if values.dtype.kind == "c":
        raise ValueError(f"Complex data not supported. {place} must be split into real inputs.")
    if values.dtype.kind in "mM":
        raise TypeError(f"{place} holds dates or durations; convert them to numbers.")
    if values.dtype.kind == "O":
        _refuse_missing(values, place)
    try:
        numbers = values.astype(np.float64, copy=False)
    except (TypeError, ValueError) as error:
        raise type(error)(f"{place} must hold numbers: {error}") from None
    if not np.isfinite(numbers).all():
        _refuse_missing(numbers, place)
        raise ValueError(f"{place} contains infinity, in row {np.isinf(numbers).argmax()}.")
    return numbers


def _codes(values: Array, levels: list[Any], place: str) -> list[int]:
    code_of = {level: code for code, level in enumerate(levels)}
    try:
        return [code_of[cell] for cell in values.tolist()]
    except KeyError as error:
        _refuse_missing(values, place)
        raise ValueError(
            f"{place} has the unseen level {error.args[0]!r}; the known levels are {levels}. "
            "A model knows only the levels of the pool or table that it was fitted on."
        ) from None
