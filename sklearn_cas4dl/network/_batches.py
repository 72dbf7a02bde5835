"""Training a perceptron on batches of rows, for tables that Gauss-Newton cannot afford.

References
----------
Vyas et al. (2024), "SOAP: improving and stabilizing Shampoo using Adam".
"""

import numpy as np

from .._core.typing import Array
from ..gp import Observations
from ._activations import ACTIVATIONS
from ._layers import BIAS_VARIANCE, apply_layer

BATCH_ROWS = 256
# The rate rises to this over a share of the steps, and then falls in a straight line to 0.
LEARNING_RATE = 0.02
WARM_UP = 0.02
# At each step, the running means of the gradient and of its squares keep these shares.
GRADIENT_MEMORY = 0.95
SQUARE_MEMORY = 0.99
# The axes are found again once in so many steps.
AXES_EVERY = 40
# This keeps the step of a weight that has no gradient finite, and its squares clear of underflow.
LEAST_GRADIENT = 1e-12
# Finding the axes costs the cube of their number. A layer with more inputs keeps the plain ones.
MOST_AXES = 256


class PrincipalAxes:
    """The eigenvectors of the running mean of G G', for one side of a layer's gradients G."""

    def __init__(self, size: int) -> None:
        self.products: Array | None = None
        if size <= MOST_AXES:
            self.products = np.zeros((size, size), np.float32)

    def update(self, gradient: Array, step: int) -> None:
        if self.products is None:
            return
        self.products += (1 - SQUARE_MEMORY) * (gradient @ gradient.T - self.products)
        if step % AXES_EVERY == 0:
            self.vectors = np.linalg.eigh(self.products).eigenvectors

    def rotate(self, matrix: Array) -> Array:
        return matrix if self.products is None else self.vectors.T @ matrix

    def rotate_back(self, matrix: Array) -> Array:
        return matrix if self.products is None else self.vectors @ matrix


class RotatedAdam:
    """Adam for one layer, in the principal axes of its gradients.

    For the gradient G, let U and V hold the axes of its rows and of its columns. With the running
    means M of G, and S of (U' G V)^2, the step is

        -U ((U' M V) / sqrt(S)) V'.

    Those axes nearly diagonalise the layer's curvature, so it goes on converging where Adam stalls.
    """

    def __init__(self, layer: Array) -> None:
        self.mean = np.zeros_like(layer)
        self.squares = np.zeros_like(layer)
        self.rows = PrincipalAxes(layer.shape[0])
        self.columns = PrincipalAxes(layer.shape[1])
        self.n_steps = 0

    def direction(self, gradient: Array) -> Array:
        """Take in a batch's gradient, and return the step for a learning rate of 1."""
        self.rows.update(gradient, self.n_steps)
        self.columns.update(gradient.T, self.n_steps)
        self.n_steps += 1
        self.mean += (1 - GRADIENT_MEMORY) * (gradient - self.mean)
        squares = self._rotate(gradient) ** 2 + LEAST_GRADIENT**2
        self.squares += (1 - SQUARE_MEMORY) * (squares - self.squares)

        # The running means start at 0, which these shares make up for.
        mean = self._rotate(self.mean) / (1 - GRADIENT_MEMORY**self.n_steps)
        size = np.sqrt(self.squares / (1 - SQUARE_MEMORY**self.n_steps))
        # The sizes lag behind a change of the axes, and could then allow a wild step.
        step = -(mean / size).clip(-1, 1)
        return self.rows.rotate_back(self.columns.rotate_back(step.T).T)

    def _rotate(self, matrix: Array) -> Array:
        return self.columns.rotate(self.rows.rotate(matrix).T).T


def train_by_batches(
    layers: list[Array],
    activation: str,
    rows: Observations,
    n_steps: int,
    prior_width: float,
    rng: np.random.Generator,
) -> list[Array]:
    """Return layers that lower ``n log(mean squared residual) + theta' S^-1 theta``, for n rows.

    That is the most probable network if the noise is unknown, so the prior S fades as the fit
    improves. S is ``prior_width`` times the variances of `random_layers`. Batches are drawn in
    proportion to the rows' weights. The steps are taken in float32, which is twice as fast.
    """
    layers = [layer.astype(np.float32) for layer in layers]
    optimisers = [RotatedAdam(layer) for layer in layers]
    precisions = [_prior_precisions(layer) / prior_width for layer in layers]
    X = rows.X.astype(np.float32)
    Y = rows.Y.astype(np.float32)

    batches = rng.choice(len(X), (n_steps, BATCH_ROWS), p=rows.weights / rows.weights.sum())
    for step, batch in enumerate(batches, start=1):
        rate = LEARNING_RATE * min(step / n_steps / WARM_UP, 1 - step / n_steps)
        gradients, residuals = _backpropagate(layers, activation, X[batch], Y[batch])
        # This is the objective's gradient, times half the batch's sum of squares over n.
        prior_share = np.sum(residuals**2) / len(X)
        for k, layer in enumerate(layers):
            gradient = gradients[k] + prior_share * precisions[k] * layer
            layer += rate * optimisers[k].direction(gradient)
    return [layer.astype(np.float64) for layer in layers]


def _prior_precisions(layer: Array) -> Array:
    """Return a column with an entry for each row of the layer."""
    fan_in = len(layer) - 1
    precisions = np.append(np.full(fan_in, fan_in), 1 / BIAS_VARIANCE)
    return precisions[:, None].astype(layer.dtype)


def _backpropagate(
    layers: list[Array], activation: str, X: Array, Y: Array
) -> tuple[list[Array], Array]:
    """Return the derivatives of half the sum of squared residuals by each layer, and those."""
    activate = ACTIVATIONS[activation]
    inputs = [X]
    slopes = []
    for layer in layers[:-1]:
        drive = apply_layer(layer, inputs[-1])
        inputs.append(activate(drive))
        slopes.append(activate.slope(drive, inputs[-1]))
    residuals = Y - apply_layer(layers[-1], inputs[-1])

    by_drive = -residuals
    gradients = []
    for layer in reversed(layers):
        gradients.append(np.vstack([inputs.pop().T @ by_drive, by_drive.sum(axis=0)]))
        if slopes:
            by_drive = (by_drive @ layer[:-1].T) * slopes.pop()
    return gradients[::-1], residuals
