"""The output as it is."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...surrogate import Map
from ._warp import Warp


@dataclass(frozen=True)
class Identity(Warp):
    """``z = (y - origin) / scale``, which by default is ``y`` itself."""

    origin: float = 0.0
    scale: float = 1.0

    name = "identity"

    def __call__(self, y: Any) -> Any:
        return (y - self.origin) / self.scale

    def inverse(self, z: Any) -> Any:
        return self.origin + self.scale * z

    def inverse_slope(self, z: Any) -> Any:
        return np.full(np.shape(z), self.scale)

    def inverse_piece(self) -> Map:
        return Map(scale=self.scale, offset=self.origin)
