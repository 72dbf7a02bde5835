"""`CommitteeRegressor`: networks, kernels and polynomials. Knows nothing of sampling."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ._regressor import CommitteeRegressor

__all__ = ["CommitteeRegressor"]


def __getattr__(name: str) -> Any:
    """Load the estimator on first use, so that a process that only trains members starts fast."""
    if name != "CommitteeRegressor":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return import_module("._regressor", __name__).CommitteeRegressor
