"""Running a batch: its results come from the journal where it has them, else the oracle."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, nullcontext, suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._core.typing import Array
from .._core.validation import warn_user
from ..journal import Claim, JournalError, Run, claimed_points
from ..oracles import OracleError, OracleShapeError, OracleWarning, PointwiseOracle
from ..oracles._outcome import Outcome, as_numbers
from ..oracles._runner import Runner
from ._arguments import KnownResults
from ._journal_sync import JournalSync
from ._pool import Pool
from ._progress import Progress
from ._resume import Replay

WAIT_SECONDS = 0.2  # between looks at a run that another study is making


@dataclass(kw_only=True)
class BatchRunner:
    """A result enters the dataset first and the journal next, each as soon as it arrives."""

    oracle: Callable[[Any], Any] | None
    table: KnownResults | None  # the answers if there is no oracle; else only a check on it
    pool: Pool
    sync: JournalSync
    replay: Replay | None
    retry_failed: bool
    raise_errors: bool
    rejected: list[tuple[Any, Any]]  # receives the points and answers that could not be used
    jac: bool = False  # whether the oracle's function returns (y, dy)
    has_read_answer: bool = False  # whether a call of the oracle has had a success
    progress: Progress = field(default_factory=lambda: Progress(0, 0, 1, verbose=False))
    errors: dict[Run, BaseException | None] = field(default_factory=dict)
    n_unsettled: int = 0  # of the batch

    @property
    def pointwise(self) -> PointwiseOracle | None:
        """The oracle, if it makes its runs one by one. Any other is one worker with no queue."""
        return self.oracle if isinstance(self.oracle, PointwiseOracle) else None

    def count_workers(self) -> int:
        return self.pointwise._count_workers() if self.pointwise else 1

    def count_queued(self) -> int:
        return self.pointwise._count_queued() if self.pointwise else 0

    def in_oracle_units(self, runs: list[Run]) -> list[Run]:
        if self.pool.has_own_units:
            for run in runs:
                run.oracle_x = self.pool.oracle_points[run.position].copy()
        return runs

    def new_reader(self, oracle: Callable[[Any], Any]) -> Runner:
        return Runner(
            oracle,
            self.sync.dataset.outputs,
            columns=self.pool.oracle_columns,
            jac=self.jac,
            raise_errors=self.raise_errors,
        )

    def run(self, runs: list[Run], check_outputs: Callable[[], None] | None) -> None:
        """Settle the runs. With ``check_outputs``, go one by one until the outputs are known."""
        dataset, waiting = self.sync.dataset, list(self.in_oracle_units(runs))
        self.errors.clear()
        self.n_unsettled = len(runs)
        try:
            while check_outputs is not None and dataset.outputs is None and waiting:
                self._settle([waiting.pop(0)])
                check_outputs()
            while self._doubts_gradients() and waiting:
                self._settle([waiting.pop(0)])
            self._settle(waiting)
        finally:
            dataset.drop([run for run in runs if run.pending])
        self.raise_for_failures(runs)
        self.compare_with_table(runs)

    def _doubts_gradients(self) -> bool:
        """A batch oracle cannot be stopped halfway, so it shows their form on one point first."""
        if not self.jac or self.has_read_answer or self.pointwise:
            return False
        return all(run.dy is None or run.prior for run in self.sync.dataset.runs)

    def _settle(self, runs: list[Run]) -> None:
        if self.oracle is None:
            assert self.table is not None
            for run in runs:
                self.settle(run, self.table.outcome(run.position))
            self._count(0, made=len(runs))
            return
        while runs:
            with self._claiming(runs) as mine:
                if mine:
                    self._call_oracle(self.oracle, mine)
            if runs := [run for run in runs if run.pending]:
                time.sleep(WAIT_SECONDS)

    def settle(self, run: Run, outcome: Outcome) -> None:
        self.sync.dataset.settle(run, outcome)
        self.errors[run] = outcome.error
        self.has_read_answer |= run.succeeded

    def _count(self, n_called: int, made: int = 0, recalled: int = 0) -> None:
        """Tell the progress bar. A batch oracle has all the runs of its call under way."""
        self.n_unsettled -= made + recalled
        held = min(n_called, self.progress.n_workers) if self.pointwise else n_called
        self.progress.count(self.n_unsettled - held, held, made, recalled)

    @property
    def retries_failures(self) -> bool:
        """Failures before any success are a broken set-up, not a fact about those points."""
        has_no_success = self.sync.journal is not None and self.sync.journal.outputs is None
        return self.retry_failed or self.raise_errors or has_no_success

    def recall_or_find_free(self, runs: list[Run], retry: bool) -> list[Run]:
        """Under the journal's lock, take its results. Return what no other study is running."""
        journal = self.sync.journal
        assert journal is not None
        unpaid = [run for run in runs if not self.sync.recall(run, retry)]
        busy = claimed_points(journal.path, clear_dead=True)
        return [run for run in unpaid if journal.blobs(run.point[None])[0] not in busy]

    @contextmanager
    def _claiming(self, runs: list[Run]) -> Iterator[list[Run]]:
        """Take what the journal has, and claim what no other study is running."""
        if (journal := self.sync.journal) is None:
            yield runs
            return
        refusal = journal.write_refusal()
        with ExitStack() as claims:
            with journal.locked():
                if mine := self.recall_or_find_free(runs, self.retries_failures):
                    if refusal is not None:
                        raise refusal
                    blobs = journal.blobs(np.array([run.point for run in mine]))
                    claims.enter_context(closing(Claim(journal.path, blobs)))
            # The choice waits for a result only where this may be another simulator's journal.
            is_own = journal.outputs is None or callable(getattr(self.oracle, "signature", None))
            if refusal is None and (is_own or self.sync.dataset.spent()):
                self.save([])
            self._count(0, recalled=sum(not run.pending for run in runs))
            yield mine

    def _call_oracle(self, oracle: Callable[[Any], Any], runs: list[Run]) -> None:
        """Let the runs under way finish before raising for an unusable answer or a failed write."""
        if {run.position for run in runs} == set(range(len(runs))):
            # Shuffled, these labels could not be told from a fresh index once they are sorted.
            runs = sorted(runs, key=lambda run: run.position)
        points = np.array([run.point for run in runs])
        X = self.pool.for_oracle(points, np.array([run.position for run in runs]))
        runner, problems, n_called = self.new_reader(oracle), [], len(runs)
        self._count(n_called)
        try:
            with closing(runner.arrivals(X)) as arrivals:  # ends the runs on Ctrl-C too
                for arrived in arrivals:
                    for row, outcome in arrived:
                        self.settle(runs[row], outcome)
                    n_called -= len(arrived)
                    self._count(n_called, made=len(arrived))
                    try:
                        self.save([runs[row] for row, _ in arrived])
                    except (OSError, JournalError) as error:
                        problems.append(error)
                        runner.halt.set()
        finally:
            for rows, rejection in runner.rejected:
                self.keep(rejection, points[rows])
        for problem in [*(rejection for _, rejection in runner.rejected), *problems]:
            raise problem

    def save(self, runs: list[Run]) -> None:
        with self.replay.saving() if self.replay else nullcontext():
            self.sync.save(runs)

    def keep(self, rejection: OracleShapeError, points: Array) -> None:
        self.rejected.append((rejection.X, rejection.answer))
        # An array of another shape is likelier another simulator's, whose journal this is not.
        journal = self.sync.journal
        if journal is not None and (
            journal.outputs is None or as_numbers(rejection.answer) is None
        ):
            with suppress(OSError):
                journal.keep_rejected(points, str(rejection), rejection.answer)

    def raise_for_failures(self, runs: list[Run]) -> None:
        if not (failed := [run for run in runs if run.cause]):
            return
        first, error = failed[0], self.errors.get(failed[0])
        if self.raise_errors:
            place = f"pool row {first.position}" if first.position >= 0 else first.x.tolist()
            raise error or OracleError(f"The run at {place} failed: {first.cause}")
        if len(failed) == len(runs) == self.sync.dataset.spent():
            raise OracleError(
                f"All {len(runs)} runs of the first batch failed, so the study has stopped. "
                f"The first cause: {first.cause}"
            ) from error

    def compare_with_table(self, runs: list[Run]) -> None:
        runs = [run for run in runs if run.succeeded and run.position >= 0]
        if self.oracle is None or self.table is None or not runs:
            return
        dataset, table = self.sync.dataset, self.table.values
        with suppress(ValueError):
            assert dataset.outputs is not None
            table = dataset.outputs.conform(table, self.table.outputs)
        answers, given = dataset.results(runs), table[[run.position for run in runs]]
        allowed = 0.25 * table.std(0) + 1e-6 * np.abs(table).max(0)  # leaves room for noise
        if given.shape != answers.shape or (np.abs(given - answers).mean(0) > allowed).any():
            self.table = None
            warn_user(
                "The oracle's answers disagree with y. If X has been transformed, the oracle is "
                "getting transformed inputs: pass the raw ones as oracle_X, or move the "
                "transformer into `estimator`.",
                OracleWarning,
            )
