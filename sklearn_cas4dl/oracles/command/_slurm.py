"""SLURM's own commands: sbatch, squeue and scancel. Many clusters have no sacct."""

import os
import re
import subprocess
import threading
import time
import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from .._outcome import MachineryError, OracleWarning

POLL_SECONDS = 30.0  # between calls of squeue
URGENT_POLL_SECONDS = 5.0  # the same while a job's files show that something has gone wrong
COMMAND_SECONDS = 180.0  # sbatch itself tries a busy controller for two minutes
# These would make a run something else than one job, or hide its end.
RESERVED = (
    *("array", "chdir", "clusters", "error", "help", "input", "no-requeue", "open-mode", "output"),
    *("parsable", "quiet", "requeue", "test-only", "usage", "version", "wait", "wrap"),
)
# Defaults from a login script that would do the same, or make squeue leave jobs out.
HARMFUL_VARIABLES = re.compile(r"SQUEUE_.*|SCANCEL_.*|SBATCH_(ARRAY_INX|CLUSTERS|WAIT)")
# A site or a user sets these for every job. SLURM's other variables describe the enclosing one.
SITE_VARIABLES = re.compile(
    r"SLURM_(CONF|CONF_SERVER|JWT|MPI_TYPE|PMI_KVS_NO_DUP_KEYS|PMIX_(?!MAPPING)\w+|HINT|EXACT|"
    r"OVERLAP|WHOLE|KILL_BAD_EXIT|UNBUFFEREDIO|TASK_PROLOG|TASK_EPILOG)"
)
PASSING_TROUBLE = re.compile(
    "unable to contact|timed out|connection re|zero bytes|temporarily|standby mode|"
    "communication|record, try again|(try again|retry) later|socket error|rate limit|"
    "unexpected message|message (send|receive) failure",
    re.IGNORECASE,
)
SUBMIT_LIMIT = re.compile("submit_?job", re.IGNORECASE)
# The reasons for which a job pends for ever, with what to do. A limit of RunMinutes does clear.
BLOCKING_REASONS = {
    r"Grp\w*(?<!Run)Minutes|GrpWall": "The allocation is spent. Renew it, or change slurm.account",
    r"Invalid ?Account|AccountNotAllowed": "Set slurm.account to one that you may use there",
    r"Invalid ?QOS|QOSNotAllowed": "Set slurm.qos to one that you may use there",
    r"Max\w+Per(Job|Node)|QOSMin|PartitionTimeLimit": "Keep the slurm options within that limit",
    r"DependencyNeverSatisfied": "Change slurm.dependency",
}
STALLING_REASONS = re.compile("Partition|[Hh]eld|BadConstraints")  # which someone may yet lift
FINAL_STATES = {
    *("BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED", "NODE_FAIL"),
    *("OUT_OF_MEMORY", "PREEMPTED", "TIMEOUT"),
}


class SlurmBusyError(MachineryError):
    """The controller does not answer, or takes no more jobs just now."""


class SubmitLimitError(SlurmBusyError):
    """A limit on the number of jobs is reached. Without an account, that limit is often zero."""

    @property
    def is_shared(self) -> bool:
        return re.search("GrpSubmit|PerAccount", str(self)) is not None


def advice_for(reason: str) -> str | None:
    """Return what to do about a reason that never clears, or None for any other."""
    for pattern, advice in BLOCKING_REASONS.items():
        if re.search(pattern, reason, re.IGNORECASE):
            return f"{advice}, and run again"
    return None


def sbatch_options(given: Any) -> dict[str, str | None]:
    """Check the user's table. A flag's value is None."""
    if not isinstance(given, Mapping):
        raise ValueError(f'slurm must be a table such as {{ time = "2:00:00" }}; got {given!r}.')
    options: dict[str, str | None] = {}
    for key, value in given.items():
        name = str(key).replace("_", "-")
        if not re.fullmatch(r"[a-z][a-z0-9-]+", name):
            raise ValueError(f"slurm.{key}: give a long option of sbatch, such as cpus-per-task.")
        if taken := [each for each in RESERVED if each.startswith(name)]:  # sbatch abbreviates
            raise ValueError(f"slurm.{key}: remove it; the study needs --{taken[0]} as it sets it.")
        if not (isinstance(value, str | int) and str(value).isprintable()):
            raise ValueError(
                f"slurm.{key}: must be one line of text in quotes, a whole number, or true for a "
                f"flag; got {value!r:.60}."
            )
        if value is not False:
            options[name] = None if value is True else str(value)
    return options


def as_words(options: Mapping[str, str | None]) -> list[str]:
    return [f"--{name}" if v is None else f"--{name}={v}" for name, v in options.items()]


def _environment() -> dict[str, str]:
    """A study that is itself a job must not pass its own allocation on to its runs."""
    kept = {k: v for k, v in os.environ.items() if not HARMFUL_VARIABLES.fullmatch(k)}
    if "SLURM_JOB_ID" not in kept:
        return kept
    return {name: value for name, value in kept.items() if not _describes_this_job(name)}


