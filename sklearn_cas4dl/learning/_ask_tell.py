"""A study that the user drives: proposing runs, and entering, correcting or withdrawing results."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from .._core.rows import row_keys
from .._core.typing import Array
from .._core.validation import warn_user
from ..journal import Choice, Journal, Run
from ..oracles import OracleWarning
from ..oracles._outcome import Outcome, Pair
from ..oracles._runner import add_gradients, split_answer
from ..tables import Columns, Outputs
from ._journal_sync import JournalSync
from ._plausibility import warn_of_failures
from ._pool import Pool, warn_of_small_pool
from ._receiving import receive, withdraw
from ._study import Study
from ._training import StudyTrainer
from ._trial import check_learner

# The learner is first tried on at least this many rows, as results may come in any batches.
TRIAL_ROWS = 64


class AskTell:
    """Takes the loop's steps singly, each after taking in what other processes have journalled."""

    def __init__(self, trainer: StudyTrainer, sync: JournalSync) -> None:
        self.trainer = trainer
        self.strategy = trainer.strategy
        self.study = trainer.study
        self.dataset = trainer.study.dataset
        self.sync = sync

    def propose(self, pool: Pool, n_samples: int, with_gradients: bool) -> Choice:
        """Choose points, and enter them as pending runs."""
        study = self.study
        dataset = self.dataset
        if with_gradients:
            study.check_takes_gradients(pool.points)
        check_learner(study.learner, pool.points, max(n_samples, TRIAL_ROWS), dataset.outputs)
        self.sync.check_writable()

        with self._changing():
            pool.snap_to(dataset.sites(dataset.in_force))
        self.strategy.check_outputs(dataset.outputs)
        study.set_pool(pool, n_samples)
        if study.is_behind or self.strategy.is_answer_stale:
            self.trainer.finish()
            self._save_warnings()

        asked = self._choose(pool, n_samples)
        is_test_of_noise = len(asked) == 1 and asked[0].repeat > 0
        if self.strategy.has_converged:
            warn_user("The goal has converged: it finds no further run worth making.")
        elif is_test_of_noise and n_samples > 1:
            warn_user(
                "The pool is used up, so one point is asked for again, to see whether the "
                "simulator is noisy. If its result differs, further runs will be proposed."
            )
        elif len(asked) < n_samples:
            warn_of_small_pool(len(asked), n_samples)
        positions = np.array([run.position for run in asked], dtype=int)
        return Choice(dataset.inputs(asked), positions)

    def _choose(self, pool: Pool, n_samples: int) -> list[Run]:
        """Choose under the journal's lock, so that two processes get different points."""
        asked: list[Run] = []
        try:
            with self._changing():
                asked = self.dataset.enter_choice(self.strategy.choose(n_samples, pool))
        except BaseException:
            self.dataset.drop(asked)  # nobody has been given them
            raise
        return asked

    def read_results(self, X: Any, y: Any) -> list[Outcome]:
        """Split a told answer into an outcome for each row of the user's table."""
        return split_answer(X, y, self._known_outputs())

    def read_gradients(self, outcomes: list[Outcome], X: Any, y: Any, dy: Any) -> None:
        """Add told derivatives to the outcomes, if the learner can use them."""
        columns = self.dataset.columns
        add_gradients(outcomes, X, Pair(y, dy), columns, self._known_outputs())
        if any(each.dy is not None and not np.isnan(each.dy).all() for each in outcomes):
            support = self.study.support
            points = support.points if support else columns.encode(X)
            self.study.check_takes_gradients(points)

    def _known_outputs(self) -> Outputs | None:
        if self.dataset.outputs is None and self.sync.journal is not None:
            return self.sync.journal.outputs
        return self.dataset.outputs

    def tell(self, points: Array, outcomes: list[Outcome], replace: bool) -> None:
        dataset = self.dataset
        with self._changing():
            changed, doubtful_rows = receive(dataset, points, outcomes, replace)
            self._locate([run for run in changed if run.position < 0])
        self._end_round(has_changed=bool(changed))

        if doubtful_rows:
            warn_user(
                f"Rows {doubtful_rows[:10]} of X resemble points asked for or run before, but "
                "have too few digits to tell which. They have been entered as new points, and "
                "those others stand as they were. Use forget(X) on whichever are wrong.",
                OracleWarning,
            )
        failures = [run for run in changed if run.cause]
        advice = ""
        if set(dataset.site_keys(failures)) & set(dataset.site_keys(dataset.successes)):
            advice = " A point's other results stay; forget(X) withdraws them."
        warn_of_failures(failures, advice)

    def forget(self, points: Array) -> None:
        with self._changing():
            spent_before = self.dataset.spent()
            withdraw(self.dataset, points)
        self._end_round(has_changed=self.dataset.spent() != spent_before)

    @contextmanager
    def _changing(self) -> Iterator[None]:
        """Take in the journal's new runs and levels, and commit what the block changes."""
        dataset = self.dataset
        journal = self.sync.journal
        known = set(dataset.runs)
        with self.sync.changing():
            if journal is not None:
                self.study.set_columns(dataset.columns.with_levels_of(journal.columns))
            self._locate([run for run in dataset.runs if run not in known])
            yield

    def _locate(self, runs: list[Run]) -> None:
        grid = self.study.grid
        if runs and grid is not None:
            self.dataset.locate(runs, row_keys(grid.points), grid.positions)

    def _end_round(self, has_changed: bool) -> None:
        self.strategy.check_outputs(self.dataset.outputs)
        if has_changed or self.study.is_behind:
            self.trainer.end_round(0.0, is_final=True)
            self._save_warnings()
        self.trainer.is_finished = True

    def _save_warnings(self) -> None:
        """A process that cannot answer, for want of the goal or the pool, keeps the stored ones."""
        if self.study.answer is not None:
            self.sync.save_warnings(self.strategy.warnings)


def columns_of_told(X: Any, study: Study | None, journal: Journal | None) -> Columns:
    """Return the columns by which told points are encoded.

    Once a pool has been seen, its levels are all there are, and another is taken for a mistake.
    """
    stored = None if journal is None else journal.stored_columns
    if study is not None:
        known = study.dataset.columns
    else:
        found = Columns.of(X)
        if stored is None or found.n_features != stored.n_features:
            return found  # the journal refuses another number of inputs in its own words
        names = None
        if found.names is not None:
            names = stored.names or found.names
        known = replace(stored, names=names, library=found.library)
    if not known.categories:
        return known

    has_seen_pool = study is not None and study.support is not None
    if journal is not None and stored is not None:
        known = known.with_levels_of(stored)
        has_seen_pool = has_seen_pool or journal.has_seen_pool
    if has_seen_pool:
        return known
    return known.with_levels_of(Columns.of(X))
