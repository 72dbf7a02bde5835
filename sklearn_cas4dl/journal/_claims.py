"""Keeping studies that share a journal from running the same point at the same time.

A claim is an empty SQLite file beside the journal, which its owner keeps locked, and a list of
points beside that. The operating system drops the lock when the owner dies, so a killed study
never blocks another. Seeing the lock takes only the right to read.
"""

import glob
import sqlite3
import uuid
from collections.abc import Iterable
from contextlib import closing, suppress
from pathlib import Path

from ._database import is_busy, sqlite_uri


class Claim:
    """Create it while holding the journal's write lock."""

    def __init__(self, journal: Path, points: Iterable[bytes]) -> None:
        self.path = journal.with_name(f"{journal.name}-claim-{uuid.uuid4().hex}")
        self.connection = sqlite3.connect(self.path, isolation_level=None)
        try:
            self.connection.executescript("PRAGMA journal_mode = MEMORY; BEGIN EXCLUSIVE")
            self.hold(points)
        except BaseException:
            self.close()
            raise
        for path in (self.path, _list_of(self.path)):
            with suppress(OSError):  # whoever may read the journal must see the claim
                path.chmod(journal.stat().st_mode & 0o666 | 0o644)

    def hold(self, points: Iterable[bytes]) -> None:
        """Claim these in place of the earlier ones, again under the journal's write lock."""
        _list_of(self.path).write_text("\n".join(point.hex() for point in points))

    def close(self) -> None:
        self.connection.close()
        _remove(self.path)


def _list_of(claim: Path) -> Path:
    return claim.with_name(f"{claim.name}.points")


def _remove(claim: Path) -> None:
    for path in (_list_of(claim), claim):
        with suppress(OSError):
            path.unlink()


def claimed_points(journal: Path, clear_dead: bool = False) -> set[bytes]:
    """Collect what living studies have claimed. Clear only under the journal's write lock."""
    points: set[bytes] = set()
    for path in journal.parent.glob(f"{glob.escape(journal.name)}-claim-{'[0-9a-f]' * 32}"):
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
