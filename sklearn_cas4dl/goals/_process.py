"""A light Gaussian process, for goals that refit every few runs and predict a million times."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize
from scipy.spatial.distance import cdist

from .._core.rows import in_chunks
from .._core.typing import Array

MOST_ROWS = 400  # a fit takes about a second there
TUNING_ROWS = 160
LENGTH_PRIOR_STD = 1.5  # of a length scale's logarithm
LEAST_NUGGET = 1e-11
MOST_SLACK = 0.02  # any more, and calling every distant run noise can be the likeliest model


def _profile(squared: Array, is_smooth: bool) -> tuple[Array, Array]:
    """Return a Gaussian or Matern 5/2 correlation, and its slope by the squared distance."""
    if is_smooth:
        value = np.exp(-squared / 2)
        return value, -value / 2
    r = np.sqrt(5 * squared)
    decay = np.exp(-r)
    return (1 + r + 5 / 3 * squared) * decay, -5 / 6 * (1 + r) * decay


@dataclass
class Kernel:
    """``theta`` holds the logarithms of the length scales, trend, nugget and slack's weight."""

    theta: Array
    is_smooth: bool

    def __call__(self, A: Array, B: Array) -> Array:
        lengths, trend = np.exp(self.theta[:-3]), np.exp(self.theta[-3])
        squared = cdist(A / lengths, B / lengths, "sqeuclidean")
        return _profile(squared, self.is_smooth)[0] + 1 + (trend * A) @ B.T

    def diagonal(self, A: Array) -> Array:
        return 2 + np.exp(self.theta[-3]) * np.square(A).sum(1)

    def noise(self, slack: Array) -> Array:
        return np.exp(self.theta[-2]) + np.exp(self.theta[-1]) * slack


def _loss(theta: Array, is_smooth: bool, U: Array, Y: Array, slack: Array) -> tuple[float, Array]:
    """Return a column's mean negative log posterior, amplitudes profiled out, and its gradient."""
    (n_rows, n_columns), (trend, nugget, weight) = Y.shape, np.exp(theta[-3:])
    scaled, linear = U / np.exp(theta[:-3]), trend * U @ U.T
    K, slope = _profile(cdist(scaled, scaled, "sqeuclidean"), is_smooth)
    K += 1 + linear
    K.flat[:: n_rows + 1] += nugget + weight * slack
    factor, failed = linalg.lapack.dpotrf(K, lower=True)
    if failed:
        return 1e6, -np.eye(len(theta))[-2]
    alpha = linalg.lapack.dpotrs(factor, Y, lower=True)[0]
    amplitudes = (Y * alpha).mean(0) + 1e-100
    inverse = linalg.lapack.dpotri(factor, lower=True)[0]
    W = inverse + np.tril(inverse, -1).T - (alpha / amplitudes) @ alpha.T / n_columns
    M = W * slope
    by_length = -2 * (M.sum(1) @ scaled**2 - (scaled * (M @ scaled)).sum(0))
    by_rest = (
        np.array([np.vdot(W, linear), nugget * np.trace(W), weight * W.diagonal() @ slack]) / 2
    )
    oddness = (theta[:-3] - np.log(U.shape[1]) / 2) / LENGTH_PRIOR_STD
    value = n_rows / 2 * np.log(amplitudes).mean() + np.log(factor.diagonal()).sum()
    return value + oddness @ oddness / 2, np.append(by_length + oddness / LENGTH_PRIOR_STD, by_rest)


def _tune(U: Array, Y: Array, slack: Array) -> tuple[Kernel, float]:
    n_features = U.shape[1]
    bounds = np.log(
        [(0.02, 300)] * n_features + [(1e-8, 1e2), (LEAST_NUGGET, 3), (1e-8, MOST_SLACK)]
    )
    start = np.log([n_features**0.5] * n_features + [1e-2, 1e-5, 1e-3])
    options, fits = {"maxfun": 30, "ftol": 1e-4}, []
    for is_smooth in (False, True):
        arguments = is_smooth, U, Y, slack
        fit = optimize.minimize(_loss, start, arguments, jac=True, bounds=bounds, options=options)
        fits.append((Kernel(fit.x, is_smooth), float(fit.fun)))
    return min(fits, key=lambda pair: pair[1])