def _describes_this_job(variable: str) -> bool:
    if variable == "SLURM_CPU_BIND":  # a site's, unless srun has set it for this process
        return "SLURM_STEP_ID" in os.environ
    return variable.startswith("SLURM_") and not SITE_VARIABLES.fullmatch(variable)


def _call(command: Sequence[str], seconds: float = COMMAND_SECONDS, **settings: Any) -> str:
    try:
        done = subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            encoding="utf-8",
            errors="replace",
            env=_environment(),
            timeout=seconds,
            start_new_session=True,  # Ctrl-C must not leave it unclear whether a job exists
            **settings,
        )
    except subprocess.TimeoutExpired:
        raise SlurmBusyError(f"{command[0]} gave no answer in {seconds:g} s") from None
    except OSError as error:
        raise MachineryError(f"Cannot start {command[0]}: {error.strerror}") from error
    if done.returncode:
        said = " ".join(done.stderr.split())[-600:] or f"{command[0]}: exit code {done.returncode}"
        if advice := advice_for(said):
            raise MachineryError(f"SLURM refuses: {said.rstrip('.')}. {advice}")
        if SUBMIT_LIMIT.search(said):
            raise SubmitLimitError(said)
        if PASSING_TROUBLE.search(said) or done.returncode < 0:
            raise SlurmBusyError(said)
        raise MachineryError(f"SLURM refuses: {said}")
    return done.stdout


def sbatch(options: Mapping[str, str | None], script: Sequence[str], lock: int) -> str:
    """Return the job's id. sbatch holds the file ``lock`` open, also if this process dies."""
    answer = _call(["sbatch", *as_words(options), "--parsable", *script], pass_fds=[lock])
    if not (found := re.findall(r"^(\d+)(?:;.*)?$", answer, re.MULTILINE)):
        raise MachineryError(f"sbatch gave no job's id, but {answer[-200:]!r}")
    return str(found[-1])


@dataclass
class QueueEntry:
    id: str
    state: str
    reason: str

    @property
    def is_over(self) -> bool:
        return self.state in FINAL_STATES

    @property
    def advice(self) -> str | None:
        return advice_for(self.reason)

    @property
    def is_blocked(self) -> bool:
        return self.state == "PENDING" and self.advice is not None

    @property
    def is_stalled(self) -> bool:
        return self.state != "RUNNING" and STALLING_REASONS.search(self.reason) is not None

    @property
    def will_make_room(self) -> bool:
        """Whether it will leave the queue by itself while this process waits."""
        return not (self.is_over or self.is_blocked or self.id == os.environ.get("SLURM_JOB_ID"))


def squeue(seconds: float = COMMAND_SECONDS) -> dict[str, QueueEntry]:
    """Return the user's jobs by name. The controller forgets a job some minutes after its end."""
    command = ["squeue", "--noheader", "--all", "--states=all", f"--user={os.getuid()}"]
    jobs: dict[str, QueueEntry] = {}
    for line in _call([*command, "--format=%i|%T|%r|%j"], seconds).split("\n"):
        if line.count("|") >= 3:
            *fields, name = line.split("|", 3)
            if name not in jobs or jobs[name].is_over:
                jobs[name] = QueueEntry(*fields)
    return jobs


def scancel(names: Collection[str]) -> None:
    """Go by name: a controller that has lost its state gives the old ids to other jobs."""
    if ids := [job.id for name, job in squeue().items() if name in names and not job.is_over]:
        _call(["scancel", *ids])


def cancel_if_pending(job: QueueEntry) -> None:
    _call(["scancel", "--state=PENDING", job.id])


class SharedQueue:
    """One call of squeue serves all the runs of this process."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._asked = -float("inf")
        self._answer: tuple[float, dict[str, QueueEntry]] = self._asked, {}
        self.is_down = False

    def jobs(self, since: float, is_urgent: bool) -> dict[str, QueueEntry] | None:
        """Return the queue, if it has been seen after the monotonic time ``since``."""
        if self._lock.acquire(blocking=False):
            try:
                pause = URGENT_POLL_SECONDS if is_urgent and not self.is_down else POLL_SECONDS
                if time.monotonic() >= self._asked + pause:
                    self._ask()
            finally:
                self._lock.release()
        moment, jobs = self._answer
        return jobs if moment >= since else None

    def _ask(self) -> None:
        """No failure ends the wait, as the jobs are paid for, and their files tell of success."""
        start = time.monotonic()
        try:
            self._answer, self.is_down = (start, squeue()), False
        except MachineryError as error:
            if not self.is_down:
                message = f"SLURM does not answer ({error}). The study waits for it."
                warnings.warn(message, OracleWarning, stacklevel=2)
            self.is_down = True
        finally:
            self._asked = time.monotonic()


shared_queue = SharedQueue()
