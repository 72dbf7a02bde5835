"""Accurate surrogates from few simulator runs, as scikit-learn estimators."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .committee import CommitteeRegressor
    from .learning import CAS4DLRegressor
    from .network import DNNRegressor
    from .oracles import (
        CommandOracle,
        JournalError,
        OracleError,
        OracleShapeError,
        OracleWarning,
        PointwiseOracle,
        read_journal,
    )
    from .persistence import ModelFileError, load, save
    from .pools import make_pool
    from .report import write_report
    from .sampling import ChristoffelSampler
    from .surrogate import Surrogate

__version__ = "0.4.0"
__all__ = [
    "CAS4DLRegressor",
    "ChristoffelSampler",
    "CommandOracle",
    "CommitteeRegressor",
    "DNNRegressor",
    "JournalError",
    "ModelFileError",
    "OracleError",
    "OracleShapeError",
    "OracleWarning",
    "PointwiseOracle",
    "Surrogate",
    "load",
    "make_pool",
    "read_journal",
    "save",
    "write_report",
]

# Names load on first use, so that a worker that only runs the simulator never imports torch.
_HOMES = dict.fromkeys(__all__, "oracles") | {
    "CAS4DLRegressor": "learning",
    "ChristoffelSampler": "sampling",
    "CommitteeRegressor": "committee",
    "DNNRegressor": "network",
    "ModelFileError": "storage",
    "Surrogate": "surrogate",
    "load": "persistence",
    "make_pool": "pools",
    "save": "persistence",
    "write_report": "report",
}
_MODULES = ("goals", "metrics", "paper", "plotting", "problems", "uq")


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f".{name}", __name__)
    if name in _HOMES:
        return getattr(import_module(f".{_HOMES[name]}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, *_MODULES, "__version__"])
