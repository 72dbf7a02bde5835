"""The likelihood of the observations, under noise whose levels may be unknown."""

import numpy as np

from ..._core.typing import Array
from .._protocol import Evidence
from .misfit import Misfit
from .observations import ObservedData

# The residuals of this many best runs give a first guess of an unknown noise.
BEST_RUNS = 3
# That guess is at least this share of the observations' size.
LEAST_GUESS = 1e-9
# The noise is at least this share of the guess, which keeps an exact fit's likelihood finite.
LEAST_NOISE = 1e-3
# A noise level needs this many observations of its own, and as many in all beyond one an input.
FEWEST_VALUES = 3
# With fewer, the noise is taken to be at least this share of the observations' size.
VAGUE_NOISE = 0.05
# A draw is remote if its variance is this many times the median draw's, and more than the noise's.
REMOTE = 10
# Runs surprise if they miss by this many times the error that the surrogate claims.
SURPRISING = 2
# A run lies in the posterior if its likelihood is above this quantile of the draws'.
LOWER_QUANTILE = 0.05


class NoiseModel:
    """The runs' residuals in units of the noise, or of a guess at it that the best runs give.

    ``groups`` has the positions of the observations: first those of known noise, and then those of
    each unknown level. ``slopes`` are the residuals' derivatives, if the runs have any.
    """

    def __init__(self, observations: ObservedData, evidence: Evidence) -> None:
        levels = observations.unknown_levels()
        stds = observations.stds.copy()
        self.outputs = [names for names, _ in levels]
        self.groups = [np.flatnonzero(~np.isnan(stds)), *(members for _, members in levels)]
        self.counts = np.array([len(members) for _, members in levels])
        n_free = len(stds) - evidence.X.shape[1]
        self.is_vague = np.minimum(self.counts, n_free) < FEWEST_VALUES
        self.sizes = observations.usual_sizes(evidence.Y)
        differences = observations.differences(evidence.Y)

        # A guess at each unknown level, and the least sum of squares of each group.
        self.guesses = np.empty(0)
        self.floors = np.zeros(len(self.groups))
        if levels:
            scales = np.sqrt([np.mean(self.sizes[members] ** 2) for members in self.groups[1:]])
            self.guesses = scales * self._guess_levels(differences / self._with(stds, scales))
            vague = self.is_vague * VAGUE_NOISE * scales / self.guesses
            self.floors[1:] = self.counts * (LEAST_NOISE**2 + vague**2)
            stds = self._with(stds, self.guesses)

        self.residuals = observations.whitened(differences, stds)
        self.slopes = None
        if evidence.dy is not None:
            slopes = evidence.dy[:, observations.positions]
            self.slopes = observations.whitened(slopes.mT, stds).mT

    def _with(self, stds: Array, levels: Array) -> Array:
        """Fill in the unknown standard deviations, with one value for each level."""
        stds = stds.copy()
        for members, level in zip(self.groups[1:], levels, strict=True):
            stds[members] = level
        return stds

    def _guess_levels(self, residuals: Array) -> Array:
        """Return the root mean square of the best runs' residuals, for each unknown level."""
        sums = np.column_stack([np.square(residuals[:, each]).sum(1) for each in self.groups])
        sums[:, 1:] += self.counts * np.where(self.is_vague, VAGUE_NOISE, LEAST_GUESS) ** 2
        best = np.argsort(-self.log_likelihood(sums), kind="stable")[:BEST_RUNS]
        return np.sqrt(np.median(sums[best, 1:], axis=0) / self.counts)

    def log_likelihood(self, sums: Array) -> Array:
        """Take the groups' sums of squares ``S``, in shape (n_points, n_groups).

        Each unknown level is integrated out, under the prior 1 / level. With ``n`` observations::

            log likelihood = -(S[0] + sum over k > 0 of n[k] log S[k]) / 2
        """
        return -(sums[:, 0] + np.log(sums[:, 1:]) @ self.counts) / 2

    def draw(self, sums: Array, rng: np.random.Generator) -> Array | None:
        """Draw the unknown levels, given each group's sum of squares."""
        if not len(self.counts):
            return None
        return self.guesses * np.sqrt(sums[:, 1:] / rng.chisquare(self.counts, sums[:, 1:].shape))


