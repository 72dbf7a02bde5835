"""One run as a batch job: find it or submit it, wait, and tell whose fault a bad end was.

A job needs nothing of the study's process. Its `Ticket` is on disk before sbatch is called, and
until the result is in the journal, so a kill at any moment loses no job and repeats none.
"""

import os
import time
import warnings
from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..._core.privacy import Secrets, without_values
from .._batch import Batch
from .._outcome import MachineryError, OracleWarning, Outcome
from . import _slurm
from ._case import FOLDER_PREFIX, Case
from ._files import LOGS, RECORD, RunRecord
from ._job_script import JobFiles, slurm_log, write_scripts
from ._results import Trial
from ._slurm import QueueEntry, shared_queue
from ._solver import cut_flood
from ._submission import ClusterBatch, pause, submit
from ._tickets import Ticket, open_tickets, point_key
from ._verdict import LIMITS, OWN_ENDS, PREEMPTED, JobLostError, judge

MOST_LOSSES = 5  # of one run's jobs, before that is taken for a lasting fault; preemption is free
MOST_BLOCKED_POLLS = 10  # A reason that never clears is believed once it is seen this often.
FILE_DELAY_SECONDS = 90.0  # NFS may hide a new file for a minute


@dataclass
class JobOutcome(Outcome):
    ticket: Ticket | None = None
    keeps_folder: bool = True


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
    written = case.written(values)
    losses: list[str] = []
    point = point_key({name: written[name] for name in case.names})
    while True:
        ticket = None if is_trial else _take_over(case, written, point, batch)
        is_new = ticket is None
        ticket = ticket or _set_up(case, written, point, timeout, batch, is_trial)
        try:
            return _collect(case, written, ticket, batch, is_new, losses), ticket
        except JobLostError as lost:
            if str(lost) != PREEMPTED:
                losses.append(str(lost))
            _drop(ticket, case.secrets, str(lost), is_last=len(losses) == MOST_LOSSES)
        finally:
            batch.queued.discard(ticket)


def _take_over(
    case: Case, written: Mapping[str, Any], point: str, batch: ClusterBatch
) -> Ticket | None:
    """Return an earlier process's job at this point."""
    with batch.lock:
        batch.stop_if_ended()
        if batch.earlier is None:
            batch.earlier = _tickets_by_point(case)
        rekeyed = [t for t in batch.earlier.pop(case.point(written), []) if t.point != point]
        for ticket in open_tickets(case.folder, point) + rekeyed:
            if (taken := batch.tickets.get(ticket.folder)) is None:
                if ticket.simulator == case.simulator:
                    batch.tickets[ticket.folder] = ticket
                    return ticket
            elif taken.has_failed:  # this attempt is its retry
                taken.close(keep_folder=True)
    return None


def _tickets_by_point(case: Case) -> dict[Any, list[Ticket]]:
    """A ticket from before version 0.4 is keyed by numbers of more digits than a deck now gets."""
    tickets = defaultdict(list)
    for ticket in open_tickets(case.folder):
        if (record := RunRecord.read(ticket.folder)) is not None:
            tickets[case.recorded_point(record)].append(ticket)
    return tickets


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
            batch.stop_if_ended()
            ticket.write()
            batch.tickets[folder] = ticket
    return ticket


def _collect(
    case: Case,
    written: Mapping[str, Any],
    ticket: Ticket,
    batch: ClusterBatch,
    is_new: bool,
    losses: list[str],
) -> Trial:
    if (record := RunRecord.read(ticket.folder)) is None:
        with suppress(MachineryError):
            _slurm.scancel({ticket.name})
        raise JobLostError("its folder was deleted")
    if not record.inputs:
        raise MachineryError(f"Cannot read {ticket.folder / RECORD}. Run again, or delete it")
    if was_unfinished := record.is_unfinished:
        submit(ticket, batch, is_new)
        files, state = _wait(ticket, batch, case.max_bytes, is_new)
        record.trouble = _trouble(case, ticket, files, state, losses)
        record.simulator = ticket.simulator
        with suppress(OSError):  # a full disk must not lose the results
            record.write(ticket.folder)
    trial = case.read_with(ticket.folder, written, record)
    if was_unfinished and case.met_full_disk(trial):
        ticket.close(keep_folder=False)
        raise MachineryError(
            f"A job in {case.folder} met a full disk. Make room, and start the study again"
        )
    trial.seconds = JobFiles.read(ticket.folder).seconds
    return trial


