"""The wiring: from a CAS4DLRegressor's settings to the objects that do its work."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, nullcontext
from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.base import clone

from .._core.validation import draw_seed
from .._core.wrappers import refuse_untransformed_gradients
from ..committee import CommitteeRegressor
from ..journal import Journal, Plan
from ..sampling import ChristoffelSampler
from ..tables import Columns, Outputs
from ._arguments import FitArguments, KnownResults, check_agreement
from ._ask_tell import AskTell
from ._binding import bound_to
from ._dataset import Dataset
from ._goal_strategy import GoalStrategy
from ._identity import identify_study
from ._journal_sync import JournalSync
from ._learner import Learner
from ._loop import Loop, plan_rounds
from ._parallel import ParallelLoop
from ._pool_strategy import PoolStrategy
from ._positions import READ_AT, CurveReading, oracle_for_goal
from ._question import Question
from ._receiving import receive
from ._recovery import Recovery
from ._replay import Replay
from ._resume import PlanSearch, new_plan
from ._rounds import RoundLoop
from ._running import BatchRunner
from ._settings import oracle_gives_gradients, oracle_returns_pairs
from ._strategy import Strategy
from ._study import Study
from ._training import StudyTrainer
from ._trial import check_learner

if TYPE_CHECKING:
    from ._regressor import CAS4DLRegressor


def set_up_loop(
    model: "CAS4DLRegressor",
    earlier: Study | None,
    data: FitArguments,
    totals: list[int],
    resources: ExitStack,
) -> Loop:
    """Make the loop of one ``fit``, on a new study or on an ``earlier`` one that goes on.

    When ``resources`` closes, the runs end, the files close and the model gets its attributes.
    """
    pool = data.pool
    has_oracle = model.oracle is not None
    study = earlier or _new_study(model, pool.columns)

    # Whatever the arguments may be refused for comes before any change to the study.
    if _expects_gradients(model, data):
        study.check_takes_gradients(pool.points)
    journal = resources.enter_context(open_journal(model.journal if has_oracle else None))
    outputs = _check_outputs(model, study, data)
    oracle = oracle_for_goal(model.oracle, model.goal)
    reading = CurveReading.of(model.oracle, oracle, model.goal)
    reading.check_dataset(study.dataset, model.keep_runs)

    # A journal may know the study already, and then gives it its seed and its earlier choices.
    if journal is not None:
        _bind_journal(model, oracle, reading, journal, data, outputs, resources)
        question = Question(model.goal)
        resources.callback(question.note_state, journal)
        plan = _find_plan(model, journal, question, study.sampling, data, totals[-1])
        if earlier is None and (plan.batches or model.random_state is None):
            study = _new_study(model, pool.columns, plan.seed)
        plan.seed = study.seed

    _enter_given_runs(study, data, outputs)
    sync = JournalSync(study.dataset, journal, adopts_all=False)
    sync.sync()  # a continued study may have runs in memory alone, as after a full disk
    replay = None
    if journal is not None:
        replay = Replay(journal, plan, question, pool, study.dataset, model.count_repeats)
        sync.repeats_ahead = replay.count_repeats_ahead()

    may_leave_pool = has_oracle and not pool.has_own_units
    trainer = _new_trainer(
        model, study, may_leave_pool, model.count_repeats, data.validation, is_lookup=not has_oracle
    )
    trainer.strategy.check_outputs(study.dataset.outputs)
    schedule = plan_rounds(trainer, pool, totals, is_given=bool(np.iterable(model.n_samples)))
    study.set_pool(pool, schedule.budget)

    if has_oracle:
        n_first_rows = len(study.dataset.successes) + schedule.totals[0]
        check_learner(study.learner, pool.points, n_first_rows, outputs)
    if has_oracle and journal is None:
        recovery = _new_recovery(model, oracle, study, data)
        recovery.simulator[READ_AT] = reading.positions
        sync.recovery = resources.enter_context(recovery.guarding(study.dataset))

    resources.enter_context(_publishing(model, study))
    resources.callback(reading.mark, study.dataset)
    runner = BatchRunner(
        oracle=oracle,
        table=data.table,
        pool=pool,
        reading=reading,
        sync=sync,
        replay=replay,
        retry_failed=model.retry_failed,
        raise_errors=model.on_error == "raise",
        rejected=model.rejected_answers_,
        jac=oracle_returns_pairs(model.oracle, model.jac),
    )
    loop: Loop
    if model.n_parallel is None:
        loop = RoundLoop(trainer, runner, schedule)
    else:
        loop = ParallelLoop(trainer, runner, schedule, model.n_parallel)
    resources.enter_context(loop.resources)
    return loop


@contextmanager
def open_ask_tell(
    model: "CAS4DLRegressor", columns: Columns, journal: Journal | None, may_leave_pool: bool
) -> Iterator[AskTell]:
    """Open the model's study, or a new one, for one call of ``ask``, ``tell`` or their kin."""
    study = getattr(model, "_study", None) or _new_study(model, columns)
    if journal is not None:
        journal.bind(columns, study.dataset.outputs)
    study.set_columns(columns)
    sync = JournalSync(study.dataset, journal, adopts_all=True)
    trainer = _new_trainer(model, study, may_leave_pool)
    with _publishing(model, study):
        yield AskTell(trainer, sync)


def open_journal(path: Any) -> AbstractContextManager[Journal | None]:
    if path is None:
        return nullcontext()
    return closing(Journal(path))


