"""Networks, their solvers and `DNNRegressor`. Knows nothing of sampling."""

from typing import TYPE_CHECKING

import lazy_loader

from ._architecture import Perceptron
from ._batches import train_by_batches
from ._gauss_newton import GaussNewton
from ._layers import as_piece, hidden_values, random_layers, rescale_layers
from ._linearized import Linearized
from ._measurements import Measurements

if TYPE_CHECKING:
    from ._regressor import DNNRegressor

# The estimator loads on first use, so that a process that only trains members starts quickly.
__getattr__, __dir__, __all__ = lazy_loader.attach(
    __name__, submod_attrs={"_regressor": ["DNNRegressor"]}
)
