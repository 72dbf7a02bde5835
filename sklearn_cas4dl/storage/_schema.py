"""Records: the names and types under which this package's objects are stored.

The names in a file are these declarations, not the classes' attributes. To rename an attribute,
change its `Field`'s ``attribute``. To add one, give its `Field` a ``default``.
"""

import copy
import dataclasses
import inspect
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from numbers import Integral, Real
from typing import Any

import numpy as np

REQUIRED: Any = object()
MOST_NESTING = 128  # of values within values

# The length that each named axis has had so far in a record.
Sizes = dict[str, int]
# Raises ValueError if the value does not fit.
Check = Callable[[Any, Sizes], None]
# A fixed length, a name for a length that is the same throughout the record, or None for any.
Axis = int | str | None


@dataclass(frozen=True)
class Field:
    """One stored value.

    ``attribute`` is where the object keeps it, if not under the field's name. ``default`` stands in
    for it in files written before it existed. Fields of one ``stage``, such as ``"fitted"``, are
    either all there or all absent.
    """

    check: Check
    attribute: str | None = None
    _: KW_ONLY
    default: Any = REQUIRED
    stage: str | None = None


@dataclass(frozen=True)
class Record:
    """How one class is stored.

    An estimator's parameters are public, so they are stored under their own names without being
    listed. Code is left out of the parameters and fields in ``code``, and refused elsewhere.

    By default the attributes come from ``__getstate__``, and go to a dataclass's constructor or
    else to ``__setstate__``. ``take(object) -> attributes`` and ``build(attributes) -> object``
    replace those steps. ``verify(object)`` may raise ValueError after loading.
    """

    name: str
    cls: type
    fields: Mapping[str, Field | Check] = dataclasses.field(default_factory=dict)
    _: KW_ONLY
    code: tuple[str, ...] = ()
    take: Callable[[Any], dict[str, Any]] | None = None
    build: Callable[[dict[str, Any]], Any] | None = None
    verify: Callable[[Any], object] | None = None

    @cached_property
    def _fields(self) -> list[tuple[str, str, Field]]:
        """Each field's name in the file, its attribute, and itself."""
        full = {k: f if isinstance(f, Field) else Field(f) for k, f in self.fields.items()}
        return [(name, field.attribute or name, field) for name, field in full.items()]

    @cached_property
    def parameters(self) -> dict[str, Any]:
        """An estimator's parameters with their defaults."""
        if not hasattr(self.cls, "get_params"):
            return {}
        named = inspect.signature(self.cls).parameters.items()
        return {name: p.default for name, p in named if p.kind is not p.VAR_KEYWORD}

    def attributes_of(self, value: Any) -> dict[str, Any]:
        return self.take(value) if self.take else dict(value.__getstate__() or {})

    def undeclared(self, attributes: dict[str, Any], cls: type) -> dict[str, Any]:
        """Return the attributes that the declaration does not mention, caches aside."""
        known = {*self.parameters, *(attribute for _, attribute, _ in self._fields)}
        return {
            name: value
            for name, value in attributes.items()
            if name not in known and not isinstance(getattr(cls, name, None), cached_property)
        }

    def to_fields(self, attributes: dict[str, Any]) -> dict[str, Any]:
        values = {name: attributes[key] for name, key, _ in self._fields if key in attributes}
        self._check(values)
        return values

    def to_attributes(self, parameters: dict[str, Any], values: dict[str, Any]) -> dict[str, Any]:
        if unknown := (values.keys() - self.fields) | (parameters.keys() - self.parameters):
            raise UnknownName(f"{self.name}.{min(unknown)}")
        attributes = self.parameters | parameters
        if missing := [name for name, v in attributes.items() if v is inspect.Parameter.empty]:
            raise ValueError(f"{self.name}.{missing[0]} is missing")
        for name, attribute, field in self._check(values):
            attributes[attribute] = values[name] if name in values else copy.copy(field.default)
        return attributes

    def _check(self, values: dict[str, Any]) -> list[tuple[str, str, Field]]:
        """Check the values, and return the fields of the stages that they have reached."""
        reached = {None, *(field.stage for name, _, field in self._fields if name in values)}
        due = [entry for entry in self._fields if entry[2].stage in reached]
        sizes: Sizes = {}
        for name, _, field in due:
            if name in values:
                try:
                    field.check(values[name], sizes)
                except ValueError as error:
                    raise ValueError(f"{self.name}.{name}: {error}") from None
            elif field.default is REQUIRED:
                raise ValueError(f"{self.name}.{name} is missing")
        return due

    def make(self, attributes: dict[str, Any], cls: type) -> Any:
        """Build an object of the record's class, or of a user's subclass."""
        if not issubclass(cls, self.cls):
            raise ValueError(f"a {cls.__name__} is no {self.name}")
        if self.build:
            value = self.build(attributes)
            if cls is not self.cls:
                value.__class__ = cls
        elif dataclasses.is_dataclass(cls):
            value = cls(**attributes)
        else:
            value = restore(object.__new__(cls), attributes)
        if self.verify:
            self.verify(value)
        return value


