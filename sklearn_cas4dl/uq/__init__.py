"""Statistics, sensitivities and gradients from a fitted surrogate."""

from ._gradients import gradient
from ._sobol import SobolIndices, sobol_indices
from ._statistics import Estimate, exceedance_probability, mean, quantile, variance

__all__ = [
    "Estimate",
    "SobolIndices",
    "exceedance_probability",
    "gradient",
    "mean",
    "quantile",
    "sobol_indices",
    "variance",
]
