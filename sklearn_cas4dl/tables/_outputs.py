"""The outputs of a simulator: the shape of one run's answer, and their names."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.typing import Array
from ._numbers import is_blank


@dataclass
class Outputs:
    """What one run returns.

    Attributes
    ----------
    shape : tuple of int
        ``()`` for a number.
    names : list of str or None
        One for each number, in C order. A named array's are ``"curve[0]"``, ``"curve[1]"``, ...
    """

    shape: tuple[int, ...]
    names: list[str] | None = None

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def labels(self) -> list[str]:
        """The names, or else ``y`` for a number and ``y0``, ``y1``, ... for an array."""
        return self.names or ([f"y{k}" for k in range(self.size)] if self.shape else ["y"])

    def groups(self) -> dict[str, list[int]]:
        """Return the positions of each named number or array; all are ``"y"`` without names."""
        groups: dict[str, list[int]] = {}
        for position, name in enumerate(self.names or ["y"] * self.size):
            groups.setdefault(_stem(name), []).append(position)
        return groups

    def shaped(self, values: Array) -> Array:
        """Give rows of flat outputs the answer's shape."""
        return values.reshape(len(values), *self.shape)

    def conform(self, values: Array, found: "Outputs") -> Array:
        """Put flat rows that came as ``found`` in this order, or say how they differ."""
        if found == self:
            return values
        if is_blank(values):
            return np.full((len(values), self.size), np.nan)
        # A lone Series gets its name by accident as often as not.
        if self.names and found.names and self.shape and found.shape:
            return self._by_name(values, found.names)
        own, theirs = ([n for n in outputs.shape if n != 1] for outputs in (self, found))
        if found.size != self.size or (own != theirs and min(len(own), len(theirs)) > 1):
            raise ValueError(f"a run has shape {found.shape}, where others have shape {self.shape}")
        return values

    def conform_gradient(self, dy: Array, found: "Outputs") -> Array:
        """Do the same for one run's derivatives, a row an output."""
        return np.ascontiguousarray(self.conform(dy.T, found).T)

    def named_as(self, other: "Outputs | None") -> "Outputs":
        """Return ``other`` if only that has names for these outputs."""
        has_names = other is not None and other.names and other.size == self.size
        return other if other and has_names and not self.names else self

    def _by_name(self, values: Array, names: list[str]) -> Array:
        assert self.names is not None
        columns = dict(zip(names, values.T, strict=True))
        for stem, positions in self.groups().items():
            if stem in columns and is_blank(columns[stem]):  # one None stands for a whole curve
                blank = columns.pop(stem)
                columns |= {self.names[position]: blank for position in positions}
        if odd := sorted(set(columns) ^ set(self.names)):
            raise ValueError(f"the outputs {odd[:6]} are in some runs and not in others")
        return np.column_stack([columns[name] for name in self.names])


@dataclass
class Results:
    """Flat rows that have been read already, which `read_outputs` takes as they are."""

    values: Array
    outputs: Outputs


def _stem(name: str) -> str:
    stem, bracket, index = name.rpartition("[")
    return stem if bracket and index.endswith("]") and index[:-1].isdigit() else name


def join_named(parts: dict[Any, Array]) -> tuple[Array, Outputs]:
    """Put named arrays side by side. The first axis of each counts the runs."""
    if not parts:
        raise ValueError("it is empty")
    names = []
    for name, values in parts.items():
        size = math.prod(values.shape[1:])
        names += [str(name)] if values.ndim == 1 else [f"{name}[{k}]" for k in range(size)]
    if len(set(names)) < len(names):
        raise ValueError("two of its outputs have the same name")
    first, *others = parts.values()
    shape = first.shape[1:] if first.ndim > 1 and not others else (len(names),)
    flat = [values.reshape(len(first), -1) for values in parts.values()]
    return np.hstack(flat), Outputs(shape, names)
