"""Spending the runs on a goal, which says where to look and gives an answer."""

import numpy as np

from .._core.rows import find_keys, row_keys
from .._core.typing import Array
from ..goals import Aim, Evidence, Goal
from ..journal import Choice
from ..sampling import LIKELY
from ..tables import Outputs
from ._history import forecast_table
from ._plausibility import flag_wild_results
from ._pool import Pool
from ._strategy import LAST_RESORT, Strategy, space_filling_prior
from ._study import Study

# A budget is split into at least this many rounds, whatever batches the goal asks for.
FEWEST_ROUNDS = 3
# Batches up to this size are not split for that, if they are at most half of the budget.
SMALL_BATCH = 8


class GoalStrategy(Strategy):
    """Hands the goal its `Evidence` after each round, and follows the `Aim` that comes back."""

    checks_outputs = True
    sizes_rounds = True

    def __init__(
        self, study: Study, goal: Goal, target_error: float | None, may_leave_pool: bool
    ) -> None:
        super().__init__(study)
        self.goal = goal
        self.target_error = target_error
        self.may_leave_pool = may_leave_pool
        self._aim: Aim | None = None
        self._evidence: Evidence  # that the goal took its aim from

    def check_outputs(self, outputs: Outputs | None) -> None:
        self.goal.check(self.study.dataset.columns, outputs)

    # Choosing

    @property
    def may_exceed_pool(self) -> bool:
        return self.may_leave_pool

    def split_budget(self, budget: int, takes_whole_pool: bool) -> list[int]:
        """A goal sizes its rounds as it goes."""
        return [budget]

    def limit_round(self, size: int, budget: int, n_workers: int) -> int:
        """Take the goal's batch size, but leave room to adapt, and no worker without a run."""
        dataset = self.study.dataset
        wanted = int(self.goal.batch_size(len(dataset.in_force), dataset.columns.n_features))
        small_batch = min(SMALL_BATCH, budget // 2)
        wanted = min(wanted, max(budget // FEWEST_ROUNDS, small_batch))
        return min(size, max(wanted, n_workers))

    def choose(self, n_samples: int, pool: Pool) -> Choice:
        """Let the goal pick among those of its candidates that can be run."""
        dataset = self.study.dataset
        aim = self._aim or self._consult_goal(is_final=False)
        candidates, is_runnable = self._locate_candidates(aim, pool)
        weights = is_runnable * self._chance_of_success(candidates.points)

        given = dataset.pending
        if not dataset.successes and aim.posterior is None:
            aim.posterior = space_filling_prior(self.study, candidates.points)
            given = dataset.in_force
        rows = aim.choose(n_samples, weights, dataset.inputs(given), self._evidence)

        if aim.allowed is not None:
            weights = weights * aim.allowed
        self.has_converged = len(rows) == 0 and bool(weights.any())
        return candidates[rows]

    def _locate_candidates(self, aim: Aim, pool: Pool) -> tuple[Choice, Array]:
        """Return the candidates as they would be run, and mark those that may be."""
        grid = self.study.grid
        assert grid is not None
        if aim.candidates is self._evidence.pool:
            is_unused = self.study.dataset.unused(row_keys(aim.candidates))
            return Choice(aim.candidates, grid.positions), is_unused & (grid.measure > 0)

        points = pool.as_run(np.asarray(aim.candidates, float))
        keys = row_keys(points)
        positions = find_keys(keys, pool.keys, pool.measure > 0)
        is_allowed = np.where(positions < 0, self.may_leave_pool, pool.measure[positions] > 0)
        return Choice(points, positions), is_allowed & self.study.dataset.mark_new(keys)

    def _chance_of_success(self, points: Array) -> Array:
        feasibility = self.study.feasibility()
        if feasibility is None:
            return np.ones(len(points))
        chance = feasibility.chance(points)
        return np.where(chance > LIKELY, chance, LAST_RESORT)

    # Training

    def review_results(self) -> None:
        flag_wild_results(self.study, True)

    def is_training_due(self) -> bool:
        """A goal with models of its own has the learner trained only when the runs have doubled."""
        study = self.study
        if self.goal.needs_learner or study.must_restart or not study.history:
            return True
        return 2 * len(study.untrained_runs) >= len(study.dataset.successes)

    # Answering

    @property
    def is_answer_stale(self) -> bool:
        return self._aim is None

    @property
    def warnings(self) -> list[Warning]:
        if self._aim is None:
            return []
        return self._aim.warnings

    @property
    def error_key(self) -> str:
        return "goal_error"

    def update_answer(self, is_final: bool) -> None:
        study = self.study
        # Results may be told in a process that has never seen the pool.
        if study.support is None and (self.goal.needs_pool or not study.dataset.successes):
            return
        aim = self._consult_goal(is_final)
        study.answer = aim.answer
        if study.history:
            record = study.history[-1]
            record["answer"] = aim.summary
            record["goal_error"] = float(aim.error)
            record["warnings"] = [str(warning) for warning in aim.warnings]

    def _consult_goal(self, is_final: bool) -> Aim:
        """Ask the goal anew, and let it say where the learner should be accurate."""
        evidence = self._gather_evidence(is_final)
        has_results = len(evidence.X) > 0
        aim = self.goal.aim(evidence) if has_results else self.goal.explore(evidence)
        self._aim = aim
        self._evidence = evidence

        is_finite = np.isfinite(aim.measure)
        if not is_finite.all():
            aim.measure = np.where(is_finite, aim.measure, 0.0)
            aim.error = np.inf
            aim.warn(
                "The goal's model of the runs is not finite everywhere, so runs may have been "
                "chosen blindly. If huge results stand for failures, return NaN instead."
            )

        if has_results and self.study.support is not None:
            points, measure = aim.region(evidence)
            if evidence.will_run is not None:
                where_likely = measure * evidence.will_run(points)
                if where_likely.any():
                    measure = where_likely
            self.study.region = (points, measure)
        return aim

    def _gather_evidence(self, is_final: bool) -> Evidence:
        study = self.study
        dataset = study.dataset
        runs = dataset.successes
        X = dataset.inputs(runs)
        Y = dataset.results(runs)

        # Of a large field, only some outputs have forecasts.
        forecasts = forecast_table(runs, Y.shape[1])
        forecast_mean = np.full(Y.shape, np.nan)
        forecast_std = np.full(Y.shape, np.nan)
        forecast_mean[:, forecasts["outputs"]] = forecasts["mean"]
        forecast_std[:, forecasts["outputs"]] = forecasts["std"]

        if study.support is None:
            pool = X
            measure = np.ones(len(X))
        else:
            pool = study.support.points
            measure = study.support.measure

        feasibility = study.feasibility()
        return Evidence(
            X=X,
            Y=Y,
            pool=pool,
            measure=measure,
            columns=dataset.columns,
            outputs=dataset.outputs,
            rng=study.rng(1),
            predictor=study.learner if study.learner.is_trained else None,
            will_run=None if feasibility is None else feasibility.is_likely,
            may_leave_pool=self.may_leave_pool,
            is_final=is_final,
            target_error=self.target_error,
            forecast_mean=forecast_mean,
            forecast_std=forecast_std,
            rounds=forecasts["round"],
            in_domain=study.in_domain(runs),
            dy=dataset.gradients(runs),
            is_new_pool=self._aim is None,
            failed=dataset.inputs(dataset.failures),
        )
