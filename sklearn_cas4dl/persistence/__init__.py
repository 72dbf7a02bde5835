"""Saving and loading estimators without pickle. Importing this loads no learner."""

from ..storage import ModelFileError
from ._model import load, load_surrogate, save

__all__ = ["ModelFileError", "load", "load_surrogate", "save"]
