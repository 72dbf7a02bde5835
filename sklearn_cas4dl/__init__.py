"""Accurate surrogates from few simulator runs, as scikit-learn estimators."""

from typing import TYPE_CHECKING

import lazy_loader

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
__getattr__, __dir__, _ = lazy_loader.attach(
    __name__,
    submodules=["goals", "metrics", "paper", "plotting", "problems", "uq"],
    submod_attrs={
        "committee": ["CommitteeRegressor"],
        "learning": ["CAS4DLRegressor"],
        "network": ["DNNRegressor"],
        "oracles": [
            "CommandOracle",
            "JournalError",
            "OracleError",
            "OracleShapeError",
            "OracleWarning",
            "PointwiseOracle",
            "read_journal",
        ],
        "persistence": ["load", "save"],
        "pools": ["make_pool"],
        "report": ["write_report"],
        "sampling": ["ChristoffelSampler"],
        "storage": ["ModelFileError"],
        "surrogate": ["Surrogate"],
    },
)
