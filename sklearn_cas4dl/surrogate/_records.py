"""How the parts of a surrogate are stored."""

from .._core.typing import Array
from ..storage import (
    Field,
    Record,
    choice,
    floats,
    instance,
    integer,
    integers,
    list_of,
    optional,
    text,
)
from ..tables import Columns, Outputs
from ._combinations import Chain, Join, Product, Sum
from ._hermite import HermiteExpansion
from ._kernel import KernelExpansion
from ._layer import Layer
from ._map import Map
from ._piece import Piece
from ._polynomial import Polynomial
from ._resample import Resample
from ._shift import Shift


def _without_idle_steps(piece: Map) -> dict[str, Array]:
    return {name: getattr(piece, name) for name in ("function", "columns", *piece.steps)}


def _verify_columns(columns: Columns) -> None:
    has_levels = [bool(levels) for levels in columns.levels]
    if has_levels != [kind == "category" for kind in columns.kinds]:
        raise ValueError("columns: each category, and nothing else, must have levels")


def _verify_outputs(outputs: Outputs) -> None:
    if min(outputs.shape, default=1) < 1 or len(outputs.names or ()) not in (0, outputs.size):
        raise ValueError("outputs: the names do not fit the shape")


_PIECES = list_of(instance(Piece), "pieces")
_MAP_NUMBERS = ("center", "factor", "low", "high", "scale", "offset")

PART_RECORDS = [
    Record(
        "columns",
        Columns,
        {
            "names": optional(list_of(text, "inputs")),
            "kinds": list_of(choice("float", "integer", "boolean", "category"), "inputs"),
            "levels": list_of(optional(list_of(instance(str, int, float))), "inputs"),
            "library": text,
            "declared": list_of(integer),
        },
        verify=_verify_columns,
    ),
    Record(
        "outputs",
        Outputs,
        {"shape": list_of(integer), "names": optional(list_of(text))},
        verify=_verify_outputs,
    ),
    Record("layer", Layer, {"weights": floats("a", "b"), "bias": floats("b"), "activation": text}),
    Record(
        "map",
        Map,
        {"function": text, "columns": optional(integers(None))}
        | {name: Field(floats(...), default=getattr(Map, name)) for name in _MAP_NUMBERS},
        take=_without_idle_steps,
    ),
    Record(
        "kernel_expansion",
        KernelExpansion,
        {
            "centers": floats("m", "a"),
            "coefficients": floats("m", "b"),
            "profile": text,
            "shares": optional(floats("a")),
        },
    ),
    Record(
        "hermite_expansion",
        HermiteExpansion,
        {
            "centers": floats("m", "a"),
            "slopes": floats("m", "a"),
            "coefficients": floats("m"),
            "profile": text,
        },
    ),
    Record(
        "polynomial", Polynomial, {"degrees": integers("m", "a"), "coefficients": floats("m", "b")}
    ),
    Record("chain", Chain, {"pieces": _PIECES}),
    Record("sum", Sum, {"pieces": _PIECES, "weights": floats("pieces")}),
    Record("product", Product, {"pieces": _PIECES}),
    Record("shift", Shift, {"shape": list_of(integer), "axis": integer, "length": integer}),
    Record("join", Join, {"pieces": _PIECES}),
    Record("resample", Resample, {"grid": floats("g")}),
]
