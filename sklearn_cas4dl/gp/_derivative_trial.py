"""Whether derivatives help: a quick process predicts each run from the others, with and without."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._core.norms import TINY
from .._core.typing import Array
from ..surrogate import Scaling
from ._derivatives import Derivatives
from ._family import Family
from ._hyperparameters import Hyperparameter
from ._light_family import light_family
from ._loss import Loss
from ._observations import Observations
from ._quasi_newton import minimize_by_lbfgs

MOST_DERIVATIVES = 240
N_EVALUATIONS = 30
# An input is needed if ignoring it makes the leave-one-out error this many times larger.
CLEARLY_WORSE = 2.0
# Below this share of the spread, the error says more of the tuning than of the derivatives.
LEAST_ERROR = 1e-3
# The process has not believed derivatives if it takes more than this share of them for noise.
MOST_UNEXPLAINED = 0.25


class TrialFit(NamedTuple):
    error: float  # the mean leave-one-out error of the values, over their spread
    unexplained: float  # the share of the squared derivatives that the process takes for noise
    theta: Array  # the tuned hyperparameters


@dataclass(frozen=True)
class DerivativeTrial:
    """Runs of one output, on which to try the derivatives by some of the inputs."""

    X: Array  # (n_runs, n_inputs)
    y: Array  # (n_runs,)
    gradients: Array  # (n_runs, n_inputs); NaN is unknown

    def helps(self, tried: Array, trusted: Array, share: float) -> bool:
        """Say if the ``tried`` inputs' derivatives leave less than a share of the squared error.

        They are added to those of the ``trusted`` inputs. Derivatives that are far too steep are
        taken for noise, and then a smaller error is only chance.
        """
        with_them = self._fit(trusted | tried)
        if with_them.unexplained > MOST_UNEXPLAINED:
            return False
        return with_them.error**2 < share * self._fit(trusted).error ** 2

    def needed(self, tried: Array, trusted: Array) -> Array:
        """Mark those of the ``tried`` inputs without which the error is clearly larger.

        To believe that an input's derivatives are all 0 is to ignore that input.
        """
        with_all = self._fit(trusted)
        limit = CLEARLY_WORSE * with_all.error + LEAST_ERROR

        def are_missed(ignored: Array) -> bool:
            # From a fresh start, the tuning might end in a poorer optimum by chance.
            blind = replace(self, X=np.where(ignored, 0.0, self.X))
            return blind._fit(trusted, with_all.theta).error > limit

        if not are_missed(tried):
            return np.zeros_like(tried)
        if tried.sum() == 1:
            return tried

        # All are marked, unless some are missed by themselves.
        is_missed = np.zeros_like(tried)
        for j in np.flatnonzero(tried):
            is_missed[j] = are_missed(np.arange(len(tried)) == j)
        return is_missed if is_missed.any() else tried

    def _fit(self, is_used: Array, start: Array | None = None) -> TrialFit:
        """Fit the values, and the derivatives by the inputs that ``is_used`` marks.

        A run's derivatives are left out together with its value.
        """
        inputs = Scaling.of(self.X)
        X = inputs.apply(self.X)
        gradients = np.where(is_used, self.gradients * inputs.spread, np.nan)
        derivatives = Derivatives.of(gradients[:, None])
        n_runs, n_inputs = X.shape
        seen = Observations(X, self.y[:, None], np.ones(n_runs), derivatives)
        seen = seen.standardised().thinned(n_runs, MOST_DERIVATIVES)

        family = _family(n_inputs)
        if start is None:
            start = family.prior.mean
        theta, _ = minimize_by_lbfgs(Loss(family, seen), start, N_EVALUATIONS)
        process = family.condition(theta, seen, np.zeros(1))
        errors, _ = process.leave_one_out(seen)

        # An observation's residual is its noise variance times its coefficient.
        slope_residuals = (process.noise * process.coefficients[:, 0])[n_runs:]
        slopes = seen.targets[n_runs:]
        unexplained = np.sum(slope_residuals**2) / (np.sum(slopes**2) + TINY)
        return TrialFit(float(np.abs(errors).mean()), float(unexplained), theta)


def _family(n_inputs: int) -> Family:
    """It keeps more noise than the goals' process, as some of the derivatives may be wrong."""
    return light_family(
        n_inputs,
        "matern",
        log_nugget=Hyperparameter.logarithm(1e-5, least=1e-9, most=3),
        log_relative_noise=Hyperparameter.logarithm(1e-3, least=1e-8, most=1e2),
    )
