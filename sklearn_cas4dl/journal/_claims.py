"""Keeping studies that share a journal from running the same point at the same time.

A claim is an empty SQLite file beside the journal, which its owner keeps locked, and a list of
points beside that. The operating system drops the lock when the owner dies, so a killed study
never blocks another. Seeing the lock takes only the right to read. The claim's name begins with a
digest of its machine's, for disks whose locks do not reach other machines.
"""

import glob
import hashlib
import platform
import sqlite3
import uuid
from collections.abc import Iterable
from contextlib import closing, suppress
from pathlib import Path

from ._database import is_busy, sqlite_uri


class Claim:
    """Create it while holding the journal's write lock."""

    def __init__(self, journal: Path, points: Iterable[bytes]) -> None:
        self.path = journal.with_name(f"{journal.name}-claim-{_machine()}{uuid.uuid4().hex[8:]}")
        for path in (self.path, _list_of(self.path)):
            path.touch(0o600)
            with suppress(OSError):  # whoever may read the journal must see the claim, and no other
                path.chmod(journal.stat().st_mode & 0o666 | 0o600)
        self.connection = sqlite3.connect(self.path, isolation_level=None)
        try:
            self.connection.executescript("PRAGMA journal_mode = MEMORY; BEGIN EXCLUSIVE")
            self.hold(points)
        except BaseException:
            self.close()
            raise

    def hold(self, points: Iterable[bytes]) -> None:
        """Claim these in place of the earlier ones, again under the journal's write lock."""
        _list_of(self.path).write_text("\n".join(point.hex() for point in points))

    def is_visible(self) -> bool:
        """Say whether another study would see that its owner is alive."""
        return _held_points(self.path) is not None

    def close(self) -> None:
        self.connection.close()
        _remove(self.path)


def _list_of(claim: Path) -> Path:
    return claim.with_name(f"{claim.name}.points")


def _remove(claim: Path) -> None:
    for path in (_list_of(claim), claim):
        with suppress(OSError):
            path.unlink()


def _machine() -> str:
    return hashlib.sha256(platform.node().encode()).hexdigest()[:8]


def _claims_beside(journal: Path) -> list[Path]:
    return list(journal.parent.glob(f"{glob.escape(journal.name)}-claim-{'[0-9a-f]' * 32}"))


def claim_of_another_machine(journal: Path) -> Path | None:
    foreign = (path for path in _claims_beside(journal) if path.name[-32:-24] != _machine())
    return next(foreign, None)


def claimed_points(journal: Path, clear_dead: bool = False) -> set[bytes]:
    """Collect what living studies have claimed. Clear only under the journal's write lock."""
    points: set[bytes] = set()
    for path in _claims_beside(journal):
        with suppress(sqlite3.Error, OSError, ValueError):  # its owner may be at it just now
            held = _held_points(path)
            points.update(held or ())
            if held is None and clear_dead:
                _remove(path)
    return points


def _held_points(path: Path) -> list[bytes] | None:
    with closing(sqlite3.connect(sqlite_uri(path, "mode=rw"), timeout=0, uri=True)) as claim:
        try:
            has_table = claim.execute("SELECT name FROM sqlite_master").fetchall()
        except sqlite3.OperationalError as error:
            if not is_busy(error):
                raise
            return [bytes.fromhex(line) for line in _list_of(path).read_text().split()]
        if has_table:  # format 1 kept the points inside, under a lock that lets others read
            try:
                claim.execute("BEGIN IMMEDIATE")
            except sqlite3.OperationalError:
                return [x for (x,) in claim.execute("SELECT x FROM points")]
    return None
