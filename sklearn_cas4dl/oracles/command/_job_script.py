"""What a batch job does on its node, and the files by which it tells how far it has come.

It needs only sh and coreutils there. The script that sbatch reads is the same for every run, so no
user's text can become a directive. The steps are in a second script, with every word quoted.
"""

import os
import re
import shlex
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from ..._core.processes import GRACE_SECONDS
from ._files import JOB_FILES, LOGS
from ._solver import Job, end_of, find_program

SCRIPT, STEPS, STARTED, ENDED, SLURM_LOG = JOB_FILES
TIMED_OUT = (124, 137)  # what `timeout` exits with, after SIGTERM and after SIGKILL
ASKING_SECONDS = 5  # A job waits this long for the controller to say whether it is preempted.
CLOCK_SLACK = 5.0  # Seconds by which the node's and the controller's count of a job may differ.
TEXT = f"""#!/bin/sh
# Arguments: the run's folder, and the seconds that it may take (0 for no limit).
cd "$1" || exit
# Should the job ever start twice, the solver does not.
(set -C && date +%s.%N > {STARTED}) || exit
step=$(timeout -k {GRACE_SECONDS:g} "$2" /bin/sh {STEPS})
code=$? job=
now=$(date +%s.%N)
# A preemption may have signalled the solver and not this shell. The controller knows.
[ "$SLURM_JOB_ID" ] && job=$(timeout {ASKING_SECONDS} scontrol show job "$SLURM_JOB_ID" 2>&1)
# SLURM ends a job's processes one by one, and a solver may answer that with exit code 0.
# If this shell is still here in a second, the solver ended by itself.
sleep 1
{{ printf '%s\\n' "$job"; echo $now $code $step .; }} > {ENDED}
exit $code
"""
NOTICES = {  # that SLURM writes in a job's log, and which outlast its memory of the job
    "TIMEOUT": "DUE TO TIME LIMIT",
    "OUT_OF_MEMORY": "oom.kill|exceeded (job )?memory limit",
    "PREEMPTED": "DUE TO PREEMPTION",
    "NODE_FAIL": "DUE TO NODE FAILURE",
    "CANCELLED": "CANCELLED AT",
}


def write_scripts(job: Job, folder: Path) -> None:
    lines = ["trap exit TERM  # so that the solver has its time to tidy up"]
    lines += [f"export {name}={shlex.quote(value)}" for name, value in job.env.items()]
    for number, step in enumerate(job.steps, 1):
        words = [find_program(step[0], folder), *step[1:]]
        source = job.stdin if job.stdin and number == len(job.steps) else os.devnull
        streams = f"< {shlex.quote(source)} >> {LOGS['stdout']} 2>> {LOGS['stderr']}"
        lines += [
            f"echo {number}",
            f"command -v {shlex.quote(words[0])} > /dev/null || {{ echo missing; exit 127; }}",
            f"(exec {shlex.join(words)}) {streams} || exit",
        ]
    for name in SCRIPT, STEPS, SLURM_LOG, *LOGS.values():
        (folder / name).touch(0o600)  # env may hold a licence's key, and a solver may print it
    (folder / SCRIPT).write_text(TEXT)
    (folder / STEPS).write_bytes(os.fsencode("\n".join(lines) + "\n"))


@dataclass
class JobFiles:
    """What a job's folder shows at one moment. Times are by the node's clock."""

    started: float | None = None
    ended: float | None = None
    code: int | None = None
    step: int = 1
    lacks_program: bool = False
    notice: str | None = None  # the state that SLURM's log tells of
    printed: int = 0  # bytes
    log_time: float = 0.0
    # What the controller told the job as its solver ended; None if it did not answer.
    is_preempted: bool | None = None
    run_time: float | None = None  # seconds, without those in which the job was suspended

    @classmethod
    def read(cls, folder: Path) -> "JobFiles":
        files, names = cls(), []
        with suppress(OSError):
            names = os.listdir(folder)  # which makes NFS ask its server anew
        with suppress(OSError, ValueError):  # a file may be half written
            if STARTED in names:
                files.started = _time((folder / STARTED).read_text())
            if ENDED in names:
                files._read_end((folder / ENDED).read_text(errors="replace"))
        with suppress(OSError):
            files.printed = sum((folder / n).stat().st_size for n in LOGS.values() if n in names)
            if SLURM_LOG in names:
                files.log_time, log = (folder / SLURM_LOG).stat().st_mtime, slurm_log(folder)
                found = [state for state, words in NOTICES.items() if re.search(words, log, re.I)]
                files.notice = found[0] if found else None
        return files

    def _read_end(self, text: str) -> None:
        """The file holds what scontrol said of the job, and then a line of the script's own."""
        if not text.endswith(" .\n"):
            return
        now, code, *steps, _ = text.splitlines()[-1].split()
        self.ended, self.code = _time(now), int(code)
        self.lacks_program = "missing" in steps
        self.step = len(steps) - self.lacks_program
        if run_time := re.search(r"^ *RunTime=(?:(\d+)-)?(\d+):(\d+):(\d+)", text, re.MULTILINE):
            days, hours, minutes, seconds = map(int, run_time.groups(default="0"))
            self.run_time = ((24 * days + hours) * 60 + minutes) * 60 + seconds
            preemption = re.search(r"^ *(Preempt.* )?PreemptTime=(?!None)", text, re.MULTILINE)
            self.is_preempted = preemption is not None

    @property
    def was_suspended(self) -> bool:
        return self.run_time is not None and self.run_time < self.seconds - CLOCK_SLACK

    @property
    def seconds(self) -> float:
        """The time on the node, without that in the queue."""
        if self.started is None:
            return 0.0
        return max(
            (self.ended or (self.log_time if self.notice else time.time())) - self.started, 0
        )

    def has_timed_out(self, timeout: float | None) -> bool:
        return bool(timeout and self.code in TIMED_OUT and self.seconds > timeout - 1)


def _time(text: str) -> float:
    return float(text.strip().rstrip("%N"))  # not every `date` knows nanoseconds


def slurm_log(folder: Path) -> str:
    return " ".join(end_of(folder / SLURM_LOG, 2000).decode(errors="replace").split())
