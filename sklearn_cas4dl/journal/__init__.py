"""The record of runs on disk, in an SQLite file. See docs/reference/journal_format.rst.

This part is internal, but for `read_journal` and `JournalError`.
"""

from ._claims import Claim, claimed_points
from ._database import JournalError
from ._journal import Journal
from ._plans import Choice, Plan
from ._run import Run
from ._table import read_journal

__all__ = ["JournalError", "read_journal"]
