"""A study's side of the protocol with its goal."""

from dataclasses import dataclass, field

import numpy as np

from .._core.rows import find_keys, row_keys
from .._core.typing import Array
from ..goals import Aim, Evidence, Goal
from ..oracles import Choice
from ._choice import smooth_prior
from ._feasibility import LIKELY, Chance, learn_chance
from ._pool import Pool
from ._study import Study

LAST_RESORT = 1e-9  # stands for the chance of a point that will probably fail


@dataclass
class Aiming:
    """Holds the latest `Aim`, which is made again in each call and never saved."""

    study: Study
    goal: Goal
    target_error: float | None
    may_leave_pool: bool
    aim: Aim | None = field(default=None, init=False)
    evidence: Evidence = field(init=False)
    chance: Chance | None = field(default=None, init=False)

    def check(self) -> None:
        self.goal.check(self.study.ledger.columns, self.study.ledger.outputs)

    @property
    def can_aim(self) -> bool:
        """Results may be told in a process that has never seen the pool."""
        has_inputs = getattr(self.goal, "inputs", None) is not None
        needs_pool = getattr(self.goal, "needs_pool", not has_inputs)
        return bool(self.study.support or (self.study.ledger.successes and not needs_pool))

    def update(self, is_final: bool) -> Aim:
        """Ask the goal anew, and let it say where the learner should be accurate."""
        study, self.evidence = self.study, self._gather(is_final)
        if not len(self.evidence.X):
            self.aim = self.goal.explore(self.evidence)
            return self.aim
        self.aim = self.goal.aim(self.evidence)
        if study.support is not None:
            points, measure = self.aim.region(self.evidence)
            if (
                self.chance is not None
                and (likely := measure * (self.chance(points) > LIKELY)).any()
            ):
                measure = likely
            study.region = points, measure
        return self.aim

    def _gather(self, is_final: bool) -> Evidence:
        study, ledger = self.study, self.study.ledger
        good, bad, one_hot = ledger.successes, ledger.failures, ledger.columns.one_hot
        X, support = ledger.inputs(good), study.support
        pool, measure = (support.points, support.measure) if support else (X, np.ones(len(X)))
        self.chance, will_run = None, None
        if good and bad:
            learned = learn_chance(
                one_hot(X), one_hot(ledger.inputs(bad)), one_hot(pool), study.seed
            )
            self.chance = chance = lambda points: learned(one_hot(points))

            def will_run(points: Array) -> Array:
                return chance(points) > LIKELY

        return Evidence(
            X=X,
            Y=ledger.results(good),
            pool=pool,
            measure=measure,
            columns=ledger.columns,
            outputs=ledger.outputs,
            rng=study.rng(1),
            predictor=study.learner if study.learner.is_trained else None,
            will_run=will_run,
            may_leave_pool=self.may_leave_pool,
            is_final=is_final,
            target_error=self.target_error,
        )

    def choose(self, n_samples: int, pool: Pool) -> Choice:
        """Return fewer points than asked for only if the goal runs out of candidates."""
        aim, study, ledger = self.aim or self.update(is_final=False), self.study, self.study.ledger
        assert study.grid is not None
        is_in_pool = aim.candidates is self.evidence.pool
        points = aim.candidates if is_in_pool else pool.as_run(np.asarray(aim.candidates, float))
        keys, usable = row_keys(points), np.zeros(len(points))
        if is_in_pool:
            usable[study.grid.measure > 0] = 1
            positions = study.grid.positions
        else:
            usable[np.unique(keys, return_index=True)[1]] = 1
            positions = find_keys(keys, pool.keys, pool.measure > 0)
            usable *= np.where(positions < 0, self.may_leave_pool, pool.measure[positions] > 0)
        usable *= ledger.unused(keys)
        if self.chance is not None:
            chance = self.chance(points)
            usable *= np.where(chance > LIKELY, chance, LAST_RESORT)
        under_way = ledger.pending
        if not ledger.successes and aim.posterior is None:
            aim.posterior, under_way = smooth_prior(study, points), ledger.in_force
        rows = aim.choose(n_samples, usable, ledger.inputs(under_way), self.evidence)
        return Choice(points[rows], positions[rows])
