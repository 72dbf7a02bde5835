"""An affine map and an activation."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, ndtr

from .._core.typing import Array
from ._piece import Piece, frozen


def _silu_slope(z: Array) -> Array:
    gate = expit(z)
    return gate * (1 + z * (1 - gate))


def _gelu_slope(z: Array) -> Array:
    return ndtr(z) + z * np.exp(-0.5 * z * z) / np.sqrt(2 * np.pi)


# Each activation and its derivative.
ACTIVATIONS: dict[str, tuple[Callable[[Array], Array], Callable[[Array], Array]]] = {
    "identity": (lambda z: z, np.ones_like),
    "relu": (lambda z: np.maximum(z, 0.0), lambda z: np.heaviside(z, 0.0)),
    "tanh": (np.tanh, lambda z: 1 - np.tanh(z) ** 2),
    "elu": (
        lambda z: np.maximum(z, np.expm1(np.minimum(z, 0.0))),
        lambda z: np.exp(np.minimum(z, 0.0)),
    ),
    "silu": (lambda z: z * expit(z), _silu_slope),
    "gelu": (lambda z: z * ndtr(z), _gelu_slope),
}


@dataclass(frozen=True, eq=False, repr=False)
class Layer(Piece):
    """``activation(X @ weights + bias)``.

    Parameters
    ----------
    weights : array of shape (a, b)
    bias : array of shape (b,)
    activation : {"identity", "relu", "tanh", "elu", "silu", "gelu"}
    """

    weights: Array
    bias: Array
    activation: str = "identity"

    def __post_init__(self) -> None:
        self._keep(weights=frozen(self.weights), bias=frozen(self.bias))
        fits = self.weights.ndim == 2 and self.bias.shape == self.weights.shape[1:]
        self._require(fits, "weights of shape (a, b) and a bias of shape (b,)")
        self._require_among(self.activation, ACTIVATIONS)

    def _affine(self, X: Array) -> Array:
        z = X.dot(self.weights)
        z += self.bias[None]  # equal shapes spare one point the cost of broadcasting
        return z

    def __call__(self, X: Array) -> Array:
        return ACTIVATIONS[self.activation][0](self._affine(X))

    def differentiate(self, X: Array, tangents: Array) -> tuple[Array, Array]:
        z, (function, slope) = self._affine(X), ACTIVATIONS[self.activation]
        return function(z), (tangents @ self.weights) * slope(z)[:, None]

    def width(self, n_inputs: int) -> int:
        self._require(self.weights.size, "an input and an output")
        self._require_inputs(len(self.weights), n_inputs)
        return len(self.bias)
