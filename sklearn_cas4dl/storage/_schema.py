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
from typing import Any

from ._types import Check, Sizes

REQUIRED: Any = object()
MOST_NESTING = 128  # of values within values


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
    Attributes in ``rebuilt`` are not stored.

    By default the attributes come from ``__getstate__``, and go to a dataclass's constructor or
    else to ``__setstate__``. ``take(object) -> attributes`` and ``build(attributes) -> object``
    replace those steps. ``verify(object)`` may raise ValueError after loading.
    """

    name: str
    cls: type
    fields: Mapping[str, Field | Check] = dataclasses.field(default_factory=dict)
    _: KW_ONLY
    code: tuple[str, ...] = ()
    rebuilt: tuple[str, ...] = ()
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
        return {k: p.default for k, p in inspect.signature(self.cls).parameters.items()}

    def attributes_of(self, value: Any) -> dict[str, Any]:
        return self.take(value) if self.take else dict(value.__getstate__() or {})

    def undeclared(self, attributes: dict[str, Any], cls: type) -> dict[str, Any]:
        """Return the attributes that the declaration does not mention, caches aside."""
        known = {*self.parameters, *self.rebuilt, *(attribute for _, attribute, _ in self._fields)}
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
