"""A logarithm for outputs of either sign."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...surrogate import Chain, Map, Piece, Sum
from ._warp import Warp


@dataclass(frozen=True)
class Asinh(Warp):
    """``z = asinh((y - origin) / scale)``: linear near the origin, logarithmic on both sides."""

    origin: float = 0.0
    scale: float = 1.0

    name = "asinh"

    def __call__(self, y: Any) -> Any:
        return np.arcsinh((y - self.origin) / self.scale)

    def inverse(self, z: Any) -> Any:
        return self.origin + self.scale * np.sinh(z)

    def inverse_slope(self, z: Any) -> Any:
        return self.scale * np.cosh(z)

    def inverse_piece(self) -> Piece:
        sinh = Sum([Map("exp"), Map("exp", factor=-1.0)], [0.5, -0.5])
        return Chain([sinh, Map(scale=self.scale, offset=self.origin)])
