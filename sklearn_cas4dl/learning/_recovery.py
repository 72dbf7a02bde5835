"""A journal for a study that was given none, from when its runs are worth keeping."""

import glob
import os
import time
import uuid
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Self

from platformdirs import user_state_path

from .._core.processes import find_process, is_alive, start_time
from .._core.validation import warn_user
from ..journal import Choice, Journal, JournalError, Plan, Run
from ..journal._plans import write_plan
from ..oracles import OracleWarning
from ..tables import Columns, Outputs
from ._binding import describe_simulator
from ._dataset import Dataset
from ._question import Question

# Nothing is written until the runs have taken this long in all.
WORTH_KEEPING_SECONDS = 10.0
OWNER = "recovery_owner"  # the journal's setting that names the process which writes it


def recovery_folder() -> Path:
    return user_state_path("sklearn_cas4dl") / "recovery"


class Recovery:
    """Writes finished runs to an ordinary journal, which a later ``fit`` can be given.

    Nothing here stops a study: its runs are in memory in any case.
    """

    def __init__(self, oracle: object, columns: Columns, plan: Plan, question: Question) -> None:
        self.simulator = describe_simulator(oracle)  # now, before the runs change its counters
        self.columns = columns
        self.plan = plan
        self.question = question
        name = f"{time.strftime('%Y%m%d-%H%M')}-{uuid.uuid4().hex[:8]}.sqlite"
        self.path = recovery_folder() / name
        self.unsaved: list[Run] = []
        self.seconds = 0.0
        self.has_warned = False

    @contextmanager
    def guarding(self, dataset: Dataset) -> Iterator[Self]:
        """Remove the journal if the block ends well, and any other whose runs the study holds."""
        self.unsaved = dataset.paid
        self.seconds = sum(run.seconds for run in self.unsaved)
        self._warn_of_lost_runs(dataset)
        try:
            yield self
        except BaseException:
            self._disown()
            raise

        held = {run.uid for run in dataset.runs}
        redundant = [path for path, uids in self._find_abandoned().items() if uids <= held]
        for path in [self.path, *redundant]:
            with suppress(OSError):
                path.unlink()

    def keep(self, runs: list[Run], outputs: Outputs | None) -> None:
        """Take runs that have just finished."""
        self.unsaved += runs
        self.seconds += sum(run.seconds for run in runs)
        if not runs or self.seconds <= WORTH_KEEPING_SECONDS:
            return
        try:
            self._write(outputs)
        except (OSError, JournalError) as error:
            self._warn_once(f"This study has no journal, and cannot keep one of its own: {error}")
        else:
            self._warn_once(
                f"This study has no journal, so its runs are kept in {self.path} until it ends "
                "well. Pass journal='runs.sqlite' to keep them for good, and to resume by itself."
            )

    def _write(self, outputs: Outputs | None) -> None:
        """Runs may arrive in another thread, so each write has a connection of its own."""
        self.path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with closing(Journal(self.path)) as journal:
            is_new = journal.is_new
            journal.bind(self.columns)
            if is_new:
                journal.set(OWNER, [os.getpid(), start_time(os.getpid())])
                for key, value in self.simulator.items():
                    journal.set(key, value)
            with journal.locked():
                started = Choice.of_runs(self.unsaved, self.question.description)
                write_plan(journal, self.plan, [started])
                self.question.write(journal)
                journal.write(self.unsaved, outputs)
        self.unsaved = []

    def _warn_once(self, message: str) -> None:
        if not self.has_warned:
            self.has_warned = True
            _warn_without_stopping(message)

    def _warn_of_lost_runs(self, dataset: Dataset) -> None:
        held = {run.uid for run in dataset.runs}
        for path, uids in self._find_abandoned().items():
            if not uids <= held:
                _warn_without_stopping(
                    f"A study that did not end left {len(uids)} runs in {path}. To go on from "
                    "them, stop now, move that file beside your script and pass it as journal=. "
                    "If they are not wanted, delete it."
                )

    def _disown(self) -> None:
        """Mark the journal as abandoned, although this process lives on."""
        if os.path.exists(self.path):
            with suppress(OSError, JournalError), closing(Journal(self.path)) as journal:
                journal.set(OWNER, None)

    def _find_abandoned(self) -> dict[Path, set[str]]:
        """Return the runs of each recovery journal that has these inputs and no living owner."""
        pattern = f"{glob.escape(str(self.path.parent))}/*.sqlite"
        found = {}
        for path in sorted(map(Path, glob.glob(pattern))):
            with suppress(OSError, JournalError), closing(Journal(path)) as journal:
                if self._has_same_inputs(journal) and not _is_in_use(journal):
                    found[path] = set(journal.states())
        return {path: uids for path, uids in found.items() if uids}

    def _has_same_inputs(self, journal: Journal) -> bool:
        inputs = journal.stored_columns
        if inputs is None:
            return False
        return inputs.n_features == self.columns.n_features and inputs.names == self.columns.names


def _is_in_use(journal: Journal) -> bool:
    """Process ids are reused, so the owner is known by its id and the time at which it began."""
    owner = journal.setting(OWNER)
    if owner is None:
        return False
    process = find_process(*owner)
    return process is not None and is_alive(process)


def _warn_without_stopping(message: str) -> None:
    with suppress(Warning):  # the user may have turned warnings into errors
        warn_user(message, OracleWarning)
