"""Types shared by the package."""

from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Seed: TypeAlias = int | np.random.RandomState | np.random.Generator | None


class Posterior(Protocol):
    """The uncertainty of a fitted function, which is all that tangent sampling needs."""

    @property
    def noise(self) -> float:
        """The variance of the noise in one run."""

    def variance(self, X: Array) -> Array:
        """Return the variance at each row."""

    def covariance(self, X: Array) -> Array:
        """Return the covariance between all rows."""
