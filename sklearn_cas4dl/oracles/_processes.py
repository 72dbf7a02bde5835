"""A former address."""

from .._core.processes import end_processes, new_mark

__all__ = ["end_processes", "new_mark"]
