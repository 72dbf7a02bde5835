"""Finding and ending every process that a simulator started.

A process group is not enough: GNU ``timeout``, job-control shells and daemons leave theirs. So a
run's processes also carry a *mark*, an environment variable that they inherit.

Run as a script, this file is the warden, which outlives a study to end its simulators. It
therefore imports nothing from the package.
"""

import os
import sys
import time
import uuid
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from pathlib import Path

import psutil

POLL_SECONDS = 0.1
# A solver has this long after SIGTERM to give back its licence.
GRACE_SECONDS = 3.0
# Linux gives its boot time in whole seconds, so two readings of a start time may differ.
START_SLACK_SECONDS = 1.5
# A halt file holds this word once the runs under way are being ended too.
ENDED = "ended"

# These have had SIGTERM. A second one, from another thread, could cut their tidying short.
_asked_to_end: set[psutil.Process] = set()


def can_start_python() -> bool:
    return bool(sys.executable) and not getattr(sys, "frozen", False)


def new_mark() -> str:
    return f"CAS4DL_{uuid.uuid4().hex.upper()}"


def _belongs(process: psutil.Process, mark: str, root: int | None, spare: Collection[str]) -> bool:
    with suppress(psutil.Error, OSError):
        if process.pid == root or (hasattr(os, "getsid") and os.getsid(process.pid) == root):
            return True
        environment = process.environ()
        return mark in environment and not any(other in environment for other in spare)
    return False


def _find(mark: str, root: int | None, spare: Collection[str]) -> set[psutil.Process]:
    """Return the processes that belong, with all their descendants."""
    children = defaultdict(list)
    waiting = []
    for process in psutil.process_iter():
        with suppress(psutil.Error):
            children[process.ppid()].append(process)
        if _belongs(process, mark, root, spare):
            waiting.append(process)
    found = set()
    while waiting:
        process = waiting.pop()
        found.add(process)
        waiting += children.pop(process.pid, [])
    return {process for process in found if process.pid != os.getpid()}


def _freeze(
    found: set[psutil.Process], mark: str, root: int | None, spare: Collection[str]
) -> None:
    """Suspend what is found: a shell would answer its child's death with its next command."""
    while True:
        new = _find(mark, root, spare) - found
        if not new:
            return
        found |= new
        _tell(new, psutil.Process.suspend)


def _tell(processes: Iterable[psutil.Process], signal: Callable[[psutil.Process], None]) -> None:
    for process in processes:
        with suppress(psutil.Error):
            signal(process)


def is_alive(process: psutil.Process) -> bool:
    """psutil's own waiting would take a child's exit code away from ``subprocess``."""
    with suppress(psutil.Error):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def end_processes(mark: str, root: int | None = None, spare: Collection[str] = ()) -> None:
    """End what carries ``mark``, ``root`` and its session, and all their descendants.

    They get SIGTERM, and SIGKILL after `GRACE_SECONDS` or at a second Ctrl-C. This process is left
    out, and so is one that also carries a mark in ``spare``.
    """
    found: set[psutil.Process] = set()
    late: set[psutil.Process] = set()
    try:
        _freeze(found, mark, root, spare)
        if not found:
            return
        unasked = found - _asked_to_end
        _asked_to_end.update(unasked)
        _tell(unasked, psutil.Process.terminate)
        _tell(found, psutil.Process.resume)
        deadline = time.monotonic() + GRACE_SECONDS
        while any(map(is_alive, found)) and time.monotonic() < deadline:
            time.sleep(POLL_SECONDS / 10)
        _freeze(late, mark, root, spare)
    finally:
        _tell(found | late, psutil.Process.kill)
        _asked_to_end.difference_update(found)


def end_this_process(mark: str) -> None:
    end_processes(mark, root=os.getpid())
    os._exit(1)


def start_time(pid: int) -> float:
    """When a process started, on a clock that setting the date does not move."""
    created = psutil.Process(pid).create_time()
    # Only Linux dates a process from the boot time, which moves when the clock is set.
    if psutil.LINUX:
        return created - psutil.boot_time()
    return created


def find_process(pid: int, started: float) -> psutil.Process | None:
    """Return the process with this `start_time`. Its id alone may have passed to another."""
    with suppress(psutil.Error):
        if abs(start_time(pid) - started) <= START_SLACK_SECONDS:
            return psutil.Process(pid)
    return None


def wait_for_death(pid: int, started: float) -> None:
    process = find_process(pid, started)
    while process is not None and is_alive(process):
        time.sleep(POLL_SECONDS)


def _keep_watch(study: str, started: str, mark: str, halt_file: str) -> None:
    wait_for_death(int(study), float(started))
    with suppress(OSError):
        Path(halt_file).write_text(ENDED)
    end_processes(mark)


if __name__ == "__main__":
    _keep_watch(*sys.argv[1:])
