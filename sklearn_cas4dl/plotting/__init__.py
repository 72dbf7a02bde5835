"""Displays in scikit-learn's manner: ``from_estimator`` computes, ``plot`` draws."""

from ..goals._calibration.display import CalibrationDisplay
from ..goals._calibration.fit_display import CalibrationFitDisplay
from ..goals._exceedance.display import ExceedanceDisplay
from ..goals._optimum.display import OptimumDisplay, ParetoDisplay
from ._accuracy import FieldDisplay, HistoryDisplay, ValidationDisplay
from ._band import PredictiveBandDisplay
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
    "ParetoDisplay",
    "PredictiveBandDisplay",
    "SampleDisplay",
    "SobolDisplay",
    "ValidationDisplay",
]
