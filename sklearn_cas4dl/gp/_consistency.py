"""Whether gradients fit the values: between two runs, they must integrate to the difference.

By the trapezoid rule, the rise between runs a and b is a sum with one share for each input j:

    y(b) - y(a) ≈ Σ (g_j(a) + g_j(b)) / 2 · (b_j - a_j).

A regression over pairs of runs finds the factor that each share needs, which is 1 for a right
gradient. A gradient is suspected only if its factor is clearly not.

The rule also fails on right gradients, where the function turns between runs. And it is blind to
derivatives of 0, which no factor changes. So a `DerivativeTrial` on held-out runs decides.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from .._core.norms import TINY
from .._core.typing import Array
from ..transforms import propose_warps
from ._derivative_trial import DerivativeTrial

FEWEST_RUNS = 6
MOST_RUNS = 120
# Each run is paired with so many of the nearest others.
MOST_PARTNERS = 40
# The rule's own error can explain factors in this range.
TOLERATED = (0.6, 1.7)
# Roughness or a jump can explain factors up to this.
ABSURD = 4.0
# A factor must lie so many standard errors outside, and one more to blame a first input of many.
N_ERRORS = 2.5
# Factors account for the values if they leave less than this share of the squared rises.
EXPLAINED = 0.35
# A function is smooth if the slopes at the two ends of a pair correlate by more than this.
SMOOTH = 0.3
RIDGE = 1e-3
# A run's gradient is wild if it is so many times the values' range, and the median gradient.
WILD_OVER_RANGE = 100.0
WILD_OVER_MEDIAN = 30.0
# So is any that is this many times the range, since its square could overflow.
OVERFLOWING = 1e50


def screen_gradients(
    X: Array,
    y: Array,
    gradients: Array,
    output: str,
    inputs: Sequence[str],
    is_light: Array | None = None,
) -> tuple[Array, list[str]]:
    """Mark the entries of ``gradients`` not to learn from, and say why, in sentences.

    ``X`` and ``inputs`` have an entry for each of their columns. The runs that ``is_light`` marks
    weigh too little to speak against the gradients of the others.
    """
    is_wild = _wild_runs(y, gradients)
    is_ignored = is_wild if is_light is None else is_wild | is_light
    is_wrong = wrong_inputs(X, y, np.where(is_ignored[:, None], np.nan, gradients))
    complaints = []
    if is_wild.any():
        complaints.append(
            f"The gradients of {output} at {is_wild.sum()} of the runs are far steeper than the "
            "values allow, so they get no weight. Check that their solver converged."
        )
    if is_wrong.any():
        names = ", ".join(inputs[j] for j in np.flatnonzero(is_wrong).tolist())
        complaints.append(
            f"The gradients of {output} by {names} do not fit the differences between the runs' "
            "values, so they get no weight. Check their sign, their units and the inputs' order."
        )
    return is_wild[:, None] | is_wrong, complaints


def _wild_runs(y: Array, gradients: Array) -> Array:
    """Mark the runs whose gradients are as steep as those of an adjoint that diverged."""
    steepness = np.nan_to_num(np.abs(gradients)).max(axis=1)
    if not steepness.any():
        return steepness > 0
    value_range = np.ptp(y) or np.inf
    typical = np.median(steepness[steepness > 0])
    limit = max(WILD_OVER_RANGE * value_range, WILD_OVER_MEDIAN * typical)
    return steepness > min(limit, OVERFLOWING * value_range)


def wrong_inputs(X: Array, y: Array, gradients: Array) -> Array:
    """Mark the columns of ``gradients`` that the values contradict. NaN is unknown.

    ``X`` has a column for each of theirs, on a common scale. The rule is tried on the output and
    on its warps. The one that accounts best for the values names the suspects for the trial.
    """
    is_known = np.isfinite(gradients)
    runs = np.flatnonzero(is_known.any(axis=1))[:MOST_RUNS]
    is_wrong = np.zeros(X.shape[1], dtype=bool)
    if len(runs) < FEWEST_RUNS or not np.ptp(y[runs]) > 0:
        return is_wrong
    X = X[runs]
    y = y[runs]
    gradients = gradients[runs]
    has_slope = np.count_nonzero(np.nan_to_num(gradients), axis=0) > 0
    is_given = np.count_nonzero(is_known[runs], axis=0) > 0
    is_flat = is_given & ~has_slope

    trial = DerivativeTrial(X, y, gradients)
    if has_slope.any():
        trials = [trial]
        for warp in propose_warps(y):
            trials.append(DerivativeTrial(X, warp(y), gradients * warp.slope(y)[:, None]))
        verdicts = [Pairs(X, each.y, each.gradients, has_slope).judge() for each in trials]
        best = np.argmin([misfit for misfit, _ in verdicts])
        trial = trials[best]
        misfit, is_wrong[has_slope] = verdicts[best]

        # The better the rule's factors account for the values, the more the suspects must help.
        if is_wrong.any() and trial.helps(is_wrong, has_slope & ~is_wrong, share=misfit):
            is_wrong[:] = False

    # An input may well have no effect, so derivatives of 0 are believed unless it is needed.
    if is_flat.any():
        is_wrong |= trial.needed(is_flat, has_slope & ~is_wrong)
    return is_wrong


class Factors(NamedTuple):
    values: Array
    errors: Array  # standard ones
    misfit: float  # the share of the squared rises that is left

    def are_outside(self, least: float, most: float, n_errors: float = N_ERRORS) -> Array:
        margins = n_errors * self.errors
        return (self.values + margins < least) | (self.values - margins > most)


class Pairs:
    """Near pairs of runs: the rise in their values, and each input's share of it by the rule."""

    def __init__(self, X: Array, y: Array, gradients: Array, is_given: Array) -> None:
        gradients = gradients[:, is_given]
        gradients = np.where(np.isnan(gradients), np.nanmean(gradients, axis=0), gradients)
        partners = np.argsort(cdist(X, X), axis=1, kind="stable")[:, 1 : MOST_PARTNERS + 1]
        pairs = np.column_stack([np.arange(len(X)).repeat(partners.shape[1]), partners.ravel()])
        self.ends = np.unique(np.sort(pairs, axis=1), axis=0).T  # (2, pairs)
        first, second = self.ends
        steps = X[second] - X[first]
        at_first, at_second = gradients[self.ends] * steps[:, is_given]

        # The rule errs where the gradient changes much on the way, so such pairs count for less.
        bends = np.linalg.norm(at_first - at_second, axis=1)
        weights = 1 / (1 + bends / (np.median(bends) + RIDGE * bends.mean() + TINY))
        self.rises = (y[second] - y[first]) * weights
        self.shares = (at_first + at_second) / 2 * weights[:, None]
        # Inputs that have no gradients get a constant slope each.
        self.other_steps = steps[:, ~is_given] * weights[:, None]
        slopes = np.array([at_first.sum(axis=1), at_second.sum(axis=1)]) * weights
        self.are_smooth = slopes[0] @ slopes[1] > SMOOTH * np.vdot(slopes, slopes) / 2

    def regress(self, groups: Array) -> Factors:
        """Find one factor for each group of inputs, which a column of ``groups`` marks."""
        n_groups = groups.shape[1]
        A = np.hstack([self.shares @ groups, self.other_steps])
        norms = np.linalg.norm(A, axis=0) + TINY
        A = A / norms
        # Where the runs cannot tell the inputs apart, a ridge keeps the factors at 1.
        factors_of_one = np.append(norms[:n_groups], np.zeros(self.other_steps.shape[1]))
        prior = factors_of_one.clip(max=np.linalg.norm(self.rises))
        gram = A.T @ A + RIDGE * np.eye(len(norms))
        target = A.T @ self.rises + RIDGE * prior
        solution = np.linalg.solve(gram, target)

        # Pairs share runs, so the standard errors come from leaving out each run: the jackknife.
        without = []
        for run in range(self.ends.max() + 1):
            own = (self.ends == run).any(axis=0)
            rest = gram - A[own].T @ A[own], target - A[own].T @ self.rises[own]
            without.append(np.linalg.solve(*rest))
        errors = np.std(without, axis=0) * np.sqrt(len(without) - 1)
        misfit = np.sum((self.rises - A @ solution) ** 2) / (np.sum(self.rises**2) + TINY)
        return Factors((solution / norms)[:n_groups], (errors / norms)[:n_groups], float(misfit))

    def judge(self) -> tuple[float, Array]:
        """Return the misfit of the best account of the values, and the inputs that it blames."""
        each = np.eye(self.shares.shape[1])
        everything = np.ones(len(each), dtype=bool)
        common = self.regress(everything[:, None])

        # Single inputs are blamed if factors of their own halve the misfit.
        own = self.regress(each)
        is_any_sure = own.are_outside(*TOLERATED, N_ERRORS + 1).any()
        suspects = own.are_outside(*TOLERATED) & is_any_sure
        apart = self.regress(np.column_stack([each[:, suspects], ~suspects]))
        if apart.misfit < min(common.misfit / 2, EXPLAINED):
            are_many = suspects.sum() > max(2, len(each) / 4)
            is_rest_wrong = apart.are_outside(*TOLERATED)[-1]
            if are_many or is_rest_wrong:
                return apart.misfit, everything
            return apart.misfit, suspects

        # Far runs of a rough function say little, and a jump adds to the rises.
        is_smoothly_too_steep = common.values[0] < 1 and self.are_smooth
        is_absurd = np.linalg.norm(self.shares.sum(axis=1)) > ABSURD * np.linalg.norm(self.rises)
        if common.misfit < EXPLAINED or is_smoothly_too_steep or is_absurd:
            return common.misfit, everything & common.are_outside(*TOLERATED)
        return common.misfit, everything & common.are_outside(0.0, ABSURD)
