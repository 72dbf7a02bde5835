from .answer import CalibrationAnswer
from .goal import Calibration

__all__ = ["Calibration", "CalibrationAnswer"]
