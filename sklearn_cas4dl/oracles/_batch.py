"""What ties a batch's runs to the study, in whichever process of this machine they are made."""

import multiprocessing
import os
import socket
import subprocess
import sys
import tempfile
import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

from .._core import processes

_running: Counter[str] = Counter()  # this process's runs under way, by their batch's mark
_lock = threading.Lock()


@dataclass
class Batch:
    """Travels with each task. Halting is a file, which workers on this machine can see."""

    mark: str = field(default_factory=processes.new_mark)
    study: int = field(default_factory=os.getpid)
    started: float = field(default_factory=lambda: processes.start_time(os.getpid()))
    host: str = field(default_factory=socket.gethostname)
    folder: str = field(default_factory=tempfile.gettempdir)
    halted_here: bool = False
    ended_here: bool = False

    def is_in_study(self) -> bool:
        return self._is_study(os.getpid())

    def is_in_child_of_study(self) -> bool:
        if os.getppid() == self.study:
            return self._is_study(os.getppid())
        parent = multiprocessing.parent_process()  # under a fork server, or if the study has died
        return parent is not None and (parent.pid, socket.gethostname()) == (self.study, self.host)

    def _is_study(self, pid: int) -> bool:
        """An id is used again, and containers may share both ids and a host name."""
        if (pid, socket.gethostname()) != (self.study, self.host):
            return False
        return processes.find_process(pid, self.started) is not None

    @property
    def halt_file(self) -> Path:
        return Path(self.folder, f"{self.mark}.halt")

    @property
    def is_halted(self) -> bool:
        return self.halted_here or os.path.exists(self.halt_file)

    @property
    def was_ended(self) -> bool:
        """Whether the runs under way must stop too, and not only those that have yet to start."""
        with suppress(OSError):
            return self.ended_here or self.halt_file.read_text() == processes.ENDED
        return False

    def halt(self) -> None:
        """Let no new run start."""
        self.halted_here = True
        with suppress(OSError):
            self.halt_file.touch()

    def end_runs(self) -> None:
        """End the batch's processes, but none that may be another thread's study's."""
        with _lock:
            others = set(_running) - {self.mark}
        processes.end_processes(self.mark, spare=others)

    @contextmanager
    def marking(self) -> Iterator[None]:
        """Put the batch's mark on the programs that this process starts meanwhile."""
        with _lock:
            if not _running[self.mark]:
                os.environ[self.mark] = "1"
            _running[self.mark] += 1
        try:
            yield
        finally:
            with _lock:
                _running[self.mark] -= 1
                if not _running[self.mark]:
                    del _running[self.mark]
                    os.environ.pop(self.mark, None)

    @contextmanager
    def guarded(self, delay: float) -> Iterator[None]:
        """End the runs if the block raises, or if this process dies after ``delay`` seconds."""
        wardens: list[subprocess.Popen[bytes]] = []
        timer = threading.Timer(delay, self._post_warden, [wardens])
        timer.start()
        try:
            if not delay:
                timer.join()
            yield
        except BaseException:
            self.halted_here = self.ended_here = True
            with suppress(OSError):  # the file stays, for tasks that are still queued
                self.halt_file.write_text(processes.ENDED)
            self.end_runs()
            raise
        else:
            with suppress(OSError):
                self.halt_file.unlink()
        finally:
            timer.cancel()
            timer.join()
            for warden in wardens:
                warden.kill()
                warden.wait()

    def _post_warden(self, wardens: list["subprocess.Popen[bytes]"]) -> None:
        if not processes.can_start_python():
            return
        script = [sys.executable, "-P", processes.__file__]
        arguments = [str(self.study), str(self.started), self.mark, str(self.halt_file)]
        silent = subprocess.DEVNULL
        with suppress(OSError):
            wardens.append(
                subprocess.Popen(
                    script + arguments,
                    stdin=silent,
                    stdout=silent,
                    stderr=silent,
                    start_new_session=True,
                )
            )


@cache
def die_with(study: int, started: float) -> None:
    """End this worker when the study dies. A pool's workers would go on to the queued runs."""

    def watch() -> None:
        processes.wait_for_death(study, started)
        processes.end_this_process(processes.new_mark())

    threading.Thread(target=watch, daemon=True).start()


def _after_fork() -> None:
    global _lock
    _lock = threading.Lock()  # a thread that the fork left behind may hold the old one
    die_with.cache_clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
