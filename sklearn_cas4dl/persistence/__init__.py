"""Saving and loading estimators without pickle."""

from ..storage import ModelFileError
from ..surrogate import Surrogate
from ._model import freeze_format_1 as freeze_format_1
from ._model import load, save

load_surrogate = Surrogate.load  # kept for old programs

__all__ = ["ModelFileError", "load", "load_surrogate", "save"]
