"""`CommitteeRegressor`: networks, kernels and polynomials. Knows nothing of sampling."""

from typing import TYPE_CHECKING

import lazy_loader

if TYPE_CHECKING:
    from ._regressor import CommitteeRegressor

# The estimator loads on first use, so that a process that only trains members starts quickly.
__getattr__, __dir__, __all__ = lazy_loader.attach(
    __name__, submod_attrs={"_regressor": ["CommitteeRegressor"]}
)
