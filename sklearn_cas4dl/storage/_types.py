"""What a field of a record may hold. Saving and loading both check it."""

from collections.abc import Callable
from numbers import Integral, Real
from typing import Any

import numpy as np

# The length that each named axis has had so far in a record.
Sizes = dict[str, int]
# Raises ValueError if the value does not fit.
Check = Callable[[Any, Sizes], None]
# A fixed length, a name for a length that is the same throughout the record, or None for any.
Axis = int | str | None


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


def flags(*axes: Any) -> Check:
    return _array("b", "an array of booleans", axes)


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


def dict_of(item: Check, key: Check = text) -> Check:
    def check(value: Any, sizes: Sizes) -> None:
        _require(isinstance(value, dict), "a dict", value)
        for name, entry in value.items():
            key(name, sizes)
            item(entry, sizes)

    return check
