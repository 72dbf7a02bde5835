"""A former address."""

from ._outcome import MachineryError

__all__ = ["MachineryError"]
