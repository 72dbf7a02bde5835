"""Knowing a Python simulator again, by its code and its constants.

The walk starts at the simulator, and follows what its code names: globals, closures, defaults, a
partial's arguments, and attributes of modules and objects. It enters only the user's own code, and
calls nothing. A library's function or object counts by its name and its plain settings.
"""

import hashlib
import inspect
import os
import platform
from argparse import Namespace
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from enum import Enum
from functools import partial
from numbers import Integral, Number
from types import FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from .._core.code_digests import bytecode_digest, digest, source_digest
from ._reach import is_users_module, read_code
from ._stale_code import unwrapped

ROOT = "the simulator"
MOST_PARTS = 10_000  # the walk stops here, with the nearest parts known
MOST_ITEMS = 200  # a longer list or dict is one part
MOST_DEPTH = 12  # of containers within containers


@dataclass
class Fingerprint:
    """Digests of a simulator's parts, by the way that leads to each, such as ``"helper.E"``."""

    python: str = field(default_factory=platform.python_version)
    code: dict[str, list[str | None]] = field(default_factory=dict)  # of bytecode, and of source
    values: dict[str, str | None] = field(default_factory=dict)  # None for what runs change

    @classmethod
    def of(cls, simulator: Any) -> "Fingerprint":
        return _Walk(simulator).run()

    def differences(self, earlier: "Fingerprint") -> list[str]:
        """Name the parts that both know, and that differ."""
        # The bytecode is what ran, even if the file has been edited since it was imported.
        kind = 0 if self.python == earlier.python else 1
        now = self.values | {name: digests[kind] for name, digests in self.code.items()}
        then = earlier.values | {name: digests[kind] for name, digests in earlier.code.items()}
        known = [name for name in now if None not in (now[name], then.get(name))]
        return [name for name in known if now[name] != then[name]]

    @property
    def state(self) -> list[str]:
        return [name for name, value in self.values.items() if value is None]

    def mark_as_state(self, names: list[str]) -> None:
        """A counter, a log or a cache is no constant, and nor is anything inside it."""
        for name in self.values:
            if any(name == own or name.startswith((f"{own}.", f"{own}[")) for own in names):
                self.values[name] = None


class _Walk:
    def __init__(self, simulator: Any) -> None:
        self.found = Fingerprint()
        self.waiting: list[tuple[str, Any]] = [(ROOT, simulator)]
        self.entered: dict[int, Any] = {}  # holds each value, so that no id is reused
        self.owners: list[tuple[str, Any]] = []  # whose attributes count once code names them
        self.names = {"__call__", "__wrapped__", "forward"}
        self.home = getattr(unwrapped(simulator), "__module__", None)

    def run(self) -> Fingerprint:
        visited: set[str] = set()
        while self.waiting and len(visited) < MOST_PARTS:
            name, value = self.waiting.pop(0)
            if name not in visited:
                visited.add(name)
                self._visit(name, value)
            if not self.waiting:
                self.waiting = [part for part in self._attributes() if part[0] not in visited]
        return self.found

    def _visit(self, name: str, value: Any) -> None:
        if _is_container(value) and not len(value):
            self.found.values[name] = None  # it is there to be filled
        elif isinstance(value, Mapping) and len(value) <= MOST_ITEMS:
            self.found.values[name] = digest(sorted(repr(_plain(key)) for key in value))
            self._enter(value, [(f"{name}[{digest(_plain(k))[:4]}]", v) for k, v in value.items()])
        elif isinstance(value, list | tuple) and len(value) <= MOST_ITEMS:
            self.found.values[name] = digest(_plain(value))
            self._enter(value, [(f"{name}[{k}]", v) for k, v in enumerate(value) if callable(v)])
        elif isinstance(value, FunctionType):
            self._visit_function(name, value)
        else:
            self.found.values[name] = digest(_plain(value))
            self._visit_object(name, value)

    def _enter(self, value: Any, parts: list[tuple[str, Any]]) -> bool:
        is_new = id(value) not in self.entered
        if is_new:
            self.entered[id(value)] = value
            self.waiting += parts
        return is_new

    def _visit_function(self, name: str, function: FunctionType) -> None:
        code = function.__code__
        if not is_users_module(function.__globals__.get("__name__"), self.home):
            self.found.values[name] = digest(_plain(function))
            self.owners.append((name, function))  # a decorator may have wrapped the user's
            return
        self.found.code[name] = [bytecode_digest(code), source_digest(code)]
        self.names.update(read_code(code).mentioned)
        prefix = "" if name == ROOT else f"{name}: "
        self._enter(function, [(prefix + key, v) for key, v in _variables(function).items()])

    def _visit_object(self, name: str, value: Any) -> None:
        if isinstance(value, partial):
            by_position = {str(k): argument for k, argument in enumerate(value.args)}
            parts = {"func": value.func} | by_position | value.keywords
        elif isinstance(value, MethodType):
            parts = {"method": value.__func__, "self": value.__self__}
        else:
            if self._enter(value, []) and not _is_plain(value):
                self.owners.append((name, value))
            return
        self._enter(value, [(f"{name}.{key}", part) for key, part in parts.items()])

    def _attributes(self) -> Iterator[tuple[str, Any]]:
        for name, owner in self.owners:
            is_open = self._is_users(owner)
            for key in sorted(self.names if is_open else {"__wrapped__"}):
                # A static look-up runs no property.
                if (value := inspect.getattr_static(owner, key, self)) is not self:
                    inner = value.fget if isinstance(value, property) else value
                    yield f"{name}.{key}", getattr(inner, "__func__", inner)
            if not is_open and not isinstance(owner, ModuleType | type):
                settings = getattr(owner, "__dict__", {}).items()
                for key, value in settings:
                    if _is_plain(value) and not str(key).startswith("_"):
                        yield f"{name}.{key}", value

    def _is_users(self, owner: Any) -> bool:
        """Say whether it is the user's module or class, an instance of that, or a namespace."""
        if isinstance(owner, SimpleNamespace | Namespace):
            return True
        if isinstance(owner, ModuleType):
            return is_users_module(vars(owner).get("__name__"), self.home)
        kind = owner if isinstance(owner, type) else type(owner)
        return is_users_module(kind.__module__, self.home)


