"""One run as a batch job: find it or submit it, wait, and tell whose fault a bad end was.

A job needs nothing of the study's process. Its `Ticket` is on disk before sbatch is called, and
until the result is in the journal, so a kill at any moment loses no job and repeats none.
"""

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
from .._outcome import MachineryError, OracleWarning, Outcome
from . import _slurm
from ._case import FOLDER_PREFIX, Case
from ._files import LOGS, RECORD, RunRecord
from ._job_script import SCRIPT, SLURM_LOG, JobFiles, slurm_log, write_scripts
from ._results import Trial
from ._slurm import QueueEntry, SlurmBusyError, sbatch, shared_queue
from ._solver import cut_flood
from ._tickets import Ticket, cancel_unfinished, open_tickets, point_key

MOST_LOSSES = 5  # of one run's jobs, before that is taken for a lasting fault; preemption is free
LOOK_SECONDS = (0.2, 5.0)  # between looks at a job's folder: at first, and after a long wait
FILE_DELAY_SECONDS = 90.0  # NFS may hide a new file for a minute
LIMITS = {
    "TIMEOUT": "passed its time limit in SLURM",
    "OUT_OF_MEMORY": "passed its memory limit in SLURM",
}
OWN_ENDS = (None, "COMPLETED", "FAILED")  # the states of a job that the cluster left alone
LASTING_REASONS = ("Partition", "PerJob", "NeverSatisfied", "Held", "held", "BadConstraints")


class JobLostError(Exception):
    """The job gave no result, through no fault of its point. The argument is its state."""


@dataclass
class JobOutcome(Outcome):
    ticket: Ticket | None = None
    keeps_folder: bool = True


@dataclass
class ClusterBatch(Batch):
    """The jobs that a call of the oracle has taken on. Their threads share it."""

    options: Mapping[str, str | None] = field(default_factory=dict)  # of sbatch
    queued: set[Ticket] = field(default_factory=set)  # those that have yet to start
    tickets: dict[Path, Ticket] = field(default_factory=dict)  # by their folder
    lock: threading.Lock = field(default_factory=threading.Lock)
    rests_until: float = 0.0  # after the controller has turned a job away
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

    def warn_once(self, subject: str, message: str) -> None:
        if subject not in self.told:
            self.told.add(subject)
            warnings.warn(message, OracleWarning, stacklevel=2)


def attempt_job(case: Case, point: Any, timeout: float | None, batch: Batch) -> Outcome:
    assert isinstance(batch, ClusterBatch)
    try:
        trial, ticket = run_as_job(case, dict(zip(case.names, point, strict=True)), timeout, batch)
    except MachineryError as error:
        return Outcome.of_error(error)
    trial.warn()
    ticket.has_failed = bool(trial.problems)
    outcome = trial.outcome(trial.seconds)
    return JobOutcome(**vars(outcome), ticket=ticket, keeps_folder=case.keeps(trial))


def run_as_job(
    case: Case,
    values: Mapping[str, Any],
    timeout: float | None,
    batch: ClusterBatch,
    is_trial: bool = False,
) -> tuple[Trial, Ticket]:
    written, n_losses = case.written(values), 0
    point = point_key({name: written[name] for name in case.names})
    while True:
        ticket = None if is_trial else _take_over(case, point, batch)
        is_new = ticket is None
        ticket = ticket or _set_up(case, written, point, timeout, batch, is_trial)
        try:
            return _collect(case, written, ticket, batch, is_new), ticket
        except JobLostError as lost:
            n_losses += str(lost) != "PREEMPTED"
            _drop(ticket, str(lost), is_last=n_losses == MOST_LOSSES)
        finally:
            batch.queued.discard(ticket)


def _take_over(case: Case, point: str, batch: ClusterBatch) -> Ticket | None:
    """Return an earlier process's job at this point."""
    with batch.lock:
        _stop_if_ended(batch)
        for ticket in open_tickets(case.folder, point):
            if (taken := batch.tickets.get(ticket.folder)) is None:
                if ticket.simulator == case.simulator:
                    batch.tickets[ticket.folder] = ticket
                    return ticket
            elif taken.has_failed:  # this attempt is its retry
                taken.close(keep_folder=True)
    return None


def _set_up(
    case: Case,
    written: Mapping[str, Any],
    point: str,
    timeout: float | None,
    batch: ClusterBatch,
    is_trial: bool,
) -> Ticket:
    with case.new_folder(written, is_trial) as (folder, record):
        if record.is_unfinished:
            write_scripts(case.filled_job(written), folder)
        label = batch.options.get("job-name") or "cas4dl"
        name = f"{label[:40].strip()}-{folder.name.removeprefix(FOLDER_PREFIX)}"
        ticket = Ticket(folder, point, record.simulator, name, timeout, time.time())
        with batch.lock:
            _stop_if_ended(batch)
            ticket.write()
            batch.tickets[folder] = ticket
    return ticket


def _collect(
    case: Case, written: Mapping[str, Any], ticket: Ticket, batch: ClusterBatch, is_new: bool
) -> Trial:
    if (record := RunRecord.read(ticket.folder)) is None:
        with suppress(MachineryError):
            _slurm.scancel({ticket.name})
        raise JobLostError("its folder was deleted")
    if not record.inputs:
        raise MachineryError(f"Cannot read {ticket.folder / RECORD}. Run again, or delete it")
    if record.is_unfinished:
        files, state = _wait(ticket, batch, case.max_bytes, is_new)
        record.trouble = _judge(case, ticket, files, state)
        record.simulator = ticket.simulator
        with suppress(OSError):  # a full disk must not lose the results
            record.write(ticket.folder)
    trial = case.read_with(ticket.folder, written, record)
    trial.seconds = JobFiles.read(ticket.folder).seconds
    return trial


