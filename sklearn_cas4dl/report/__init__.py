"""What a study found, and how far to trust it: in a few sentences, or as one HTML page."""

from ._page import write_report
from ._verdict import verdict

__all__ = ["write_report"]
