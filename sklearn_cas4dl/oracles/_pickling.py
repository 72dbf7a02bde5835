"""Pickling a simulator and its values for another process."""

import hashlib
import io
import pickle
from types import FunctionType
from typing import Any

import cloudpickle

from ._generators import global_generator, global_generators, is_generator
from ._reach import SCRIPT, has_importable_name

Namespaces = dict[str, dict[str, Any]]  # modules' globals, by the modules' names


class _SimulatorPickler(cloudpickle.Pickler):
    """Sends a global generator by name, as a copy would not obey ``np.random.seed``."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.libraries = {id(each): library for library, each in global_generators().items()}

    def reducer_override(self, value: Any) -> Any:
        if id(value) in self.libraries:
            return global_generator, (self.libraries[id(value)],)
        return super().reducer_override(value)


class _ValuePickler(_SimulatorPickler):
    """For a reader that has these namespaces too, so that no function needs a copy of one."""

    def __init__(self, file: io.BytesIO, namespaces: Namespaces) -> None:
        super().__init__(file)
        self.names = {id(namespace): name for name, namespace in namespaces.items()}
        self.has_script = "__main__" in namespaces

    def persistent_id(self, value: Any) -> str | None:
        return self.names.get(id(value))

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, type | FunctionType) and has_importable_name(value):
            if self.has_script and value.__module__ in SCRIPT:
                return NotImplemented  # which sends it by name
        elif isinstance(value, FunctionType) and id(value.__globals__) in self.names:
            parts = value.__code__, value.__globals__, None, value.__defaults__, value.__closure__
            return FunctionType, parts, (vars(value), {"__kwdefaults__": value.__kwdefaults__})
        return super().reducer_override(value)


class _ValueHasher(_ValuePickler):
    def reducer_override(self, value: Any) -> Any:
        if is_generator(value):
            return str, (type(value).__name__,)
        return super().reducer_override(value)


class _ValueUnpickler(pickle.Unpickler):
    def __init__(self, file: io.BytesIO, namespaces: Namespaces) -> None:
        super().__init__(file)
        self.namespaces = namespaces

    def persistent_load(self, name: str) -> dict[str, Any]:
        return self.namespaces[name]


def dump_simulator(func: Any) -> bytes:
    file = io.BytesIO()
    _SimulatorPickler(file).dump(func)
    return file.getvalue()


def dump_values(values: Any, namespaces: Namespaces) -> bytes:
    file = io.BytesIO()
    _ValuePickler(file, namespaces).dump(values)
    return file.getvalue()


def load_values(data: bytes, namespaces: Namespaces) -> Any:
    return _ValueUnpickler(io.BytesIO(data), namespaces).load()


def digest(value: Any, namespaces: Namespaces) -> str | None:
    """Hash a value, whatever the state of its generators. None if it cannot be pickled."""
    file = io.BytesIO()
    try:
        _ValueHasher(file, namespaces).dump(value)
    except Exception:
        return None
    return hashlib.sha256(file.getbuffer()).hexdigest()


class PickledSimulator:
    """Turns back into the simulator when it is unpickled, whichever pickler has carried it."""

    def __init__(self, func: Any) -> None:
        self.data = dump_simulator(func)

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle.loads, (self.data,)
