"""Saving and loading estimators without pickle."""

from ._archive import load, save
from ._classes import ModelFileError

__all__ = ["ModelFileError", "load", "save"]
