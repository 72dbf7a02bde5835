"""The logarithm of an output's distance from a limit."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._core.typing import Array
from ...surrogate import Map
from .._logarithms import common_sign
from ._warp import Warp


@dataclass(frozen=True)
class Log(Warp):
    """``z = direction * log((y - limit) / scale)``, which turns products into sums.

    With a positive ``scale`` the limit is a floor below the outputs, and with a negative one it is
    a ceiling above them. ``direction`` is 1 or -1. So ``Log()`` is ``log(y)``, and
    ``Log(scale=-1.0)`` is ``log(-y)``. An output at or beyond the limit counts as just inside it.
    """

    limit: float = 0.0
    scale: float = 1.0
    direction: float = 1.0

    name = "log"

    @classmethod
    def through(cls, origin: float, scale: float) -> "Log":
        """Make the increasing warp that is 0 at ``origin``, with the limit ``origin - scale``."""
        return cls(origin - scale, scale, float(np.sign(scale)))

    @classmethod
    def propose(cls, y: Array) -> list[Warp]:
        """An output of one sign may be a product."""
        sign = common_sign(y)
        return [cls(scale=sign)] if sign else []

    def __call__(self, y: Any) -> Any:
        distances = np.maximum((y - self.limit) / self.scale, np.finfo(np.float64).tiny)
        return self.direction * np.log(distances)

    def inverse(self, z: Any) -> Any:
        return self.limit + self.scale * np.exp(self.direction * z)

    def inverse_slope(self, z: Any) -> Any:
        return self.direction * self.scale * np.exp(self.direction * z)

    def log_jacobian(self, y: Any) -> Any:
        """The slope itself would overflow at the limit."""
        return -self.direction * self(y) - np.log(abs(self.scale))

    def inverse_piece(self) -> Map:
        return Map("exp", factor=self.direction, scale=self.scale, offset=self.limit)
