"""Whether a job that has ended is to be believed, has failed at its point, or must run again.

An exit code does not tell. Under GraceTime, a preemption sends SIGTERM to srun's tasks and not to
the batch script, and a solver may answer that with a checkpoint and exit code 0.
"""

import re
from contextlib import suppress
from pathlib import Path

from ._files import LOGS
from ._job_script import JobFiles

PREEMPTED = "PREEMPTED"
STEP_CANCELLED = "a step of it was cancelled"
LIMITS = {
    "TIMEOUT": "passed its time limit in SLURM",
    "OUT_OF_MEMORY": "passed its memory limit in SLURM",
}
OWN_ENDS = (None, "COMPLETED", "FAILED")  # the states of a job that the cluster left alone
AFTER_SIGTERM = (0, 143)  # the exit codes of a solver that handles it, and of one that does not
# SLURM writes this among the solver's own words when it ends one of srun's steps.
STEP_NOTICE = re.compile(rb"\*\*\* STEP \S+ ON \S+ CANCELLED AT [^*\n]*")
# It also does so when one task has failed or called MPI_Abort, which then comes first.
TASK_FAILURE = re.compile(rb"srun: error: \S+: tasks? \d|(MPI|PMI)_A(bort|BORT)|TASK FAILURE")


class JobLostError(Exception):
    """The job gave no result, through no fault of its point. The argument is its state."""


def judge(
    folder: Path, files: JobFiles, state: str | None, timeout: float | None, losses: list[str]
) -> str | None:
    """Return the point's trouble, if it had any. Raise for the cluster's.

    ``state`` is the job's last in the queue, and ``losses`` are those of the run's earlier jobs.
    """
    step_notice = _step_notice(folder)
    if _was_preempted(files, state, step_notice):
        raise JobLostError(PREEMPTED)
    if files.code != 0:
        if limit := LIMITS.get(state or "") or LIMITS.get(files.notice or ""):
            return limit
        if files.code is None or state not in OWN_ENDS:
            raise JobLostError(state or "unknown to SLURM")
    if files.has_timed_out(timeout):
        if files.was_suspended:
            raise JobLostError("it was suspended until its timeout")
        return f"timed out after {timeout:g} s"
    if step_notice == "TIMEOUT":
        return LIMITS[step_notice]
    if step_notice == STEP_CANCELLED:
        may_be_preempted = files.is_preempted is None and files.code in AFTER_SIGTERM
        if may_be_preempted or STEP_CANCELLED not in losses:
            raise JobLostError(STEP_CANCELLED)
        return f"SLURM cancelled its step in two jobs, with exit code {files.code}"
    return f"exit code {files.code}" if files.code else None


def _was_preempted(files: JobFiles, state: str | None, step_notice: str | None) -> bool:
    if files.code == 0 and files.is_preempted is not None:
        return files.is_preempted  # a preemption after the solver's end does no harm
    return files.is_preempted or PREEMPTED in (state, files.notice, step_notice)


def _step_notice(folder: Path) -> str | None:
    """Return why SLURM ended a step, unless that was for a failure of the step's own."""
    for name in LOGS.values():  # a user's script may send srun's words to either
        printed = b""
        with suppress(OSError):
            printed = (folder / name).read_bytes()
        if notice := STEP_NOTICE.search(printed):
            if b"PREEMPTION" in notice[0]:
                return PREEMPTED
            if b"TIME LIMIT" in notice[0]:
                return "TIMEOUT"
            if not TASK_FAILURE.search(printed, endpos=notice.end()):
                return STEP_CANCELLED
    return None
