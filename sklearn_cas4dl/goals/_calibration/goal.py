"""Calibration: the inputs that explain observations."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar

import numpy as np
from scipy import special, stats
from sklearn.exceptions import ConvergenceWarning

from ..._core.typing import Array
from ...storage import Record, floats, instance, number
from ...tables import Columns, Outputs
from .._base import InputGoal, by_input, input_labels, merged, with_unit
from .._protocol import Aim, Answer, Evidence, GoalReport
from .._space import Space, meets
from .display import CalibrationDisplay, CalibrationFitDisplay
from .misfit import Misfit
from .observations import ObservedData, as_plain
from .smc import Population, converge, softened

N_CHAINS = 4
MOST_R_HAT = 1.05
LEAST_EFFECTIVE_DRAWS = 100
IMPLAUSIBLE = 1e-4  # the chance of a false alarm that nothing fits

PILOT_PARTICLES, PARTICLES = (
    256,
    512,
)  # to steer by, and in a chain of the answer
MOVES, FINAL_MOVES = 6, 12  # at each temperature
NEGLIGIBLE_VARIANCE = 0.1  # of the noise's: too little to sample again for, before the end
EXPLORING = 0.2  # the share of the measure for what might yet turn out to fit
MOSTLY = 0.9  # if this share of a posterior will run, its failures are taken for accidents
LEAST_POOL_ROWS = 200  # the fewest effective rows that exploring spreads over


@dataclass
class CalibrationAnswer(Answer):
    """Equally weighted draws from the posterior.

    Attributes
    ----------
    points : ndarray of shape (n_draws, n_features)
        The draws as floats, a category as its level's position. They are four chains, in order.
    columns : Columns
        The inputs' names and kinds.
    r_hat : float
        How far the chains disagree, in any input's mean or spread; 1 if they agree. It is NaN
        during a study, when only one is run.
    n_effective : float
        The number of independent draws that they are worth, roughly.
    chi_square : float
        The least sum of squared residuals among the draws, in units of the noise. If the simulator
        and the noise are right, it is near the number of observations, or lower.
    error : float
        The surrogate's error over the posterior: the norm over the observations, in units of the
        noise. It widens the draws. Above 1, more runs would narrow them.
    """

    points: Array = field(repr=False)
    columns: Columns = field(repr=False)
    r_hat: float
    n_effective: float
    chi_square: float
    error: float

    @property
    def draws(self) -> Any:
        """The draws, as the pool's kind of table."""
        return self.columns.decode(self.points.copy())

    @property
    def mean(self) -> Any:
        """Each input's mean, NaN for a category; a Series if the pool is a pandas frame."""
        return by_input(self._of_numbers(self.points.mean(0)), self.columns)

    @property
    def std(self) -> Any:
        """Each input's standard deviation, in the same form."""
        return by_input(self._of_numbers(self.points.std(0)), self.columns)

    @property
    def chains(self) -> dict[str, Array]:
        """Each input's draws in shape (n_chains, n_draws), as ArviZ takes them."""
        by_column = self.points.T.reshape(self.columns.n_features, N_CHAINS, -1).copy()
        return dict(zip(input_labels(self.columns), by_column, strict=True))

    @property
    def converged(self) -> bool:
        """Whether the draws can be trusted to follow the surrogate's posterior."""
        return self.r_hat <= MOST_R_HAT and self.n_effective >= LEAST_EFFECTIVE_DRAWS

    def _of_numbers(self, values: Array) -> Array:
        values[self.columns.categories] = np.nan
        return values

    def __str__(self) -> str:
        return ", ".join(f"{name} = {text}" for name, text in self._estimates().items())

    def _estimates(self) -> dict[str, str]:
        estimates = {}
        for j, name in enumerate(input_labels(self.columns)):
            column = self.points[:, j]
            if (levels := self.columns.levels[j]) is None:
                estimates[name] = f"{column.mean():.5g} +- {column.std():.2g}"
            else:
                counts = np.bincount(column.astype(int))
                estimates[name] = f"{levels[counts.argmax()]} ({counts.max() / len(column):.0%})"
        return estimates


