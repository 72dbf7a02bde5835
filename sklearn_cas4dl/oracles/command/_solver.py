"""Running a job's steps to their end, its timeout, or the limit of what it may print."""

import errno
import os
import shutil
import signal
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any

from ..._core.processes import end_processes, new_mark
from .._batch import Batch
from .._outcome import MachineryError
from ._files import LOGS

LOOK_SECONDS = 0.02
KEPT_OF_A_FLOOD = 100_000  # bytes


@dataclass
class Job:
    """What is run in a folder. ``stdin`` names a file there, for the last step."""

    steps: list[list[str]]
    stdin: str | None
    env: dict[str, str]

    def texts(self) -> Iterator[tuple[str, str]]:
        """Yield the place and the text of all that may hold placeholders."""
        for number, step in enumerate(self.steps, 1):
            place = f"command, step {number}" if len(self.steps) > 1 else "command"
            yield from ((f"{place}, item {k}", word) for k, word in enumerate(step, 1))
        yield from ((f"env.{name}", value) for name, value in self.env.items())

    def blame(self, trouble: str, number: int) -> str:
        """Name the step, counted from 1, in which a trouble arose. Steps may share a program."""
        if len(self.steps) == 1:
            return trouble
        program = Path(self.steps[number - 1][0]).name
        return f"{trouble} in {program}, step {number} of {len(self.steps)}"

    def mapped(self, fill: Callable[[str], str]) -> "Job":
        steps = [list(map(fill, step)) for step in self.steps]
        return replace(self, steps=steps, env={k: fill(v) for k, v in self.env.items()})


def run_job(
    job: Job, folder: Path, timeout: float | None, max_bytes: float, batch: Batch
) -> str | None:
    """Run here, with no shell. The steps share the logs and the time. Return what went wrong."""
    mark, logs = new_mark(), [folder / name for name in LOGS.values()]
    environment = os.environ | job.env | {mark: "1", batch.mark: "1", "PWD": str(folder)}
    deadline, trouble = time.monotonic() + (timeout or float("inf")), None
    with ExitStack() as files:
        stdout, stderr = (files.enter_context(log.open("wb")) for log in logs)

        def is_flood() -> bool:
            return sum(os.fstat(file.fileno()).st_size for file in (stdout, stderr)) > max_bytes

        for number, step in enumerate(job.steps, 1):
            source = folder / job.stdin if job.stdin and number == len(job.steps) else os.devnull
            stdin = files.enter_context(open(source, "rb"))
            if number == 1 and batch.is_halted:
                raise MachineryError("The study was stopped")
            process = _start(step, folder, environment, stdin, stdout, stderr)
            try:
                if batch.was_ended:  # perhaps just now, and so without this process
                    raise MachineryError("The study was stopped")
                while not is_flood() and not _has_ended(process):
                    if time.monotonic() > deadline:
                        trouble = f"timed out after {timeout:g} s"
                        break
            finally:
                end_processes(mark, root=process.pid)
                process.wait()
            if batch.was_ended:  # a solver may answer SIGTERM with exit code 0
                raise MachineryError("The study was stopped")
            trouble = trouble or _describe_exit(process.returncode)
            if trouble or is_flood():
                break
        has_flooded = is_flood()
    if has_flooded:
        return cut_flood(logs, max_bytes)
    return trouble and job.blame(trouble, number)


def cut_flood(logs: list[Path], max_bytes: float) -> str:
    """Keep only the logs' ends, and return the run's trouble."""
    for log in logs:
        log.write_bytes(end_of(log, KEPT_OF_A_FLOOD))
    return f"printed more than the output_limit of {max_bytes / 1e6:g} MB"


def find_program(program: str, folder: Path) -> str:
    return shutil.which(str(folder / program)) or program


def _start(
    step: list[str], folder: Path, environment: dict[str, str], *streams: IO[Any]
) -> "subprocess.Popen[bytes]":
    stdin, stdout, stderr = streams
    program = find_program(step[0], folder)
    try:
        return subprocess.Popen(
            [program, *step[1:]],
            cwd=folder,
            env=environment,
            stdin=stdin,
            stdout=stdout,
            stderr=stderr,
            start_new_session=True,
        )
    except OSError as error:
        hint = " A script needs a #! line." if error.errno == errno.ENOEXEC else ""
        raise MachineryError(f"Cannot start {program}: {error.strerror}.{hint}") from error


def _has_ended(process: "subprocess.Popen[bytes]") -> bool:
    with suppress(subprocess.TimeoutExpired):
        process.wait(LOOK_SECONDS)
    return process.returncode is not None


def _describe_exit(code: int) -> str | None:
    if code < 0:  # not 0, which is a signal on Windows
        with suppress(ValueError):
            return f"exit code {code} ({signal.Signals(-code).name})"
    return f"exit code {code}" if code else None


def end_of(path: Path, n_bytes: int) -> bytes:
    with suppress(OSError), path.open("rb") as file:
        file.seek(max(path.stat().st_size - n_bytes, 0))
        return file.read()
    return b""
