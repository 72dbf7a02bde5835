"""The disk that runs are made on: who may read their folders, and whether it is full."""

import errno
import os
import re
import stat
import tempfile
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from ._files import LOGS
from ._solver import end_of

PRIVATE = 0o700
GROUP, OTHERS = stat.S_IRWXG, stat.S_IRWXO
PROBE_BYTES = 2**18  # a disk that cannot take these is full
BLOCK_BYTES = 512  # a full disk cuts a file at a multiple of this
LOG_END_BYTES = 4000
SAYS_FULL = re.compile(
    rb"No space left on device|Dis[ck] quota exceeded|not enough space on the disk"
)


def is_shared(folder: Path) -> bool:
    """Whether it is a place such as /tmp, where any user may keep files."""
    with suppress(OSError):
        if folder.stat().st_mode & stat.S_ISVTX:
            return True
    return folder == Path(tempfile.gettempdir()).resolve()


def permitted_mode(paths: Iterable[Path], group: int) -> int:
    """Return a folder's mode that admits only those who can read all these files and folders."""
    mode = 0o777
    for status in (path.stat() for path in paths):
        needed = stat.S_IXOTH if stat.S_ISDIR(status.st_mode) else stat.S_IROTH
        if status.st_mode & needed:
            continue
        mode &= ~OTHERS
        if not (status.st_gid == group and status.st_mode & (needed << 3)):
            mode &= ~GROUP
    return mode


def make_folder(folder: Path, sources: list[Path]) -> None:
    """Make a run's folder no more readable than its sources. With none, it is private."""
    folder.parent.mkdir(parents=True, exist_ok=True)
    if not sources or is_shared(folder.parent) or not hasattr(os, "getegid"):
        folder.mkdir(PRIVATE)
        return
    parent = folder.parent.stat()
    group = parent.st_gid if parent.st_mode & stat.S_ISGID else os.getegid()
    folder.mkdir(permitted_mode(sources, group))


def is_full(folder: Path) -> bool:
    """Try a write, as the free space that a disk reports leaves quotas out."""
    try:
        with tempfile.TemporaryFile(dir=folder) as probe:
            probe.write(os.urandom(PROBE_BYTES))  # which no file system can compress
            probe.flush()
            os.fsync(probe.fileno())
    except OSError as error:
        return error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
    return False


def says_full(folder: Path) -> bool:
    """The solver may have freed the space again, or have filled another disk."""
    return any(SAYS_FULL.search(end_of(folder / log, LOG_END_BYTES)) for log in LOGS.values())


def may_be_cut(path: Path) -> bool:
    """Many solvers exit with code 0 though their last writes failed."""
    return end_of(path, 1) != b"\n" or path.stat().st_size % BLOCK_BYTES == 0
