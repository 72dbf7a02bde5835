"""The loop under ``n_parallel``: train and choose while the runs go on.

The `Dispatcher` starts runs from a queue. After each training the queue is chosen anew, given the
runs under way, and long enough to last until the end of the next training. A round is then the
results that one training takes in, whenever they were chosen.
"""

import math
import time
from collections import deque
from dataclasses import replace
from itertools import pairwise
from statistics import median
from typing import NamedTuple

from ..journal import Choice, Run
from ..oracles._study_state import seeding_after
from ._dataset import Dataset
from ._dispatcher import Dispatcher
from ._history import describe_round
from ._loop import Loop, Schedule, automatic_schedule
from ._running import BatchRunner
from ._training import StudyTrainer

# Unless a goal sizes the rounds, the results grow by this share between two trainings.
ROUND_SHARE = 0.2
# The queue holds this many times the runs that are expected to start during a training.
RESERVE_FACTOR = 3
# Older choices are worse, so that reserve is at most this many runs a worker, or this share of
# the study's runs if that is more.
MOST_RESERVE = 4
MOST_RESERVE_SHARE = 0.5
# The time of a training is estimated from this many of the latest.
TIMED_RENEWALS = 5


class RoundPlan(NamedTuple):
    n_results: float  # to wait for before the next training; infinite for all
    n_reserve: int = 0  # runs to queue beyond those, which keep the workers busy in that training
    patience: float = 0.0  # the seconds that a worker may stay idle while the results come in


class RecalledRuns(NamedTuple):
    """What the journal has of a resumed study."""

    paid: list[Run]  # in the order in which their results came
    replicates: list[Run]  # further results at the same points
    unfinished: list[Run]


