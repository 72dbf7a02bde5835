from .goal import Calibration, CalibrationAnswer

__all__ = ["Calibration", "CalibrationAnswer"]
