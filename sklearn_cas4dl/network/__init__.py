"""The MLP, its solvers and `DNNRegressor`. Knows nothing of sampling."""

from .._scaling import Scaling
from ._regressor import DNNRegressor
from ._solvers import Blueprint

STORED = (Blueprint, DNNRegressor, Scaling)

__all__ = ["DNNRegressor"]
