"""Estimators to and from JSON plus one block of array data. See docs/formats.rst."""

import math
import os
import warnings
from collections import UserList
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from scipy import sparse
from sklearn.base import BaseEstimator

from ..oracles import as_numbers
from ._classes import OWN, find_class, name_of

PLAIN_KINDS = "biufU"
CODE = ("oracle", "extra_dictionary", "callbacks")  # parameters that hold code, never stored
BIT_GENERATORS = {
    kind.__name__: kind
    for kind in (np.random.MT19937, np.random.PCG64, np.random.Philox, np.random.SFC64)
}


class Encoder:
    def __init__(self) -> None:
        self.data = bytearray()
        self.seen: dict[int, tuple[Any, Any]] = {}  # holds each value, so that no id is reused

    def encode(self, value: Any) -> Any:
        if id(value) in self.seen:
            return self.seen[id(value)][1]
        match value:
            case np.generic():
                return {"scalar": self.encode(np.asarray(value))}
            case None | bool() | int() | str():
                return value
            case float():
                return value if math.isfinite(value) else {"float": repr(value)}
            case UserList():  # a ColumnTransformer's remainder, in scikit-learn 1.6
                return self.encode(value.data)
            case list():
                return [self.encode(item) for item in value]
            case tuple() | range():
                return {"tuple": self.encode(list(value))}
            case dict():
                return {"dict": [[self.encode(k), self.encode(v)] for k, v in value.items()]}
            case slice():
                return {"slice": self.encode([value.start, value.stop, value.step])}
            case np.ndarray():
                return self._array(value)
            case os.PathLike():
                return os.fspath(value)
            case torch.dtype() | torch.device():
                return str(value).removeprefix("torch.")
            case np.random.RandomState():
                return {"random_state": self.encode(value.get_state(legacy=True))}
            case np.random.Generator() if type(value.bit_generator).__name__ in BIT_GENERATORS:
                return {"generator": self.encode(dict(value.bit_generator.state))}
            case type() | np.dtype() if np.dtype(value).kind in PLAIN_KINDS:
                return {"dtype": np.dtype(value).str}
            case _ if sparse.issparse(value):
                rows = sparse.csr_array(value)
                return {"sparse": self.encode([rows.data, rows.indices, rows.indptr, rows.shape])}
            case _ if isinstance(value, BaseEstimator) or type(value) in OWN.values():
                return self._object(value)
        raise TypeError(
            f"Cannot save {value!r:.80} without storing code. Take it out of the model, or use "
            "pickle for files that you trust."
        )

    def _array(self, array: Any) -> Any:
        if array.dtype == object:
            return {"objects": [self.encode(array.ravel().tolist()), list(array.shape)]}
        if array.dtype.kind not in PLAIN_KINDS:
            raise TypeError(f"Cannot save an array of {array.dtype}; use pickle for this model.")
        dtype, order = array.dtype.newbyteorder("<"), "F" if np.isfortran(array) else "C"
        entry = {"array": [dtype.str, list(array.shape), order, len(self.data)]}
        self.data += array.astype(dtype, copy=False).tobytes(order)
        self.seen[id(array)] = array, entry
        return entry

    def _object(self, value: Any) -> Any:
        number, state = len(self.seen), dict(value.__getstate__() or {})
        self.seen[id(value)] = value, {"same": number}
        state.pop("_metadata_request", None)
        if type(value) in OWN.values():
            _leave_out_code(state)
        attributes = {name: self.encode(item) for name, item in state.items()}
        return {"object": [name_of(type(value)), number, attributes]}


def _leave_out_code(state: dict[str, Any]) -> None:
    for name in CODE:
        if state.get(name) is not None:
            state[name] = None
            if name != "oracle":
                message = f"{name} is code and is not saved; set it again after loading."
                warnings.warn(message, UserWarning, stacklevel=2)
    if rejected := state.get("rejected_answers_"):
        state["rejected_answers_"] = [
            tuple(repr(part) if as_numbers(part) is None else as_numbers(part) for part in pair)
            for pair in rejected
        ]


class Decoder:
    def __init__(self, data: bytes, trusted: Iterable[type]) -> None:
        self.data, self.trusted = data, list(trusted)
        self.objects: dict[int, Any] = {}

    def decode(self, entry: Any) -> Any:
        match entry:
            case None | bool() | int() | float() | str():
                return entry
            case list():
                return [self.decode(item) for item in entry]
            case {"float": text}:
                return float(text)
            case {"scalar": array}:
                return self.decode(array)[()]
            case {"tuple": items}:
                return tuple(self.decode(items))
            case {"dict": pairs}:
                return dict(self.decode(pairs))
            case {"slice": parts}:
                return slice(*self.decode(parts))
            case {"array": [dtype, shape, order, offset]} if np.dtype(dtype).kind in PLAIN_KINDS:
                flat = np.frombuffer(self.data, dtype, math.prod(shape), offset)
                return flat.copy().reshape(shape, order=order)
            case {"objects": [items, shape]}:
                return np.fromiter(self.decode(items), object, len(items)).reshape(shape)
            case {"dtype": name}:
                return np.dtype(name).type
            case {"sparse": parts}:
                *arrays, shape = self.decode(parts)
                matrix = sparse.csr_array(tuple(arrays), shape=shape)
                matrix.check_format()
                return matrix
            case {"random_state": state}:
                legacy = np.random.RandomState(0)
                legacy.set_state(self.decode(state))
                return legacy
            case {"generator": state}:
                state = self.decode(state)
                bits = BIT_GENERATORS[state["bit_generator"]](0)
                bits.state = state
                return np.random.Generator(bits)
            case {"same": number}:
                return self.objects[number]
            case {"object": [name, number, attributes]}:
                return self._object(name, number, attributes)
        raise ValueError(f"unknown entry {entry!r:.80}")

    def _object(self, name: str, number: int, attributes: dict[str, Any]) -> Any:
        value: Any = object.__new__(find_class(name, self.trusted))
        self.objects[number] = value
        state = {key: self.decode(item) for key, item in attributes.items()}
        getattr(value, "__setstate__", vars(value).update)(state)
        return value
