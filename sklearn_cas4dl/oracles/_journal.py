"""A former address."""

from ..journal import Journal, JournalError

__all__ = ["Journal", "JournalError"]
