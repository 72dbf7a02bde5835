"""A warp that leaves small outputs exactly as they are, and compresses large ones."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...surrogate import Map, Piece, Sum
from ._warp import Warp


@dataclass(frozen=True)
class LogTail(Warp):
    """``z = y`` up to the knee, and ``z = knee * (1 + log(y / knee))`` above it."""

    knee: float = 1.0

    name = "log_tail"

    def __call__(self, y: Any) -> Any:
        return np.minimum(y, self.knee) + self.knee * np.log(np.maximum(y / self.knee, 1))

    def inverse(self, z: Any) -> Any:
        return np.minimum(z, self.knee) * self.inverse_slope(z)

    def inverse_slope(self, z: Any) -> Any:
        return np.exp(np.maximum(z / self.knee - 1, 0))

    def inverse_piece(self) -> Piece:
        knee = self.knee
        excess = Map("exp", center=knee, factor=1 / knee, low=0.0, scale=knee, offset=-knee)
        return Sum([Map(high=knee), excess], [1.0, 1.0])