class ObservationLikelihood:
    """The likelihood of points, by the surrogate. `widen` adds its error to the noise.

    ``variance`` is that error, one for each mode, over the noise's variance in that mode.
    """

    def __init__(self, misfit: Misfit, noise: NoiseModel) -> None:
        self.misfit = misfit
        self.noise = noise
        # Triangular factors give each group's sum of squares from the modes' coefficients alone.
        basis = np.vstack([misfit.modes, misfit.fixed])
        self._roots = [np.linalg.qr(basis[:, members].T).R for members in noise.groups]
        self._offsets = noise.floors
        self.variance = np.zeros(len(misfit.modes))
        self._noise_variances = np.ones(len(noise.groups))  # in units of the residuals
        self._noise_by_mode = np.ones(len(misfit.modes))
        self.is_surprised = False

    def _sums(self, coefficients: Array) -> Array:
        parts = (coefficients @ root[:, :-1].T + root[:, -1] for root in self._roots)
        return np.column_stack([np.einsum("ij,ij->i", part, part) for part in parts])

    def widened_sums(self, points: Array) -> Array:
        """Return each group's sum of squares, flattened where the surrogate is unsure."""
        return self._sums(self.misfit.mean(points) / np.sqrt(1 + self.variance)) + self._offsets

    def log(self, points: Array) -> Array:
        return self.noise.log_likelihood(self.widened_sums(points))

    def chi_square(self, coefficients: Array) -> Array:
        return self._sums(coefficients) @ (1 / self._noise_variances)

    def variance_at(self, points: Array) -> Array:
        return self.in_noise(self.misfit.variance(points))

    def in_noise(self, variances: Array) -> Array:
        """Divide each mode's variance by that of the noise in it."""
        return variances / self._noise_by_mode

    def widen(self, draws: Array) -> None:
        """Take the error over these draws, or that of the latest runs among them if it surprises.

        Remote draws are left out, or a few of them would blur what the runs have settled.
        """
        coefficients = self.misfit.mean(draws)
        sums = self._sums(coefficients) + self.noise.floors
        self._noise_variances[1:] = np.median(sums[:, 1:], axis=0) / self.noise.counts
        overlaps = [
            np.square(self.misfit.modes[:, members]).sum(1) for members in self.noise.groups
        ]
        self._noise_by_mode = self._noise_variances @ overlaps
        variances = self.variance_at(draws)
        self.variance = variances[~find_remote(variances.sum(1))].mean(0)
        missed, claimed = self._latest_errors(self.noise.log_likelihood(sums))
        expected = max(claimed.sum(), self.variance.sum())
        self.is_surprised = bool(missed.sum() > SURPRISING**2 * expected)
        if self.is_surprised:
            self.variance = np.maximum(self.variance, missed)
        # Flattening must not pass for a better fit, which would lower an unknown noise.
        flattened = self._sums(coefficients / np.sqrt(1 + self.variance))
        self._offsets = np.maximum(np.median(sums - flattened, axis=0), self.noise.floors)

    def _latest_errors(self, of_draws: Array) -> tuple[Array, Array]:
        """Return the mean squared error of the latest runs that fit, or were predicted to.

        Each is left out in turn. Also return the variance that the surrogate claimed for them.
        """
        results = self.misfit.of_runs
        predicted, variances = self.misfit.left_out()
        sums = (self._sums(each) + self.noise.floors for each in (results, predicted))
        scores = np.maximum(*map(self.noise.log_likelihood, sums))
        rows = self.misfit.is_latest & (scores >= np.quantile(of_draws, LOWER_QUANTILE))
        divisor = max(rows.sum(), 1) * self._noise_by_mode
        missed = np.square(results - predicted)[rows].sum(0)
        return missed / divisor, variances[rows].sum(0) / divisor


def find_remote(variances: Array) -> Array:
    """Mark the draws that fit by the surrogate's word alone, as no run is near them."""
    return variances > max(1.0, REMOTE * float(np.median(variances)))
