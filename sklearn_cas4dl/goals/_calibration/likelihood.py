"""The likelihood of the observations, by a surrogate whose error adds to their noise."""

import numpy as np

from ..._core.typing import Array
from .misfit import Misfit
from .noise import NoiseModel

# A draw is remote if its variance is this many times the median draw's, and more than the noise's.
REMOTE = 10
# Runs surprise if they miss by this many times the error that the surrogate claims.
SURPRISING = 2
# A run lies in the posterior if its likelihood is above this quantile of the draws'.
LOWER_QUANTILE = 0.05


class ObservationLikelihood:
    """The likelihood of points, by the surrogate. `widen` adds its error to the noise.

    ``variance`` is that error, one for each mode, over the noise's variance in that mode.
    """

    def __init__(self, misfit: Misfit, noise: NoiseModel) -> None:
        self.misfit = misfit
        self.noise = noise
        # Triangular factors give each group's sums of squares from the modes' coefficients alone.
        basis = np.vstack([misfit.modes, misfit.fixed])
        self._roots = [group.roots(basis) for group in noise.groups]
        self._floors = [np.array([group.floor]) for group in noise.groups]
        self._offsets = self._floors
        self.variance = np.zeros(len(misfit.modes))
        self._noise_variances = np.ones(basis.shape[1])  # in units of the residuals
        self._noise_by_mode = np.ones(len(misfit.modes))
        self.is_surprised = False

    def _sums(self, coefficients: Array, offsets: list[Array]) -> list[Array]:
        """Return each group's sums of squares plus its offsets, a row for each point."""
        extended = np.column_stack([coefficients, np.ones(len(coefficients))])
        sums = []
        for roots, offset in zip(self._roots, offsets, strict=True):
            parts = extended @ roots.mT
            sums.append(np.einsum("cij,cij->ci", parts, parts).T + offset)
        return sums

    def widened_sums(self, points: Array) -> list[Array]:
        """Return each group's sums of squares, flattened where the surrogate is unsure."""
        return self._sums(self.misfit.mean(points) / np.sqrt(1 + self.variance), self._offsets)

    def log(self, points: Array) -> Array:
        return self.noise.log_likelihood(self.widened_sums(points))

    def best_residuals(self, coefficients: Array) -> Array:
        """Return the whitened residuals, in units of the noise, of the row that fits best."""
        basis = np.vstack([self.misfit.modes, self.misfit.fixed]) / np.sqrt(self._noise_variances)
        extended = np.column_stack([coefficients, np.ones(len(coefficients))])
        lengths = np.linalg.norm(extended @ np.linalg.qr(basis.T).R.T, axis=1)
        return extended[lengths.argmin()] @ basis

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
        sums = self._sums(coefficients, self._floors)
        for group, own in zip(self.noise.groups, sums, strict=True):
            if not group.is_known:
                self._noise_variances[group.members] = np.median(own[:, 0]) / len(group.members)
        self._noise_by_mode = np.square(self.misfit.modes) @ self._noise_variances
        variances = self.variance_at(draws)
        self.variance = variances[~find_remote(variances.sum(1))].mean(0)
        missed, claimed = self._latest_errors(self.noise.log_likelihood(sums))
        expected = max(claimed.sum(), self.variance.sum())
        self.is_surprised = bool(missed.sum() > SURPRISING**2 * expected)
        if self.is_surprised:
            self.variance = np.maximum(self.variance, missed)

        # Flattening must not pass for a better fit, which would lower an unknown noise.
        flattened = self._sums(coefficients / np.sqrt(1 + self.variance), self._floors)
        self._offsets = [
            floor + np.maximum(np.median(before - after, axis=0), 0)
            for floor, before, after in zip(self._floors, sums, flattened, strict=True)
        ]

    def _latest_errors(self, of_draws: Array) -> tuple[Array, Array]:
        """Return the mean squared error of the latest runs that fit, or were predicted to.

        Each is left out in turn. Also return the variance that the surrogate claimed for them.
        """
        results = self.misfit.of_runs
        predicted, variances = self.misfit.left_out()
        sums = (self._sums(each, self._floors) for each in (results, predicted))
        scores = np.maximum(*map(self.noise.log_likelihood, sums))
        rows = self.misfit.is_latest & (scores >= np.quantile(of_draws, LOWER_QUANTILE))
        divisor = max(rows.sum(), 1) * self._noise_by_mode
        missed = np.square(results - predicted)[rows].sum(0)
        return missed / divisor, variances[rows].sum(0) / divisor


def find_remote(variances: Array) -> Array:
    """Mark the draws that fit by the surrogate's word alone, as no run is near them."""
    return variances > max(1.0, REMOTE * float(np.median(variances)))
