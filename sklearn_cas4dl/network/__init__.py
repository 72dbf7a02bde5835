"""Networks, their solvers and `DNNRegressor`. Knows nothing of sampling."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._architecture import Perceptron
from ._gauss_newton import GaussNewton
from ._layers import as_piece, hidden_values, random_layers, rescale_layers
from ._linearized import Linearized
from ._measurements import Measurements

if TYPE_CHECKING:
    from ._regressor import DNNRegressor

__all__ = ["DNNRegressor"]


def __getattr__(name: str) -> Any:
    """Load the estimator on first use, so that a process that only trains members starts fast."""
    if name != "DNNRegressor":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return import_module("._regressor", __name__).DNNRegressor
