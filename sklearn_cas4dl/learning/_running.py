"""Running a batch: its results come from the journal where it has them, else the oracle."""

import time
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._core.typing import Array
from .._core.validation import warn_user
from ..journal import Claim, Journal, JournalError, Run, claimed_points
from ..oracles import OracleError, OracleShapeError, OracleWarning, PointwiseOracle
from ..oracles._outcome import Outcome, as_numbers
from ..oracles._runner import Runner
from ..oracles._study_state import seeding_after
from ..tables import Outputs
from ._arguments import KnownResults
from ._binding import has_signature
from ._journal_sync import JournalSync
from ._pool import Pool
from ._positions import CurveReading
from ._progress import Progress
from ._replay import Replay

WAIT_SECONDS = 0.2  # between looks at a run that another study is making
# The oracle may differ from a given y by these shares of its standard deviation, which leaves room
# for noise, and of its size, which leaves room for rounding.
ALLOWED_NOISE = 0.25
ALLOWED_ROUNDING = 1e-6


@dataclass(kw_only=True)
class BatchRunner:
    """A result enters the dataset first and the journal next, each as soon as it arrives."""

    oracle: Callable[[Any], Any] | None
    table: KnownResults | None  # the answers if there is no oracle; else only a check on it
    pool: Pool
    reading: CurveReading
    sync: JournalSync
    replay: Replay | None
    retry_failed: bool
    raise_errors: bool
    rejected: list[tuple[Any, Any]]  # receives the points and answers that could not be used
    jac: bool = False  # whether the oracle's function returns (y, dy)
    has_read_answer: bool = False  # whether a call of the oracle has had a success
    progress: Progress = field(default_factory=lambda: Progress(0, 0, 1, verbose=False))
    errors: dict[Run, BaseException | None] = field(default_factory=dict)
    n_unfinished: int = 0  # of the batch

    def run(self, runs: list[Run], check_outputs: Callable[[Outputs | None], None] | None) -> None:
        """Get the runs' results. With ``check_outputs``, go singly until the outputs are known."""
        dataset = self.sync.dataset
        self.add_oracle_units(runs)
        self.errors.clear()
        self.n_unfinished = len(runs)

        waiting = list(runs)
        try:
            while waiting and check_outputs is not None and dataset.outputs is None:
                self._get_results([waiting.pop(0)])
                check_outputs(dataset.outputs)
            while waiting and self._has_untried_gradients():
                self._get_results([waiting.pop(0)])
            self._get_results(waiting)
        finally:
            dataset.drop([run for run in runs if run.pending])
        self.raise_for_failures(runs)
        self.compare_with_table(runs)

    def _has_untried_gradients(self) -> bool:
        """A batch oracle cannot be stopped halfway, so it shows their form on one point first."""
        if not self.jac or self.has_read_answer or isinstance(self.oracle, PointwiseOracle):
            return False
        return all(run.dy is None or run.prior for run in self.sync.dataset.runs)

    def _get_results(self, runs: list[Run]) -> None:
        if self.oracle is None:
            assert self.table is not None
            for run in runs:
                self.settle(run, self.table.outcome(run.position))
            self._show_progress(0, made=len(runs))
            return

        while runs:
            with self._claiming(runs) as claimed:
                if claimed:
                    self._call_oracle(claimed)
            runs = [run for run in runs if run.pending]  # another study is making these
            if runs:
                time.sleep(WAIT_SECONDS)

    @contextmanager
    def _claiming(self, runs: list[Run]) -> Iterator[list[Run]]:
        """Take what the journal has, and claim what no other study is running."""
        journal = self.sync.journal
        if journal is None:
            yield runs
            return

        refusal = journal.write_refusal()
        with ExitStack() as claims:
            with journal.locked():
                free = self.recall_or_find_free(runs, self.retries_failures)
                if free:
                    if refusal is not None:
                        raise refusal
                    blobs = journal.blobs(np.array([run.point for run in free]))
                    claims.enter_context(closing(Claim(journal.path, blobs)))
            if refusal is None and self._is_own(journal):
                self.save([])  # the choice is written before its runs start
            self._show_progress(0, recalled=sum(not run.pending for run in runs))
            yield free

    def _is_own(self, journal: Journal) -> bool:
        """Where it may be another simulator's journal, the choice waits for a result that fits."""
        is_empty = journal.outputs is None
        return is_empty or has_signature(self.oracle) or self.sync.dataset.spent() > 0

    def _call_oracle(self, runs: list[Run]) -> None:
        """Let the runs under way finish before raising for an unusable answer or a failed write."""
        if {run.position for run in runs} == set(range(len(runs))):
            # Shuffled, these labels could not be told from a fresh index once they are sorted.
            runs = sorted(runs, key=lambda run: run.position)
        points = np.array([run.point for run in runs])
        X = self.pool.for_oracle(points, np.array([run.position for run in runs]))

        runner = self.new_oracle_runner()
        write_errors = []
        n_in_call = len(runs)
        self._show_progress(n_in_call)
        # Only a repeat can meet the seeds of an earlier run at its point.
        n_earlier_runs = 0
        if any(run.repeat for run in runs):
            n_earlier_runs = self.sync.dataset.spent()
        try:
            # Closing ends the runs, on Ctrl-C too.
            with seeding_after(n_earlier_runs), closing(runner.arrivals(X)) as arrivals:
                for arrived in arrivals:
                    for row, outcome in arrived:
                        self.settle(runs[row], outcome)
                    n_in_call -= len(arrived)
                    self._show_progress(n_in_call, made=len(arrived))
                    try:
                        self.save([runs[row] for row, _ in arrived])
                    except (OSError, JournalError) as error:
                        write_errors.append(error)
                        runner.halt.set()
        finally:
            for rows, rejection in runner.rejected:
                self.keep_rejected(rejection, points[rows])

        problems = [rejection for _, rejection in runner.rejected] + write_errors
        if problems:
            raise problems[0]

    # The progress bar. Any oracle but a PointwiseOracle is one worker with no queue.

    def count_workers(self) -> int:
        if isinstance(self.oracle, PointwiseOracle):
            return self.oracle._count_workers()
        return 1

    def count_queued(self) -> int:
        if isinstance(self.oracle, PointwiseOracle):
            return self.oracle._count_queued()
        return 0

    def _show_progress(self, n_in_call: int, made: int = 0, recalled: int = 0) -> None:
        self.n_unfinished -= made + recalled
        n_held = n_in_call  # a batch oracle has all the runs of its call under way
        if isinstance(self.oracle, PointwiseOracle):
            n_held = min(n_in_call, self.progress.n_workers)
        self.progress.count(self.n_unfinished - n_held, n_held, made, recalled)

    # Steps that the Dispatcher takes too

    def add_oracle_units(self, runs: list[Run]) -> None:
        if self.pool.has_own_units:
            for run in runs:
                run.oracle_x = self.pool.oracle_points[run.position].copy()

    def new_oracle_runner(self) -> Runner:
        """Make the object that calls the oracle and reads its answers."""
        assert self.oracle is not None
        return Runner(
            self.oracle,
            self.sync.dataset.outputs,
            columns=self.pool.oracle_columns,
            jac=self.jac,
            raise_errors=self.raise_errors,
        )

    @property
    def retries_failures(self) -> bool:
        """Failures before any success are a broken set-up, not a fact about those points."""
        has_no_success = self.sync.journal is not None and self.sync.journal.outputs is None
        return self.retry_failed or self.raise_errors or has_no_success

    def recall_or_find_free(
        self, runs: list[Run], retry_failed: bool, own_claims: Collection[bytes] = ()
    ) -> list[Run]:
        """Under the journal's lock, take its results. Return what no other study is running."""
        journal = self.sync.journal
        assert journal is not None
        unpaid = [run for run in runs if not self.sync.recall(run, retry_failed)]
        claimed = claimed_points(journal.path, clear_dead=True).difference(own_claims)
        return [run for run in unpaid if journal.blobs(run.point[None])[0] not in claimed]

    def settle(self, run: Run, outcome: Outcome) -> None:
        self.sync.dataset.settle(run, outcome)
        self.errors[run] = outcome.error
        if outcome.has_steps:
            self.reading.is_in_use = True
        if run.succeeded:
            self.has_read_answer = True

    def save(self, runs: list[Run]) -> None:
        """Commit finished runs, together with any choices that are not written yet."""
        self.reading.write(self.sync.journal)
        if self.replay is None:
            self.sync.save(runs)
            return
        with self.replay.saving():
            self.sync.save(runs)

    def keep_rejected(self, rejection: OracleShapeError, points: Array) -> None:
        """An answer of the wrong form has been paid for, so it is kept aside."""
        self.rejected.append((rejection.X, rejection.answer))
        journal = self.sync.journal
        if journal is None:
            return
        # An array of another shape is likelier another simulator's, whose journal this is not.
        if journal.outputs is None or as_numbers(rejection.answer) is None:
            with suppress(OSError):
                journal.keep_rejected(points, str(rejection), rejection.answer)

    # Checks of finished runs

    def raise_for_failures(self, runs: list[Run]) -> None:
        """Raise if the user wants that of any failure, or if nothing has ever worked."""
        failed = [run for run in runs if run.cause]
        if not failed:
            return
        first = failed[0]
        error = self.errors.get(first)
        if self.raise_errors:
            place = f"pool row {first.position}" if first.position >= 0 else first.x.tolist()
            raise error or OracleError(f"The run at {place} failed: {first.cause}")
        if len(failed) == len(runs) == self.sync.dataset.spent():
            raise OracleError(
                f"All {len(runs)} runs of the first batch failed, so the study has stopped. "
                f"The first cause: {first.cause}"
            ) from error

    def compare_with_table(self, runs: list[Run]) -> None:
        """Warn once if the oracle contradicts the ``y`` that was given beside it."""
        runs = [run for run in runs if run.succeeded and run.position >= 0]
        if self.oracle is None or self.table is None or not runs:
            return
        dataset = self.sync.dataset
        assert dataset.outputs is not None
        table = self.table.values
        with suppress(ValueError):
            table = dataset.outputs.conform(table, self.table.outputs)

        answers = dataset.results(runs)
        given = table[[run.position for run in runs]]
        allowed = ALLOWED_NOISE * table.std(axis=0) + ALLOWED_ROUNDING * np.abs(table).max(axis=0)
        if given.shape != answers.shape or (np.abs(given - answers).mean(axis=0) > allowed).any():
            self.table = None
            warn_user(
                "The oracle's answers disagree with y. If X has been transformed, the oracle is "
                "getting transformed inputs: pass the raw ones as oracle_X, or move the "
                "transformer into `estimator`.",
                OracleWarning,
            )
