"""The loop of Algorithm 2, for a study that has an oracle or an answer table."""

import hashlib
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from .._typing import Array
from ..oracles import OracleError, OracleWarning, Outcome, Runner
from ._choice import choose
from ._history import Validation, end_round, meets
from ._ledger import Run
from ._pool import Pool
from ._study import Extra, Study

# Settings that leave a study the same study, so that it resumes under other values of them.
INCIDENTAL = {"n_samples", "target_error", "oracle", "journal", "verbose", "on_error"}
INCIDENTAL |= {"retry_failed", "n_jobs", "device", "warm_start"}


def fingerprint(settings: dict[str, Any], arrays: list[Array]) -> str:
    """Name a study by its data and settings, alike in every process."""

    def describe(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [describe(item) for item in value]
        if isinstance(value, np.generic):
            return value.item()
        return value if isinstance(value, str | int | float | None) else type(value).__name__

    kept = {k: describe(v) for k, v in settings.items() if k.split("__")[-1] not in INCIDENTAL}
    digest = hashlib.sha256(repr(sorted(kept.items())).encode())
    for array in arrays:
        digest.update(np.ascontiguousarray(array, dtype="<f8").data)
    return digest.hexdigest()


@dataclass
class Campaign:
    study: Study
    pool: Pool
    table: Array | None  # the answers if there is no runner; else only a check on the oracle
    runner: Runner | None
    name: str
    extra: Extra
    validation: Validation
    count_repeats: bool
    raise_errors: bool

    def run(self, schedule: list[int], target_error: float | None, verbose: bool | None) -> bool:
        """Spend the schedule, and say whether the target ended it early."""
        study, budget = self.study, schedule[-1]
        self._save_earlier_runs()
        if study.is_behind:
            study.train(self.extra)
        hidden = None if verbose is None else not verbose
        with tqdm(total=budget, initial=self._spent(), unit="run", disable=hidden) as bar:
            while (spent := self._spent()) < budget:
                draws = self._choose(next(m for m in schedule if m > spent) - spent, budget - spent)
                batch = study.ledger.draw(self.pool.points[draws], draws)
                seconds = self._evaluate(batch, bar.update)
                end_round(study, batch, seconds, self.extra, self.validation)
                estimate = study.history[-1]["error_estimate"]
                bar.update(self._spent() - bar.n)
                bar.set_postfix_str(f"estimated error {estimate:.1e}")
                if meets(study, target_error):
                    return True
        return False

    def _spent(self) -> int:
        return self.study.ledger.spent(self.count_repeats)

    def _save_earlier_runs(self) -> None:
        """Give the journal what a continued study has in memory alone, as after a full disk."""
        if self.runner is not None and (journal := self.runner.journal) is not None:
            keys, rows = self.pool.keys, self.pool.oracle_points
            known = self.study.ledger.by_key()
            runs = [
                (r, known[int(keys[r])]) for r in np.flatnonzero(~self.study.ledger.unused(keys))
            ]
            own = [(r, run) for r, run in runs if self.pool.measure[r] and not run.prior]
            journal.record(
                (rows[r], Outcome(run.y, run.cause)) for r, run in own if not run.pending
            )

    def _choose(self, n_samples: int, most: int) -> Array:
        """Follow the journal where it has this round: other hardware might choose otherwise."""
        journal, start = self.runner and self.runner.journal, self._spent()
        if not journal:
            return choose(self.study, n_samples, self.extra, self.count_repeats)
        if (draws := journal.batch(self.name, start)) is not None:
            is_new = np.zeros(len(draws), dtype=bool)
            is_new[np.unique(draws, return_index=True)[1]] = True
            is_new &= self.study.ledger.unused(self.pool.keys[draws])
            if (cost := np.cumsum(is_new | self.count_repeats))[-1]:
                return draws[cost <= most]
        draws = choose(self.study, n_samples, self.extra, self.count_repeats)
        journal.note_batch(self.name, start, draws)
        return draws

    def _evaluate(self, batch: list[Run], progress: Callable[[], object]) -> float:
        """Settle the batch, and return the seconds that it took."""
        ledger, start = self.study.ledger, time.perf_counter()
        positions, errors = np.array([run.position for run in batch], dtype=int), {}

        def deliver(row: int, outcome: Outcome) -> None:
            batch[row].settle(outcome)
            errors[row] = outcome.error
            progress()

        try:
            if self.runner is not None:
                self.runner.run(self.pool.for_oracle(positions), deliver)
            elif self.table is not None:
                for row, position in enumerate(positions):
                    deliver(row, Outcome.of_value(self.table[position]))
        finally:
            ledger.drop([run for run in batch if run.pending])
        if failed := [row for row, run in enumerate(batch) if run.cause]:
            cause, error = batch[failed[0]].cause, errors[failed[0]]
            if self.raise_errors:
                raise error or OracleError(
                    f"The run at pool row {positions[failed[0]]} failed: {cause}"
                )
            if len(failed) == len(batch) == ledger.spent():
                raise OracleError(
                    f"All {len(batch)} runs of the first batch failed, so the study has stopped. "
                    f"The first cause: {cause}"
                ) from error
        self._compare_with_table([run for run in batch if run.y is not None])
        return time.perf_counter() - start

    def _compare_with_table(self, runs: list[Run]) -> None:
        if self.runner is None or self.table is None or not runs:
            return
        answers = self.study.ledger.outputs(runs).reshape(len(runs), -1)
        table = self.table.reshape(len(self.table), -1)
        given = table[[run.position for run in runs]]
        allowed = 0.25 * table.std(0) + 1e-6 * np.abs(table).max(0)  # leaves room for noise
        if given.shape != answers.shape or (np.abs(given - answers).mean(0) > allowed).any():
            self.table = None
            warnings.warn(
                "The oracle's answers disagree with y. If a transformer comes before this step in "
                "a Pipeline, the oracle is getting transformed inputs: pass the raw ones as "
                "oracle_X, or move the transformer into `estimator`.",
                OracleWarning,
                stacklevel=5,
            )
