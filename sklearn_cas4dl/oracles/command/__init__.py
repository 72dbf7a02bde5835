"""Simulators that are programs: fill in a deck, run a command, read what it wrote."""

from ._arithmetic import Derived, Expression
from ._oracle import ChangedError, CommandOracle

__all__ = ["ChangedError", "CommandOracle", "Derived", "Expression"]
