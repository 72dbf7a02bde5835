"""Calibration: the inputs that explain observations."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, ClassVar

import numpy as np
from scipy import special

from ..._core.rows import row_keys
from ..._core.typing import Array
from ...storage import Field, Record, dict_of, floats, instance, list_of, number, optional, text
from ...tables import Columns, Outputs
from .._base import FEW_POINTS, InputGoal
from .._measures import merged, shares
from .._protocol import Aim, Evidence, GoalReport
from .._space import Space
from .answer import N_CHAINS, CalibrationAnswer, ObservedFit
from .checks import (
    Fit,
    warn_of_misfit,
    warn_of_patterned_noise,
    warn_of_poor_draws,
    warn_of_unexplored_inputs,
    warn_of_unknowable_noise,
    warn_of_weak_support,
)
from .labelled import LabelledTable, as_plain
from .likelihood import ObservationLikelihood
from .misfit import Misfit
from .noise import NoiseModel
from .observations import ObservedData
from .smc import FINAL_MOVES, MOVES, Population, converge, softened
from .wording import describe_calibration

# A chain of the answer has this many particles. One that only steers has half as many.
PARTICLES = FEW_POINTS
PILOT_PARTICLES = PARTICLES // 2
# Before the end, a surrogate's variance below this share of the noise's is not worth a new chain.
NEGLIGIBLE_VARIANCE = 0.1
# This share of the measure goes to what might yet turn out to fit.
EXPLORING = 0.2
# The remote draws get this weight on top, however few they are.
CHECKING = 0.3
# If this share of a posterior will run, its failures are taken for accidents.
MOSTLY = 0.9
# In a pool, exploring spreads over at least this many effective rows.
LEAST_POOL_ROWS = 200


class Calibration(InputGoal):
    """Find the posterior of the inputs, given noisy observations of the outputs.

    The prior is ``inputs``, or else the pool. Most runs go to the posterior, and some wherever a
    fit is not yet ruled out. ``target_error`` stops on the surrogate's error over the posterior:
    the norm over all observations, in units of the noise. About 0.1 is enough.

    Parameters
    ----------
    observed : array-like, dict, Series or DataFrame
        A value for each output, NaN where there is none. Named outputs may be given by name, and
        left out. Labels that name no output are refused. A frame's column ``NAME_std`` gives the
        noise of ``NAME``. A pandas index of numbers or times says where each row was measured, and
        the simulator's curves are then interpolated there. An index of integers needs a name for
        that.
    noise : float, array-like, dict, Series or DataFrame, optional
        The normal noise of the observations: a standard deviation, one for each, or a covariance
        matrix; by name, or else in their order. None infers a level for each named output. In a
        dict, None or ``"unknown"`` does so for that output. Unless a covariance is given, a
        correlation along each curve is inferred too, where the residuals show one.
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
        noise: Any = None,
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
        noise = {
            "noise_points": Field(optional(floats(None, None)), default=None),
            "noise_outputs": Field(list_of(list_of(text)), default=()),
            "correlation_lengths": Field(dict_of(floats(None)), default={}),
            "correlated_shares": Field(dict_of(floats(None)), default={}),
            "fit": Field(optional(instance(ObservedFit)), default=None),
        }
        return [
            cls._record("calibration"),
            CalibrationAnswer.record("calibration.answer", fields | noise),
            ObservedFit.record(),
            LabelledTable.record(),
        ]

    def _stored(self) -> dict[str, Any]:
        plain = {"observed": as_plain(self.observed), "noise": as_plain(self.noise)}
        return super()._stored() | plain

    def report(self, model: Any, units: Mapping[str, str]) -> GoalReport:
        """Give each input's estimate, and how well the posterior fits the observations."""
        return describe_calibration(model, units)

    def check(self, columns: Columns, outputs: Outputs | None) -> None:
        """Raise if the arguments do not fit the study; ``outputs`` is None until they are known."""
        ObservedData(self.observed, self.noise, outputs).check_labels()
        super().check(columns, outputs)

    def batch_size(self, n_runs: int, n_features: int) -> int:
        """Grow the study by an eighth a round, from three runs an input."""
        if not n_runs:
            return _first_batch_size(n_features)
        return max(5, n_runs // 8)

    def _aim(self, evidence: Evidence) -> Aim:
        """Give the points that fit or might fit, and draws from the posterior."""
        observations = ObservedData(self.observed, self.noise, evidence.outputs)
        observations.check_labels()
        space = self._space(evidence)
        coordinates = self._coordinates(space, evidence)
        evidence = self._runs_with(observations.of_use(evidence.Y), coordinates, evidence)
        if not len(evidence.X):
            return self._explore(evidence)

        noise = NoiseModel(observations, evidence)
        misfit = Misfit(coordinates, evidence.X, noise.residuals, noise.slopes, noise.anchor)
        if space is None:
            fit = self._fit_pool(misfit, noise, evidence)
        else:
            fit = self._fit(misfit, noise, space, evidence)

        # Rounds ask in turn what might fit better than the best run, and what might fit as well.
        plausibility = partial(misfit.log_plausibility, like_best=evidence.rng.random() < 0.5)
        if space is not None and evidence.may_leave_pool:
            aim = self._among_draws(fit, plausibility, space, evidence)
        else:
            aim = self._among_rows(fit, plausibility, evidence)
        aim.answer = fit.answer
        aim.summary = fit.summary()
        aim.posterior = misfit.posterior()

        # A model of very few runs can neither stop the study nor fault the simulator.
        n_runs, n_inputs = evidence.X.shape
        if not _is_opening(evidence):
            aim.error = fit.error_to_stop_on()
        if evidence.is_final:
            warn_of_weak_support(aim, fit)
            warn_of_unknowable_noise(aim, noise)
        if evidence.is_final and _is_opening(evidence):
            warn_of_unexplored_inputs(aim, fit)
        if evidence.is_final and n_runs >= 3 * n_inputs + 4:
            warn_of_misfit(aim, fit)
            warn_of_patterned_noise(aim, fit)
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
        population = run(partial(self._is_inside, evidence=evidence))
        if evidence.will_run is None:
            return population
        if evidence.will_run(space.from_normal(population.particles)).mean() > MOSTLY:
            return population
        prior = space.from_normal(population.stages[0])
        if not evidence.will_run(prior).any():
            return population
        return run(partial(self._is_runnable, evidence=evidence))

    def _fit(self, misfit: Misfit, noise: NoiseModel, space: Space, evidence: Evidence) -> Fit:
        """Draw once to learn the surrogate's error over the posterior, then again with it."""
        likelihood = ObservationLikelihood(misfit, noise)
        pilot = self._tempered(likelihood.log, PILOT_PARTICLES, MOVES, space, evidence)
        likelihood.widen(space.from_normal(pilot.particles))
        if evidence.is_final:
            chain = partial(self._tempered, likelihood.log, PARTICLES, FINAL_MOVES, space, evidence)
            chains = [chain() for _ in range(N_CHAINS)]
        elif likelihood.variance.max() > NEGLIGIBLE_VARIANCE:
            chains = [self._tempered(likelihood.log, PARTICLES, MOVES, space, evidence)]
        else:
            pilot.scores = pilot.log_likelihood(pilot.particles)  # It has just been widened.
            chains = [pilot]
        r_hat, n_effective = converge(chains)
        points = space.from_normal(np.vstack([chain.particles for chain in chains]))
        return Fit(likelihood, points, r_hat, n_effective, evidence)

    def _pool_prior(self, evidence: Evidence) -> tuple[Array, Array]:
        """Return the pool's rows that can explain anything, and the logs of their weights."""
        measure = self._pool_measure(evidence)
        if evidence.will_run is not None:
            runnable = measure * evidence.will_run(evidence.pool)
            if runnable.any():
                measure = runnable
        return np.flatnonzero(measure), np.log(measure[measure > 0])

    def _fit_pool(self, misfit: Misfit, noise: NoiseModel, evidence: Evidence) -> Fit:
        rows, log_prior = self._pool_prior(evidence)
        points = evidence.pool[rows]
        rng = evidence.rng
        likelihood = ObservationLikelihood(misfit, noise)
        weights = special.softmax(log_prior + likelihood.log(points))
        likelihood.widen(rng.choice(points, PILOT_PARTICLES, p=weights))
        weights = special.softmax(log_prior + likelihood.log(points))
        draws = rng.choice(points, N_CHAINS * PARTICLES, p=weights)
        n_effective = 1 / (float(weights @ weights) + 1 / len(draws))
        return Fit(likelihood, draws, 1.0, n_effective, evidence)

    def _among_draws(
        self, fit: Fit, plausibility: Callable[[Array], Array], space: Space, evidence: Evidence
    ) -> Aim:
        draws = fit.answer.points
        on_draws = (1 - EXPLORING) / len(draws) + CHECKING * shares(fit.is_remote)
        pilot = self._tempered(plausibility, PILOT_PARTICLES, MOVES - 2, space, evidence)
        plausible = space.from_normal(np.vstack(pilot.stages[-2:]))
        on_plausible = np.full(len(plausible), EXPLORING / len(plausible))

        # These also serve a huge batch, which needs more candidates than the draws.
        anywhere = space.points(self._sample(space, evidence.columns, evidence.rng))
        on_anywhere = _other_fits(fit, anywhere, 0.0, evidence)
        points = np.vstack([draws, plausible, anywhere])
        mass = np.concatenate([on_draws, on_plausible, on_anywhere])
        points, mass = merged(points, mass / fit.scale(points))
        return Aim(points, mass, allowed=self._is_inside(points, evidence))

    def _among_rows(
        self, fit: Fit, plausibility: Callable[[Array], Array], evidence: Evidence
    ) -> Aim:
        rows, log_prior = self._pool_prior(evidence)
        points = evidence.pool[rows]
        fitting = special.softmax(log_prior + fit.likelihood.log(points))
        plausible = softened(log_prior, plausibility(points), LEAST_POOL_ROWS)
        mass = (1 - EXPLORING) * fitting + EXPLORING * plausible
        mass += _other_fits(fit, points, log_prior, evidence)
        is_drawn = np.isin(row_keys(points), row_keys(fit.answer.points[fit.is_remote]))
        measure = np.zeros(len(evidence.pool))
        measure[rows] = (mass + CHECKING * shares(is_drawn)) / fit.scale(points)
        return self._on_pool(Aim(evidence.pool, measure), evidence)


def _first_batch_size(n_inputs: int) -> int:
    return max(12, 3 * n_inputs)


def _is_opening(evidence: Evidence) -> bool:
    """Whether the runs are still too few for the surrogate to know its own error."""
    n_runs, n_inputs = evidence.X.shape
    return n_runs < 3 * n_inputs + 12


def _other_fits(fit: Fit, points: Array, log_prior: Array | float, evidence: Evidence) -> Array:
    """Weigh the fits that the surrogate denies, if a small budget cut the first batch short."""
    n_runs, n_inputs = evidence.X.shape
    if n_runs >= _first_batch_size(n_inputs):
        return np.zeros(len(points))
    return special.softmax(log_prior + fit.likelihood.misfit.log_possibility(points))
