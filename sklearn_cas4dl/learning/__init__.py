"""`CAS4DLRegressor`: the only place where sampling, learners, goals and oracles meet.

Start at ``_loop.py``. The names beside the regressor serve ``persistence`` and older programs.
"""

from ..journal import Run as Run
from ._learner import Learner as Learner
from ._learner import freeze as freeze
from ._pool import Grid as Grid
from ._regressor import CAS4DLRegressor
from ._regressor import fitted_attributes as fitted_attributes
from ._study import Dataset as Dataset
from ._study import Study as Study

Ledger = Dataset  # its name in earlier releases

__all__ = ["CAS4DLRegressor"]
