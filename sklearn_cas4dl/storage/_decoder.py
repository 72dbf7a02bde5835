"""JSON plus one block of array data, back to values. It runs no code from the file."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import sparse

from .._core.typing import Array
from ._archive import ModelFileError
from ._distributions import find_distribution, follow
from ._functions import BASELINES, BIT_GENERATORS, PLAIN_KINDS, ROUTED, LeftOut, find_function
from ._schema import MOST_NESTING, Record, UnknownName, foreign_name, restore

LONGEST_AXIS = 2**31


class Decoder:
    def __init__(
        self,
        data: bytes,
        records: Iterable[Record],
        trusted: Iterable[type] = (),
        baseline: Any = None,
    ) -> None:
        self._data, self._unread = data, len(data)
        self._records = {record.name: record for record in records}
        self._classes = {foreign_name(cls): cls for cls in trusted}
        self._code: dict[str, Any] = {} if baseline is None else dict.fromkeys(BASELINES, baseline)
        self._arrays: dict[tuple[Any, ...], Array] = {}
        self._objects: dict[int, Any] = {}
        self._depth = 0

    def decode(self, entry: Any) -> Any:
        if not isinstance(entry, list | dict):
            return entry
        if self._depth > MOST_NESTING:
            raise ValueError(f"nested over {MOST_NESTING} deep")
        self._depth += 1
        value = self._items(entry) if isinstance(entry, list) else self._tagged(entry)
        self._depth -= 1
        return value

    def _items(self, entries: list[Any]) -> list[Any]:
        return [self.decode(entry) for entry in entries]

    def _named(self, entries: dict[str, Any]) -> dict[str, Any]:
        return {name: self.decode(entry) for name, entry in entries.items()}

    def _tagged(self, entry: dict[str, Any]) -> Any:
        match entry:
            case {"array": [str(dtype), list(shape), "C" | "F" as order, int(offset)]}:
                return self._array(dtype, tuple(shape), order, offset)
            case {"record": str(name), "id": int(number)}:
                self._objects[number] = self._record(name, entry)
                return self._objects[number]
            case {"object": [str(name), int(number), dict(attributes)]}:
                return self._with_requests(self._object(name, number, attributes), entry)
            case {"same": number}:
                return self._objects[number]
            case {"float": str(text)}:
                return float(text)
            case {"scalar": array}:
                return self.decode(array)[()]
            case {"tuple": list(items)}:
                return tuple(self._items(items))
            case {"dict": list(pairs)}:
                return dict(map(self._items, pairs))
            case {"set": list(items)}:
                return set(self._items(items))
            case {"range": list(parts)}:
                return range(*parts)
            case {"slice": list(parts)}:
                return slice(*self._items(parts))
            case {"objects": [list(items), list(shape)]}:
                return np.fromiter(self._items(items), object, len(items)).reshape(shape)
            case {"dtype": str(name)} if np.dtype(name).kind in PLAIN_KINDS:
                return np.dtype(name).type
            case {"sparse": list(parts)}:
                *arrays, shape = self._items(parts)
                matrix = sparse.csr_array(tuple(arrays), shape=shape)
                matrix.check_format()
                return matrix
            case {"random_state": state}:
                legacy = np.random.RandomState(0)
                legacy.set_state(self.decode(state))
                return legacy
            case {"generator": state}:
                return _generator(self.decode(state))
            case {"function": [str(at), str(name)]} if function := find_function(at, name):
                return function
            case {"distribution": [str(name), args, kwds]} if family := find_distribution(name):
                return family(*self.decode(args), **self.decode(kwds))
            case {"distribution_recipe": recipe}:
                return follow(self.decode(recipe))
            case {"left_out": str(name)}:
                return self._code.setdefault(name, LeftOut(name))
        raise ValueError(f"unknown entry {entry!r:.80}")

    def _array(self, name: str, shape: tuple[int, ...], order: Any, offset: int) -> Array:
        """An array that is named twice is read once, so all of them fit in the data's own size."""
        if (key := (name, shape, order, offset)) not in self._arrays:
            dtype, size = np.dtype(name), math.prod(shape)
            self._unread -= size * dtype.itemsize
            is_plain = dtype.kind in PLAIN_KINDS and all(0 <= n < LONGEST_AXIS for n in shape)
            if not is_plain or self._unread < 0:
                raise ValueError(f"an array of {name!r:.20} and shape {shape!r:.40}")
            flat = np.frombuffer(self._data, dtype, size, offset)
            self._arrays[key] = flat.copy().reshape(shape, order=order)
        return self._arrays[key]

    def _record(self, name: str, entry: dict[str, Any]) -> Any:
        if name not in self._records:
            raise UnknownName(f"a {name}")
        record = self._records[name]
        cls = self._find_class(entry["class"]) if "class" in entry else record.cls
        parameters, fields, extras = (
            self._named(entry.get(part, {})) for part in ("parameters", "fields", "extras")
        )
        attributes = extras | record.to_attributes(parameters, fields)
        return self._with_requests(record.make(attributes, cls), entry)

    def _object(self, name: str, number: int, attributes: dict[str, Any]) -> Any:
        self._objects[number] = object.__new__(self._find_class(name))
        return restore(self._objects[number], self._named(attributes))

    def _with_requests(self, value: Any, entry: dict[str, Any]) -> Any:
        if "requests" in entry:
            _set_requests(value, entry["requests"])
        return value

    def _find_class(self, name: str) -> type:
        if name not in self._classes and name.startswith("sklearn:"):
            from sklearn.utils import all_estimators

            self._classes |= {foreign_name(cls): cls for _, cls in all_estimators()}
        if name not in self._classes:
            raise ModelFileError(
                f"The file holds a {name.rpartition(':')[2]:.200}, which loading will not import. "
                "If the class is yours, pass it as load(path, trusted=[TheClass])."
            )
        return self._classes[name]


def _generator(state: dict[str, Any]) -> np.random.Generator:
    if state["bit_generator"] not in BIT_GENERATORS:
        raise ValueError("an unknown kind of random generator")
    bits = getattr(np.random, state["bit_generator"])(0)
    bits.state = state
    return np.random.Generator(bits)


def _set_requests(estimator: Any, requests: dict[str, dict[str, Any]]) -> None:
    from sklearn import config_context

    with config_context(enable_metadata_routing=True):
        for method, aliases in requests.items():
            if method not in ROUTED:
                raise ValueError(f"a request for {method!r:.40}")
            getattr(estimator, f"set_{method}_request")(**aliases)
