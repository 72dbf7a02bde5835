"""How the fitted function is stored. These records need neither torch nor scikit-learn."""

from dataclasses import dataclass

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
from ..surrogate import (
    Chain,
    Join,
    KernelExpansion,
    Layer,
    Map,
    Piece,
    Polynomial,
    Resample,
    Sum,
    Surrogate,
)
from ..tables import Columns, Outputs


@dataclass
class NoSurrogate:
    """Stands where the description would, in the file of a model that cannot be frozen."""

    reason: str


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

RECORDS = [
    Record(
        "surrogate",
        Surrogate,
        {"piece": instance(Piece), "columns": instance(Columns), "outputs": instance(Outputs)},
        build=lambda attributes: Surrogate(**attributes),
    ),
    Record("no_surrogate", NoSurrogate, {"reason": text}),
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
        "polynomial", Polynomial, {"degrees": integers("m", "a"), "coefficients": floats("m", "b")}
    ),
    Record("chain", Chain, {"pieces": _PIECES}),
    Record("sum", Sum, {"pieces": _PIECES, "weights": floats("pieces")}),
    Record("join", Join, {"pieces": _PIECES}),
    Record("resample", Resample, {"grid": floats("g")}),
]
