"""The loop: choose a batch from the model so far, run it, and train again.

`Loop.run` takes those steps in turn for ``fit``. ``ask`` and ``tell`` take them one at a time,
and so does _parallel.py, beside the runs.
"""

import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from .._core.rows import find_keys, priority_sample, row_keys
from .._core.typing import Array, Posterior
from ..goals import Aim, Evidence, Goal
from ..gp import ScaledPosterior, SumPosterior
from ..journal import Choice
from ..sampling import LIKELY, DictionaryPosterior, SmoothPrior, choose_batch, draw_distinct
from ._arguments import KnownResults
from ._history import (
    count_runs,
    describe_round,
    forecast_table,
    keep_forecasts,
    score_new_runs,
    summarize,
)
from ._plausibility import can_estimate_error, flag_wild_results, hint_at_relative_error
from ._pool import Pool, warn_of_small_pool
from ._progress import Progress
from ._running import BatchRunner
from ._study import Study

GROWTH = 1.4  # of the runs in a round: smaller rounds adapt sooner, larger ones train less often
FEWEST_GOAL_ROUNDS = 3  # that a budget is split into, whatever batches the goal asks for
SMALL_BATCH = 8  # is not cut for that, if it is at most half the budget
CANDIDATES = 8192  # that tangent sampling looks at in one round
BY_VARIANCE = ("tangent", "space-filling")  # the samplings that pick distinct rows greedily
EVEN_SHARE = 0.25  # of a space-filling design's variance; the rest follows the learner's spread
LAST_RESORT = 1e-9  # the weight of a point that will probably fail


@dataclass
class Schedule:
    totals: list[int]  # of the runs after each round
    wanted: int  # the user's budget, which a small pool may not reach
    is_given: bool  # whether the totals are the user's own


