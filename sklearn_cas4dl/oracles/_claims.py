"""Keeping studies that share a journal from running the same point at the same time.

A claim is a small SQLite file beside the journal, locked by its owner. The operating system
drops the lock when the owner dies, so a killed study never blocks another.
"""

import glob
import sqlite3
import uuid
from collections.abc import Iterable
from contextlib import closing, suppress
from pathlib import Path


class Claim:
    """Create it while holding the journal's write lock."""

    def __init__(self, journal: Path, points: Iterable[bytes]) -> None:
        self.path = journal.with_name(f"{journal.name}-claim-{uuid.uuid4().hex}")
        self.connection = sqlite3.connect(self.path, isolation_level=None)
        try:
            self.connection.executescript(
                "PRAGMA journal_mode = MEMORY; PRAGMA synchronous = OFF;"
                "BEGIN; CREATE TABLE points (x BLOB)"
            )
            self.connection.executemany("INSERT INTO points VALUES (?)", zip(points))
            self.connection.executescript("BEGIN IMMEDIATE")  # commits, then keeps a lock
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self.connection.close()
        with suppress(OSError):
            self.path.unlink()


def claimed_points(journal: Path) -> set[bytes]:
    """Collect what living studies have claimed, and clear away the claims of dead ones."""
    points: set[bytes] = set()
    for path in journal.parent.glob(f"{glob.escape(journal.name)}-claim-{'[0-9a-f]' * 32}"):
        with (
            suppress(sqlite3.Error, OSError),  # its owner may be removing it just now
            closing(sqlite3.connect(f"{path.as_uri()}?mode=rw", timeout=0, uri=True)) as claim,
        ):
            try:
                claim.execute("BEGIN IMMEDIATE")
            except sqlite3.OperationalError:
                points.update(x for (x,) in claim.execute("SELECT x FROM points"))
            else:
                claim.close()
                path.unlink()
    return points
