"""`CAS4DLRegressor`: the only place where sampling, learners, goals and oracles meet.

Start at ``fit`` in ``_regressor.py``. The names beside the regressor serve ``persistence``.
"""

from ..journal import Run
from ._attributes import fitted_attributes
from ._dataset import Dataset
from ._export import freeze
from ._learner import Learner
from ._pool import Grid
from ._regressor import CAS4DLRegressor
from ._study import Study

__all__ = ["CAS4DLRegressor"]
