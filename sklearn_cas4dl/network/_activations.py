"""The activations and their first two derivatives, for NumPy arrays and tensors alike."""

import math
from typing import Any, Protocol

import numpy as np
from scipy import special

from .._core.linalg import namespace


class Activation(Protocol):
    """A function f of each entry. Its derivatives are handed ``value`` = f(z), to save work."""

    def __call__(self, z: Any) -> Any:
        """Return f(z)."""

    def slope(self, z: Any, value: Any) -> Any:
        """Return f'(z)."""

    def curvature(self, z: Any, value: Any) -> Any:
        """Return f''(z), which only a fit to observed derivatives needs."""


class ReLU:
    """f(z) = max(z, 0)."""

    def __call__(self, z: Any) -> Any:
        return z.clip(min=0)

    def slope(self, z: Any, value: Any) -> Any:
        return namespace(z).sign(value)

    def curvature(self, z: Any, value: Any) -> Any:
        return 0 * z


class Tanh:
    """f(z) = tanh(z)."""

    def __call__(self, z: Any) -> Any:
        return namespace(z).tanh(z)

    def slope(self, z: Any, value: Any) -> Any:
        return 1 - value * value

    def curvature(self, z: Any, value: Any) -> Any:
        return -2 * value * (1 - value * value)


class ELU:
    """f(z) = z for z > 0, and exp(z) - 1 otherwise."""

    def __call__(self, z: Any) -> Any:
        xp = namespace(z)
        return xp.where(z > 0, z, xp.expm1(z.clip(max=0)))

    def slope(self, z: Any, value: Any) -> Any:
        return value.clip(max=0) + 1

    def curvature(self, z: Any, value: Any) -> Any:
        return (value + 1) * (z < 0)


class SiLU:
    """f(z) = z / (1 + exp(-z))."""

    def __call__(self, z: Any) -> Any:
        return z * _sigmoid(z)

    def slope(self, z: Any, value: Any) -> Any:
        return value + _sigmoid(z) * (1 - value)

    def curvature(self, z: Any, value: Any) -> Any:
        gate = _sigmoid(z)
        return gate * (1 - gate) * (2 + z * (1 - 2 * gate))


class GELU:
    """f(z) = z Phi(z), where Phi is the standard normal distribution function."""

    def __call__(self, z: Any) -> Any:
        return z * _normal_cdf(z)

    def slope(self, z: Any, value: Any) -> Any:
        return _normal_cdf(z) + z * _normal_density(z)

    def curvature(self, z: Any, value: Any) -> Any:
        return (2 - z * z) * _normal_density(z)


ACTIVATIONS: dict[str, Activation] = {
    "relu": ReLU(),
    "tanh": Tanh(),
    "elu": ELU(),
    "silu": SiLU(),
    "gelu": GELU(),
}


def _sigmoid(z: Any) -> Any:
    return 0.5 + 0.5 * namespace(z).tanh(0.5 * z)


def _normal_cdf(z: Any) -> Any:
    if isinstance(z, np.ndarray):
        return special.ndtr(z)
    return namespace(z).special.ndtr(z)


def _normal_density(z: Any) -> Any:
    return namespace(z).exp(-0.5 * z * z) / math.sqrt(2 * math.pi)
