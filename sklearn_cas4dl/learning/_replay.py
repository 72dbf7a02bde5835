"""Following the choices that a study made before, and writing down its new ones."""

import copy
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._core.rows import among, row_keys
from .._core.typing import Array
from .._core.validation import warn_user
from ..journal import Choice, Journal, Plan, Run
from ..journal._plans import NO_ROUND, forgotten_points, write_plan
from ..migrations.old_plans import is_from_format_1
from ..oracles import OracleWarning
from ._dataset import Dataset
from ._pool import Pool
from ._question import Question

# Runs that were made in no round are replayed in rounds, each of this share of the runs so far,
# but of no fewer than this number.
REPLAYED_SHARE = 0.5
FEWEST_REPLAYED = 20


class WaitingBatch(NamedTuple):
    """A batch of the plan that has not been given out yet, in the model's units."""

    choice: Choice
    is_paid: Array  # whether the journal has a result for each point


class Replay:
    """Gives out a plan's batches, and adds new ones to it."""

    def __init__(
        self,
        journal: Journal,
        plan: Plan,
        question: Question,
        pool: Pool,
        dataset: Dataset,
        count_repeats: bool,
    ) -> None:
        self.journal = journal
        self.plan = plan
        self.question = question
        self.pool = pool
        self.dataset = dataset
        self.count_repeats = count_repeats
        # Writing a round twice does no harm, and those of a format-1 study are not written yet.
        self._unsaved = [batch for batch in plan.batches if batch.start != NO_ROUND]

        n_paid = Counter(row_keys(journal.paid_points()).tolist())
        first_runs = [row_keys(batch.points[batch.repeats == 0]) for batch in plan.batches]
        self._first_run_keys = np.concatenate([np.empty(0, np.uint64), *first_runs])
        self._waiting: list[WaitingBatch] = []
        self._may_warn = True  # of runs that the study does not use, if none of its own is paid
        for batch in plan.batches:
            n_results = np.array([n_paid[key] for key in row_keys(batch.points).tolist()])
            is_paid = n_results > self._count_earlier_runs(batch)
            if is_paid.any():
                self._may_warn = False
            self._waiting.append(self._usable_part(batch, is_paid))

    def _count_earlier_runs(self, batch: Choice) -> Array:
        """Count the plan's runs that come before each of the batch's, at the same point.

        The first repeat of a prior run has none before it.
        """
        is_run_first = among(row_keys(batch.points), self._first_run_keys)
        return np.where(is_run_first, batch.repeats, np.maximum(batch.repeats - 1, 0))

    def _usable_part(self, batch: Choice, is_paid: Array) -> WaitingBatch:
        """Find a stored batch in the present pool, and keep the points that are still wanted."""
        pool = self.pool
        positions = pool.find_oracle_points(batch.points)
        is_in_pool = positions >= 0
        was_in_pool = batch.positions >= 0
        # With oracle_X, only the pool's rows can be put into the model's units.
        may_run = np.where(was_in_pool, is_in_pool, not pool.has_own_units)
        is_weightless = is_in_pool & (pool.measure[positions] == 0)
        is_kept = may_run & ~is_weightless & (is_paid | self._is_still_due(batch))

        points = batch.points
        if pool.has_own_units:
            points = pool.points[positions]
        choice = replace(batch, points=points, positions=np.where(was_in_pool, positions, -1))
        return WaitingBatch(choice[is_kept], is_paid[is_kept])

    def _is_still_due(self, batch: Choice) -> Array:
        """Unpaid points are dropped if the study went on without them, or has a new question."""
        is_last = batch is self.plan.batches[-1]
        if not (is_last and self.question.has_chosen_any([batch], self.journal, self.pool)):
            return np.zeros(len(batch), dtype=bool)
        if batch.start != NO_ROUND:
            return np.ones(len(batch), dtype=bool)
        # Outside a round, a point is listed each time that it starts, and may have been forgotten.
        keys = row_keys(batch.points).tolist()
        forgotten = row_keys(forgotten_points(self.journal)).tolist()
        outstanding = Counter(keys) - Counter(forgotten)
        return np.array([key in outstanding for key in keys], dtype=bool)

    # Giving out the earlier choices

    def next_batch(self, budget_left: int) -> Choice | None:
        """Return the next batch that costs anything, cut to the budget that is left."""
        while self._waiting:
            batch = self._pop_round()
            is_new = self.dataset.mark_new(row_keys(batch.points), batch.repeats)
            is_on_schedule = batch.start == self.dataset.spent(self.count_repeats)
            if not is_on_schedule:  # the study holds a part of it, and has counted its repeats
                batch = batch[is_new]
                is_new = is_new[is_new]
            is_charged = is_new | self.count_repeats
            if is_charged.any():
                return batch[np.cumsum(is_charged) <= budget_left]
        return None

    def _pop_round(self) -> Choice:
        batch, is_paid = self._waiting.pop(0)
        size = max(FEWEST_REPLAYED, int(REPLAYED_SHARE * self.dataset.spent()))
        if batch.start == NO_ROUND and len(batch) > size:
            self._waiting.insert(0, WaitingBatch(batch[size:], is_paid[size:]))
            return batch[:size]
        return batch

    def all_batches(self) -> Choice:
        """Return at once every point of the plan that the study does not hold."""
        batches = [self.pool.take([])] + [waiting.choice for waiting in self._waiting]
        self._waiting = []
        points = np.vstack([batch.points for batch in batches])
        positions = np.concatenate([batch.positions for batch in batches])
        repeats = np.concatenate([batch.repeats for batch in batches])
        is_new = self.dataset.mark_new(row_keys(points), repeats)
        return Choice(points, positions, repeats=repeats)[is_new]

    def count_repeats_ahead(self) -> Counter[int]:
        """Count the repeats that will be given out, by the key of their point."""
        ahead: set[tuple[int, int]] = set()
        for batch, _ in self._waiting:
            repeated = batch[batch.repeats > 0]
            keys = row_keys(repeated.points).tolist()
            ahead.update(zip(keys, repeated.repeats.tolist(), strict=True))
        return Counter(key for key, _ in ahead)

    @property
    def has_more_old_results(self) -> bool:
        """Whether a format-1 study has more runs: its learner met a target later than today's."""
        if not is_from_format_1(self.plan):
            return False
        return any(
            (is_paid & self.dataset.unused(row_keys(batch.points))).any()
            for batch, is_paid in self._waiting
        )

    # Writing down new choices

    def add_round(self, batch: Choice, start: int) -> None:
        """Add a new choice. It is written before its runs start, as they may outlive the study."""
        self.warn_of_unused_runs()
        points = batch.points
        if self.pool.has_own_units:
            points = self.pool.oracle_points[batch.positions]
        self._unsaved.append(
            replace(batch, points=points, start=start, goal=self.question.description)
        )

    def add_started_runs(self, runs: list[Run]) -> None:
        """Add runs that belong to no round."""
        self._unsaved.append(Choice.of_runs(runs, self.question.description))

    def for_other_thread(self, journal: Journal, dataset: Dataset) -> "Replay":
        """Return a copy that writes through another connection."""
        other = copy.copy(self)
        other.journal = journal
        other.dataset = dataset
        other._unsaved = list(self._unsaved)
        return other

    @contextmanager
    def saving(self) -> Iterator[None]:
        """Commit the choices made so far together with what the block writes."""
        with self.journal.locked():
            if self._unsaved:
                write_plan(self.journal, self.plan, self._unsaved)
                self.question.write(self.journal)
            yield
        self._unsaved = []

    def warn_of_unused_runs(self) -> None:
        """Warn once, before a new study's first choice is run."""
        if not self._may_warn:
            return
        self._may_warn = False

        paid = self.journal.paid_points()
        n_inputs = paid.shape[1]
        runs = self.dataset.in_force
        own = [run.point for run in runs] + [run.site for run in runs]
        for batch in self.plan.batches:  # another process may have finished these just now
            own += list(batch.points)
        own = [point for point in own if len(point) == n_inputs]  # those in the oracle's units
        own_keys = row_keys(np.reshape(own, (-1, n_inputs)))
        n_unused = np.sum(~among(row_keys(paid), own_keys))
        if n_unused:
            warn_user(
                f"The journal {self.journal.path} holds {n_unused} runs, but no study with this "
                "pool, random_state, sampling, goal and prior runs. A new study starts, and pays "
                "for every point that is not among those. To resume instead, stop now and restore "
                "those arguments; to build on the runs, pass them from read_journal as X_init and "
                "y_init.",
                OracleWarning,
            )
