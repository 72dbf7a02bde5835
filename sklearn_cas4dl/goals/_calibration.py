"""Calibration: the inputs that explain observations."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from .._core.typing import Array
from ..tables import Columns, Outputs
from ._base import InputGoal, merged
from ._draws import N_CHAINS, CalibrationAnswer, warn_of_misfit, warn_of_poor_draws
from ._misfit import Misfit
from ._observations import Observations
from ._protocol import Aim, Evidence
from ._space import Space, meets
from ._tempering import Population, converge, softened

SCOUTS, PARTICLES = 256, 512  # in a population that only steers, and in a chain of the answer
MOVES, FINAL_MOVES = 6, 12  # at each temperature
NEGLIGIBLE_VARIANCE = 0.1  # of the noise's: too little to sample again for, before the end
EXPLORING = 0.2  # the share of the measure for what might yet turn out to fit
MOSTLY = 0.9  # if this share of a posterior will run, its failures are taken for accidents
POOL_SCOUTS = 200  # the fewest effective rows that exploring spreads over


@dataclass
class Fit:
    """A calibration's answer, and the model's variance in each mode over its posterior."""

    answer: CalibrationAnswer
    variance: Array


class Calibration(InputGoal):
    """Find the posterior of the inputs, given noisy observations of the outputs.

    The prior is ``inputs``, or else the pool. Most runs go to the posterior, and some wherever a
    fit is not yet ruled out. ``target_error`` stops on the surrogate's error over the posterior:
    the norm over all observations, in units of the noise. About 0.1 is enough.

    Parameters
    ----------
    observed : array-like, dict or Series
        A value for each output, NaN where there is none. Named outputs may be given by name, and
        left out.
    noise : float, array-like, dict or Series
        The normal noise of the observations: a standard deviation, one for each, or a covariance
        matrix in their order.
    inputs : sequence or dict, optional
        Independent priors, as for `make_pool`. With them, runs and draws may leave the pool.
        Without, the draws are pool rows, which suits only a posterior that is wide.
    constraint : callable, optional
        Takes a batch of points and returns True for each one in the domain.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_cas4dl import CAS4DLRegressor, make_pool
    >>> from sklearn_cas4dl.goals import Calibration
    >>> def decay(X):
    ...     return X[:, [0]] * np.exp(-X[:, [1]] * [0, 1, 2])
    >>> inputs = [(1, 5), (0, 2)]
    >>> goal = Calibration([3.0, 1.82, 1.10], noise=0.01, inputs=inputs)
    >>> model = CAS4DLRegressor(oracle=decay, goal=goal, n_samples=22, random_state=0)
    >>> model.fit(make_pool(inputs, random_state=0)).answer_.mean.round(1)
    array([3. , 0.5])
    """

    needs_learner = False

    def __init__(
        self,
        observed: Any,
        noise: Any,
        *,
        inputs: Any = None,
        constraint: Callable[[Any], Any] | None = None,
    ) -> None:
        self.observed = observed
        self.noise = noise
        self.inputs = inputs
        self.constraint = constraint

    def check(self, columns: Columns, outputs: Outputs | None) -> None:
        """Raise if the arguments do not fit the study; ``outputs`` is None until they are known."""
        Observations(self.observed, self.noise, outputs)
        super().check(columns, outputs)

    def batch_size(self, n_runs: int, n_features: int) -> int:
        """Grow the study by an eighth a round, from three runs an input."""
        return max(5, n_runs // 8) if n_runs else max(12, 3 * n_features)

    def aim(self, evidence: Evidence) -> Aim:
        """Give the points that fit or might fit, and draws from the posterior."""
        observations = Observations(self.observed, self.noise, evidence.outputs)
        space = self._space(evidence)
        features = self._features(space, evidence)
        evidence = self._knowing(observations.positions, features, evidence)
        if not len(evidence.X):
            return self.explore(evidence)
        residuals = observations.residuals(evidence.Y)
        misfit = Misfit(features, evidence.X, residuals, evidence.is_final)
        fit = (
            self._fit_pool(misfit, evidence)
            if space is None
            else self._fit(misfit, space, evidence)
        )
        if space is not None and evidence.may_leave_pool:
            aim = self._among_draws(fit, misfit, space, evidence)
        else:
            aim = self._among_rows(fit, misfit, evidence)
        error = fit.answer.error
        aim.answer, aim.posterior = fit.answer, misfit.posterior()
        aim.summary = f"chi-square {fit.answer.chi_square:.4g}, error {error:.2g} of the noise"
        if len(evidence.X) >= 3 * evidence.X.shape[1] + 12:
            aim.error = error
        if evidence.is_final and len(evidence.X) >= 3 * evidence.X.shape[1] + 4:
            warn_of_misfit(fit.answer, residuals)
            warn_of_poor_draws(fit.answer, has_inputs=space is not None)
        return aim

    def _tempered(
        self,
        log_likelihood: Callable[[Array], Array],
        size: int,
        n_moves: int,
        space: Space,
        evidence: Evidence,
    ) -> Population:
        """Sample with the inputs as the prior. Where the simulator fails, nothing was observed."""

        def run(is_inside: Callable[[Array], Array]) -> Population:
            def score(normal: Array) -> Array:
                points = space.from_normal(normal)
                return np.where(is_inside(points), log_likelihood(points), -np.inf)

            unit = self._sample(space, evidence.columns, evidence.rng)
            unit = unit[np.argsort(~is_inside(space.points(unit)), kind="stable")[:size]]
            return Population(score, special.ndtri(unit), evidence.rng).temper(n_moves)

        # Predicting failures is slow, so it is first seen whether they matter.
        population = run(partial(meets, self.constraint, columns=evidence.columns))
        if evidence.will_run is None:
            return population
        if evidence.will_run(space.from_normal(population.particles)).mean() > MOSTLY:
            return population
        prior = space.from_normal(population.stages[0])
        is_anywhere = evidence.will_run(prior).any()
        return run(partial(self._is_runnable, evidence=evidence)) if is_anywhere else population

    def _fit(self, misfit: Misfit, space: Space, evidence: Evidence) -> Fit:
        scouts = self._tempered(misfit.log_likelihood, SCOUTS, MOVES, space, evidence)
        variance = misfit.variance(space.from_normal(scouts.particles)).mean(0)
        widened = partial(misfit.log_likelihood, variance=variance)
        if evidence.is_final:
            chain = partial(self._tempered, widened, PARTICLES, FINAL_MOVES, space, evidence)
            chains = [chain() for _ in range(N_CHAINS)]
        elif variance.max() > NEGLIGIBLE_VARIANCE:
            chains = [self._tempered(widened, PARTICLES, MOVES, space, evidence)]
        else:
            chains = [scouts]
        r_hat, n_effective = converge(chains)
        points = space.from_normal(np.vstack([chain.particles for chain in chains]))
        chi_square = float(misfit.chi_square(points).min())
        error = float(np.sqrt(variance.sum()))
        answer = CalibrationAnswer(points, evidence.columns, r_hat, n_effective, chi_square, error)
        return Fit(answer, variance)

    def _pool_prior(self, evidence: Evidence) -> tuple[Array, Array]:
        """Return the pool's rows that can explain anything, and the logs of their weights."""
        measure = self._pool_measure(evidence)
        if evidence.will_run is not None:
            runnable = measure * evidence.will_run(evidence.pool)
            measure = runnable if runnable.any() else measure
        return np.flatnonzero(measure), np.log(measure[measure > 0])

    def _fit_pool(self, misfit: Misfit, evidence: Evidence) -> Fit:
        rows, log_prior = self._pool_prior(evidence)
        points, rng = evidence.pool[rows], evidence.rng
        scouts = rng.choice(
            points, SCOUTS, p=special.softmax(log_prior + misfit.log_likelihood(points))
        )
        variance = misfit.variance(scouts).mean(0)
        weights = special.softmax(log_prior + misfit.log_likelihood(points, variance))
        draws = rng.choice(points, N_CHAINS * PARTICLES, p=weights)
        n_effective = 1 / (float(weights @ weights) + 1 / len(draws))
        chi_square = float(misfit.chi_square(draws).min())
        error = float(np.sqrt(variance.sum()))
        answer = CalibrationAnswer(draws, evidence.columns, 1.0, n_effective, chi_square, error)
        return Fit(answer, variance)

    def _among_draws(self, fit: Fit, misfit: Misfit, space: Space, evidence: Evidence) -> Aim:
        scouts = self._tempered(misfit.log_plausibility, SCOUTS, MOVES - 2, space, evidence)
        draws, others = fit.answer.points, space.from_normal(np.vstack(scouts.stages[-2:]))
        spare = space.points(
            self._sample(space, evidence.columns, evidence.rng)
        )  # for a huge batch
        points, sizes = np.vstack([draws, others]), [len(draws), len(others)]
        mass = np.repeat(np.array([1 - EXPLORING, EXPLORING]) / sizes, sizes)
        mass = np.append(mass / _scale(points, fit, misfit), np.zeros(len(spare)))
        points, mass = merged(np.vstack([points, spare]), mass)
        return Aim(points, mass, allowed=meets(self.constraint, points, evidence.columns))

    def _among_rows(self, fit: Fit, misfit: Misfit, evidence: Evidence) -> Aim:
        rows, log_prior = self._pool_prior(evidence)
        points, measure = evidence.pool[rows], np.zeros(len(evidence.pool))
        fitting = special.softmax(log_prior + misfit.log_likelihood(points, fit.variance))
        plausible = softened(log_prior, misfit.log_plausibility(points), POOL_SCOUTS)
        mass = (1 - EXPLORING) * fitting + EXPLORING * plausible
        measure[rows] = mass / _scale(points, fit, misfit)
        return self._on_pool(Aim(evidence.pool, measure), evidence)


def _scale(points: Array, fit: Fit, misfit: Misfit) -> Array:
    """Return what to divide a measure by, so that the least known points do not take every run."""
    return misfit.variance(points).sum(1) + fit.variance.sum() / 2
