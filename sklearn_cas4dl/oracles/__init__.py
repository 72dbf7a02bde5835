"""Running the simulator. Knows nothing of models."""

import warnings
from importlib import import_module
from typing import Any

from ..journal import JournalError, read_journal
from ._outcome import OracleError, OracleShapeError, OracleWarning
from ._pointwise import PointwiseOracle
from .command import CommandOracle

_DEPRECATED = (
    "Choice",
    "Journal",
    "Outcome",
    "Plan",
    "Run",
    "Runner",
    "as_numbers",
    "split_answer",
)
__all__ = [
    "CommandOracle",
    "JournalError",
    "OracleError",
    "OracleShapeError",
    "OracleWarning",
    "PointwiseOracle",
    "read_journal",
]
__all__ += _DEPRECATED


def __getattr__(name: str) -> Any:
    if name not in _DEPRECATED:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    warnings.warn(
        f"{__name__}.{name} is internal, and is kept only for old programs. Use PointwiseOracle, "
        "read_journal, and the journal, propose and tell of CAS4DLRegressor.",
        DeprecationWarning,
        stacklevel=2,
    )
    return import_module("._deprecated", __name__).NAMES[name]
