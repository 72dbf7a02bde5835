"""The Gaussian-process peer. It shares no code with the package.

It is scikit-learn's model (amplitude, a length scale an input, nugget) with the likelihood's
gradient written as matrix products, which makes restarts affordable.
"""

import numpy as np
from scipy import linalg, optimize
from scipy.spatial.distance import cdist

KERNELS = ("squared-exponential", "matern-5/2")
STARTS = ((0.5, 1e-2), (1.5, 1e-4), (3.0, 1e-8))  # a length scale over sqrt(dim), and a nugget


def correlation(squared, kind):
    """Return the correlation and its derivative by the squared distance."""
    if kind == "squared-exponential":
        value = np.exp(-squared / 2)
        return value, -value / 2
    r = np.sqrt(5 * squared)
    decay = np.exp(-r)
    return (1 + r + r**2 / 3) * decay, -5 / 6 * (1 + r) * decay


class GaussianProcess:
    def __init__(self, kind):
        self.kind = kind
        self.theta = None

    def loss(self, theta, X, y):
        """Negative log likelihood with the amplitude profiled out, and its gradient."""
        U, nugget, n = X / np.exp(theta[:-1]), np.exp(theta[-1]), len(X)
        K, slope = correlation(cdist(U, U, "sqeuclidean"), self.kind)
        factor, failed = linalg.lapack.dpotrf(K + nugget * np.eye(n), lower=True)
        if failed:
            return 1e6, -np.eye(len(theta))[-1]
        alpha = linalg.cho_solve((factor, True), y, check_finite=False)
        inverse = linalg.lapack.dpotri(factor, lower=True)[0]
        W = inverse + np.tril(inverse, -1).T - np.outer(alpha, alpha) * n / (y @ alpha)
        M = W * slope
        by_length = -2 * (M.sum(1) @ U**2 - (U * (M @ U)).sum(0))
        value = n / 2 * np.log(y @ alpha / n) + np.log(np.diag(factor)).sum()
        return value, np.append(by_length, nugget * np.trace(W) / 2)

    def fit(self, X, y, fresh_starts=STARTS):
        """Search from the last optimum, if there is one, and from each of the fresh starts."""
        self.x_mean, self.x_std, self.y_mean, self.y_std = X.mean(0), X.std(0), y.mean(), y.std()
        X, y, dim = (X - self.x_mean) / self.x_std, (y - self.y_mean) / self.y_std, X.shape[1]
        starts = [] if self.theta is None else [self.theta]
        for length, nugget in fresh_starts if starts else STARTS:
            starts.append(np.log([length * dim**0.5] * dim + [nugget]))
        bounds = [np.log([1e-2, 1e5])] * dim + [np.log([1e-14, 1e2])]
        settings = {"jac": True, "bounds": bounds, "options": {"maxfun": 100, "ftol": 1e-6}}
        fits = [optimize.minimize(self.loss, start, (X, y), **settings) for start in starts]
        self.theta = min(fits, key=lambda fit: fit.fun).x
        self.X = X * self.x_std + self.x_mean
        while True:
            try:
                K = self.kernel(self.X, self.X) + np.exp(self.theta[-1]) * np.eye(len(X))
                self.factor = linalg.cholesky(K, lower=True)
                break
            except linalg.LinAlgError:
                self.theta[-1] += 1
        self.alpha = linalg.cho_solve((self.factor, True), y)
        self.amplitude = y @ self.alpha / len(y)
        return self

    def kernel(self, A, B):
        lengths = self.x_std * np.exp(self.theta[:-1])
        A, B = (A - self.x_mean) / lengths, (B - self.x_mean) / lengths
        return correlation(cdist(A, B, "sqeuclidean"), self.kind)[0]

    def predict(self, X):
        return self.y_mean + self.y_std * (self.kernel(X, self.X) @ self.alpha)


class PoolVariance:
    """A process's variance over a pool, as a share of its amplitude, while runs are added."""

    def __init__(self, process, pool, most_picks):
        self.process, self.pool, self.size = process, pool, len(process.X)
        self.rows = np.empty((self.size + most_picks, len(pool)))
        known = linalg.solve_triangular(process.factor, process.kernel(process.X, pool), lower=True)
        self.rows[: self.size] = known
        self.values = 1 - (known**2).sum(0)

    def condition_on(self, pick):
        known = self.rows[: self.size]
        column = self.process.kernel(self.pool[[pick]], self.pool)[0] - known[:, pick] @ known
        spread = np.sqrt(np.maximum(self.values, 1e-15) + np.exp(self.process.theta[-1]))
        # Cauchy-Schwarz: without this bound, rounding errors grow over thousands of picks.
        self.rows[self.size] = np.clip(column / spread[pick], -spread, spread)
        self.values -= self.rows[self.size] ** 2
        self.size += 1
