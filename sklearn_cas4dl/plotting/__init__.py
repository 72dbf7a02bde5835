"""Displays in scikit-learn's manner: ``from_estimator`` computes, ``plot`` draws."""

from ._accuracy import FieldDisplay, HistoryDisplay, ValidationDisplay
from ._calibration import CalibrationDisplay, CalibrationFitDisplay
from ._exceedance import ExceedanceDisplay
from ._optimum import OptimumDisplay
from ._sampling import ChristoffelDisplay, DictionaryDisplay, SampleDisplay
from ._sobol import SobolDisplay

__all__ = [
    "CalibrationDisplay",
    "CalibrationFitDisplay",
    "ChristoffelDisplay",
    "DictionaryDisplay",
    "ExceedanceDisplay",
    "FieldDisplay",
    "HistoryDisplay",
    "OptimumDisplay",
    "SampleDisplay",
    "SobolDisplay",
    "ValidationDisplay",
]
