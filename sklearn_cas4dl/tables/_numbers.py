"""Reading numbers, whatever holds them and however it marks the missing ones."""

import sys
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from .._core.typing import Array

MAX_DEPTH = 32  # of nested lists


def is_missing(value: Any) -> bool:
    if value is None or ("numpy.ma" in sys.modules and value is np.ma.masked):
        return True
    if isinstance(value, float | np.floating):
        return bool(np.isnan(value))
    return (pandas := sys.modules.get("pandas")) is not None and value is pandas.NA


def plain_array(values: Any) -> Array:
    """Do what ``np.asarray`` does, but keep a mask as NaN and take tensors from anywhere."""
    if hasattr(values, "detach") and hasattr(values, "cpu"):
        tensor = values.detach().cpu()
        return (tensor.double() if tensor.is_floating_point() else tensor).numpy(force=True)
    if hasattr(values, "toarray"):
        return values.toarray()
    if "numpy.ma" in sys.modules and isinstance(values, np.ndarray) and np.ma.is_masked(values):
        return np.where(np.ma.getmaskarray(values), np.nan, np.ma.getdata(values).astype(object))
    return np.asarray(values)


def to_floats(values: Any, depth: int = 0) -> Array:
    """Copy to float64, with NaN for what is missing. The error names what is wrong."""
    if is_missing(values):
        return np.array(np.nan)
    if depth > MAX_DEPTH:
        raise ValueError(f"it is nested more than {MAX_DEPTH} deep")
    if isinstance(values, list | tuple):
        if all(isinstance(value, float | int) for value in values):
            return np.array(values, dtype=np.float64)
        return stack([to_floats(value, depth + 1) for value in values])
    array = plain_array(values)
    if array.dtype.kind == "c":
        raise ValueError(
            "it is complex (Complex data not supported); return the real and imaginary parts, or "
            "modulus and phase, as separate outputs"
        )
    if array.dtype.kind == "O" and array.ndim:
        return to_floats(array.tolist(), depth + 1)
    if array.dtype.kind in "biufOUS":
        try:
            return array.astype(np.float64)
        except (TypeError, ValueError, OverflowError):
            pass
    kind = "text" if array.dtype.kind in "US" else f"a {type(values).__name__}"
    raise ValueError(f"it holds {kind} where real numbers belong: {values!r:.80}")


def stack(rows: Sequence[Array]) -> Array:
    """Stack arrays of one shape. One that holds nothing but NaN may have any shape."""
    shapes = {row.shape for row in rows}
    if len(shapes) > 1:
        shapes = {row.shape for row in rows if not is_blank(row)} or {max(shapes)}
    if len(shapes) > 1:
        raise ValueError(
            f"it is ragged, with parts of the shapes {sorted(shapes)[:4]}; interpolate curves "
            "onto one grid, or name parts of different sizes in a dict"
        )
    shape = shapes.pop() if shapes else ()
    return np.array([row if row.shape == shape else np.full(shape, np.nan) for row in rows])


def is_blank(values: Array) -> bool:
    return bool(values.size and np.isnan(values).all())


def as_floats_if_numbers(values: Array) -> Array:
    """NumPy's functions refuse an array of objects, even if all are numbers."""
    is_numeric = values.dtype.kind == "O" and all(isinstance(v, Real) for v in values.flat)
    return values.astype(np.float64) if is_numeric else values
