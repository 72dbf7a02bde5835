"""The loop under ``n_parallel``: train and choose while the runs go on.

The `Dispatcher` starts runs from a queue. After each training the queue is chosen anew, given the
runs under way, and long enough to last until the end of the next training. A round is then the
results that one training takes in, whenever they were chosen.
"""

import math
import time
from collections import deque
from dataclasses import dataclass, field, replace
from statistics import median
from typing import Any

import numpy as np

from .._core.validation import check_count
from ..journal import Choice, Run
from ..oracles import PointwiseOracle
from ..oracles._dispatch import count_jobs
from ..tables import Outputs
from ._dispatcher import Dispatcher
from ._history import describe_round
from ._loop import Loop, Schedule, automatic_schedule
from ._running import BatchRunner
from ._study import Dataset

ROUND_SHARE = 0.2  # by which the results grow between trainings, without a goal
RESERVE_FACTOR = 3  # the runs queued for a training, over those expected to start during it
# The longest such reserve, as older choices are worse: so many a worker, or a share of the results.
MOST_RESERVE, MOST_RESERVE_SHARE = 4, 0.5


def check_parallel(model: Any) -> None:
    """Refuse the oracles and settings that need rounds."""
    if (n_parallel := model.n_parallel) is None:
        return
    check_count(n_parallel, "n_parallel")
    if not isinstance(oracle := model.oracle, PointwiseOracle):
        raise TypeError(
            "n_parallel starts runs one by one, so it needs a PointwiseOracle or a CommandOracle; "
            f"got oracle={oracle!r}. Wrap a function of one point, or leave n_parallel out."
        )
    if oracle.n_jobs is not None and (n_jobs := count_jobs(oracle.n_jobs)) < n_parallel:
        raise ValueError(
            f"n_parallel={n_parallel}, but the oracle's n_jobs allows only {n_jobs} at a time. "
            "Make them equal, or leave n_jobs out."
        )
    if np.iterable(model.n_samples):
        raise ValueError(
            f"n_samples={model.n_samples!r} sets the sizes of rounds, but n_parallel does not wait "
            "for rounds. Give n_samples as one budget, or leave n_parallel out."
        )
    if model.count_repeats:
        raise ValueError(
            "count_repeats=True counts the draws of the paper's rounds, but n_parallel does not "
            "wait for rounds. Leave one of them out."
        )


def run_in_parallel(
    loop: Loop, schedule: Schedule, runner: BatchRunner, n_parallel: int, verbose: bool | None
) -> str:
    """Spend the budget with ``n_parallel`` runs under way, and return the reason for stopping."""
    spend = ParallelLoop(loop, schedule, runner, n_parallel).run
    return loop.run_with(spend, n_parallel, schedule, runner, verbose)


