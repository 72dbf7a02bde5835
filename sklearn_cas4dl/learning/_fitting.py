"""Setting up what `fit` runs. Everything that can be refused is refused before anything changes."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import clone

from .._core.validation import draw_seed
from ..committee import CommitteeRegressor
from ..oracles import Journal, Outcome
from ..oracles._plans import Plan, read_old_batches
from ..sampling import ChristoffelSampler
from ..tables import Columns, Outputs
from ._aiming import Aiming
from ._arguments import Answers, check_agreement, resolve_sampling
from ._campaign import Campaign
from ._evaluation import Evaluator
from ._learner import Learner
from ._ledger import Ledger
from ._old_plans import old_name, take_up_old_study
from ._pool import Pool
from ._record import Record
from ._resume import Replay, find_plan, identify, new_plan
from ._rounds import Rounds
from ._schedule import check_schedule, plan_rounds
from ._study import Study
from ._telling import receive


@dataclass
class FitData:
    """The checked arguments of `fit`."""

    pool: Pool
    table: Answers | None
    prior: Answers | None
    validation: Answers | None


def new_study(model: Any, columns: Columns, default_seed: int | None = None) -> Study:
    seed = draw_seed(model.random_state)
    if default_seed is not None and not isinstance(model.random_state, int | np.integer):
        seed = default_seed
    template = CommitteeRegressor() if model.estimator is None else model.estimator
    learner = Learner.of(template, columns, seed)
    sampling = resolve_sampling(model.sampling, learner, model.extra_dictionary is not None)
    sampler = ChristoffelSampler() if model.sampler is None else clone(model.sampler)
    return Study(learner, Ledger(columns), sampler, sampling, seed)


def rounds_of(
    model: Any, study: Study, may_leave_pool: bool, validation: Answers | None = None
) -> Rounds:
    study.extra, aiming = model.extra_dictionary, None
    if model.goal is None:
        study.region = study.answer = None
    else:
        aiming = Aiming(study, model.goal, model.target_error, may_leave_pool)
    return Rounds(study, aiming, model.target_error, validation=validation)


@contextmanager
def open_journal(path: Any) -> Iterator[Journal | None]:
    if path is None:
        yield None
    else:
        with closing(Journal(path)) as journal:
            yield journal


def set_up(model: Any, study: Study, data: FitData, journal: Journal | None) -> Campaign:
    """Wire a campaign for ``study``; the campaign's own study replaces it if it is a new one."""
    pool, is_new = data.pool, study is not getattr(model, "_study", None)
    given = [data.table if model.oracle is None else None, data.prior, data.validation]
    outputs = check_agreement(study.ledger.outputs, given, study.learner.gram)
    if model.goal is not None:
        model.goal.check(pool.columns, outputs)
    plan = None
    if journal is not None:
        _bind(journal, model.oracle, pool, outputs or (data.table.outputs if data.table else None))
        plan, is_known = _plan_in(journal, model, study, data)
        if is_new and (is_known or model.random_state is None):
            study = new_study(model, pool.columns, plan.seed)
        plan.seed = study.seed
    if not pool.has_own_units:
        pool.snap_to(study.ledger.sites(study.ledger.in_force))
    study.set_columns(pool.columns)
    study.ledger.expect(outputs)
    _enter_prior_runs(study.ledger, data.prior)
    record = Record(study.ledger, journal, adopts_all=False)
    record.sync()  # a continued study may have runs in memory alone, as after a full disk
    may_leave_pool = model.oracle is not None and not pool.has_own_units
    rounds = rounds_of(model, study, may_leave_pool, data.validation)
    rounds.count_repeats = model.count_repeats
    if rounds.aiming is not None:
        rounds.aiming.check()
    schedule = plan_rounds(model, study.ledger, pool, may_leave_pool)
    show_pool(study, pool, schedule.budget)
    replay = None
    if journal is not None and plan is not None:
        replay = Replay(journal, plan, pool, study.ledger, model.count_repeats, _signature(model))
    evaluator = Evaluator(
        oracle=model.oracle,
        table=data.table,
        pool=pool,
        record=record,
        replay=replay,
        retry_failed=model.retry_failed,
        raise_errors=model.on_error == "raise",
        rejected=[] if is_new else model.rejected_answers_,
    )
    return Campaign(rounds, evaluator, schedule, replay)


def show_pool(study: Study, pool: Pool, n_samples: int) -> None:
    ledger = study.ledger
    ledger.locate(ledger.runs, pool.keys, np.arange(len(pool.keys)))
    study.set_grid(pool.grid(study.seed, n_samples), len(ledger.in_force) + n_samples)
    study.dictionary(pool.points[:2])  # fails now if it is going to


def _signature(model: Any) -> str | None:
    return None if model.goal is None else model.goal.signature()


def _bind(journal: Journal, oracle: Any, pool: Pool, outputs: Outputs | None) -> None:
    journal.bind(pool.oracle_columns, outputs)
    if (signature := getattr(oracle, "signature", None)) is not None and callable(signature):
        with journal.locked():
            stored = journal.setting("oracle") if journal.outputs is not None else None
            journal.set("oracle", signature(stored))


def _plan_in(journal: Journal, model: Any, study: Study, data: FitData) -> tuple[Plan, bool]:
    """Return the study's plan, and whether the journal knew it."""
    pool, prior, goal = data.pool, data.prior, _signature(model)
    identity = identify(model, study.sampling, pool, prior.points if prior else None)
    budget = check_schedule(model.n_samples)[-1]
    plan = find_plan(journal, identity, pool, goal, budget)
    arrays = [pool.points, pool.oracle_points, pool.measure]  # as given, for a format-1 name
    chosen = [batch.points for batch in plan.batches] if plan else []
    pool.snap_to(np.vstack([journal.paid_points(), *chosen]))
    if plan is not None:
        return plan, True
    plan = new_plan(identity, goal)
    if read_old_batches(journal):
        arrays += [prior.points, prior.values] if prior else []
        take_up_old_study(journal, plan, pool, old_name(model.get_params(), arrays))
        if goal is not None and plan.size >= budget:
            plan = new_plan(identity, goal)
    return plan, bool(plan.batches)


def _enter_prior_runs(ledger: Ledger, prior: Answers | None) -> None:
    if prior is not None:
        outcomes = [Outcome.of_row(row, prior.outputs) for row in prior.values]
        receive(ledger, prior.points, outcomes, prior=True)