def _wait(
    ticket: Ticket, batch: ClusterBatch, max_bytes: float, is_new: bool
) -> tuple[JobFiles, str | None]:
    """Return the job's files and its last state, which is None if nothing tells it."""
    began = time.monotonic()  # an older view of the queue may lack the job
    over_since, last_seen, n_blocked = None, None, 0
    while True:
        batch.stop_if_ended()
        files = JobFiles.read(ticket.folder)
        (batch.queued.add if files.started is None else batch.queued.discard)(ticket)
        if files.code == 0 and files.is_preempted is None:
            return files, _state_now(ticket, batch)
        if files.code == 0 or files.lacks_program or files.has_timed_out(ticket.timeout):
            return files, None
        if files.printed > max_bytes:
            with suppress(MachineryError):
                _slurm.scancel({ticket.name})
            return files, None
        jobs = shared_queue.jobs(began, is_urgent=bool(files.code or files.notice))
        job = None if jobs is None else jobs.get(ticket.name)
        if job is not None and not job.is_over:
            if job is not last_seen:  # the same poll serves many looks
                _note_job(ticket, job, batch)
                n_blocked = n_blocked + 1 if _is_blocked(job, batch) else 0
                last_seen = job
                if n_blocked >= MOST_BLOCKED_POLLS:
                    _withdraw(ticket, job, is_new)
        elif jobs is not None:
            files = JobFiles.read(ticket.folder)
            state = job.state if job else files.notice
            over_since = over_since or time.monotonic()
            has_run = state == "COMPLETED" or files.started is not None
            may_show_late = has_run and state in OWN_ENDS and files.ended is None
            if not may_show_late or time.monotonic() > over_since + FILE_DELAY_SECONDS:
                return files, state
        pause(began)


def _state_now(ticket: Ticket, batch: ClusterBatch) -> str | None:
    """Ask the queue about a job that could not ask for itself whether it was preempted."""
    began = time.monotonic()
    while (jobs := shared_queue.jobs(began, is_urgent=True)) is None:
        if shared_queue.is_down:
            return None
        batch.stop_if_ended()
        pause(began)
    return jobs[ticket.name].state if ticket.name in jobs else None


def _is_blocked(job: QueueEntry, batch: ClusterBatch) -> bool:
    """A job that may run in several partitions shows the reason of only one of them."""
    partitions = batch.options.get("partition") or os.environ.get("SBATCH_PARTITION", "")
    holds_everywhere = "," not in partitions or job.reason.startswith(("Assoc", "Invalid"))
    return job.is_blocked and holds_everywhere


def _note_job(ticket: Ticket, job: QueueEntry, batch: ClusterBatch) -> None:
    if ticket.job_id is None:
        with batch.lock, suppress(OSError):
            batch.stop_if_ended()
            ticket.job_id = job.id
            ticket.write()
    if job.is_blocked or job.is_stalled:
        message = f"SLURM may never start job {job.id}, for this reason: {job.reason}."
        sequel = "stops if that lasts" if _is_blocked(job, batch) else "waits"
        batch.warn_once(job.reason, f"{message} The study {sequel}.")


def _withdraw(ticket: Ticket, job: QueueEntry, is_new: bool) -> None:
    """Cancel a job that cannot start, so that the next has the options that the user then gives.

    Return only if it has started after all.
    """
    latest: QueueEntry | None = job
    with suppress(MachineryError):
        _slurm.cancel_if_pending(job)
        latest = _slurm.squeue().get(ticket.name)
    has_started = JobFiles.read(ticket.folder).started is not None
    if has_started or (latest and latest.state not in ("PENDING", "CANCELLED")):
        return
    if latest is None or latest.is_over:  # or else its ticket stays, for the next study
        if not is_new:  # an earlier study gave its options, which may have been mended since
            raise JobLostError(job.reason)
        ticket.close(keep_folder=False)
    raise MachineryError(f"SLURM will not start job {job.id} ({job.reason}). {job.advice}")


def _trouble(
    case: Case, ticket: Ticket, files: JobFiles, state: str | None, losses: list[str]
) -> str | None:
    number = min(files.step, len(case.job.steps))
    program = Path(case.job.steps[number - 1][0])
    if files.printed > case.max_bytes:
        return cut_flood([ticket.folder / name for name in LOGS.values()], case.max_bytes)
    if files.lacks_program:
        ticket.close(keep_folder=False)
        raise MachineryError(
            f"The node of job {ticket.job_id} has no {without_values(str(program), case.secrets)}. "
            "Give its full path, or load its module before the study starts"
        )
    trouble = judge(ticket.folder, files, state, ticket.timeout, losses)
    if trouble and trouble not in LIMITS.values():
        return case.job.blame(trouble, number)
    return trouble


def _drop(ticket: Ticket, secrets: Secrets, state: str, is_last: bool) -> None:
    what = f"SLURM job {ticket.job_id or ticket.name} gave no result ({state})"
    if log := without_values(slurm_log(ticket.folder), secrets)[-300:]:
        what += f"; its log ends: {log}"
    elif state == "FAILED":
        what += f"; can the nodes write in {ticket.folder.parent}?"
    ticket.close(keep_folder=is_last)
    if is_last:
        raise MachineryError(f"A run was submitted {MOST_LOSSES} times in vain. {what}")
    warnings.warn(f"A run is submitted again. {what}", OracleWarning, stacklevel=2)
