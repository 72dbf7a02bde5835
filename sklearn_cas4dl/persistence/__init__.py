"""Saving and loading estimators without pickle."""

from ..storage import ModelFileError
from ._model import freeze_format_1, load, load_runs, save

__all__ = ["ModelFileError", "load", "save"]
