"""Whether gradients fit the values: between two runs, they must integrate to the difference.

The trapezoid rule gives each input's share of that difference. A regression over pairs of runs
finds the factor that each share needs, which is 1 for a right gradient.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from .._core.typing import Array

FEWEST_RUNS, MOST_RUNS = 6, 120
MOST_PARTNERS = 40  # the nearest runs that each is paired with
TOLERATED = (0.6, 1.7)  # factors that the rule's own error can explain
SURE, LIKELY = 3.5, 2.5  # standard errors: to blame a first input of many, and for all else
LEAST_GAIN = 0.5  # of the misfit, which single inputs' factors must at least remove
EXPLAINED = 0.35  # a misfit below which factors account for the values
SMOOTH = 0.3  # the correlation of the slopes at a pair's two ends
ABSURD = 4.0  # times too large or too small, beyond what roughness or a jump can explain
RIDGE = 1e-3
# A run's gradient is wild beyond both of these: times the values' range, and the median gradient.
WILD_OVER_RANGE, WILD_OVER_MEDIAN = 100.0, 30.0
OVERFLOWING = 1e50  # times the values' range


def screen_gradients(
    X: Array, y: Array, gradients: Array, output: str, inputs: Sequence[str]
) -> tuple[Array, list[str]]:
    """Mark the entries of ``gradients`` not to learn from, and say why, in sentences.

    ``X`` and ``inputs`` have an entry for each of their columns.
    """
    steepness, reach = np.nan_to_num(np.abs(gradients)).max(1), np.ptp(y) or np.inf
    typical = np.median(steepness[steepness > 0]) if steepness.any() else 0.0
    limit = max(WILD_OVER_RANGE * reach, WILD_OVER_MEDIAN * typical)
    wild = steepness > min(limit, OVERFLOWING * reach)  # as from an adjoint that diverged
    wrong, complaints = wrong_inputs(X, y, np.where(wild[:, None], np.nan, gradients)), []
    if wild.any():
        complaints.append(
            f"The gradients of {output} at {wild.sum()} of the runs are far steeper than the "
            "values allow, so they get no weight. Check that their solver converged."
        )
    if wrong.any():
        names = ", ".join(inputs[j] for j in np.flatnonzero(wrong).tolist())
        complaints.append(
            f"The gradients of {output} by {names} do not fit the differences between the runs' "
            "values, so they get no weight. Check their sign, their units and the inputs' order."
        )
    return wild[:, None] | wrong, complaints


def wrong_inputs(X: Array, y: Array, gradients: Array) -> Array:
    """Mark the columns of ``gradients`` that the values contradict. NaN is unknown.

    ``X`` has a column for each of theirs, on a common scale.
    """
    known = np.isfinite(gradients)
    runs = np.flatnonzero(known.any(1))[:MOST_RUNS]
    given, wrong = np.count_nonzero(known, axis=0) > 0, np.zeros(X.shape[1], dtype=bool)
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
        slopes = (gradients[self.ends] * steps[:, given]).sum(2) * weights
        self.are_smooth = slopes[0] @ slopes[1] > SMOOTH * np.vdot(slopes, slopes) / 2

    def regress(self, groups: Array) -> "Factors":
        """Find one factor for each group of inputs, which a column of ``groups`` marks."""
        A, count = np.hstack([self.shares @ groups, self.others]), groups.shape[1]
        norms = np.linalg.norm(A, axis=0) + 1e-300
        A = A / norms
        # Where the runs cannot tell the inputs apart, the factors stay at 1.
        ones = np.append(norms[:count], np.zeros(self.others.shape[1]))
        prior = ones.clip(max=np.linalg.norm(self.rises))
        gram, target = A.T @ A + RIDGE * np.eye(len(norms)), A.T @ self.rises + RIDGE * prior
        solution, without = np.linalg.solve(gram, target), []
        for run in range(self.ends.max() + 1):  # the jackknife
            own = (self.ends == run).any(0)
            rest = gram - A[own].T @ A[own], target - A[own].T @ self.rises[own]
            without.append(np.linalg.solve(*rest))
        errors = np.std(without, axis=0) * np.sqrt(len(without) - 1)
        misfit = np.sum((self.rises - A @ solution) ** 2) / (np.sum(self.rises**2) + 1e-300)
        return Factors((solution / norms)[:count], (errors / norms)[:count], float(misfit))

    def verdict(self) -> tuple[float, Array]:
        """Return the misfit of the best account of the values, and the inputs that it blames."""
        each = np.eye(self.shares.shape[1])
        everything = np.ones(len(each), dtype=bool)
        common, own = self.regress(everything[:, None]), self.regress(each)
        suspects = own.outside(*TOLERATED, LIKELY) & own.outside(*TOLERATED, SURE).any()
        apart = self.regress(np.column_stack([each[:, suspects], ~suspects]))
        if apart.misfit < min(LEAST_GAIN * common.misfit, EXPLAINED):
            is_general = (
                suspects.sum() > max(2, len(each) / 4) or apart.outside(*TOLERATED, LIKELY)[-1]
            )
            return apart.misfit, everything if is_general else suspects
        # Far runs of a rough function say little, and a jump adds to the rises.
        is_telling = common.misfit < EXPLAINED or (common.values[0] < 1 and self.are_smooth)
        is_telling |= np.linalg.norm(self.shares.sum(1)) > ABSURD * np.linalg.norm(self.rises)
        limits = TOLERATED if is_telling else (0.0, ABSURD)
        return common.misfit, everything & common.outside(*limits, LIKELY)


class Factors(NamedTuple):
    values: Array
    errors: Array  # standard ones
    misfit: float  # the share of the squared differences that is left

    def outside(self, least: float, most: float, n_errors: float) -> Array:
        margins = n_errors * self.errors
        return (self.values + margins < least) | (self.values - margins > most)