class Process:
    """Columns of ``Y`` share one kernel, and each has its own amplitude.

    ``embed`` gives coordinates of about unit spread. A row's ``slack`` scales extra noise, so that
    runs far from the goal need only be fitted roughly. As a `Posterior`, it has amplitude 1.
    """

    def __init__(
        self, embed: Callable[[Array], Array], X: Array, Y: Array, slack: Array | None = None
    ) -> None:
        slack = np.zeros(len(X)) if slack is None else slack
        self.embed, self.U, self.center = embed, embed(X), Y.mean(0)
        self.spread = np.where(np.ptp(Y, axis=0) > 0, Y.std(0), np.maximum(abs(self.center), 1))
        Y = (Y - self.center) / self.spread
        few = np.unique(np.linspace(0, len(X) - 1, TUNING_ROWS).round().astype(int))
        self.kernel, loss = _tune(self.U[few], Y[few], slack[few])
        self.loss = loss / len(few) + np.log(self.spread).mean()  # a row, in the units of Y
        K = self.kernel(self.U, self.U)
        while True:
            factor, failed = linalg.lapack.dpotrf(K + np.diag(self.kernel.noise(slack)), lower=True)
            if not failed:
                break
            self.kernel.theta[-2] += 1
        self.whitener = linalg.lapack.dtrtri(factor, lower=True)[0]
        self.white_Y = self.whitener @ Y
        # Equal results say nothing of the amplitude; they must not read as certainty.
        self.amplitudes = np.where(Y.any(0), np.mean(self.white_Y**2, 0), 1) * self.spread**2
        self.noise = float(np.exp(self.kernel.theta[-2]))

    def explained(self, U: Array) -> Array:
        return self.kernel(U, self.U) @ self.whitener.T

    def _moments(self, U: Array) -> Array:
        explained = self.explained(U)
        left = self.kernel.diagonal(U) - np.einsum("ij,ij->i", explained, explained)
        return np.column_stack([explained @ self.white_Y, np.maximum(left, 1e-15)])

    def predict(self, X: Array) -> tuple[Array, Array]:
        """Return each column's mean and variance, noise left out."""
        moments = in_chunks(self._moments, self.embed(X), 256)
        return self.center + self.spread * moments[:, :-1], moments[:, -1:] * self.amplitudes

    def mean(self, X: Array) -> Array:
        coefficients = self.whitener.T @ self.white_Y
        values = in_chunks(lambda U: self.kernel(U, self.U) @ coefficients, self.embed(X), 256)
        return self.center + self.spread * values

    def widen_to_fit(self, rows: Array) -> None:
        """Raise the amplitudes until the error bars hold these rows' leave-one-out errors."""
        precisions = np.square(self.whitener).sum(0)[:, None]
        squared_scores = (self.whitener.T @ self.white_Y) ** 2 / precisions
        self.amplitudes = np.maximum(self.amplitudes, squared_scores[rows].mean(0) * self.spread**2)

    def variance(self, X: Array) -> Array:
        return in_chunks(self._moments, self.embed(X), 256)[:, -1]

    def covariance(self, X: Array) -> Array:
        U = self.embed(X)
        explained = self.explained(U)
        return self.kernel(U, U) - explained @ explained.T


def typical_size(values: Array, n_features: int) -> float:
    """Take the median size over the first runs, since later ones crowd where it is small."""
    return float(np.median(abs(values[: 2 * n_features + 12])) or abs(values).max() or 1.0)


def subset_of_runs(order: Array) -> Array:
    """Cut ranked runs down to what a process can hold: the leading ones, and a spread of others."""
    if len(order) <= MOST_ROWS:
        return order
    head = MOST_ROWS // 2
    return np.append(order[:head], order[np.linspace(head, len(order) - 1, head).astype(int)])