@dataclass
class ParallelLoop:
    """Takes the `Loop`'s steps in the study's thread. Results reach the study between trainings."""

    loop: Loop
    schedule: Schedule
    runner: BatchRunner
    n_parallel: int
    runs: list[Run] = field(default_factory=list, init=False)  # that this call has entered
    # How long the latest renewals of the queue took, each with the training before it.
    renewal_seconds: deque[float] = field(default_factory=lambda: deque(maxlen=5), init=False)
    choice_seconds: float = field(default=0.0, init=False)

    def run(self) -> bool:
        """Spend the budget, and say whether the target is met."""
        loop, runner, budget = self.loop, self.runner, self.schedule.totals[-1]
        paid, replicates, unpaid = self._recall(budget - loop.spent)
        room = budget - loop.spent - len(paid)
        runner.progress.count(len(unpaid), 0, recalled=len(paid))
        dispatcher = Dispatcher(runner, self.n_parallel, room, self._check_outputs)
        with dispatcher.serving():
            self._check_journal(unpaid)
            dispatcher.insist(unpaid)
            loop.catch_up(budget)
            is_met = self._train_on_recalled(paid, replicates)
            start = time.perf_counter()
            while loop.spent < budget:
                if is_met or self._has_only_failures:
                    dispatcher.renew([])
                    n_results, patience = np.inf if is_met else 1, 0.0
                else:
                    n_results, patience = self._renew_queue(dispatcher, since=start)
                waiting_since = time.perf_counter()
                dispatcher.wait(n_results, patience)
                start = time.perf_counter()
                if not self._take_results(dispatcher):
                    break
                is_met = self._end_round(start - waiting_since, is_final=is_met)
        if self.runs:
            runner.raise_for_failures(self.runs)
        return is_met

    def _check_outputs(self, outputs: Outputs | None) -> None:
        if self.loop.goal is not None:
            self.loop.goal.check(self.loop.study.dataset.columns, outputs)

    def _check_journal(self, to_start: list[Run]) -> None:
        """A finished study can be read from a journal that cannot be written."""
        journal = self.runner.sync.journal
        if to_start and journal is not None and (refusal := journal.write_refusal()):
            raise refusal

    # Resuming

    def _recall(self, most: int) -> tuple[list[Run], list[Run], list[Run]]:
        """Return the journal's results as they came, their replicates, and the unfinished runs."""
        runner, dataset = self.runner, self.loop.study.dataset
        if runner.replay is None or (journal := runner.sync.journal) is None:
            return [], [], []
        runs = self._new_runs(runner.replay.all_batches())
        found = replace(runner.sync, dataset=Dataset(dataset.columns, dataset.outputs))
        with journal.locked(to_write=False):
            retry = runner.retries_failures
            paid = [run for run in runs if found.recall(run, retry)]
        paid = sorted(paid, key=lambda run: run.finished or 0.0)[: max(most, 0)]
        if paid and journal.write_refusal() is None:
            runner.save([])  # the plan of a format-1 study
        dataset.expect(found.dataset.outputs)
        self.loop.check_goal()
        positions = {(run.position, run.site.tobytes()) for run in paid}
        replicates = [r for r in found.dataset.runs if (r.position, r.site.tobytes()) in positions]
        return paid, replicates, [run for run in runs if run.pending][: max(most - len(paid), 0)]

    def _train_on_recalled(self, paid: list[Run], replicates: list[Run]) -> bool:
        """Train in rounds, as the error bars and the target's test rest on their forecasts."""
        dataset, is_met = self.loop.study.dataset, False
        if not paid:
            return False
        totals = automatic_schedule(len(paid), dataset.columns.n_features, len(dataset.successes))
        for first, last in zip([0, *totals], totals, strict=False):
            dataset.runs += paid[first:last] + (replicates if last == len(paid) else [])
            self.runs += paid[first:last]
            is_met = self._end_round(0.0, may_stop=last == len(paid))
        return is_met

    # Choosing

    def _renew_queue(self, dispatcher: Dispatcher, since: float) -> tuple[int, float]:
        """Return the results to wait for, and how long a worker may wait for them."""
        loop, dataset, start = self.loop, self.loop.study.dataset, time.perf_counter()
        n_results, reserve, patience = self._plan_round()
        # The old queue serves while the new is chosen, so the choice must allow for its head.
        certain = dispatcher.commit_to(round(self._starts_during(self.choice_seconds)))
        wanted = dispatcher.n_free_workers + max(n_results - dispatcher.n_finished, 0) + reserve
        if patience:
            wanted = max(n_results - len(certain), dispatcher.n_free_workers)
        runs = []
        if size := min(wanted, self.schedule.totals[-1] - loop.spent - _count_paid(certain)):
            stand_ins = [Run(run.x, run.position) for run in certain]
            try:
                dataset.runs += stand_ins
                runs = self._new_runs(loop.choose(size, self.runner.pool))
            finally:
                dataset.drop(stand_ins)
        if runs and self.runner.replay is not None:
            self.runner.replay.warn_of_unused_runs()
        self._check_journal(runs if not self.renewal_seconds else [])
        dispatcher.renew(runs)
        self.choice_seconds = time.perf_counter() - start
        self.renewal_seconds.append(time.perf_counter() - since)
        return n_results, patience

    def _plan_round(self) -> tuple[int, int, float]:
        """Return the next round's size, the runs to queue beyond it, and the workers' patience."""
        loop, n_parallel = self.loop, self.n_parallel
        size, n_runs = loop.batch_size(self.schedule, 1), len(loop.study.dataset.in_force)
        most = max(MOST_RESERVE * n_parallel, int(MOST_RESERVE_SHARE * n_runs))
        seconds = self.renewal_seconds or [0.0]
        if self._starts_during(median(seconds)) > most:
            # The runs are so much quicker than training that rounds cost little, and choose better.
            return max(size, n_parallel), 0, median(seconds)
        if loop.goal is None and loop.study.learner.is_trained:
            size = max(2, round(ROUND_SHARE * n_runs))
        reserve = math.ceil(RESERVE_FACTOR * self._starts_during(max(seconds)))
        return size, min(max(reserve, n_parallel), most), 0.0

    def _starts_during(self, seconds: float) -> float:
        run_seconds = self.runner.progress.run_seconds
        return seconds * self.n_parallel / run_seconds if run_seconds else 0.0

    def _new_runs(self, choice: Choice) -> list[Run]:
        pairs = zip(choice.points, choice.positions.tolist(), strict=True)
        return self.runner.in_oracle_units([Run(x.copy(), position) for x, position in pairs])

    # Training

    def _take_results(self, dispatcher: Dispatcher) -> bool:
        """Say whether any came. A halted dispatcher has let its runs finish by now."""
        if dispatcher.is_halted:
            dispatcher.wait()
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
        is_all = 0 < len(self.runs) == self.loop.spent
        return is_all and all(run.cause for run in self.runs)

    def _end_round(self, seconds: float, is_final: bool = False, may_stop: bool = True) -> bool:
        """Train, and say whether the target is met."""
        loop = self.loop
        if self._has_only_failures:
            return False
        loop.end_round(seconds, is_final or loop.spent >= self.schedule.totals[-1])
        is_met = may_stop and loop.meets_target()
        self.runner.sync.save_warnings(loop.warnings)
        self.runner.progress.end_round(describe_round(loop.study.history[-1]))
        return is_met


def _count_paid(runs: list[Run]) -> int:
    return sum(not run.prior for run in runs)
