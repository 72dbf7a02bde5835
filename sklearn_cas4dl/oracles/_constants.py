"""Giving a worker's modules the values that they have in the study.

Pickle sends a module's function by name, and the worker imports the file. So the study lists the
values that the simulator can read, and the worker replaces those of its own that differ.
"""

from contextlib import suppress
from dataclasses import dataclass
from importlib import import_module
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from ._module_values import Address, ModuleValues
from ._outcome import MachineryError
from ._pickling import Namespaces, digest, dump_values, load_values
from ._reach import SCALARS, Reach

LARGEST_ARRAY = 2**25  # bytes; a larger one is only compared, as it would travel with every run
MISSING = object()

Replaced = list[tuple[Any, Any, Any]]  # each holder and key, with the value that it had


@dataclass
class Constants:
    """The values of some modules, by their addresses."""

    modules: list[str]
    digests: dict[Address, str]
    kinds: dict[Address, str]  # of the values that cannot be pickled
    values: bytes  # one pickle, so that two names for one object stay so

    @classmethod
    def of(cls, namespaces: Namespaces, reach: Reach) -> "Constants":
        digests, kinds, values = {}, {}, {}
        for module in namespaces:
            for address, value, hashed in ModuleValues(module, namespaces, reach).constants():
                if hashed is None:
                    kinds[address] = type(value).__qualname__
                    continue
                digests[address] = hashed
                if not (isinstance(value, np.ndarray) and value.nbytes > LARGEST_ARRAY):
                    values[address] = value
        return cls(list(namespaces), digests, kinds, dump_values(values, namespaces))

    def import_modules(self) -> Namespaces:
        namespaces = {}
        for module in self.modules:
            with suppress(ImportError):  # a run that needs the module will say so itself
                namespaces[module] = vars(import_module(module))
        return namespaces

    def adopt(self, namespaces: Namespaces, replaced: Replaced) -> None:
        """Set the values that differ in this process, and add what they were to ``replaced``."""
        holders = _holders([*self.kinds, *self.digests], namespaces)
        held = {address: _get(holder, address[-1]) for address, holder in holders.items()}
        for address in held.keys() & self.kinds.keys():
            if type(held[address]).__qualname__ != self.kinds[address]:
                raise _refusal(address, "it cannot be pickled", "Make it inside the simulator")
        changed = [
            address
            for address, hashed in self.digests.items()
            if address in held and digest(held[address], namespaces) != hashed
        ]
        if not changed:
            return
        values = load_values(self.values, namespaces)
        for address in changed:
            if address not in values:
                reason = f"it is an array of over {LARGEST_ARRAY // 2**20} MB"
                raise _refusal(address, reason, "Pass it with functools.partial")
        for address in _with_aliases(changed, values) & holders.keys():
            replaced.append((holders[address], address[-1], held[address]))
            _set(holders[address], address[-1], values[address])


def restore(replaced: Replaced) -> None:
    while replaced:
        _set(*replaced.pop())


def _with_aliases(changed: list[Address], values: dict[Address, Any]) -> set[Address]:
    """Add the values that share an object with a changed one, so that they go on sharing it."""
    group = set(changed)
    if all(type(values[address]) in SCALARS for address in changed):
        return group
    parts = {address: _data_in(value) for address, value in values.items()}
    while True:
        shared = set().union(*(parts[address] for address in group))
        aliases = {address for address in values if parts[address] & shared} - group
        if not aliases:
            return group
        group |= aliases


def _data_in(value: Any) -> set[int]:
    """Return the ids of the objects that a value holds, apart from code."""
    code = type, FunctionType, ModuleType, CodeType
    objects = Reach(value, home=None).objects
    return {key for key, part in objects.items() if not issubclass(type(part), code)} - {id(())}


def _holders(addresses: list[Address], namespaces: Namespaces) -> dict[Address, Any]:
    """Return what holds the value at each address, where this process has it."""
    holders = {}
    for address in addresses:
        holder: Any = namespaces
        for key in address[:-1]:
            holder = _get(holder, key)
        if isinstance(holder, dict) or hasattr(holder, "__dict__"):
            holders[address] = holder
    return holders


def _get(holder: Any, key: Any) -> Any:
    if isinstance(holder, dict):
        return holder.get(key, MISSING)
    return getattr(holder, str(key), MISSING)


def _set(holder: Any, key: Any, value: Any) -> None:
    if not isinstance(holder, dict | type | FunctionType):
        holder = vars(holder)  # which a frozen dataclass allows too
    if isinstance(holder, dict):
        holder[key] = value
        if value is MISSING:
            del holder[key]
    elif value is MISSING:
        delattr(holder, key)
    else:
        setattr(holder, key, value)


def _refusal(address: Address, reason: str, remedy: str) -> MachineryError:
    name = ".".join(map(str, address))
    return MachineryError(
        f"{name} is not the same in a worker as in the study, and cannot be sent: {reason}. "
        f"{remedy}, or set it in the module's file."
    )
