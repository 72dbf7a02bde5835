"""The likelihood of the observations, under noise whose levels may be unknown."""

import numpy as np

from ..._core.typing import Array
from .._protocol import Evidence
from .misfit import Misfit
from .observations import ObservedData

BEST_RUNS = 3  # whose residuals give a first guess of an unknown noise
LEAST_GUESS = 1e-9  # of the observations' size
LEAST_NOISE = 1e-3  # of that guess, which keeps an exact fit's likelihood finite
FEWEST_VALUES = 3  # that tell a noise level: of its own, and in all beyond one an input
VAGUE_NOISE = 0.05  # of the observations' size: the least noise that fewer values may claim
REMOTE = 10  # times the median draw's variance, and more than the noise's
SURPRISING = 2  # times the error that the surrogate claims
LOWER_QUANTILE = 0.05  # of the draws' likelihoods: a run above it lies in the posterior


class NoiseModel:
    """The runs' residuals in units of the noise, or of a guess at it that the best runs give.

    ``groups`` has the positions of the observations: first those of known noise, and then those of
    each unknown level. ``slopes`` are the residuals' derivatives, if the runs have any.
    """

    def __init__(self, observations: ObservedData, evidence: Evidence) -> None:
        Y, dy, n_inputs = evidence.Y, evidence.dy, evidence.X.shape[1]
        levels, stds = observations.unknown_levels(), observations.stds.copy()
        self.outputs = [names for names, _ in levels]
        self.groups = [np.flatnonzero(~np.isnan(stds)), *(members for _, members in levels)]
        self.counts = np.array([len(members) for _, members in levels])
        self.is_vague = np.minimum(self.counts, len(stds) - n_inputs) < FEWEST_VALUES
        self.sizes, differences = observations.usual_sizes(Y), observations.differences(Y)
        for _, members in levels:
            stds[members] = np.sqrt(np.mean(self.sizes[members] ** 2))
        self.guesses = np.array([stds[members[0]] for _, members in levels])
        if levels:
            squares = np.square(differences / stds)
            sums = np.column_stack([squares[:, members].sum(1) for members in self.groups])
            least = np.where(self.is_vague, VAGUE_NOISE, LEAST_GUESS)
            sums[:, 1:] += self.counts * least**2
            best = np.argsort(-self.log_likelihood(sums), kind="stable")[:BEST_RUNS]
            self.guesses *= np.sqrt(np.median(sums[best, 1:], axis=0) / self.counts)
            self.floors = np.append(0, self.counts * LEAST_NOISE**2)
            for level, (_, members) in enumerate(levels):
                vague = self.is_vague[level] * VAGUE_NOISE * stds[members[0]] / self.guesses[level]
                self.floors[1 + level] += self.counts[level] * vague**2
                stds[members] = self.guesses[level]
        else:
            self.floors = np.zeros(1)
        self.residuals = observations.whitened(differences, stds)
        self.slopes = None
        if dy is not None:
            self.slopes = observations.whitened(dy[:, observations.positions].mT, stds).mT

    def log_likelihood(self, sums: Array) -> Array:
        """Take each group's sum of squares. A level is integrated out, under the prior 1 / it."""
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
        self.misfit, self.noise = misfit, noise
        basis = np.vstack([misfit.modes, misfit.fixed])
        self._roots = [np.linalg.qr(basis[:, members].T).R for members in noise.groups]
        self._offsets, self.variance = noise.floors, np.zeros(len(misfit.modes))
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
        return self.misfit.variance(points) / self._noise_by_mode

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
        results, (predicted, variances) = self.misfit.of_runs, self.misfit.left_out()
        sums = (self._sums(each) + self.noise.floors for each in (results, predicted))
        scores = np.maximum(*map(self.noise.log_likelihood, sums))
        rows = self.misfit.is_latest & (scores >= np.quantile(of_draws, LOWER_QUANTILE))
        divisor = max(rows.sum(), 1) * self._noise_by_mode
        missed = np.square(results - predicted)[rows].sum(0)
        return missed / divisor, variances[rows].sum(0) / divisor


def find_remote(variances: Array) -> Array:
    """Mark the draws that fit by the surrogate's word alone, as no run is near them."""
    return variances > max(1.0, REMOTE * float(np.median(variances)))
