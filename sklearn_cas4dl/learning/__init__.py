"""`CAS4DLRegressor`: the only place where sampling, learners, goals and oracles meet.

Start at ``_loop.py``. The names beside the regressor serve ``persistence``.
"""

from ..journal import Run
from ._export import freeze
from ._learner import Learner
from ._pool import Grid
from ._regressor import CAS4DLRegressor, fitted_attributes
from ._study import Dataset, Study

__all__ = ["CAS4DLRegressor"]
