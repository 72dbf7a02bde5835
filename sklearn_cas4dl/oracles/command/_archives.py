"""What is kept of a run whose folder goes: its logs and the files that were read, in a zip file."""

import io
import json
import os
import stat
import tempfile
import zipfile
import zlib
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path

from ..._core.files import replacing
from ._disk import is_shared
from ._files import RECORD, RunRecord

LEFT_OUT = "cas4dl-left-out.json"  # names the other files that the solver wrote
MAX_RUN_BYTES = 10**7  # compressed
MAX_TOTAL_BYTES = 10**9  # of the archives in one place
DAMAGE = (OSError, EOFError, zipfile.BadZipFile, zlib.error, KeyError, ValueError, TypeError)


def archive_folder(runs_folder: Path) -> Path:
    """Users who share a folder get one each."""
    has_users = is_shared(runs_folder) and hasattr(os, "getuid")
    return runs_folder / (f"cas4dl-kept-{os.getuid()}" if has_users else "cas4dl-kept")


class Archives:
    """The zip files of the runs that are made in one folder."""

    def __init__(self, runs_folder: Path) -> None:
        self.folder = archive_folder(runs_folder)

    @cached_property
    def n_bytes(self) -> int:
        return sum(path.stat().st_size for path in self.folder.glob("*.zip"))

    def add(self, run: Path, names: Collection[str], left_out: Collection[str]) -> None:
        """Keep these files of a run's folder, unless they pass a limit."""
        content = _zipped(run, names, left_out)
        if content is None or self.n_bytes + len(content) > MAX_TOTAL_BYTES:
            return
        mode = stat.S_IMODE(run.stat().st_mode)
        self.folder.mkdir(mode, exist_ok=True)
        path = self.folder / f"{run.name}.zip"
        with replacing(path) as file:
            os.chmod(file.name, mode & 0o666)
            file.write(content)
        self.n_bytes += len(content)

    def records(self) -> Iterator[tuple[Path, RunRecord]]:
        """Yield each whole archive with its run's record."""
        for path in self.folder.glob("*.zip"):
            with suppress(*DAMAGE), zipfile.ZipFile(path) as archive:
                if archive.testzip() is None:
                    yield path, RunRecord(**json.loads(archive.read(RECORD)))


def _zipped(run: Path, names: Collection[str], left_out: Collection[str]) -> bytes | None:
    """Return None if it would be too large."""
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED, strict_timestamps=False) as archive:
        archive.writestr(LEFT_OUT, json.dumps(sorted(left_out)))
        for name in sorted(names):
            archive.write(run / name, name)
            if content.tell() > MAX_RUN_BYTES:
                return None
    return content.getvalue()


@contextmanager
def unpacked(path: Path) -> Iterator[tuple[Path, set[str]]]:
    """Yield a temporary copy of the run's folder, and the names of the files that were left out.

    Those are there too, but empty, so that a pattern picks the file that it would have picked.
    """
    with tempfile.TemporaryDirectory() as name, zipfile.ZipFile(path) as archive:
        folder, left_out = Path(name), set(json.loads(archive.read(LEFT_OUT)))
        archive.extractall(folder, set(archive.namelist()) - {LEFT_OUT})
        for stand_in in (folder / each for each in left_out):
            if stand_in.resolve().is_relative_to(folder.resolve()):
                stand_in.parent.mkdir(parents=True, exist_ok=True)
                stand_in.touch()
        yield folder, left_out
