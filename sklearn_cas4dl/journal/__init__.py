"""The record of runs on disk, in an SQLite file. See docs/journal_format.rst.

This part is internal, but for `read_journal` and `JournalError`.
"""

from ._claims import Claim as Claim
from ._claims import claimed_points as claimed_points
from ._corrections import rewrite_results as rewrite_results
from ._database import JournalError
from ._journal import Journal as Journal
from ._plans import Choice as Choice
from ._plans import Plan as Plan
from ._run import Run as Run
from ._table import read_journal

__all__ = ["JournalError", "read_journal"]
