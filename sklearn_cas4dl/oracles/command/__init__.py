"""Simulators that are programs: fill in a deck, run a command, read what it wrote."""

from ._arithmetic import Derived, Expression
from ._case import Case
from ._identity import ChangedError, Changes
from ._oracle import CommandOracle
from ._results import Trial

__all__ = ["CommandOracle"]
