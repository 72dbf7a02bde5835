"""A study that the user drives: `ask`, `propose`, `tell` and `forget`."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._core.rows import among, row_keys
from .._core.typing import Array
from .._core.validation import warn_user
from ..oracles import Choice, Journal, OracleWarning, Outcome, Run
from ..tables import Columns
from ._fitting import show_pool
from ._plausibility import warn_of_failures
from ._pool import Pool
from ._record import Record
from ._rounds import Rounds
from ._schedule import count_free, warn_of_small_pool
from ._study import Study
from ._telling import receive, withdraw


def columns_of_told(X: Any, study: Study | None, journal: Journal | None) -> Columns:
    """Once a pool has been seen its levels are all there are, and another is a slip of the pen."""
    stored = journal.stored_columns if journal is not None else None
    if (known := study.ledger.columns if study is not None else stored) is None:
        return Columns.of(X)
    if study is None:
        found = Columns.of(X)
        if found.n_features != known.n_features:
            return found  # for the journal to refuse
        names = found.names and (known.names or found.names)
        known = replace(known, names=names, library=found.library)
    if not known.categories:
        return known
    if stored is not None:
        known = known.with_levels_of(stored)
    has_seen_pool = (study and study.support) or (stored and journal and journal.has_seen_pool)
    return known if has_seen_pool else known.with_levels_of(Columns.of(X))


@dataclass
class Stepper:
    """Each step first takes in all that other processes have journalled."""

    rounds: Rounds
    record: Record

    @contextmanager
    def _changing(self) -> Iterator[None]:
        study, journal = self.rounds.study, self.record.journal
        known = set(study.ledger.runs)
        with self.record.changing():
            if journal is not None:
                study.set_columns(study.ledger.columns.with_levels_of(journal.columns))
            self._locate([run for run in study.ledger.runs if run not in known])
            yield

    def propose(self, pool: Pool, n_samples: int) -> Choice:
        rounds, ledger, aiming = self.rounds, self.record.ledger, self.rounds.aiming
        if self.record.journal is not None and (refusal := self.record.journal.write_refusal()):
            raise refusal
        with self._changing():
            pool.snap_to(ledger.sites(ledger.in_force))
        if aiming is not None:
            aiming.check()
        show_pool(rounds.study, pool, n_samples)
        if rounds.is_behind or aiming is not None:
            rounds.finish()
        asked: list[Run] = []
        try:
            with self._changing():  # so that two processes get different points
                if size := n_samples if aiming else min(n_samples, count_free(pool, ledger)):
                    batch = rounds.choose(size, pool)
                    asked = ledger.draw(batch.points, batch.positions)
        except BaseException:
            ledger.drop(asked)  # nobody has been given them
            raise
        if len(asked) < n_samples:
            warn_of_small_pool(len(asked), n_samples)
        return Choice(ledger.inputs(asked), np.array([run.position for run in asked], dtype=int))

    def tell(self, points: Array, outcomes: list[Outcome], replace: bool) -> None:
        ledger = self.record.ledger
        with self._changing():
            changed, doubtful = receive(ledger, points, outcomes, replace)
            self._locate([run for run in changed if run.position < 0])
        self._end_round(bool(changed))
        if doubtful:
            warn_user(
                f"Rows {doubtful[:10]} of X resemble points asked for or run before, but "
                "have too few digits to tell which. They have been entered as new points, and "
                "those others stand as they were. Use forget(X) on whichever are wrong.",
                OracleWarning,
            )
        failures = [run for run in changed if run.cause]
        answered = row_keys(ledger.sites(ledger.successes))
        is_beside_result = among(row_keys(ledger.sites(failures)), answered).any()
        advice = " A point's other results stay; forget(X) withdraws them." * bool(is_beside_result)
        warn_of_failures(failures, advice)

    def forget(self, points: Array) -> None:
        ledger = self.record.ledger
        with self._changing():
            spent = ledger.spent()
            withdraw(ledger, points)
        self._end_round(ledger.spent() != spent)

    def _locate(self, runs: list[Run]) -> None:
        if runs and (grid := self.rounds.study.grid) is not None:
            self.record.ledger.locate(runs, row_keys(grid.points), grid.positions)

    def _end_round(self, has_changed: bool) -> None:
        rounds = self.rounds
        if rounds.aiming is not None:
            rounds.aiming.check()
        if has_changed or rounds.is_behind:
            rounds.end(0.0, is_final=True)
        rounds.is_finished = True