@dataclass
class PosteriorFit:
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
        The priors, as for `make_pool`. With them, runs and draws may leave the pool.
        Without, the draws are pool rows, which suits only a posterior that is wide.
    constraint : callable, optional
        Takes a batch of points and returns True for each one in the domain.
    correlation : dict or array-like, optional
        The rank correlations of ``inputs``, as for `make_pool`.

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
    study_keys: ClassVar = {"observed": dict, "noise": None}
    output_keys = ("observed", "noise")

    def __init__(
        self,
        observed: Any,
        noise: Any,
        *,
        inputs: Any = None,
        constraint: Callable[[Any], Any] | None = None,
        correlation: Any = None,
    ) -> None:
        self.observed = observed
        self.noise = noise
        self.inputs = inputs
        self.constraint = constraint
        self.correlation = correlation

    @classmethod
    def records(cls) -> list[Record]:
        """Declare how the goal and its answer are stored."""
        fields = {"points": floats(None, None), "columns": instance(Columns)}
        fields |= dict.fromkeys(["r_hat", "n_effective", "chi_square", "error"], number)
        return [
            cls._record("calibration"),
            CalibrationAnswer.record("calibration.answer", fields),
        ]

    def _stored(self) -> dict[str, Any]:
        plain = {"observed": as_plain(self.observed), "noise": as_plain(self.noise)}
        return super()._stored() | plain

    def report(self, model: Any, units: Mapping[str, str]) -> GoalReport:
        """Give each input's posterior mean and standard deviation."""
        answer = model.answer_
        headline = f"The best fit to the observations has a chi-square of {answer.chi_square:.4g}."
        estimates = answer._estimates().items()
        figures = [(name, with_unit(text, units.get(name))) for name, text in estimates]
        displays = [CalibrationDisplay, CalibrationFitDisplay]
        return GoalReport(headline, figures, displays, answer.warnings)

    def check(self, columns: Columns, outputs: Outputs | None) -> None:
        """Raise if the arguments do not fit the study; ``outputs`` is None until they are known."""
        ObservedData(self.observed, self.noise, outputs)
        super().check(columns, outputs)

    def batch_size(self, n_runs: int, n_features: int) -> int:
        """Grow the study by an eighth a round, from three runs an input."""
        return max(5, n_runs // 8) if n_runs else max(12, 3 * n_features)

    def _aim(self, evidence: Evidence) -> Aim:
        """Give the points that fit or might fit, and draws from the posterior."""
        observations = ObservedData(self.observed, self.noise, evidence.outputs)
        space = self._space(evidence)
        coordinates = self._coordinates(space, evidence)
        evidence = self._runs_with(evidence.Y[:, observations.positions], coordinates, evidence)
        if not len(evidence.X):
            return self._explore(evidence)
        residuals = observations.residuals(evidence.Y)
        misfit = Misfit(coordinates, evidence.X, residuals, evidence.is_final)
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
            warn_of_misfit(aim, residuals)
            warn_of_poor_draws(aim, has_inputs=space is not None)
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

    def _fit(self, misfit: Misfit, space: Space, evidence: Evidence) -> PosteriorFit:
        pilot = self._tempered(misfit.log_likelihood, PILOT_PARTICLES, MOVES, space, evidence)
        variance = misfit.variance(space.from_normal(pilot.particles)).mean(0)
        widened = partial(misfit.log_likelihood, variance=variance)
        if evidence.is_final:
            chain = partial(self._tempered, widened, PARTICLES, FINAL_MOVES, space, evidence)
            chains = [chain() for _ in range(N_CHAINS)]
        elif variance.max() > NEGLIGIBLE_VARIANCE:
            chains = [self._tempered(widened, PARTICLES, MOVES, space, evidence)]
        else:
            chains = [pilot]
        r_hat, n_effective = converge(chains)
        points = space.from_normal(np.vstack([chain.particles for chain in chains]))
        chi_square = float(misfit.chi_square(points).min())
        error = float(np.sqrt(variance.sum()))
        answer = CalibrationAnswer(points, evidence.columns, r_hat, n_effective, chi_square, error)
        return PosteriorFit(answer, variance)

    def _pool_prior(self, evidence: Evidence) -> tuple[Array, Array]:
        """Return the pool's rows that can explain anything, and the logs of their weights."""
        measure = self._pool_measure(evidence)
        if evidence.will_run is not None:
            runnable = measure * evidence.will_run(evidence.pool)
            measure = runnable if runnable.any() else measure
        return np.flatnonzero(measure), np.log(measure[measure > 0])

    def _fit_pool(self, misfit: Misfit, evidence: Evidence) -> PosteriorFit:
        rows, log_prior = self._pool_prior(evidence)
        points, rng = evidence.pool[rows], evidence.rng
        pilot = rng.choice(
            points, PILOT_PARTICLES, p=special.softmax(log_prior + misfit.log_likelihood(points))
        )
        variance = misfit.variance(pilot).mean(0)
        weights = special.softmax(log_prior + misfit.log_likelihood(points, variance))
        draws = rng.choice(points, N_CHAINS * PARTICLES, p=weights)
        n_effective = 1 / (float(weights @ weights) + 1 / len(draws))
        chi_square = float(misfit.chi_square(draws).min())
        error = float(np.sqrt(variance.sum()))
        answer = CalibrationAnswer(draws, evidence.columns, 1.0, n_effective, chi_square, error)
        return PosteriorFit(answer, variance)

    def _among_draws(
        self, fit: PosteriorFit, misfit: Misfit, space: Space, evidence: Evidence
    ) -> Aim:
        pilot = self._tempered(misfit.log_plausibility, PILOT_PARTICLES, MOVES - 2, space, evidence)
        draws, others = fit.answer.points, space.from_normal(np.vstack(pilot.stages[-2:]))
        spare = space.points(
            self._sample(space, evidence.columns, evidence.rng)
        )  # for a huge batch
        points, sizes = np.vstack([draws, others]), [len(draws), len(others)]
        mass = np.repeat(np.array([1 - EXPLORING, EXPLORING]) / sizes, sizes)
        mass = np.append(mass / _scale(points, fit, misfit), np.zeros(len(spare)))
        points, mass = merged(np.vstack([points, spare]), mass)
        return Aim(points, mass, allowed=meets(self.constraint, points, evidence.columns))

    def _among_rows(self, fit: PosteriorFit, misfit: Misfit, evidence: Evidence) -> Aim:
        rows, log_prior = self._pool_prior(evidence)
        points, measure = evidence.pool[rows], np.zeros(len(evidence.pool))
        fitting = special.softmax(log_prior + misfit.log_likelihood(points, fit.variance))
        plausible = softened(log_prior, misfit.log_plausibility(points), LEAST_POOL_ROWS)
        mass = (1 - EXPLORING) * fitting + EXPLORING * plausible
        measure[rows] = mass / _scale(points, fit, misfit)
        return self._on_pool(Aim(evidence.pool, measure), evidence)


def _scale(points: Array, fit: PosteriorFit, misfit: Misfit) -> Array:
    """Return what to divide a measure by, so that the least known points do not take every run."""
    return misfit.variance(points).sum(1) + fit.variance.sum() / 2


def warn_of_misfit(aim: Aim, residuals: Array) -> None:
    answer, n_observed = aim.answer, residuals.shape[1]
    limit, best_run = stats.chi2.isf(IMPLAUSIBLE, n_observed), np.square(residuals).sum(1).min()
    if best_run > limit and np.sqrt(answer.chi_square) - 2 * answer.error > np.sqrt(limit):
        aim.warn(
            f"No input was found that can explain the observations: the best fit has a chi-square "
            f"of {answer.chi_square:.4g} for {n_observed} observations. The posterior is then far "
            "too sure of itself. Check the units, the noise and the inputs' ranges."
        )


def warn_of_poor_draws(aim: Aim, has_inputs: bool) -> None:
    if (answer := aim.answer).converged:
        return
    if has_inputs:
        message = (
            f"The posterior's chains have not converged (r_hat {answer.r_hat:.2f}), so its draws "
            "are rough. Spend more runs, or fix the inputs that the observations cannot separate."
        )
    else:
        message = (
            f"The posterior rests on about {answer.n_effective:.0f} rows of the pool, so its draws "
            "are rough. Give the goal inputs=, which lets it leave the pool."
        )
    aim.warn(message, ConvergenceWarning)
