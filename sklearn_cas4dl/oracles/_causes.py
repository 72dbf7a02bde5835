"""A former address."""

from ._outcome import group_causes

__all__ = ["group_causes"]