class UnknownName(ValueError):
    """A file names a record, field or parameter that this release does not declare."""


def stage(name: str, **fields: Field | Check) -> dict[str, Field]:
    """Mark fields as coming into being together, as those that ``fit`` sets do."""
    return {
        key: dataclasses.replace(field if isinstance(field, Field) else Field(field), stage=name)
        for key, field in fields.items()
    }


def foreign_name(cls: type) -> str:
    """Name a class that has no record."""
    if cls.__module__.startswith("sklearn."):
        return f"sklearn:{cls.__name__}"
    return f"user:{cls.__module__}.{cls.__qualname__}"


def restore(blank: Any, attributes: dict[str, Any]) -> Any:
    getattr(blank, "__setstate__", vars(blank).update)(attributes)
    return blank


# What a field may hold. Saving and loading both check it.


def _require(condition: object, expected: str, value: Any) -> None:
    if not condition:
        kind = type(value).__name__
        found = f"{value.dtype} {value.shape}" if isinstance(value, np.ndarray) else kind
        raise ValueError(f"expected {expected}, found {found}")


def _check_length(axis: Axis, length: int, sizes: Sizes) -> None:
    expected = sizes.setdefault(axis, length) if isinstance(axis, str) else axis
    if expected is not None and length != expected:
        raise ValueError(f"expected a length of {expected} ({axis}), found {length}")


def instance(*classes: type) -> Check:
    """An object of one of these classes; ours need a record of their own."""
    expected = " or ".join(cls.__name__ for cls in classes)
    return lambda value, sizes: _require(isinstance(value, classes), expected, value)


anything = instance(object)
number = instance(Real)
integer = instance(Integral)
flag = instance(bool, np.bool_)
text = instance(str)


def choice(*options: object) -> Check:
    expected = f"one of {options}"
    return lambda value, sizes: _require(
        isinstance(value, str | Real) and value in options, expected, value
    )


def optional(check: Check) -> Check:
    return lambda value, sizes: None if value is None else check(value, sizes)


def _array(kinds: str, expected: str, axes: tuple[Any, ...]) -> Check:
    def check(value: Any, sizes: Sizes) -> None:
        _require(isinstance(value, np.ndarray) and value.dtype.kind in kinds, expected, value)
        if axes != (...,):
            _require(value.ndim == len(axes), f"{len(axes)} axes", value)
            for axis, length in zip(axes, value.shape, strict=True):
                _check_length(axis, length, sizes)

    return check


def floats(*axes: Any) -> Check:
    """An array with these axes; ``floats(...)`` has any shape."""
    return _array("f", "an array of floats", axes)


def integers(*axes: Any) -> Check:
    return _array("iu", "an array of integers", axes)


def labels(*axes: Any) -> Check:
    return _array("OU", "an array of names", axes)


def list_of(item: Check, length: Axis = None) -> Check:
    """A list or a tuple of like items."""

    def check(value: Any, sizes: Sizes) -> None:
        _require(isinstance(value, list | tuple), "a list", value)
        _check_length(length, len(value), sizes)
        for entry in value:
            item(entry, sizes)

    return check


def tuple_of(*items: Check) -> Check:
    def check(value: Any, sizes: Sizes) -> None:
        fits = isinstance(value, list | tuple) and len(value) == len(items)
        _require(fits, f"{len(items)} items", value)
        for item, entry in zip(items, value, strict=True):
            item(entry, sizes)

    return check


def dict_of(item: Check) -> Check:
    def check(value: Any, sizes: Sizes) -> None:
        _require(isinstance(value, dict), "a dict", value)
        for name, entry in value.items():
            text(name, sizes)
            item(entry, sizes)

    return check