# The parts of a study


def _new_study(
    model: "CAS4DLRegressor", columns: Columns, journal_seed: int | None = None
) -> Study:
    seed = draw_seed(model.random_state)
    if journal_seed is not None and not isinstance(model.random_state, int | np.integer):
        seed = journal_seed

    estimator = CommitteeRegressor() if model.estimator is None else model.estimator
    learner = Learner.of(estimator, columns, seed)
    sampling = learner.resolve_sampling(model.sampling, model.extra_dictionary is not None)
    sampler = ChristoffelSampler() if model.sampler is None else clone(model.sampler)
    return Study(learner, Dataset(columns), sampler, sampling, seed)


def _new_trainer(
    model: "CAS4DLRegressor",
    study: Study,
    may_leave_pool: bool,
    count_repeats: bool = False,
    validation: KnownResults | None = None,
    is_lookup: bool = False,
) -> StudyTrainer:
    study.extra = model.extra_dictionary
    strategy: Strategy
    if model.goal is None:
        # The study may have had a goal until now.
        study.region = None
        study.answer = None
        strategy = PoolStrategy(study, count_repeats, is_lookup)
    else:
        strategy = GoalStrategy(study, model.goal, model.target_error, may_leave_pool)
    trainer = StudyTrainer(
        study, strategy, model.target_error, count_repeats, validation, model.on_fill_value
    )
    trainer.judge_fill_values()  # the setting or the runs may have changed since the last call
    return trainer


def _enter_given_runs(study: Study, data: FitArguments, outputs: Outputs | None) -> None:
    dataset = study.dataset
    if not data.pool.has_own_units:
        data.pool.snap_to(dataset.sites(dataset.in_force))
    study.set_columns(data.pool.columns)
    dataset.expect(outputs)
    if data.prior is not None:
        outcomes = [data.prior.outcome(row) for row in range(len(data.prior.points))]
        receive(dataset, data.prior.points, outcomes, prior=True)


@contextmanager
def _publishing(model: "CAS4DLRegressor", study: Study) -> Iterator[None]:
    """Put the study and its runs on the model, however the block ends."""
    if study is not getattr(model, "_study", None):
        model._study = study
        model.rejected_answers_ = []
    model.stop_reason_ = None
    try:
        yield
    except KeyboardInterrupt:
        model.stop_reason_ = "interrupted"
        raise
    except BaseException:
        model.stop_reason_ = "error"
        raise
    finally:
        model._publish()


# Checks that need both the settings and the data


def _expects_gradients(model: "CAS4DLRegressor", data: FitArguments) -> bool:
    """Say whether any run will have them. Those that could be misapplied are refused."""
    if data.table is not None and data.table.dy is not None:
        if model.oracle is not None:
            raise ValueError(
                "With an oracle, dy would go unused. Have the oracle return (y, dy) and set "
                "jac=True; runs already made go in X_init, y_init and dy_init."
            )
        refuse_untransformed_gradients(model)
    elif not oracle_gives_gradients(model.oracle, model.jac):
        return data.prior is not None and data.prior.dy is not None

    if data.pool.has_own_units:
        raise ValueError(
            "Gradients cannot go with oracle_X, as they would be by its inputs and not by "
            "those of X. Pass the oracle's inputs as X, and move any transformer into "
            "`estimator`, where the gradients are converted."
        )
    return True


def _check_outputs(model: "CAS4DLRegressor", study: Study, data: FitArguments) -> Outputs | None:
    """Return what one run gives, if that is known before any is made."""
    answers = data.table if model.oracle is None else None
    given = [answers, data.prior, data.validation]
    outputs = check_agreement(study.dataset.outputs, given, study.learner.gram)
    if model.goal is not None:
        model.goal.check(data.pool.columns, outputs)
    return outputs


# The journal


def _bind_journal(
    model: "CAS4DLRegressor",
    oracle: Any,
    reading: CurveReading,
    journal: Journal,
    data: FitArguments,
    outputs: Outputs | None,
    resources: ExitStack,
) -> None:
    """Refuse a journal of other inputs, other outputs or another simulator."""
    if outputs is None and data.table is not None:
        outputs = data.table.outputs
    journal.bind(data.pool.oracle_columns, outputs)
    reading.check_journal(journal, model.keep_runs)
    keep_runs = model.keep_runs or model.retry_failed
    resources.enter_context(bound_to(journal, oracle, keep_runs))
    reading.write(journal)


def _find_plan(
    model: "CAS4DLRegressor",
    journal: Journal,
    question: Question,
    sampling: str,
    data: FitArguments,
    budget: int,
) -> Plan:
    identity = identify_study(model, sampling, data.pool, data.prior)
    # A cross-validation clones the model, and usually passes y.
    may_be_fold = data.table is not None or hasattr(model, "_is_clone")
    search = PlanSearch(journal, identity, question, data.pool, budget, may_be_fold)
    return search.find(model.get_params(), data.prior)


def _new_recovery(
    model: "CAS4DLRegressor", oracle: Any, study: Study, data: FitArguments
) -> Recovery:
    """Its journal gets the plan that a later ``fit`` will look for."""
    question = Question(model.goal)
    identity = identify_study(model, study.sampling, data.pool, data.prior)
    plan = new_plan(identity, question)
    plan.seed = study.seed
    return Recovery(oracle, data.pool.oracle_columns, plan, question)
