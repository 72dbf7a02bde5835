"""The marks by which a later start finds the finished runs that never reached a journal.

A receipt is an empty file whose name says all. It is made with the run's folder, and moved beside
that folder when the run succeeds, so a disk that has filled up in between has room for it.
"""

import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from ._files import BLANK_RECEIPT, FOLDER_PREFIX

RECEIPT_PREFIX = "cas4dl-unrecorded-"


@dataclass(frozen=True)
class Receipt:
    folder: Path  # the run's
    key: str  # a digest of the run's inputs and of what was run
    holder: str  # a digest of the batch that has the result in hand

    @property
    def path(self) -> Path:
        run = self.folder.name.removeprefix(FOLDER_PREFIX)
        return self.folder.with_name(f"{RECEIPT_PREFIX}{self.key}-{run}-{self.holder}")

    def issue(self) -> None:
        with suppress(OSError):  # the result is still good
            (self.folder / BLANK_RECEIPT).rename(self.path)

    def passed_to(self, holder: str) -> "Receipt | None":
        """Return None if another run has just taken it."""
        taken = replace(self, holder=holder)
        try:
            self.path.rename(taken.path)
        except OSError:
            return None
        return taken

    def close(self) -> bool:
        """Return False if another run has taken it."""
        for path in self.path, self.folder / BLANK_RECEIPT:
            with suppress(OSError):
                path.unlink()
                return True
        return False


def open_receipts(runs_folder: Path, key: str = "*") -> Iterator[Receipt]:
    """Yield this user's own, as anyone may put a result in a shared folder."""
    for path in sorted(runs_folder.glob(f"{RECEIPT_PREFIX}{key}-*-*")):
        found, run, holder = path.name.removeprefix(RECEIPT_PREFIX).split("-", 2)
        folder = runs_folder / f"{FOLDER_PREFIX}{run}"
        if _is_own(folder):
            yield Receipt(folder, found, holder)


def _is_own(folder: Path) -> bool:
    try:
        owner = folder.lstat().st_uid
    except OSError:
        return False
    return not hasattr(os, "getuid") or owner == os.getuid()