def _wait(
    ticket: Ticket, batch: ClusterBatch, max_bytes: float, is_new: bool
) -> tuple[JobFiles, str | None]:
    """Return the job's files and its last state, which is None if nothing tells it."""
    if not is_new and ticket.job_id is None:
        with _locking(ticket):  # the sbatch of a killed study may still be at work
            pass
    began = since = time.monotonic()  # an older view of the queue may lack the job
    may_submit, over_since = is_new, None
    while True:
        _stop_if_ended(batch)
        if may_submit and _submit(ticket, batch):
            may_submit, since = False, time.monotonic()
        files = JobFiles.read(ticket.folder)
        (batch.queued.add if files.started is None else batch.queued.discard)(ticket)
        if files.code == 0 or files.lacks_program or files.has_timed_out(ticket.timeout):
            return files, None
        if files.printed > max_bytes:
            with suppress(MachineryError):
                _slurm.scancel({ticket.name})
            return files, None
        is_unsure = ticket.job_id is None and files.started is None and not may_submit
        is_urgent = is_unsure or bool(files.code or files.notice)
        jobs = None if may_submit else shared_queue.jobs(since, is_urgent)
        job = None if jobs is None else jobs.get(ticket.name)
        if job is not None and not job.is_over:
            _note_job(ticket, job, batch)
        elif jobs is not None:
            files = JobFiles.read(ticket.folder)
            state = job.state if job else files.notice
            over_since = over_since or time.monotonic()
            has_run = state == "COMPLETED" or files.started is not None
            may_show_late = has_run and state in OWN_ENDS and files.ended is None
            if is_unsure and job is None and not has_run:
                may_submit, over_since = True, None
            elif not may_show_late or time.monotonic() > over_since + FILE_DELAY_SECONDS:
                return files, state
        time.sleep(min(max((time.monotonic() - began) / 100, LOOK_SECONDS[0]), LOOK_SECONDS[1]))


def _submit(ticket: Ticket, batch: ClusterBatch) -> bool:
    """Return whether sbatch was called. If that gave no id, the job may exist all the same."""
    own = {"job-name": ticket.name, "chdir": str(ticket.folder), "no-requeue": None}
    log = str(ticket.folder / SLURM_LOG)
    # SLURM reads % in this path as a pattern, unless a backslash comes anywhere in it.
    log = log.replace("\\", "\\\\") if "\\" in log else log.replace("%", "%%")
    logs = {"output": log, "error": log, "open-mode": "append"}
    script = [str(ticket.folder / SCRIPT), str(ticket.folder), f"{ticket.timeout or 0:f}"]
    with batch.lock:
        _stop_if_ended(batch)
        if time.monotonic() < batch.rests_until:
            return False
        try:
            with _locking(ticket) as lock:
                ticket.job_id = sbatch({**batch.options, **own, **logs}, script, lock)
        except SlurmBusyError as error:
            batch.rests_until = time.monotonic() + _slurm.POLL_SECONDS
            batch.warn_once("busy", f"SLURM takes no job just now ({error}). The study waits.")
            return True
        except MachineryError:
            ticket.close(keep_folder=False)
            raise
        with suppress(OSError):  # the job is found by its name
            ticket.write()
    return True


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


def _note_job(ticket: Ticket, job: QueueEntry, batch: ClusterBatch) -> None:
    if ticket.job_id is None:
        with batch.lock, suppress(OSError):
            _stop_if_ended(batch)
            ticket.job_id = job.id
            ticket.write()
    if job.state != "RUNNING" and any(word in job.reason for word in LASTING_REASONS):
        message = f"SLURM may never start job {job.id}, for this reason: {job.reason}."
        batch.warn_once(job.reason, f"{message} The study waits.")


def _judge(case: Case, ticket: Ticket, files: JobFiles, state: str | None) -> str | None:
    """Return the point's trouble, if it had any. Raise for the cluster's."""
    steps = case.job.steps
    program = steps[min(files.step, len(steps)) - 1][0]
    if files.printed > case.max_bytes:
        return cut_flood([ticket.folder / name for name in LOGS.values()], case.max_bytes)
    if files.code == 0:
        return None
    if files.lacks_program:
        ticket.close(keep_folder=False)
        raise MachineryError(
            f"The node of job {ticket.job_id} has no {program}. Give its full path, or load its "
            "module before the study starts"
        )
    if limit := LIMITS.get(state or "") or LIMITS.get(files.notice or ""):
        return limit
    if files.code is None or state not in OWN_ENDS:
        is_preempted = files.notice == "PREEMPTED"  # its state may say only CANCELLED
        raise JobLostError("PREEMPTED" if is_preempted else state or "unknown to SLURM")
    trouble = f"exit code {files.code}"
    if files.has_timed_out(ticket.timeout):
        trouble = f"timed out after {ticket.timeout:g} s"
    return f"{trouble} in {Path(program).name}" if len(steps) > 1 else trouble


def _drop(ticket: Ticket, state: str, is_last: bool) -> None:
    what = f"SLURM job {ticket.job_id or ticket.name} gave no result ({state})"
    if log := slurm_log(ticket.folder)[-300:]:
        what += f"; its log ends: {log}"
    elif state == "FAILED":
        what += f"; can the nodes write in {ticket.folder.parent}?"
    ticket.close(keep_folder=is_last)
    if is_last:
        raise MachineryError(f"A run was submitted {MOST_LOSSES} times in vain. {what}")
    warnings.warn(f"A run is submitted again. {what}", OracleWarning, stacklevel=2)


def _stop_if_ended(batch: ClusterBatch) -> None:
    if batch.was_ended:
        raise MachineryError("The study was stopped")
