"""The executables that a command runs, known by their content."""

import hashlib
import os
import re
import shutil
import socket
from collections.abc import Sequence
from contextlib import suppress
from pathlib import PureWindowsPath

# These only run the solver, or its script, so a new version of one is no new simulator.
INTERPRETERS = {
    *("python", "pythonw", "py", "pypy", "perl", "ruby", "node", "lua", "tclsh", "awk", "gawk"),
    *("julia", "rscript", "octave", "matlab", "java"),
    *("sh", "bash", "dash", "zsh", "ksh", "csh", "tcsh", "cmd", "powershell", "pwsh"),
}
LAUNCHERS = {
    *("mpirun", "mpiexec", "srun", "aprun", "xvfb-run", "env", "time", "timeout"),
    *("nice", "nohup", "stdbuf", "taskset", "numactl"),
}
LONGEST_FIRST_LINE = 4096  # bytes


def last_name(word: str) -> str:
    return PureWindowsPath(word).name  # which knows both kinds of slash


def runner_name(word: str) -> str | None:
    """Return "python" for /usr/bin/python3.12; None for what is no interpreter or launcher."""
    name = re.sub(r"\d[\d.]*t?$", "", last_name(word).lower().removesuffix(".exe"))
    return name if name in INTERPRETERS | LAUNCHERS else None


def _solver_of(step: Sequence[str], search_path: str | None) -> str | None:
    """Return the file that does a step's work, if the step names one outside the template."""
    program, *arguments = step
    runner = runner_name(program)
    if runner is None:
        return program if os.path.isabs(program) else None
    for position, word in enumerate(arguments):
        if word.startswith("-"):
            continue
        if runner in INTERPRETERS:
            return word if os.path.isabs(word) else None
        if word.startswith(("./", ".\\")):
            return None
        if found := shutil.which(word, path=search_path):
            return _solver_of([found, *arguments[position + 1 :]], search_path)
    return None


def _digest(path: str) -> str:
    """A script's #! line is left out, as it only says where the interpreter is."""
    with open(path, "rb") as file:
        if not file.readline(LONGEST_FIRST_LINE).startswith(b"#!"):
            file.seek(0)
        return hashlib.file_digest(file, "sha256").hexdigest()


class Programs:
    """The solvers as they were when read. One that this machine cannot read is left out."""

    def __init__(self, steps: Sequence[Sequence[str]], search_path: str | None) -> None:
        solvers = filter(None, (_solver_of(step, search_path) for step in steps))
        self.paths = list(dict.fromkeys(filter(os.path.isfile, solvers)))
        self.host = socket.gethostname()
        self.stamps = self._stamps()
        self.digests = self._digests()

    def changed(self) -> list[str]:
        """Name those that were replaced since. Another machine may have builds of its own."""
        if socket.gethostname() != self.host or self._stamps() == self.stamps:
            return []
        digests = self._digests()
        return [name for name in self.digests if digests.get(name) != self.digests[name]]

    def _stamps(self) -> list[tuple[int, int, int]]:
        stamps = []
        for path in self.paths:
            with suppress(OSError):
                status = os.stat(path)
                stamps.append((status.st_size, status.st_mtime_ns, status.st_ctime_ns))
        return stamps

    def _digests(self) -> dict[str, str]:
        """Two steps' programs may have one name, and then share an entry."""
        digests: dict[str, str] = {}
        for path in self.paths:
            with suppress(OSError):
                name = last_name(path)
                digests[name] = digests.get(name, "") + _digest(path)
        return digests
