"""Weighted standardisation of columns, for arrays and as a torch module."""

from dataclasses import dataclass

import numpy as np
import torch

from ._typing import Array

INPUT_STD = 3**-0.5  # that of the uniform distribution on [-1, 1]


def as_tensor(array: Array | float, device: str | torch.device = "cpu") -> torch.Tensor:
    """Copy to a float64 tensor; sharing memory would warn on read-only arrays."""
    return torch.from_numpy(np.array(array, dtype=np.float64, order="C")).to(device)


class Affine(torch.nn.Module):
    """Compute ``(x - center) * factor + offset``; centring first keeps large offsets exact."""

    center: torch.Tensor
    factor: torch.Tensor
    offset: torch.Tensor

    def __init__(self, center: Array | float, factor: Array | float, offset: Array | float) -> None:
        super().__init__()
        for name, value in (("center", center), ("factor", factor), ("offset", offset)):
            self.register_buffer(name, as_tensor(value))

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return (x - self.center) * self.factor + self.offset


@dataclass
class Scaling:
    """The centre and spread of each column. A constant column has spread 0 and maps to 0."""

    center: Array
    spread: Array

    @classmethod
    def of(cls, X: Array, weights: Array | None = None, std: float = 1.0) -> "Scaling":
        """Find the scaling that gives each column mean 0 and standard deviation ``std``."""
        center = X[0] + np.average(X - X[0], axis=0, weights=weights)
        reach = np.abs(X - center).max(axis=0)
        varies = reach > 4 * np.finfo(np.float64).eps * np.abs(center)
        unit = (X - center) / np.where(varies, reach, np.inf)
        return cls(center, reach * np.sqrt(np.average(unit**2, axis=0, weights=weights)) / std)

    @classmethod
    def identity(cls, n_columns: int) -> "Scaling":
        return cls(np.zeros(n_columns), np.ones(n_columns))

    @property
    def factor(self) -> Array:
        return 1 / np.where(self.spread > 0, self.spread, np.inf)

    def apply(self, X: Array) -> Array:
        return (X - self.center) * self.factor

    def undo(self, X: Array) -> Array:
        return X * self.spread + self.center

    def apply_module(self) -> Affine:
        return Affine(self.center, self.factor, 0.0)

    def undo_module(self) -> Affine:
        return Affine(0.0, self.spread, self.center)