def _variables(function: FunctionType) -> dict[str, Any]:
    """Return the globals that a function uses, what it closes over, and its defaults."""
    code, defaults = function.__code__, function.__defaults__ or ()
    loaded = sorted(function.__globals__.keys() & read_code(code).loaded)
    found = {name: function.__globals__[name] for name in loaded}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        try:
            found[name] = cell.cell_contents
        except ValueError:  # it has not been assigned yet
            continue
    with_defaults = code.co_varnames[code.co_argcount - len(defaults) : code.co_argcount]
    return found | dict(zip(with_defaults, defaults, strict=True)) | (function.__kwdefaults__ or {})


def _is_container(value: Any) -> bool:
    return isinstance(value, list | dict | set)


def _is_plain(value: Any) -> bool:
    kinds = Number, str, bytes, Enum, os.PathLike, np.ndarray, np.generic, tuple
    return value is None or isinstance(value, kinds) or _is_container(value)


def _plain(value: Any, depth: int = 0) -> Any:
    """Describe a value as every process and processor would."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, Enum):
        return value.name
    if isinstance(value, bool | bytes | None):
        return value
    if isinstance(value, Integral) and abs(int(value)) > 1e12:
        return int(value)
    if isinstance(value, Number):
        return f"{complex(value):.12g}"  # type: ignore[call-overload]
    if isinstance(value, str | os.PathLike):
        return _without_folder(os.fspath(value))
    if depth < MOST_DEPTH and isinstance(value, list | tuple):
        return [_plain(item, depth + 1) for item in value]
    if depth < MOST_DEPTH and isinstance(value, set | frozenset | Mapping):
        items = value.items() if isinstance(value, Mapping) else value
        return sorted(repr(_plain(item, depth + 1)) for item in items)
    if hasattr(type(value), "__array__") and (numbers := _array_digest(value)):
        return numbers
    if isinstance(value, ModuleType):
        return "module"
    is_named = isinstance(value, type | np.ufunc) or inspect.isroutine(value)
    return getattr(value, "__name__", "") if is_named else type(value).__name__


def _without_folder(text: Any) -> Any:
    """A study's folder may move, so of an absolute path only a file's name counts."""
    if not (isinstance(text, str) and os.path.isabs(text)):
        return text
    return os.path.basename(text) if os.path.splitext(text)[1] and not os.path.isdir(text) else "/"


def _array_digest(value: Any) -> str | None:
    """Single precision hides the last bits, in which processors differ."""
    try:
        with np.errstate(all="ignore"):
            mantissas, exponents = np.frexp(np.asarray(value).astype(np.float64, casting="safe"))
    except (TypeError, ValueError, RuntimeError):
        return None
    rounded = np.ldexp(mantissas.astype(np.float32).astype(np.float64), exponents)
    return f"{rounded.shape} {hashlib.sha256(np.ascontiguousarray(rounded).data).hexdigest()}"
