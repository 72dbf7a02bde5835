"""Running the simulator, and the journal. Knows nothing of models."""

from ._journal import Journal, JournalError, read_journal
from ._outcome import OracleError, OracleShapeError, OracleWarning, Outcome, as_numbers
from ._pointwise import PointwiseOracle
from ._runner import Runner, split_answer

__all__ = [
    "Journal",
    "JournalError",
    "OracleError",
    "OracleShapeError",
    "OracleWarning",
    "Outcome",
    "PointwiseOracle",
    "Runner",
    "as_numbers",
    "read_journal",
    "split_answer",
]
