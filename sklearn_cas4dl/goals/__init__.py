"""Questions to spend runs on. A goal is a measure that is updated each round."""

from ._base import InputGoal
from ._calibration import Calibration, CalibrationAnswer
from ._exceedance import Exceedance, ExceedanceAnswer
from ._optimum import Optimum, OptimumAnswer, Pareto, ParetoAnswer
from ._protocol import Aim, Evidence, Goal

# Those that a study file can name, in lower case, and a model file can hold.
GOALS: list[type[InputGoal]] = [Exceedance, Optimum, Pareto, Calibration]

__all__ = [
    "Aim",
    "Calibration",
    "CalibrationAnswer",
    "Evidence",
    "Exceedance",
    "ExceedanceAnswer",
    "Goal",
    "Optimum",
    "OptimumAnswer",
    "Pareto",
    "ParetoAnswer",
]
