"""The marginal likelihood of a Matern kernel on the inputs and a few learned features."""

import math
from typing import NamedTuple

import numpy as np
from scipy import optimize
from scipy.spatial.distance import cdist

from ..._core.linalg import cholesky, inverse
from ..._core.typing import Array
from ...surrogate import Chain, Join, Layer, Map, Piece

N_HIDDEN, N_FEATURES = 10, 4
LOG_NUGGET_RANGE, LOG_RATE_RANGE = (-25.0, 4.0), (-12.0, 6.0)
LOG_RATE_MEAN, LOG_RATE_STD = -2.0, 2.0  # so the inputs themselves start with a weak say
INPUT_PENALTY = 5.0  # on the norm of each input's weights, which prunes idle inputs
OUTPUT_PENALTY = 8.0  # the prior precision of the weights that form the features


class Parameters(NamedTuple):
    log_nugget: Array
    log_rates: Array  # inverse length scales of the inputs themselves
    first: Array
    bias: Array
    second: Array

    @classmethod
    def of(cls, theta: Array, n_inputs: int) -> "Parameters":
        ends = np.cumsum([1, n_inputs, n_inputs * N_HIDDEN, N_HIDDEN])
        log_nugget, log_rates, first, bias, second = np.split(theta, ends)
        first, second = first.reshape(n_inputs, -1), second.reshape(N_HIDDEN, -1)
        return cls(log_nugget, log_rates, first, bias, second)

    @classmethod
    def random(cls, n_inputs: int, rng: np.random.Generator) -> "Parameters":
        return cls(
            np.array([-5.0]),
            np.full(n_inputs, -1 - math.log(n_inputs) / 2),
            rng.normal(0, n_inputs**-0.5, (n_inputs, N_HIDDEN)),
            rng.normal(0, 0.3, N_HIDDEN),
            rng.normal(0, 0.7 * N_HIDDEN**-0.5, (N_HIDDEN, N_FEATURES)),
        )

    def flat(self) -> Array:
        return np.concatenate([part.ravel() for part in self])

    def embedding(self) -> Piece:
        hidden, features = (
            Layer(self.first, self.bias, "tanh"),
            Layer(self.second, np.zeros(N_FEATURES)),
        )
        return Join([Map(factor=np.exp(self.log_rates)), Chain([hidden, features])])


class LearnedLikelihood:
    """All columns of ``Y`` share the kernel. Each has its own amplitude and its own ``say``."""

    def __init__(self, X: Array, Y: Array, weights: Array, say: Array) -> None:
        self.X, self.Y, self.weights, self.say = X, Y, weights, say

    def _of_embedding(self, U: Array, nugget: float) -> tuple[float, Array, float] | None:
        """Return the negative log likelihood, and its gradients by ``U`` and the log nugget."""
        r = np.minimum(cdist(U, U) * 5**0.5, 100)
        decay = np.exp(-r)
        slope = (1 + r) * decay
        r *= r
        r *= decay
        if (factor := cholesky(slope + r / 3, nugget / self.weights)) is None:
            return None
        W, total = inverse(factor), self.say.sum()
        alpha = W @ self.Y
        amplitudes = np.abs(np.einsum("ij,ij->j", alpha, self.Y)) / len(U) + 1e-300
        loss = len(U) / 2 * self.say @ np.log(amplitudes) + total * np.log(factor.diagonal()).sum()
        W *= total
        W -= np.dot(alpha * (self.say / amplitudes), alpha.T)
        slope *= W
        by_point = 5 / 3 * (slope @ U - slope.sum(1)[:, None] * U)
        return loss, by_point, nugget * (W.diagonal() / self.weights).sum() / 2

    def __call__(self, theta: Array) -> tuple[float, Array]:
        """Return the negative log posterior and its gradient."""
        n_inputs = self.X.shape[1]
        log_nugget, log_rates, first, bias, second = Parameters.of(theta, n_inputs)
        direct, hidden = self.X * np.exp(log_rates), np.tanh(self.X @ first + bias)
        result = self._of_embedding(np.hstack([direct, hidden @ second]), math.exp(log_nugget[0]))
        if result is None:
            return 1e12, -np.eye(1, len(theta))[0]  # points towards a larger nugget
        loss, by_point, by_nugget = result
        by_feature = by_point[:, n_inputs:]
        by_hidden = by_feature @ second.T * (1 - hidden**2)
        norms = np.sqrt((first**2).sum(1) + 1e-4)
        excess = (log_rates - LOG_RATE_MEAN) / LOG_RATE_STD
        loss += INPUT_PENALTY * norms.sum() + OUTPUT_PENALTY * np.vdot(second, second) / 2
        loss += (excess @ excess + bias @ bias) / 2
        gradient = Parameters(
            np.array([by_nugget]),
            (by_point[:, :n_inputs] * direct).sum(0) + excess / LOG_RATE_STD,
            self.X.T @ by_hidden + INPUT_PENALTY * first / norms[:, None],
            by_hidden.sum(0) + bias,
            hidden.T @ by_feature + OUTPUT_PENALTY * second,
        )
        return float(loss), gradient.flat()

    def minimize(self, theta: Array, n_steps: int) -> Array:
        low, high = np.full((2, len(theta)), [[-np.inf], [np.inf]])
        low[0], high[0] = LOG_NUGGET_RANGE
        rates = slice(1, 1 + self.X.shape[1])
        low[rates], high[rates] = LOG_RATE_RANGE
        options = {"maxfun": n_steps, "maxiter": n_steps, "ftol": 1e-6}
        limits = optimize.Bounds(low, high)
        return optimize.minimize(self, theta, jac=True, bounds=limits, options=options).x
