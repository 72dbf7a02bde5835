"""Whether gradients fit the values: between two runs, they must integrate to the difference.

The trapezoid rule gives each input's share of that difference. A regression over pairs of runs
finds the factor that each share needs, which is 1 for a right gradient.
"""

import numpy as np
from scipy.spatial.distance import cdist

from .._core.typing import Array

FEWEST_RUNS, MOST_RUNS = 6, 120
MOST_PARTNERS = 40  # the nearest runs that each is paired with
TOLERATED = (0.6, 1.7)  # factors that the rule's own error can explain
SURE = 3.5  # standard errors
LEAST_GAIN = 0.5  # of the misfit, which single inputs' factors must at least remove
RIDGE = 1e-3


def wrong_inputs(X: Array, y: Array, gradients: Array) -> Array:
    """Mark the columns of ``gradients`` that the values contradict. NaN is unknown.

    ``X`` has a column for each of theirs, on a common scale.
    """
    known = np.isfinite(gradients)
    runs = np.flatnonzero(known.any(1))[:MOST_RUNS]
    given, wrong = known.any(0), np.zeros(X.shape[1], dtype=bool)
    if len(runs) < FEWEST_RUNS or not np.ptp(y[runs]) > 0:
        return wrong
    X, y, gradients = X[runs], y[runs], gradients[runs]
    forms = [Pairs(X, y, gradients, given)]
    if (y > 0).all() or (y < 0).all():
        forms.append(Pairs(X, np.log(np.abs(y)), gradients / y[:, None], given))
    wrong[given] = min((form.verdict() for form in forms), key=lambda pair: pair[0])[1]
    return wrong


class Pairs:
    """Near pairs of runs: the difference in their values, and each input's share by the rule."""

    def __init__(self, X: Array, y: Array, gradients: Array, given: Array) -> None:
        gradients = gradients[:, given]
        gradients = np.where(np.isnan(gradients), np.nanmean(gradients, 0), gradients)
        order = np.argsort(cdist(X, X), axis=1, kind="stable")[:, 1 : MOST_PARTNERS + 1]
        pairs = np.column_stack([np.arange(len(X)).repeat(order.shape[1]), order.ravel()])
        self.ends = first, second = np.unique(np.sort(pairs, axis=1), axis=0).T
        steps, rises = X[second] - X[first], y[second] - y[first]
        shares = (gradients[first] + gradients[second]) / 2 * steps[:, given]
        # The rule errs where the gradient changes much on the way.
        bends = np.linalg.norm((gradients[first] - gradients[second]) * steps[:, given], axis=1)
        weights = 1 / (1 + bends / (np.median(bends) + 1e-3 * bends.mean() + 1e-300))
        self.shares, self.rises = shares * weights[:, None], rises * weights
        self.others = steps[:, ~given] * weights[:, None]  # these inputs get a slope each

    def _regress(self, shares: Array) -> tuple[Array, Array, float]:
        """Return the shares' factors, their jackknife standard errors, and the relative misfit."""
        A = np.hstack([shares, self.others])
        norms = np.linalg.norm(A, axis=0) + 1e-300
        A, count = A / norms, shares.shape[1]
        # Where the runs cannot tell the inputs apart, the factors stay at 1.
        ones = np.append(norms[:count], np.zeros(self.others.shape[1]))
        prior = ones.clip(max=np.linalg.norm(self.rises))
        gram, target = A.T @ A + RIDGE * np.eye(len(norms)), A.T @ self.rises + RIDGE * prior
        solution, without = np.linalg.solve(gram, target), []
        for run in range(self.ends.max() + 1):
            own = (self.ends == run).any(0)
            rest = gram - A[own].T @ A[own], target - A[own].T @ self.rises[own]
            without.append(np.linalg.solve(*rest))
        errors = np.std(without, axis=0) * np.sqrt(len(without) - 1)
        misfit = np.sum((self.rises - A @ solution) ** 2) / np.sum(self.rises**2)
        return (solution / norms)[:count], (errors / norms)[:count], float(misfit)

    def verdict(self) -> tuple[float, Array]:
        """Return the least relative misfit that factors reach, and which inputs need one."""
        factors, errors, misfit = self._regress(self.shares)
        return misfit, _is_off(factors, errors)


def _is_off(factors: Array, errors: Array) -> Array:
    return (factors + SURE * errors < TOLERATED[0]) | (factors - SURE * errors > TOLERATED[1])
