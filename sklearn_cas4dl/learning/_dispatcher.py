"""The thread that keeps the workers busy while the study's own thread trains and chooses.

It starts the next queued run as soon as one ends. A point is in the journal before its run starts,
and a result before the study sees it. It never touches the study: a `Run` is the dispatcher's from
when it is queued until `hand_over`, and it has a connection of its own to the journal.
"""

import itertools
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from typing import Any

import numpy as np

from .._core.rows import row_keys
from .._core.validation import warn_user
from ..journal import Claim, Journal, JournalError, Run
from ..oracles import OracleWarning, PointwiseOracle
from ..oracles._outcome import Outcome
from ..oracles._workers import Workers
from ..tables import Outputs, split_rows
from ._dataset import Dataset
from ._running import BatchRunner

# No single wait is longer than this, as on Windows it cannot be interrupted by Ctrl-C.
LOOK_SECONDS = 0.5
# After Ctrl-C, the last results have this long to be written.
CLOSING_SECONDS = 5.0
# Ctrl-C may take this long to get through to a thread that is computing.
SIGNAL_SECONDS = 5.0


class Dispatcher:
    """Keeps ``n_parallel`` runs under way, and starts ``room`` of them at most.

    ``check_outputs`` is called with the outputs of the first success, and may raise.
    """

    def __init__(
        self,
        runner: BatchRunner,
        n_parallel: int,
        room: int,
        check_outputs: Callable[[Outputs | None], None],
    ) -> None:
        assert isinstance(runner.oracle, PointwiseOracle)
        self.oracle = runner.oracle
        self.n_parallel = n_parallel
        self.room = room
        self.check_outputs = check_outputs
        self.progress = runner.progress
        self.retries_failures = runner.retries_failures

        # The thread works on a dataset of its own, through a copy of the runner.
        self._study_dataset = runner.sync.dataset
        self._dataset = Dataset(self._study_dataset.columns, self._study_dataset.outputs)
        self._runner = replace(runner, sync=replace(runner.sync, dataset=self._dataset))
        self._reader = runner.new_oracle_runner()

        first_row = runner.pool.for_oracle(runner.pool.points[:1], np.arange(1))
        task = self.oracle._task(first_row)
        task.jac = runner.jac
        self._workers = Workers(self.oracle, task, n_parallel)
        self._thread = threading.Thread(target=self._serve, daemon=True, name="cas4dl dispatcher")

        # Both threads use these, under this condition's lock. A run moves down the four lists.
        self._changed = threading.Condition()
        self._queue: deque[Run] = deque()
        self._committed: deque[Run] = deque()  # these start first, and outlast a renewal
        self._taken: list[Run] = []  # off the queue, and not yet finished
        self._finished: list[Run] = []
        self._problems: list[BaseException] = []
        self.is_halted = False
        self._has_started = False
        self._is_closing = False
        self._is_closed = False
        self._was_interrupted = False

        # Only the dispatcher's thread uses these.
        self._running: dict[int, tuple[Run, Any]] = {}  # each with the table of its one point
        self._awaited: list[Run] = []  # another study is making these
        self._numbers = itertools.count()
        self._claim: Claim | None = None
        self._claimed: list[bytes] = []  # a repeat need not wait for our own run at its point

    # What the study's thread calls

    @contextmanager
    def serving(self) -> Iterator[None]:
        """Ctrl-C ends the runs under way. After an error they are paid for, so they may finish."""
        with self._workers.guarded():
            try:
                self._thread.start()
                try:
                    yield
                except Exception as error:
                    self._let_runs_finish(error)
                    raise
            except (KeyboardInterrupt, SystemExit):  # dask-jobqueue turns Ctrl-C into the latter
                self._was_interrupted = True
                raise
            finally:
                self._close()

    def start_with(self, runs: list[Run]) -> None:
        """Queue runs that no renewal may replace, and wait for the first to start.

        A process pool forks then, which is not safe in the middle of a training.
        """
        with self._changed:
            self._committed += runs
            self._workers.wake()
            self._wait_until(lambda: self._has_started or self._is_idle)

    def commit_to(self, n_queued: int) -> list[Run]:
        """Keep the queue's first runs from renewal. Return all that the study is sure to get."""
        with self._changed:
            while self._queue and len(self._committed) < min(n_queued, self.room):
                self._committed.append(self._queue.popleft())
            return self._certain()

    def renew(self, runs: list[Run]) -> None:
        """Replace the queue. Runs that started while these were chosen are left out."""
        with self._changed:
            certain = set(self._identify(self._certain()))
            is_new = [identity not in certain for identity in self._identify(runs)]
            self._queue = deque(itertools.compress(runs, is_new))
        self._workers.wake()

    def _identify(self, runs: list[Run]) -> list[tuple[int, int]]:
        keys = row_keys(self._dataset.inputs(runs)).tolist()
        return [(key, run.repeat) for key, run in zip(keys, runs, strict=True)]

    def _certain(self) -> list[Run]:
        return [*self._finished, *self._taken, *self._committed]

    @property
    def n_finished(self) -> int:
        return len(self._finished)

    @property
    def n_free_workers(self) -> int:
        with self._changed:
            return max(self.n_parallel - len(self._taken) - len(self._committed), 0)

    def wait(self, n_results: float = np.inf, patience: float = 0.0) -> None:
        """Wait for results to choose from: that many, or any once a worker has waited a while.

        With nothing left to choose, wait for all.
        """

        def is_ready() -> bool:
            return self._is_idle or (self._wants_runs and len(self._finished) >= n_results)

        def could_feed_idle_worker() -> bool:
            is_worker_idle = self._wants_runs and not self._has_queued and self.n_free_workers > 0
            return is_worker_idle and bool(self._finished) and n_results < np.inf

        with self._changed:
            self._wait_until(lambda: is_ready() or could_feed_idle_worker())
            self._changed.wait_for(is_ready, patience)

    def _wait_until(self, is_true: Callable[[], bool]) -> None:
        while not self._changed.wait_for(is_true, LOOK_SECONDS):
            pass

    @property
    def _wants_runs(self) -> bool:
        return self.room > len(self._committed) and not self.is_halted

    @property
    def _has_queued(self) -> bool:
        return bool(self._committed or self._queue) and self.room > 0 and not self.is_halted

    @property
    def _is_idle(self) -> bool:
        return self._is_closed or not (self._taken or self._has_queued)

    def hand_over(self) -> list[Run]:
        """Enter the finished runs in the study's dataset, in the order in which they came."""
        dataset = self._study_dataset
        with self._changed:
            dataset.expect(self._dataset.outputs)
            known = set(dataset.runs)  # Ctrl-C may have cut the last call short
            arrived = [run for run in self._finished if run not in known]
            dataset.runs += arrived
            self._finished = []
        return arrived

    def raise_problems(self) -> None:
        if self._problems:
            raise self._problems[0]
        self._workers.raise_faults()

    def _let_runs_finish(self, error: Exception) -> None:
        self._halt()
        if not self._is_idle:
            with suppress(Warning):
                warn_user(
                    f"The study stops, but first waits for the {len(self._taken)} runs under way; "
                    f"Ctrl-C ends them. The cause: {type(error).__name__}: {error}",
                    OracleWarning,
                )
        self.wait()

    def _close(self) -> None:
        try:
            self._is_closing = True
            self._workers.wake()
            if self._thread.is_alive():
                self._thread.join(CLOSING_SECONDS)
        finally:
            with self._changed:  # a thread that waits for the journal's lock may hold results
                self._pass_on([run for run in self._taken if not run.pending])
                self.hand_over()

    # The dispatcher's thread

    def _serve(self) -> None:
        try:
            with ExitStack() as resources:
                self._open_journal(resources)
                while not self._is_closing:
                    self._start_queued(resources)
                    self._receive(self._workers.collect())
                self._receive(self._workers.collect(wait=False))
                if self._was_interrupted and self._workers.may_share_terminal:
                    self._withdraw_late_failures()
        except BaseException as error:
            self._problems.insert(0, error)
        finally:
            with self._changed:
                self._is_closed = True
                self.is_halted = True
                self._changed.notify_all()

    def _open_journal(self, resources: ExitStack) -> None:
        """SQLite's connections belong to one thread."""
        sync = self._runner.sync
        replay = self._runner.replay
        if sync.journal is not None and replay is not None:
            journal = resources.enter_context(closing(Journal(sync.journal.path)))
            journal.columns = sync.journal.columns
            sync.journal = journal
            self._runner.replay = replay.for_other_thread(journal, self._dataset)

    def _start_queued(self, resources: ExitStack) -> None:
        """Give each free worker a run, and look again at those that another study is making."""
        new = self._take_from_queue()
        wanted = self._awaited + new
        self._awaited = []
        if wanted and not self.is_halted:
            try:
                free = self._reserve(new, wanted, resources)
            except (OSError, JournalError) as error:
                self._halt(error)
            else:
                self._awaited = [run for run in wanted if run.pending and run not in free]
                for run in free:
                    self._start(run)
                self._has_started = True

        recalled = [run for run in wanted if not run.pending]
        self._pass_on(recalled, n_made=0)
        if recalled:
            self._workers.wake()  # their workers are still free

    def _take_from_queue(self) -> list[Run]:
        new: list[Run] = []
        with self._changed:
            while self._has_queued and len(self._running) + len(new) < self.n_parallel:
                source = self._committed or self._queue
                new.append(source.popleft())
                self.room -= 1
            self._taken += new
        return new

    def _reserve(self, new: list[Run], wanted: list[Run], resources: ExitStack) -> list[Run]:
        """Write the choice down, recall what the journal has, and claim what is free."""
        runner = self._runner
        journal = runner.sync.journal
        if journal is None or runner.replay is None:
            return wanted
        if new:
            runner.replay.add_started_runs(new)
        with runner.replay.saving():
            free = runner.recall_or_find_free(wanted, self.retries_failures, self._claimed)
            if self._claim is None:
                self._claim = resources.enter_context(closing(Claim(journal.path, [])))
            self._claim_only(self._under_way + free)
        return free

    @property
    def _under_way(self) -> list[Run]:
        return [run for run, _ in self._running.values()]

    def _claim_only(self, runs: list[Run]) -> None:
        journal = self._runner.sync.journal
        assert self._claim is not None and journal is not None
        self._claimed = [journal.blobs(run.point[None])[0] for run in runs]
        self._claim.hold(self._claimed)

    def _start(self, run: Run) -> None:
        X = self._runner.pool.for_oracle(run.point[None], np.array([run.position]))
        number = next(self._numbers)
        self._running[number] = (run, X)
        self._workers.start(number, split_rows(X)[0])

    def _receive(self, ended: list[tuple[int, Outcome]]) -> None:
        """Settle the runs that have ended, commit them, and offer them to the study."""
        had_outputs = self._dataset.outputs is not None
        settled = self._settle(ended)
        for number in self._running.keys() - self._workers.under_way:
            del self._running[number]
        if settled:
            self._save(settled)

        must_raise = self._runner.raise_errors and any(run.cause for run in settled)
        if must_raise or self._workers.has_faults:
            self._halt()
        if not had_outputs and self._dataset.outputs is not None:
            try:
                self.check_outputs(self._dataset.outputs)
            except Exception as error:
                self._halt(error)
        self._pass_on(list(settled), n_made=len(settled))

    def _settle(self, ended: list[tuple[int, Outcome]]) -> dict[Run, Outcome]:
        """An answer of the wrong form settles nothing: it is kept aside, and halts the study."""
        settled = {}
        for number, outcome in ended:
            run, X = self._running[number]
            if self._reader.accepts(X, 0, outcome):
                self._runner.settle(run, outcome)
                settled[run] = outcome
            while self._reader.rejected:
                _, rejection = self._reader.rejected.pop()
                self._halt(rejection)
                self._runner.keep_rejected(rejection, run.point[None])
        return settled

    def _save(self, settled: dict[Run, Outcome]) -> None:
        try:
            self._runner.save(list(settled))
            if self._claim is not None and any(run.cause for run in settled):
                self._release_failed()
        except (OSError, JournalError) as error:
            self._halt(error)
        else:
            for outcome in settled.values():
                self.oracle._recorded(outcome)

    def _release_failed(self) -> None:
        """Another study may be waiting to try them again. A success it simply recalls."""
        journal = self._runner.sync.journal
        assert journal is not None
        with journal.locked():
            self._claim_only(self._under_way)

    def _pass_on(self, runs: list[Run], n_made: int = 0) -> None:
        """Offer finished runs to the study, and forget those that came to nothing."""
        with self._changed:
            runs = [run for run in runs if run in self._taken]
            replicates = self._dataset.runs  # that came with recalled runs
            self._dataset.runs = []
            self._finished += runs + replicates
            self._taken = [run for run in self._under_way if run.pending] + self._awaited
            n_queued = 0
            if self._has_queued:
                n_queued = min(len(self._committed) + len(self._queue), self.room)
            self._changed.notify_all()
        n_recalled = max(len(runs) - n_made, 0)
        self.progress.count(n_queued, len(self._running), n_made, n_recalled)

    def _halt(self, problem: BaseException | None = None) -> None:
        """Start no further run."""
        with self._changed:
            if problem is not None:
                self._problems.append(problem)
            self.is_halted = True
        self._workers.halt()

    def _withdraw_late_failures(self) -> None:
        """A terminal's Ctrl-C also ends the solvers, whose runs may fail before it is noticed."""
        with self._changed:
            since = time.time() - SIGNAL_SECONDS
            late = [run for run in self._finished if run.cause and (run.finished or 0) > since]
            for run in late:
                run.withdrawn = "retried"
        journal = self._runner.sync.journal
        if late and journal is not None:
            journal.write(late, None)
