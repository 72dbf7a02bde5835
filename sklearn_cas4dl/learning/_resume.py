"""Finding a study's plan in its journal: its seed, and the batches that it has chosen before."""

import hashlib
import json
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from .._core.validation import warn_user
from ..journal import Journal, Plan
from ..journal._plans import read_batches, read_old_batches, read_plans, write_plan
from ..migrations.old_plans import format_1_name, take_up_format_1
from ..oracles import OracleWarning
from ..pools import is_seeded
from ._arguments import KnownResults
from ._identity import (
    Identity,
    has_same_distribution,
    has_same_pool,
    has_same_settings,
    shares_rows,
)
from ._pool import Pool
from ._question import Question

# The journal and the name of each plan that this process has used.
_PLANS_IN_USE: set[tuple[Path, str]] = set()


def new_plan(identity: Identity, question: Question) -> Plan:
    """Name and seed a study by what it is, so that processes that start it together agree."""
    text = json.dumps([identity, question.description])
    name = hashlib.sha256(text.encode()).hexdigest()
    return Plan(name, seed=int(name[:7], 16), identity=identity)


@dataclass
class PlanSearch:
    """Looks in a journal for the study that a call of ``fit`` goes on with."""

    journal: Journal
    identity: Identity
    question: Question
    pool: Pool
    budget: int
    may_be_fold: bool  # whether anything about the call suggests a cross-validation

    def find(self, settings: dict[str, Any], prior: KnownResults | None) -> Plan:
        """Return the study's plan, which has no batches if the journal does not know the study.

        The pool's rows take the last bits of the journal's points. ``settings`` and ``prior`` are
        what format 1 named a study by, together with the pool as it was given.
        """
        pool = self.pool
        as_given = [pool.points, pool.oracle_points, pool.measure]
        if prior is not None:
            as_given += [prior.points, prior.values]

        plans = read_plans(self.journal)
        alike = [plan for plan in plans if has_same_settings(self.identity, plan.identity)]
        plan = self._find_on_this_pool(alike) or self._find_on_earlier_draws(alike)

        known_points = [self.journal.paid_points()]
        if plan is not None:
            known_points += [batch.points for batch in plan.batches]
        pool.snap_to(np.vstack(known_points))

        if plan is None and read_old_batches(self.journal):
            plan = self._find_in_format_1(format_1_name(settings, as_given))
        if plan is None:
            plan = new_plan(self.identity, self.question)
        _PLANS_IN_USE.add((self.journal.path, plan.name))
        return plan

    def _best_of(self, plans: list[Plan]) -> Plan | None:
        """Prefer the same question, then the same seed, then the most runs.

        Another question's study is taken up only if the budget leaves room to go on from it.
        """
        ranked = []
        for plan in plans:
            plan.batches = read_batches(self.journal, plan.name)
            has_question = self.question.has_chosen_any(plan.batches, self.journal, self.pool)
            has_seed = plan.identity["random_state"] == self.identity["random_state"]
            if has_question or plan.size < self.budget:
                ranked.append(((has_question, has_seed, plan.size), plan))
        if not ranked:
            return None
        _, best = max(ranked, key=lambda entry: entry[0])
        return best

    def _find_on_this_pool(self, plans: list[Plan]) -> Plan | None:
        tolerance = self.pool.tolerance
        same = [plan for plan in plans if has_same_pool(self.identity, plan.identity, tolerance)]
        return self._best_of(same)

    def _find_on_earlier_draws(self, plans: list[Plan]) -> Plan | None:
        """Go on with the study of a script that draws a new pool each time that it starts.

        The folds of a cross-validation also have other pools of one distribution, and a fold that
        took over another's runs would train on its own test rows. The rows alone cannot tell the
        two apart, as two folds share none. So a pool counts as drawn again only if `make_pool`
        drew it without a seed, or if nothing about the fit suggests a fold.
        """
        was_seeded = is_seeded(self.pool.source)  # None if make_pool did not draw it
        if was_seeded:
            return None
        is_of_unknown_origin = was_seeded is None
        if is_of_unknown_origin and self.may_be_fold:
            return None
        plans = [plan for plan in plans if has_same_distribution(self.pool, plan.identity)]
        if is_of_unknown_origin and any(self._may_be_other_fold(plan) for plan in plans):
            return None

        earlier = self._best_of(plans)
        if earlier is None:
            return None
        plan = self._inherit_from(earlier)
        if is_of_unknown_origin:
            warn_user(
                f"The journal {self.journal.path} holds a study on another draw of this pool, "
                "which goes on now with its runs. If the two pools are halves of one table, give "
                "each a journal.",
                OracleWarning,
            )
        return plan

    def _may_be_other_fold(self, plan: Plan) -> bool:
        """A plan that this process has used is not from an earlier start of the script."""
        if (self.journal.path, plan.name) in _PLANS_IN_USE:
            return True
        plan.batches = read_batches(self.journal, plan.name)
        return shares_rows(self.pool, plan)

    def _inherit_from(self, earlier: Plan) -> Plan:
        """Make a new plan with the earlier one's seed and points, which are outside this pool."""
        plan = new_plan(self.identity, self.question)
        plan.seed = earlier.seed
        for batch in earlier.batches:
            plan.batches.append(replace(batch, positions=np.full(len(batch), -1)))
        if self.journal.write_refusal() is None:
            write_plan(self.journal, plan, plan.batches)
        return plan

    def _find_in_format_1(self, name: str) -> Plan | None:
        """Format 1 had no goals, so a goal takes up its study only if there is room to go on."""
        plan = new_plan(self.identity, self.question)
        take_up_format_1(self.journal, plan, self.pool.oracle_points, name)
        if self.question.goal is None or plan.size < self.budget:
            return plan
        return None
