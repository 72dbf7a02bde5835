"""A journal for a study that was given none, from when its runs are worth keeping."""

import glob
import os
import time
import uuid
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Self

import numpy as np
import psutil
from platformdirs import user_state_path

from .._core.processes import find_process, start_time
from .._core.validation import warn_user
from ..journal import Choice, Journal, JournalError, Plan, Run
from ..journal._plans import NO_ROUND, write_plan
from ..oracles import OracleWarning
from ..tables import Columns, Outputs
from ._binding import describe_simulator
from ._study import Dataset

WORTH_KEEPING_SECONDS = 10.0  # of runs in all
OWNER = "recovery_owner"  # the journal's setting that names the process which writes it


def recovery_folder() -> Path:
    return user_state_path("sklearn_cas4dl") / "recovery"


class Recovery:
    """Writes finished runs to an ordinary journal, which a later ``fit`` can be given.

    Nothing here stops a study: its runs are in memory in any case.
    """

    def __init__(self, oracle: object, columns: Columns, plan: Plan, question: str | None) -> None:
        self.simulator = describe_simulator(oracle)  # now, before the runs change its counters
        self.columns = columns
        self.plan, self.question = plan, question
        self.path = (
            recovery_folder() / f"{time.strftime('%Y%m%d-%H%M')}-{uuid.uuid4().hex[:8]}.sqlite"
        )
        self.unsaved: list[Run] = []
        self.seconds = 0.0
        self.has_spoken = False

    def keep(self, runs: list[Run], outputs: Outputs | None) -> None:
        self.unsaved += runs
        self.seconds += sum(run.seconds for run in runs)
        if not runs or self.seconds <= WORTH_KEEPING_SECONDS:
            return
        try:
            self._write(outputs)
        except (OSError, JournalError) as error:
            self._say_once(f"This study has no journal, and cannot keep one of its own: {error}")
        else:
            self._say_once(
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
            points = np.array([run.point for run in self.unsaved])
            positions = np.array([run.position for run in self.unsaved])
            with journal.locked():
                write_plan(journal, self.plan, [Choice(points, positions, NO_ROUND, self.question)])
                journal.write(self.unsaved, outputs)
        self.unsaved = []

    def _say_once(self, message: str) -> None:
        has_spoken, self.has_spoken = self.has_spoken, True
        if not has_spoken:
            _say(message)

    @contextmanager
    def guarding(self, dataset: Dataset) -> Iterator[Self]:
        """Remove the journal if the block ends well, and any other whose runs the study holds."""
        self.unsaved = [run for run in dataset.in_force if not (run.prior or run.pending)]
        self.seconds = sum(run.seconds for run in self.unsaved)
        self._name_lost_runs(dataset)
        try:
            yield self
        except BaseException:
            self._disown()
            raise
        held = {run.uid for run in dataset.runs}
        spent = [path for path, uids in self._left_behind().items() if uids <= held]
        for path in self.path, *spent:
            with suppress(OSError):
                path.unlink()

    def _name_lost_runs(self, dataset: Dataset) -> None:
        held = {run.uid for run in dataset.runs}
        for path, uids in self._left_behind().items():
            if not uids <= held:
                _say(
                    f"A study that did not end left {len(uids)} runs in {path}. To go on from "
                    "them, stop now, move that file beside your script and pass it as journal=. "
                    "If they are not wanted, delete it."
                )

    def _disown(self) -> None:
        if os.path.exists(self.path):
            with suppress(OSError, JournalError), closing(Journal(self.path)) as journal:
                journal.set(OWNER, None)

    def _left_behind(self) -> dict[Path, set[str]]:
        """Return the runs of each recovery journal that has these inputs and no living owner."""
        found = {}
        for path in sorted(map(Path, glob.glob(f"{glob.escape(str(self.path.parent))}/*.sqlite"))):
            with suppress(OSError, JournalError), closing(Journal(path)) as journal:
                inputs = journal.stored_columns
                if inputs is None or inputs.n_features != self.columns.n_features:
                    continue
                if inputs.names == self.columns.names and not _is_in_use(journal):
                    found[path] = set(journal.states())
        return {path: uids for path, uids in found.items() if uids}


def _is_in_use(journal: Journal) -> bool:
    """Process ids are reused, so the owner is known by its id and the time at which it began."""
    owner = journal.setting(OWNER)
    if owner is None:
        return False
    process = find_process(*owner)
    with suppress(psutil.Error):
        return process is not None and process.status() != psutil.STATUS_ZOMBIE
    return False


def _say(message: str) -> None:
    with suppress(Warning):  # where warnings are errors
        warn_user(message, OracleWarning)
