"""One account of a prediction, from which error bars, quantiles and draws all come.

`Predictive` is that account. It needs NumPy and SciPy alone.
"""

from ._correlation import Covariance
from ._distribution import Z_95, Predictive
from ._draws import JointDraws
from ._interface import PredictiveMixin, last_step, past_transformers, predictive_of
from ._shape import SHAPE_RECORD, ErrorShape
from ._untested import (
    UNTESTED_WIDENING,
    equal_runs_std,
    failing_region_variance,
    unvaried_input_variance,
)
