"""A former address."""

from ..journal._run import Run, new_uid

__all__ = ["Run", "new_uid"]
