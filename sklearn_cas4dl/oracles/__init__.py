"""Running the simulator. Knows nothing of models."""

from ..journal import Choice, Journal, JournalError, Plan, Run, read_journal
from ._outcome import OracleError, OracleShapeError, OracleWarning, Outcome, as_numbers
from ._pointwise import PointwiseOracle
from ._runner import Runner, split_answer
from .command import CommandOracle

__all__ = [
    "Choice",
    "CommandOracle",
    "Journal",
    "JournalError",
    "OracleError",
    "OracleShapeError",
    "OracleWarning",
    "Outcome",
    "Plan",
    "PointwiseOracle",
    "Run",
    "Runner",
    "as_numbers",
    "read_journal",
    "split_answer",
]
