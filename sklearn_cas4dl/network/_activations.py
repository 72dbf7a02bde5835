"""The activations and their slopes, for NumPy arrays and tensors alike."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from .._core.linalg import namespace


def _special(z: Any) -> Any:
    return special if isinstance(z, np.ndarray) else namespace(z).special


def _sigmoid(z: Any) -> Any:
    return 0.5 + 0.5 * namespace(z).tanh(0.5 * z)


def _elu(z: Any) -> Any:
    xp = namespace(z)
    return xp.where(z > 0, z, xp.expm1(z.clip(max=0)))


def _gelu_slope(z: Any, value: Any) -> Any:
    return _special(z).ndtr(z) + z * namespace(z).exp(-0.5 * z * z) / math.sqrt(2 * math.pi)


# Each activation, and its derivative in terms of its argument and its value.
ACTIVATIONS: dict[str, tuple[Callable[[Any], Any], Callable[[Any, Any], Any]]] = {
    "relu": (lambda z: z.clip(min=0), lambda z, value: namespace(z).sign(value)),
    "tanh": (lambda z: namespace(z).tanh(z), lambda z, value: 1 - value * value),
    "elu": (_elu, lambda z, value: value.clip(max=0) + 1),
    "silu": (lambda z: z * _sigmoid(z), lambda z, value: value + _sigmoid(z) * (1 - value)),
    "gelu": (lambda z: z * _special(z).ndtr(z), _gelu_slope),
}