class ParallelLoop(Loop):
    """Takes its steps in the study's thread. Results reach the study between trainings."""

    def __init__(
        self, trainer: StudyTrainer, runner: BatchRunner, schedule: Schedule, n_parallel: int
    ) -> None:
        super().__init__(trainer, runner, schedule)
        self.n_parallel = n_parallel
        self.runs: list[Run] = []  # that this call has entered in the dataset
        self._dispatcher: Dispatcher
        self._plan: RoundPlan
        self._training_began = 0.0
        self._choice_seconds = 0.0
        # How long the latest renewals of the queue took, each with the training before it.
        self._renewal_seconds: deque[float] = deque(maxlen=TIMED_RENEWALS)

    def start(self, verbose: bool | None) -> None:
        """The runs that were under way when the study stopped start again before any training."""
        self._show_progress(self.n_parallel, verbose)
        recalled = self._recall_runs()
        self.runner.progress.count(len(recalled.unfinished), 0, recalled=len(recalled.paid))

        room = self.budget_left - len(recalled.paid)
        check_outputs = self.strategy.check_outputs
        with seeding_after(self.spent + len(recalled.paid)):
            self._dispatcher = Dispatcher(self.runner, self.n_parallel, room, check_outputs)
        self.resources.enter_context(self._dispatcher.serving())
        if recalled.unfinished:
            self.runner.sync.check_writable()
        self._dispatcher.start_with(recalled.unfinished)

        self._catch_up()
        self._train_on_recalled(recalled)
        self._training_began = time.perf_counter()

    def is_done(self) -> bool:
        """After the target is met, `run_batch` still waits for the runs under way."""
        return self.budget_left <= 0

    def choose_batch(self) -> Choice:
        """Choose the next queue, and plan how many results to wait for."""
        if self.has_met_target:
            self._plan = RoundPlan(n_results=math.inf)
            return self.runner.pool.take([])
        if self._has_only_failures:
            self._plan = RoundPlan(n_results=1)
            return self.runner.pool.take([])

        start = time.perf_counter()
        self._plan = self._plan_round()
        # The old queue serves while the new one is chosen, so the choice must allow for its head.
        n_starts = round(self._starts_during(self._choice_seconds))
        certain = self._dispatcher.commit_to(n_starts)
        batch = self._choose_given(certain, self._queue_size(certain))

        if len(batch) and self.runner.replay is not None:
            self.runner.replay.warn_of_unused_runs()
        is_first_choice = not self._renewal_seconds
        if len(batch) and is_first_choice:
            self.runner.sync.check_writable()
        self._choice_seconds = time.perf_counter() - start
        self._renewal_seconds.append(time.perf_counter() - self._training_began)
        return batch

    def run_batch(self, batch: Choice) -> bool:
        """Replace the queue, and wait for a round's results, whichever runs they come from."""
        self._dispatcher.renew(self._new_runs(batch))
        start = time.perf_counter()
        self._dispatcher.wait(self._plan.n_results, self._plan.patience)
        self._training_began = time.perf_counter()
        self.oracle_seconds = self._training_began - start
        return self._take_results()

    def learn_from_results(self) -> None:
        self._end_round(is_final=self.has_met_target, may_stop=True)

    def _end_runs(self) -> None:
        super()._end_runs()
        self.runner.raise_for_failures(self.runs)

    # Resuming

    def _recall_runs(self) -> RecalledRuns:
        """Look the plan's points up in the journal, up to the budget. The dataset gets none yet."""
        runner = self.runner
        journal = runner.sync.journal
        if runner.replay is None or journal is None:
            return RecalledRuns([], [], [])
        dataset = self.study.dataset
        budget_left = max(self.budget_left, 0)

        runs = self._new_runs(runner.replay.all_batches())
        found = Dataset(dataset.columns, dataset.outputs)  # receives the replicates
        sync = replace(runner.sync, dataset=found)
        with journal.locked(to_write=False):
            retry_failed = runner.retries_failures
            paid = [run for run in runs if sync.recall(run, retry_failed)]
        paid.sort(key=lambda run: run.finished or 0.0)
        paid = paid[:budget_left]
        if paid and journal.write_refusal() is None:
            runner.save([])  # writes the plan of a format-1 study
        dataset.expect(found.outputs)
        self.strategy.check_outputs(dataset.outputs)

        places = {(run.position, run.site.tobytes()) for run in paid}
        replicates = [run for run in found.runs if (run.position, run.site.tobytes()) in places]
        unfinished = [run for run in runs if run.pending]
        return RecalledRuns(paid, replicates, unfinished[: budget_left - len(paid)])

    def _train_on_recalled(self, recalled: RecalledRuns) -> None:
        """Train in rounds, as the error bars and the target's test rest on their forecasts."""
        paid = recalled.paid
        if not paid:
            return
        dataset = self.study.dataset
        totals = automatic_schedule(len(paid), dataset.columns.n_features, len(dataset.successes))
        for start, stop in pairwise([0, *totals]):
            is_last = stop == len(paid)
            dataset.runs += paid[start:stop]
            if is_last:
                dataset.runs += recalled.replicates
            self.runs += paid[start:stop]
            self._end_round(is_final=False, may_stop=is_last)

    # Choosing

    def _plan_round(self) -> RoundPlan:
        size = self.round_size(n_workers=1)
        n_runs = len(self.study.dataset.in_force)
        most_reserve = max(MOST_RESERVE * self.n_parallel, int(MOST_RESERVE_SHARE * n_runs))
        renewal_seconds = self._renewal_seconds or [0.0]

        usual_seconds = median(renewal_seconds)
        if self._starts_during(usual_seconds) > most_reserve:
            # The runs are so much quicker than training that rounds cost little, and choose better.
            return RoundPlan(max(size, self.n_parallel), patience=usual_seconds)

        if self.study.learner.is_trained and not self.strategy.sizes_rounds:
            size = max(2, round(ROUND_SHARE * n_runs))
        n_reserve = math.ceil(RESERVE_FACTOR * self._starts_during(max(renewal_seconds)))
        n_reserve = min(max(n_reserve, self.n_parallel), most_reserve)
        return RoundPlan(size, n_reserve)

    def _starts_during(self, seconds: float) -> float:
        """Estimate how many runs start in that time."""
        run_seconds = self.runner.progress.run_seconds
        if not run_seconds:
            return 0.0
        return seconds * self.n_parallel / run_seconds

    def _queue_size(self, certain: list[Run]) -> int:
        """Return how many runs to choose, beside those that the study is sure to get."""
        n_results = int(self._plan.n_results)
        n_free_workers = self._dispatcher.n_free_workers
        if self._plan.patience:
            wanted = max(n_results - len(certain), n_free_workers)
        else:
            n_missing = max(n_results - self._dispatcher.n_finished, 0)
            wanted = n_free_workers + n_missing + self._plan.n_reserve
        n_committed = sum(not run.prior for run in certain)
        return min(wanted, self.budget_left - n_committed)

    def _choose_given(self, certain: list[Run], n_samples: int) -> Choice:
        """The runs are the dispatcher's, so pending copies stand in for them during the choice."""
        if not n_samples:
            return self.runner.pool.take([])
        dataset = self.study.dataset
        stand_ins = [Run(run.x, run.position, repeat=run.repeat) for run in certain]
        try:
            dataset.runs += stand_ins
            return self.choose(n_samples)
        finally:
            dataset.drop(stand_ins)

    def _new_runs(self, choice: Choice) -> list[Run]:
        runs = choice.as_runs()
        self.runner.add_oracle_units(runs)
        return runs

    # Training

    def _take_results(self) -> bool:
        """Enter the finished runs in the dataset, and say whether there were any."""
        dispatcher = self._dispatcher
        if dispatcher.is_halted:
            dispatcher.wait()  # for the runs under way, which are paid for
        is_halted = dispatcher.is_halted
        arrived = [run for run in dispatcher.hand_over() if not run.prior]
        self.runs += arrived
        if is_halted:
            dispatcher.raise_problems()
            self.runner.raise_for_failures(self.runs)
        self.runner.compare_with_table(arrived)
        return bool(arrived)

    @property
    def _has_only_failures(self) -> bool:
        """Perhaps the set-up is broken. Failures are quick, so only waiting can tell."""
        if not self.runs or len(self.runs) != self.spent:
            return False
        return all(run.cause for run in self.runs)

    def _end_round(self, is_final: bool, may_stop: bool) -> None:
        if self._has_only_failures:
            self.has_met_target = False
            return
        self.trainer.end_round(self.oracle_seconds, is_final or self.budget_left <= 0)
        self.has_met_target = may_stop and self.trainer.meets_target()
        self.runner.sync.save_warnings(self.strategy.warnings)
        self.runner.progress.end_round(describe_round(self.study.history[-1]))
