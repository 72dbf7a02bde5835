"""Telling a module's constants from the state that each process keeps for itself."""

import ast
import os
import tokenize
from collections.abc import Iterator
from contextlib import suppress
from enum import EnumType
from tempfile import TemporaryDirectory
from types import FunctionType, SimpleNamespace
from typing import Any

from .._core.syntax import parse_python
from ._pickling import Namespaces, digest
from ._reach import SCALARS, Reach, read_code

DEEPEST = 8  # steps of an address, through classes and objects that cannot be sent whole
# What comes of these is meant to differ between processes, as a scratch folder is.
PER_PROCESS = {"getpid", "gethostname", "mkdtemp", "mkstemp", "TemporaryDirectory", "uuid4"}
OWN_NAMES = {"__name__", "__file__", "__spec__", "__builtins__"}  # the import system sets these

Address = tuple[Any, ...]  # a module's name, then the attributes or keys that lead to a value
Entry = tuple[Address, Any, str | None]  # with the value and its digest, if it can be pickled


class ModuleValues:
    """The values of one module that a worker should share with the study."""

    def __init__(self, module: str, namespaces: Namespaces, reach: Reach) -> None:
        self.module, self.namespaces, self.reach = module, namespaces, reach
        self.globals = dict(namespaces[module])
        tree = _parse(self.globals.get("__file__"))
        self.per_process = _per_process_names(tree)
        self.empty_in_file = {name for name, node in _assignments(tree.body) if _is_empty(node)}
        functions = [value for value in self.globals.values() if type(value) is FunctionType]
        self.assigned = {name for each in functions for name in read_code(each.__code__).assigned}

    def constants(self) -> Iterator[Entry]:
        for name, value in self.globals.items():
            is_read = self._is_read(name, value)
            if self.module == "__main__":  # which also holds the study, and all else of the script
                is_read = name in self.reach.script_names or self._is_reached_definition(value)
            if is_read and name not in OWN_NAMES and not self._is_workers_state(name, value):
                is_required = name in self.reach.names and name not in self.reach.assigned
                yield from self._entries((self.module, name), value, is_required)

    def _is_read(self, name: str, value: Any) -> bool:
        """Numbers and texts cost little, so they count even if no code names them."""
        is_plain = type(value) in SCALARS and not name.startswith("__")
        return is_plain or self.reach.may_read(name) or self._is_reached_definition(value)

    def _is_reached_definition(self, value: Any) -> bool:
        return isinstance(value, type | FunctionType) and id(value) in self.reach.objects

    def _is_workers_state(self, name: str, value: Any) -> bool:
        """Whether a run or a pool's initializer sets it up, as with a solver or a cache."""
        if value is None:
            return name in self.assigned
        if type(value) in (dict, list) and not value:
            return name in self.empty_in_file
        return name.startswith("_") and name in self.reach.assigned

    def _entries(self, address: Address, value: Any, is_required: bool = False) -> Iterator[Entry]:
        """List a value whole if it can be sent, and else by its parts."""
        is_label = isinstance(value, str | int | os.PathLike | TemporaryDirectory)
        if len(address) > DEEPEST or (is_label and address[-1] in self.per_process):
            return
        if _is_defined_at(address, value):
            parts = self._parts_of_definition(value)
        else:
            parts = self._parts_of_object(value)
            hashed = digest(value, self.namespaces)
            if hashed is not None and not self.per_process.intersection(parts):
                yield address, value, hashed
                return
            if is_required:
                yield address, value, None
        for key, part in parts.items():
            yield from self._entries((*address, key), part)

    def _parts_of_definition(self, definition: Any) -> dict[str, Any]:
        """Return a class's attributes, or a function's with its default arguments."""
        if isinstance(definition, EnumType) or not isinstance(definition, type | FunctionType):
            return {}
        parts = {}
        for name, part in vars(definition).items():
            is_descriptor = hasattr(type(part), "__get__") and not isinstance(part, FunctionType)
            if self._is_read(name, part) and not is_descriptor:
                parts[name] = part
        if isinstance(definition, FunctionType):
            parts["__defaults__"] = definition.__defaults__
            parts["__kwdefaults__"] = definition.__kwdefaults__
        return parts

    def _parts_of_object(self, value: Any) -> dict[Any, Any]:
        """A library's object has none: its attributes may be handles that only hold here."""
        if isinstance(value, dict):
            return {key: part for key, part in value.items() if type(key) in SCALARS}
        is_users = self.reach.is_users(type(value).__module__) and not isinstance(value, type)
        if is_users or isinstance(value, SimpleNamespace):
            return dict(getattr(value, "__dict__", {}))
        return {}


def _is_defined_at(address: Address, value: Any) -> bool:
    """Whether a function or class, perhaps decorated, is still under the name that it was given."""
    name = getattr(value, "__qualname__", None) if callable(value) else None
    steps = [step for step in address if step != "__wrapped__"]
    return isinstance(name, str) and [getattr(value, "__module__", ""), *name.split(".")] == steps


def _parse(path: Any) -> ast.Module:
    with suppress(OSError, SyntaxError, TypeError, ValueError), tokenize.open(path) as file:
        return parse_python(file.read())
    return ast.Module([], [])


def _assignments(nodes: list[Any], to: type = ast.Name) -> Iterator[tuple[str, ast.expr]]:
    """Yield the name and the expression of each assignment to a variable, or to an attribute."""
    for node in nodes:
        if isinstance(node, ast.Assign | ast.AnnAssign) and node.value is not None:
            target = node.targets[0] if isinstance(node, ast.Assign) else node.target
            if isinstance(target, to):
                yield _name_of(target), node.value


def _is_empty(expression: ast.expr) -> bool:
    return ast.unparse(expression) in ("{}", "[]", "dict()", "list()")


def _per_process_names(tree: ast.Module) -> set[str]:
    """Return the globals and attributes that the file makes from `PER_PROCESS` calls."""
    names: set[str] = set()
    for name, expression in _assignments(tree.body):
        if _names_in(expression) & (PER_PROCESS | names):
            names.add(name)
    for name, expression in _assignments(list(ast.walk(tree)), to=ast.Attribute):
        if _names_in(expression) & PER_PROCESS:
            names.add(name)
    return names


def _names_in(expression: ast.expr) -> set[str]:
    return set(map(_name_of, ast.walk(expression)))


def _name_of(node: ast.AST) -> str:
    return getattr(node, "id", None) or getattr(node, "attr", "")
