"""`CAS4DLRegressor`: the only place where sampling, learners and oracles meet."""

from ._learner import Learner
from ._ledger import Ledger, Run
from ._pool import Grid
from ._regressor import CAS4DLRegressor
from ._study import Study

STORED = (CAS4DLRegressor, Grid, Learner, Ledger, Run, Study)

__all__ = ["CAS4DLRegressor"]