@dataclass
class Loop:
    """Lives for one call of the estimator. All that lasts is in the study."""

    study: Study
    goal: Goal | None
    target_error: float | None
    may_leave_pool: bool
    count_repeats: bool = False
    validation: KnownResults | None = None
    is_finished: bool = field(default=False, init=False)  # the last round was a final one
    has_converged: bool = field(default=False, init=False)  # the goal wants none of its candidates
    _aim: Aim | None = field(default=None, init=False)
    _evidence: Evidence = field(init=False)  # that the goal took its aim from

    def run(self, schedule: Schedule, runner: BatchRunner, verbose: bool | None) -> str:
        """Spend the budget in rounds, and return the reason for stopping."""
        rounds = partial(self._run_rounds, schedule, runner)
        return self.run_with(rounds, runner.count_workers(), schedule, runner, verbose)

    def run_with(
        self,
        spend: Callable[[], bool],
        n_workers: int,
        schedule: Schedule,
        runner: BatchRunner,
        verbose: bool | None,
    ) -> str:
        """``spend`` spends the budget, and says whether the target is met."""
        progress = Progress(
            schedule.totals[-1], self.spent, n_workers, verbose, runner.count_queued
        )
        with closing(progress):
            runner.progress = progress
            is_met = spend()
        self.finish()
        runner.sync.save_warnings(self.warnings)
        if is_met:
            return "target_error"
        if self.has_converged:
            return "converged"
        return "budget" if self.spent >= schedule.wanted else "pool_exhausted"

    def _run_rounds(self, schedule: Schedule, runner: BatchRunner) -> bool:
        study, pool, replay, progress = self.study, runner.pool, runner.replay, runner.progress
        budget, is_met = schedule.totals[-1], False
        self.catch_up(budget)
        while self.spent < budget and not is_met:
            progress.n_workers = runner.count_workers()  # a cluster may grow
            # Follow the journal where it has this round: other hardware might choose otherwise.
            batch = replay.next_batch(budget - self.spent) if replay else None
            if batch is None:
                batch = self.choose(self.batch_size(schedule, progress.n_workers), pool)
                if not len(batch):
                    break
                if replay:
                    replay.note(batch, self.spent)

            start = time.perf_counter()
            runs = study.dataset.draw(batch.points, batch.positions)
            runner.run(runs, check_outputs=None if self.goal is None else self.check_goal)

            self.end_round(time.perf_counter() - start, is_final=self.spent >= budget)
            is_met = not (replay and replay.has_more_old_results) and self.meets_target()
            runner.sync.save_warnings(self.warnings)
            progress.end_round(describe_round(study.history[-1]), self.spent)
        return is_met

    def catch_up(self, budget: int) -> None:
        """Train on prior runs, or on another process's."""
        if self.study.is_behind and not budget:  # they make the only round
            self.end_round(0.0, is_final=True)
        elif self.study.is_behind:
            self.train()

    @property
    def spent(self) -> int:
        return self.study.dataset.spent(self.count_repeats)

    # How many runs a round has

    def plan_rounds(self, totals: list[int], is_given: bool, pool: Pool) -> Schedule:
        """Turn the user's budget, or totals, into a schedule that the pool can meet."""
        dataset, wanted = self.study.dataset, totals[-1]
        budget, spent, free = wanted, dataset.spent(), dataset.count_free(pool)
        with_replacement = self.count_repeats and self.study.sampling not in BY_VARIANCE
        is_unbounded = with_replacement if self.goal is None else self.may_leave_pool
        if budget > spent + free and not is_unbounded:
            warn_of_small_pool(free, budget - spent)
            budget = spent + free
        takes_all = budget >= spent + free and self.target_error is None
        if self.goal is None and not (is_given or takes_all or budget == 0):
            n_prior = sum(run.prior for run in dataset.successes)
            totals = automatic_schedule(budget, dataset.columns.n_features, n_prior)
        return Schedule([total for total in totals if total < budget] + [budget], wanted, is_given)

    def batch_size(self, schedule: Schedule, n_workers: int) -> int:
        """A goal sizes its own rounds, unless the user gave their totals.

        They leave room to adapt, but no worker without a run.
        """
        dataset = self.study.dataset
        size = next(total for total in schedule.totals if total > self.spent) - self.spent
        if self.goal is None or schedule.is_given:
            return size
        wanted = self.goal.batch_size(len(dataset.in_force), dataset.columns.n_features)
        budget = schedule.totals[-1]
        most = max(budget // FEWEST_GOAL_ROUNDS, min(SMALL_BATCH, budget // 2))
        return min(size, max(n_workers, min(int(wanted), most)))

    # Choosing

    def choose(self, n_samples: int, pool: Pool) -> Choice:
        """Choose a batch, given the pending runs. Only a goal may return fewer points."""
        if self.goal is not None:
            return self._choose_for_goal(n_samples, pool)
        study = self.study
        assert study.grid is not None
        rng, measure = study.rng(), study.measure()
        unused = study.dataset.unused(row_keys(study.grid.points))
        if np.count_nonzero(measure * unused) < n_samples:
            measure = measure + LAST_RESORT * study.grid.measure
        if study.sampling in BY_VARIANCE:
            rows = self._choose_by_variance(measure * unused, n_samples, rng)
        elif study.sampling == "christoffel" and study.fit_sampler():
            rows = study.sampler.sample(n_samples)[0]
            if not self.count_repeats:
                rows = draw_distinct(study.sampler, rows, measure * unused, n_samples, rng)
        else:
            mass = measure if self.count_repeats else measure * unused
            rows = rng.choice(len(mass), n_samples, replace=self.count_repeats, p=mass / mass.sum())
        positions = study.grid.positions[rows]
        return Choice(pool.points[positions], positions)

    def _choose_by_variance(self, free: Array, n_samples: int, rng: np.random.Generator) -> Array:
        """Take the rows that most reduce the variance over the pool."""
        study, dataset = self.study, self.study.dataset
        assert study.grid is not None
        rows, inclusion = priority_sample(free, max(CANDIDATES, 4 * n_samples), rng)
        if len(rows) == n_samples:
            return rows
        points, weights = study.grid.points[rows], free[rows] / inclusion
        if study.learner.is_trained and study.sampling == "tangent":
            posterior, given = study.learner.posterior(), dataset.pending
        elif study.learner.is_trained:
            posterior, given = self._prior_scaled_by_spread(points), dataset.in_force
        else:
            posterior, given = self._space_filling_prior(points), dataset.in_force
        if study.extra is not None:  # the user's dictionary gets as much say as the learner
            seen = dataset.inputs(dataset.successes)
            terms = posterior, DictionaryPosterior(study.extra_values, study.grid.points, seen)
            sizes = [(term.variance(points[:512]).mean(), term) for term in terms]
            posterior = SumPosterior([(1 / s if s > 0 else 1.0, term) for s, term in sizes])
        if (feasibility := study.feasibility()) is not None:
            weights *= feasibility.on_pool[rows] + LAST_RESORT
        return rows[choose_batch(posterior, points, weights, dataset.inputs(given), n_samples, rng)]

    def _choose_for_goal(self, n_samples: int, pool: Pool) -> Choice:
        """Let the goal pick among those of its candidates that can be run."""
        study, dataset = self.study, self.study.dataset
        assert study.grid is not None
        aim = self._aim or self._consult_goal(is_final=False)
        is_in_pool = aim.candidates is self._evidence.pool
        points = aim.candidates if is_in_pool else pool.as_run(np.asarray(aim.candidates, float))
        keys, usable = row_keys(points), np.zeros(len(points))
        if is_in_pool:
            usable[study.grid.measure > 0] = 1
            positions = study.grid.positions
        else:
            usable[np.unique(keys, return_index=True)[1]] = 1
            positions = find_keys(keys, pool.keys, pool.measure > 0)
            usable *= np.where(positions < 0, self.may_leave_pool, pool.measure[positions] > 0)
        usable *= dataset.unused(keys)
        if (feasibility := study.feasibility()) is not None:
            chance = feasibility.chance(points)
            usable *= np.where(chance > LIKELY, chance, LAST_RESORT)
        given = dataset.pending
        if not dataset.successes and aim.posterior is None:
            aim.posterior, given = self._space_filling_prior(points), dataset.in_force
        rows = aim.choose(n_samples, usable, dataset.inputs(given), self._evidence)
        is_open = usable if aim.allowed is None else usable * aim.allowed
        self.has_converged = not len(rows) and bool(is_open.any())
        return Choice(points[rows], positions[rows])

    def _space_filling_prior(self, points: Array) -> Posterior:
        warp = self.study.learner.warp
        return SumPosterior([(1.0, SmoothPrior(warp(points)))], warp)

    def _prior_scaled_by_spread(self, points: Array) -> Posterior:
        """Fill the space, but more densely where a learner with no dictionary is unsure."""
        prior, learner = self._space_filling_prior(points), self.study.learner
        if (spread := learner.spread(points)) is None:
            return prior
        typical = np.mean(spread**2, axis=0)
        is_telling = np.isfinite(typical) & (typical > 0)
        if not is_telling.any():
            return prior

        def gain(X: Array) -> Array:
            variances = np.square(learner.spread(X))[:, is_telling] / typical[is_telling]  # type: ignore[arg-type]
            return np.sqrt(EVEN_SHARE + (1 - EVEN_SHARE) * np.nan_to_num(variances).mean(1))

        return ScaledPosterior(prior, gain, prior.noise)

    # Training. Running, which comes before it, is in _running.py.

    def end_round(self, oracle_seconds: float, is_final: bool) -> None:
        """Train on the results that have come, add a record to the history, and answer anew."""
        study, start = self.study, time.perf_counter()
        if is_final or self._is_training_due():
            batch_errors, seconds = self.train(), time.perf_counter() - start
            on_whole_grid = is_final or self.count_repeats or self._weighs_by_christoffel
            record = summarize(study, batch_errors, self.validation, on_whole_grid)
        else:
            flag_wild_results(study, self.goal is not None)
            keep_forecasts(study)
            record, seconds = study.history[-1] | count_runs(study) | {"batch_error": np.nan}, 0.0
        study.history.append(record | {"oracle_seconds": oracle_seconds, "train_seconds": seconds})
        self._answer(is_final)

    def _is_training_due(self) -> bool:
        """A goal with models of its own has the learner trained only when the runs have doubled."""
        study = self.study
        if self.goal is None or self.goal.needs_learner or study.must_restart or not study.history:
            return True
        return 2 * len(study.untrained_runs) >= len(study.dataset.successes)

    def train(self) -> tuple[float, float]:
        """Return the errors on the new runs, measured before they are trained on."""
        study = self.study
        if study.must_restart:
            study.restart()
        if not (runs := study.dataset.successes):
            return np.nan, np.nan
        flag_wild_results(study, self.goal is not None)
        if self.goal is None:
            hint_at_relative_error(study)
        weights = np.array([run.draws for run in runs], dtype=np.float64)
        if self._weighs_by_christoffel and study.fit_sampler():
            weights /= np.maximum(study.christoffel(study.dataset.inputs(runs)), 1e-6)
        batch_errors = score_new_runs(study, weights)
        study.train(weights)
        return batch_errors

    @property
    def _weighs_by_christoffel(self) -> bool:
        return self.study.sampling == "christoffel" and self.goal is None

    # The goal's answer

    def check_goal(self) -> None:
        if self.goal is not None:
            self.goal.check(self.study.dataset.columns, self.study.dataset.outputs)

    @property
    def warnings(self) -> list[Warning]:
        """Why the goal's latest answer may be wrong."""
        return [] if self._aim is None else self._aim.warnings

    def _answer(self, is_final: bool) -> None:
        study, self.is_finished = self.study, is_final
        if self.goal is None:
            return
        # Results may be told in a process that has never seen the pool.
        if study.support is None and (self.goal.needs_pool or not study.dataset.successes):
            return
        aim = self._consult_goal(is_final)
        study.answer = aim.answer
        if study.history:
            study.history[-1] |= {"answer": aim.summary, "goal_error": float(aim.error)}
            study.history[-1]["warnings"] = [str(warning) for warning in aim.warnings]

    def _consult_goal(self, is_final: bool) -> Aim:
        """Ask the goal anew, and let it say where the learner should be accurate."""
        assert self.goal is not None
        study, evidence = self.study, self._gather_evidence(is_final)
        aim = self.goal.aim(evidence) if len(evidence.X) else self.goal.explore(evidence)
        self._aim, self._evidence = aim, evidence
        if not (is_finite := np.isfinite(aim.measure)).all():
            aim.measure, aim.error = np.where(is_finite, aim.measure, 0.0), np.inf
            aim.warn(
                "The goal's model of the runs is not finite everywhere, so runs may have been "
                "chosen blindly. If huge results stand for failures, return NaN instead."
            )
        if len(evidence.X) and study.support is not None:
            points, measure = aim.region(evidence)
            likely = measure if evidence.will_run is None else measure * evidence.will_run(points)
            study.region = points, likely if likely.any() else measure
        return aim

    def _gather_evidence(self, is_final: bool) -> Evidence:
        study, dataset, support = self.study, self.study.dataset, self.study.support
        runs, feasibility = dataset.successes, study.feasibility()
        X, Y = dataset.inputs(runs), dataset.results(runs)
        forecasts = forecast_table(runs, Y.shape[1])
        mean, std = np.full((2, *Y.shape), np.nan)
        mean[:, forecasts["outputs"]] = forecasts["mean"]
        std[:, forecasts["outputs"]] = forecasts["std"]
        return Evidence(
            X=X,
            Y=Y,
            pool=support.points if support else X,
            measure=support.measure if support else np.ones(len(X)),
            columns=dataset.columns,
            outputs=dataset.outputs,
            rng=study.rng(1),
            predictor=study.learner if study.learner.is_trained else None,
            will_run=None if feasibility is None else feasibility.is_likely,
            may_leave_pool=self.may_leave_pool,
            is_final=is_final,
            target_error=self.target_error,
            forecast_mean=mean,
            forecast_std=std,
            rounds=forecasts["round"],
            in_domain=study.in_domain(runs),
            dy=dataset.gradients(runs),
        )

    # Stopping

    def meets_target(self) -> bool:
        """The first round never does: its estimate rests on a handful of held-out points."""
        history = self.study.history
        if self.target_error is None or len(history) < 2 or not can_estimate_error(self.study):
            return False
        if self._error_to_stop_on() <= self.target_error:
            self.finish()  # a goal looks harder at a final answer, and may think again
        return self._error_to_stop_on() <= self.target_error

    def _error_to_stop_on(self) -> float:
        """An error over the output's size would not do: an offset, as of kelvin, makes it small."""
        key = "spread_error_estimate"
        if self.goal is not None:
            key = "goal_error"
        elif self.study.learner.measure == "relative":
            key = "error_estimate"
        return float(self.study.history[-1].get(key, np.inf))

    def finish(self) -> None:
        """Make the last round a final one after all, with the learner and the answer up to date."""
        study = self.study
        if self.is_finished:
            return
        if study.is_behind:
            errors = self.train()
            if study.history:
                study.history[-1] |= summarize(study, errors, self.validation, on_whole_grid=True)
        if study.learner.is_trained:
            study.fit_sampler()
        self._answer(is_final=True)


def automatic_schedule(budget: int, n_features: int, n_prior: int) -> list[int]:
    """Grow the training set geometrically, from about twice the number of inputs."""
    total = budget + n_prior
    first = max(min(max(2 * n_features + 4, 20), total // 2), min(total, 8), n_prior * GROWTH)
    n_rounds = 1 + max(0, round(np.log(total / first) / np.log(GROWTH)))
    totals = np.geomspace(total, first, n_rounds).round().astype(int) - n_prior
    return sorted({int(m) for m in totals if 0 < m <= budget})
