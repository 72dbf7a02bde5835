"""A kind of warp that takes a square root. A test copies this file into transforms/warps."""

from dataclasses import dataclass

import numpy as np

from sklearn_cas4dl.surrogate import Map
from sklearn_cas4dl.transforms.warps._warp import Warp


@dataclass(frozen=True)
class Root(Warp):
    name = "root"

    @classmethod
    def propose(cls, y):
        return [cls()] if y.min() > 0 else []

    def __call__(self, y):
        return np.sqrt(y)

    def inverse(self, z):
        return np.square(z)

    def inverse_slope(self, z):
        return 2 * z

    def inverse_piece(self):
        return Map("square")
