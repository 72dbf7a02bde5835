"""Values to JSON plus one block of array data. See docs/reference/model_file.rst."""

import math
import os
from collections import UserList
from collections.abc import Iterable
from typing import Any, Literal

import numpy as np
from scipy import sparse

from ._distributions import is_named_distribution, recipe_of
from ._functions import BIT_GENERATORS, PLAIN_KINDS, ROUTED, LeftOut, name_function
from ._schema import MOST_NESTING, Record, foreign_name

# Code that a model does without after loading: these parameters become None.
OPTIONAL_CODE = ("oracle", "extra_dictionary", "callbacks")


class Encoder:
    def __init__(self, records: Iterable[Record]) -> None:
        self.data = bytearray()
        self.left_out: dict[str, LeftOut] = {}
        self._records = {record.cls: record for record in records}
        self._seen: dict[int, tuple[Any, Any]] = {}  # holds each value, so that no id is reused
        self._depth = 0

    def encode(self, value: Any) -> Any:
        if value is None or type(value) in (bool, int, str):
            return value
        if id(value) in self._seen:
            return self._seen[id(value)][1]
        if self._depth >= MOST_NESTING:
            raise TypeError(f"Cannot save a model that is nested over {MOST_NESTING} deep.")
        self._depth += 1
        try:
            return self._encode_new(value)
        finally:
            self._depth -= 1

    def _encode_new(self, value: Any) -> Any:
        match value:
            case np.generic():
                return {"scalar": self.encode(np.asarray(value))}
            case int() | str():
                return value
            case float():
                return value if math.isfinite(value) else {"float": repr(value)}
            case np.ndarray():
                return self._array(value)
            case list() | UserList():  # a ColumnTransformer's remainder, in scikit-learn 1.6
                return self._items(getattr(value, "data", value))
            case tuple():
                return {"tuple": self._items(value)}
            case dict():
                return {"dict": [self._items(pair) for pair in value.items()]}
            case set() | frozenset():
                return {"set": self._items(sorted(value, key=repr))}
            case range() | slice():
                return {type(value).__name__: self._items((value.start, value.stop, value.step))}
            case os.PathLike():
                return os.fspath(value)
            case np.random.RandomState():
                return {"random_state": self.encode(value.get_state(legacy=True))}
            case np.random.Generator() if type(value.bit_generator).__name__ in BIT_GENERATORS:
                return {"generator": self.encode(dict(value.bit_generator.state))}
            case type() | np.dtype() if np.dtype(value).kind in PLAIN_KINDS:
                return {"dtype": np.dtype(value).str}
            case LeftOut():
                return self._leave_out(value, value.name)
        return self._instance(value)

    def _items(self, values: Iterable[Any]) -> list[Any]:
        return [self.encode(value) for value in values]

    def _array(self, array: Any) -> Any:
        if np.ma.is_masked(array):
            raise TypeError("Cannot save a masked array; fill it with NaN first.")
        if array.dtype == object:
            return {"objects": [self._items(array.ravel().tolist()), list(array.shape)]}
        if array.dtype.kind not in PLAIN_KINDS:
            raise TypeError(f"Cannot save an array of {array.dtype}; use pickle for this model.")
        dtype = array.dtype.newbyteorder("<")
        order: Literal["C", "F"] = "F" if np.isfortran(array) else "C"
        entry = {"array": [dtype.str, list(array.shape), order, len(self.data)]}
        self.data += np.asarray(array, dtype).tobytes(order)
        self._seen[id(array)] = array, entry
        return entry

    def _instance(self, value: Any) -> Any:
        kind = type(value)
        if record := next((self._records[c] for c in kind.__mro__ if c in self._records), None):
            return self._record(value, record)
        if sparse.issparse(value):
            rows = sparse.csr_array(value)
            return {"sparse": self._items((rows.data, rows.indices, rows.indptr, rows.shape))}
        if kind.__module__ == "torch" and kind.__name__ in ("dtype", "device"):
            return str(value).removeprefix("torch.")
        if callable(value) and (name := name_function(value)):
            return {"function": name}
        if is_named_distribution(value):
            return {"distribution": self._items((value.dist.name, value.args, value.kwds))}
        if recipe := recipe_of(value):
            return {"distribution_recipe": self.encode(recipe)}
        if is_estimator(value):
            return self._estimator(value)
        raise TypeError(
            f"Cannot save {value!r:.80} without storing code. Take it out of the model, or use "
            "pickle for files that you trust."
        )

    def _leave_out(self, value: Any, name: str) -> Any:
        self.left_out[name] = LeftOut(name)
        self._seen[id(value)] = value, {"left_out": name}
        return {"left_out": name}

    def _number(self, value: Any) -> int:
        number = len(self._seen)
        self._seen[id(value)] = value, {"same": number}
        return number

    def _named(self, values: dict[str, Any], code: tuple[str, ...] = ()) -> dict[str, Any]:
        return {
            name: self._perhaps_code(value, name) if name in code else self.encode(value)
            for name, value in values.items()
        }

    def _perhaps_code(self, value: Any, name: str) -> Any:
        """Store the value whole if that needs no code, and else none of it."""
        if name in OPTIONAL_CODE:
            if value is not None:
                self.left_out[name] = LeftOut(name)
            return None
        n_bytes, n_seen = len(self.data), len(self._seen)
        try:
            return self.encode(value)
        except TypeError:
            del self.data[n_bytes:]
            while len(self._seen) > n_seen:
                self._seen.popitem()
            return self._leave_out(value, name)

    def _estimator(self, value: Any) -> Any:
        """Store one of scikit-learn's, or the user's, by its attributes."""
        number, attributes = self._number(value), dict(value.__getstate__() or {})
        requests = _take_requests(attributes)
        entry = {"object": [foreign_name(type(value)), number, self._named(attributes)]}
        return entry | ({"requests": requests} if requests else {})

    def _record(self, value: Any, record: Record) -> Any:
        entry: dict[str, Any] = {"record": record.name, "id": self._number(value)}
        attributes = record.attributes_of(value)
        requests = _take_requests(attributes)
        extras = record.undeclared(attributes, type(value))
        if type(value) is record.cls:  # keep the notes that a user has attached
            extras = {k: v for k, v in extras.items() if "_" not in (k[0], k[-1])}
        else:
            entry["class"] = foreign_name(type(value))
        parameters = {name: attributes[name] for name in record.parameters if name in attributes}
        parts = {
            "parameters": self._named(parameters, record.code),
            "fields": self._named(record.to_fields(attributes), record.code),
            "extras": self._named(extras),
            "requests": requests,
        }
        return entry | {key: part for key, part in parts.items() if part}


def is_estimator(value: Any) -> bool:
    from sklearn.base import BaseEstimator

    return isinstance(value, BaseEstimator)


def _take_requests(attributes: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """Remove from the attributes what ``set_fit_request`` and its kin set; return it by method."""
    from sklearn.utils.metadata_routing import MetadataRequest

    # Found by its class, since the attribute's name is scikit-learn's own affair.
    key = next((k for k, value in attributes.items() if isinstance(value, MetadataRequest)), "")
    held = attributes.pop(key, None)
    requests = {name: getattr(held, name).requests for name in ROUTED if hasattr(held, name)}
    return {method: dict(aliases) for method, aliases in requests.items() if aliases}
