"""Getting a run's job into SLURM's queue, once, whatever sbatch answers."""

import sys
import threading
import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from .._batch import Batch
from .._outcome import MachineryError, OracleWarning
from . import _slurm
from ._job_script import SCRIPT, SLURM_LOG, JobFiles
from ._slurm import SlurmBusyError, SubmitLimitError, sbatch, shared_queue, squeue
from ._tickets import Ticket, cancel_unfinished
from ._verdict import JobLostError

LOOK_SECONDS = (0.2, 5.0)  # between looks at a job's folder: at first, and after a long wait
# A limit of jobs that is met this often in a row, with none of the user's queued, will not clear.
MOST_REFUSALS = 3
MOST_REFUSALS_OF_A_GROUP = 120  # The jobs of colleagues may fill a limit that they share.


@dataclass
class ClusterBatch(Batch):
    """The jobs that a call of the oracle has taken on. Their threads share it."""

    options: Mapping[str, str | None] = field(default_factory=dict)  # of sbatch
    queued: set[Ticket] = field(default_factory=set)  # those that have yet to start
    tickets: dict[Path, Ticket] = field(default_factory=dict)  # by their folder
    earlier: dict[Any, list[Ticket]] | None = None  # the tickets open at the start, by their point
    lock: threading.Lock = field(default_factory=threading.Lock)
    rests_until: float = 0.0  # after the controller has turned a job away
    n_refusals: int = 0  # in a row, for a limit of jobs that none of the user's fills
    lasting_refusal: str | None = None
    told: set[str] = field(default_factory=set)

    def end_runs(self) -> None:
        """Ctrl-C cancels the jobs. After any other fault they go on, for the next process."""
        error = sys.exception()
        while error is not None and not isinstance(error, KeyboardInterrupt):
            error = error.__context__
        if error is not None:
            with self.lock:  # an sbatch under way ends first, and no other begins
                self.ended_here = True
            cancel_unfinished(self.tickets.values())

    def stop_if_ended(self) -> None:
        if self.was_ended:
            raise MachineryError("The study was stopped")

    def warn_once(self, subject: str, message: str) -> None:
        if subject not in self.told:
            self.told.add(subject)
            warnings.warn(message, OracleWarning, stacklevel=2)


def pause(began: float) -> None:
    """Sleep between two looks, for longer the longer the wait has been."""
    shortest, longest = LOOK_SECONDS
    time.sleep(min(max((time.monotonic() - began) / 100, shortest), longest))


def submit(ticket: Ticket, batch: ClusterBatch, is_new: bool) -> None:
    """Return once the ticket's job exists, or has existed."""
    if ticket.job_id is not None:
        return
    batch.queued.add(ticket)
    if not is_new:
        with _locking(ticket):  # the sbatch of a killed study may still be at work
            pass
        if _has_job(ticket, batch, delay=0):
            return
    # A busy controller may still make the job after sbatch has given up, so the search waits.
    while not _offer(ticket, batch) and not _has_job(ticket, batch, _slurm.POLL_SECONDS):
        pass


def _has_job(ticket: Ticket, batch: ClusterBatch, delay: float) -> bool:
    """Whether the job has started, or is in the queue after ``delay`` seconds."""
    began = time.monotonic()
    due = began + delay
    while True:
        batch.stop_if_ended()
        jobs = shared_queue.jobs(due, is_urgent=True) if time.monotonic() >= due else None
        if JobFiles.read(ticket.folder).started is not None:
            return True
        if jobs is not None:
            return ticket.name in jobs
        pause(began)


def _offer(ticket: Ticket, batch: ClusterBatch) -> bool:
    """Call sbatch when the controller has had its rest. Return whether the job surely exists."""
    began = time.monotonic()
    while True:
        with batch.lock:
            batch.stop_if_ended()
            if batch.lasting_refusal:
                ticket.close(keep_folder=False)
                raise MachineryError(batch.lasting_refusal)
            if time.monotonic() >= batch.rests_until:
                return _call_sbatch(ticket, batch)
        pause(began)


def _call_sbatch(ticket: Ticket, batch: ClusterBatch) -> bool:
    script = [str(ticket.folder / SCRIPT), str(ticket.folder), f"{ticket.timeout or 0:f}"]
    try:
        with _locking(ticket) as lock:
            ticket.job_id = sbatch({**batch.options, **_own_options(ticket)}, script, lock)
    except SlurmBusyError as error:
        batch.rests_until = time.monotonic() + _slurm.POLL_SECONDS
        batch.warn_once("busy", f"SLURM takes no job just now ({error}). The study waits.")
        if isinstance(error, SubmitLimitError):
            _count_refusal(error, batch)
        return False
    except MachineryError:
        if not _survived_refusal(ticket):
            raise
    batch.n_refusals = 0
    with suppress(OSError):  # the job is found by its name
        ticket.write()
    return True


def _own_options(ticket: Ticket) -> dict[str, str | None]:
    log = str(ticket.folder / SLURM_LOG)
    # SLURM reads % in this path as a pattern, unless a backslash comes anywhere in it.
    log = log.replace("\\", "\\\\") if "\\" in log else log.replace("%", "%%")
    return {
        "job-name": ticket.name,
        "chdir": str(ticket.folder),
        "no-requeue": None,
        "output": log,
        "error": log,
        "open-mode": "append",
    }


def _count_refusal(error: SubmitLimitError, batch: ClusterBatch) -> None:
    """A limit of jobs clears when one of them ends. With none, the limit is zero."""
    try:
        may_clear = any(job.will_make_room for job in squeue().values())
    except MachineryError:
        return
    batch.n_refusals = 0 if may_clear else batch.n_refusals + 1
    if batch.n_refusals >= (MOST_REFUSALS_OF_A_GROUP if error.is_shared else MOST_REFUSALS):
        batch.lasting_refusal = (
            f"SLURM takes no job, and none of yours is about to make room ({error}). The account "
            "may be missing or spent. Set slurm.account, or another qos or partition, and run again"
        )


def _survived_refusal(ticket: Ticket) -> bool:
    """An error that we do not know may have come after the job was made. If not, tidy up."""
    try:
        jobs = squeue()
    except SlurmBusyError:
        return False  # the ticket stays, and the next study looks for its job
    except MachineryError:
        jobs = {}
    if ticket.name in jobs or JobFiles.read(ticket.folder).started is not None:
        return True
    ticket.close(keep_folder=False)
    return False


@contextmanager
def _locking(ticket: Ticket) -> Iterator[int]:
    import fcntl  # which Windows lacks

    try:
        file = (ticket.folder / SCRIPT).open("r+b")
    except OSError as error:
        raise JobLostError(f"{SCRIPT}: {error.strerror}") from None
    with file:
        with suppress(OSError):  # some file systems have no locks
            fcntl.flock(file, fcntl.LOCK_EX)
        yield file.fileno()
