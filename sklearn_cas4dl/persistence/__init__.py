"""Saving and loading estimators without pickle."""

from ..storage import ModelFileError
from ..surrogate import Surrogate
from ._model import freeze_format_1, load, save

load_surrogate = Surrogate.load  # kept for old programs

__all__ = ["ModelFileError", "load", "save"]
