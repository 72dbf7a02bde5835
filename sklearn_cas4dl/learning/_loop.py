"""The steps that ``fit`` repeats, the sizes of its rounds, and when it stops.

`RoundLoop` in _rounds.py waits for each batch. `ParallelLoop` in _parallel.py trains and chooses
while runs go on.
"""

from abc import ABC, abstractmethod
from contextlib import ExitStack, closing
from dataclasses import dataclass

import numpy as np

from ..journal import Choice
from ._pool import Pool, warn_of_small_pool
from ._progress import Progress
from ._running import BatchRunner
from ._training import StudyTrainer

# The runs grow by this factor a round. Smaller rounds adapt sooner; larger ones train less often.
GROWTH = 1.4
# The first round has at least this many runs, if that is no more than half of them all.
USUAL_FIRST_ROUND = 20
SMALLEST_FIRST_ROUND = 8
NO_NOISE = " The runs show no noise, so repeating them would tell nothing."


@dataclass
class Schedule:
    totals: list[int]  # of the runs after each round
    wanted: int  # the user's budget, which a small pool may not reach
    is_given: bool  # whether the totals are the user's own
    n_free: int  # the pool's unused rows, at the start
    n_spent: int  # the runs that were spent by then
    counts_on_repeats: bool  # whether only a noisy simulator can spend the budget

    @property
    def budget(self) -> int:
        return self.totals[-1]


def plan_rounds(trainer: StudyTrainer, pool: Pool, totals: list[int], is_given: bool) -> Schedule:
    """Turn the user's budget, or totals, into a schedule that the pool can meet."""
    dataset = trainer.study.dataset
    strategy = trainer.strategy
    wanted = totals[-1]
    n_spent = dataset.spent()
    n_free = dataset.count_free(pool)

    budget = wanted
    if wanted > n_spent + n_free and not strategy.may_exceed_pool:
        budget = n_spent + n_free
    if not is_given:
        takes_whole_pool = budget >= n_spent + n_free and trainer.target_error is None
        totals = strategy.split_budget(budget, takes_whole_pool)

    counts_on_repeats = budget < wanted and strategy.may_repeat
    if counts_on_repeats:
        # The rounds go on beyond the pool, and end there if the simulator shows no noise.
        if not is_given:
            with_repeats = strategy.split_budget(wanted, takes_whole_pool=False)
            totals += [total for total in with_repeats if total > budget]
        budget = wanted
    if budget < wanted:
        warn_of_small_pool(n_free, wanted - n_spent)
    earlier_totals = [total for total in totals if total < budget]
    return Schedule([*earlier_totals, budget], wanted, is_given, n_free, n_spent, counts_on_repeats)


def automatic_schedule(budget: int, n_features: int, n_prior: int) -> list[int]:
    """Return totals that grow the training set geometrically, from about two runs an input."""
    # These sizes count the prior runs too.
    last = budget + n_prior
    first: float = max(2 * n_features + 4, USUAL_FIRST_ROUND)
    first = min(first, last // 2)
    first = max(first, min(last, SMALLEST_FIRST_ROUND), n_prior * GROWTH)

    n_later_rounds = max(0, round(np.log(last / first) / np.log(GROWTH)))
    sizes = np.geomspace(last, first, 1 + n_later_rounds).round().astype(int)
    return sorted({int(total) for total in sizes - n_prior if 0 < total <= budget})


class Loop(ABC):
    """Spends a budget. It lives for one call of ``fit``; all that lasts is in the study."""

    def __init__(self, trainer: StudyTrainer, runner: BatchRunner, schedule: Schedule) -> None:
        self.trainer = trainer
        self.runner = runner
        self.schedule = schedule
        self.study = trainer.study
        self.strategy = trainer.strategy
        self.has_met_target = False
        self.oracle_seconds = 0.0  # that the latest results were waited for
        #: What must be closed when the runs end, however they do.
        self.resources = ExitStack()

    @abstractmethod
    def start(self, verbose: bool | None) -> None:
        """Show the progress bar, and train on the runs that are known already."""

    @abstractmethod
    def is_done(self) -> bool:
        """Say whether the budget is spent, or the target is met and no run is under way."""

    @abstractmethod
    def choose_batch(self) -> Choice:
        """Return the points to run next; none if there is nothing to choose."""

    @abstractmethod
    def run_batch(self, batch: Choice) -> bool:
        """Run the points, and say whether any result has come."""

    @abstractmethod
    def learn_from_results(self) -> None:
        """End the round: train the learner, and see whether the target is met."""

    def finish(self) -> str:
        """Make the learner and the answer final, and return the reason for stopping."""
        self._end_runs()
        self.trainer.finish()
        self.runner.sync.save_warnings(self.strategy.warnings)
        if self.has_met_target:
            return "target_error"
        if self.strategy.has_converged:
            return "converged"
        if self.spent < self.schedule.wanted:
            self._warn_of_unspent_repeats()
            return "pool_exhausted"
        return "budget"

    def _warn_of_unspent_repeats(self) -> None:
        """Where the schedule was cut to the pool, `plan_rounds` has warned already."""
        schedule = self.schedule
        if schedule.counts_on_repeats:
            warn_of_small_pool(schedule.n_free, schedule.wanted - schedule.n_spent, NO_NOISE)

    # What both kinds of loop use

    @property
    def spent(self) -> int:
        return self.study.dataset.spent(self.trainer.count_repeats)

    @property
    def budget_left(self) -> int:
        return self.schedule.budget - self.spent

    def round_size(self, n_workers: int) -> int:
        spent = self.spent
        next_total = next(total for total in self.schedule.totals if total > spent)
        size = next_total - spent
        if self.schedule.is_given:
            return size
        return self.strategy.limit_round(size, self.schedule.budget, n_workers)

    def choose(self, n_samples: int) -> Choice:
        """Make a new choice, as opposed to one that the journal holds."""
        return self.strategy.choose(n_samples, self.runner.pool)

    def _show_progress(self, n_workers: int, verbose: bool | None) -> None:
        budget = self.schedule.budget
        progress = Progress(budget, self.spent, n_workers, verbose, self.runner.count_queued)
        self.runner.progress = self.resources.enter_context(closing(progress))

    def _catch_up(self) -> None:
        """Train on prior runs, or on those that another process has made."""
        if not self.study.is_behind:
            return
        schedule = self.schedule
        is_pool_covered = schedule.n_free + schedule.n_spent == 0
        if schedule.budget == 0 or (is_pool_covered and schedule.counts_on_repeats):
            # They may well make the only round.
            self.trainer.end_round(0.0, is_final=True)
        else:
            self.trainer.update_learner()

    def _end_runs(self) -> None:
        self.resources.close()
