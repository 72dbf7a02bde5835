"""Running the simulator. Knows nothing of models."""

from ..journal import JournalError, read_journal
from ._outcome import OracleError, OracleShapeError, OracleWarning
from ._pointwise import PointwiseOracle
from .command import CommandOracle

__all__ = [
    "CommandOracle",
    "JournalError",
    "OracleError",
    "OracleShapeError",
    "OracleWarning",
    "PointwiseOracle",
    "read_journal",
]
