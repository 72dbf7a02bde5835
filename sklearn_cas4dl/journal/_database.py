"""The journal's SQLite file: opening it safely, its lock, and its errors."""

import json
import os
import sqlite3
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path, PurePath
from typing import Any
from urllib.parse import quote

APPLICATION_ID = int.from_bytes(b"CAS4")
FORMAT_VERSION = 3
LOCK_SECONDS = 600  # that a study waits for another's write
BUSY_SECONDS = 0.2  # of them at a time inside SQLite, where Ctrl-C goes unnoticed


class JournalError(ValueError):
    """The file is no journal for this simulator. It has been left as it was."""


def sqlite_uri(path: PurePath, query: str) -> str:
    """SQLite takes no host in a URI, so a network share's server goes in the path."""
    text = path.as_posix()
    return f"file://{'' if text.startswith('/') else '/'}{quote(os.fsencode(text), '/:')}?{query}"


def is_busy(error: sqlite3.OperationalError) -> bool:
    """Whether another connection holds a lock."""
    return getattr(error, "sqlite_errorname", "").startswith("SQLITE_BUSY")


def _check_header(path: Path) -> None:
    """Refuse a foreign file before SQLite opens it, which might replay that file's own log."""
    if path.is_dir() or not path.parent.is_dir():
        raise JournalError(f"journal must name a file in an existing folder; got {str(path)!r}.")
    if not path.exists() or path.stat().st_size == 0:
        return
    # Closing a plain file handle would drop the locks of this process's other connections.
    try:
        with closing(sqlite3.connect(sqlite_uri(path, "immutable=1"), uri=True)) as file:
            file.execute("PRAGMA writable_schema = ON")  # tolerates a half-finished commit
            owner, version = (
                file.execute(f"PRAGMA {name}").fetchone()[0]
                for name in ("application_id", "user_version")
            )
    except sqlite3.OperationalError as error:
        raise OSError(
            f"Cannot open the journal {path}: {error}. Check its permissions, and that its disk "
            "is mounted."
        ) from error
    except sqlite3.DatabaseError:
        owner = None
    if owner != APPLICATION_ID:
        raise JournalError(f"{path} is not a sklearn_cas4dl journal. Choose another path.")
    if version > FORMAT_VERSION:
        raise JournalError(
            f"{path} has journal format {version}, newer than this release's {FORMAT_VERSION}. "
            "Upgrade sklearn_cas4dl."
        )


class Database:
    """An open journal file, of any format."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser().resolve()
        _check_header(self.path)
        self.is_copy = False
        with self.errors():
            self.connection = sqlite3.connect(self.path, timeout=BUSY_SECONDS, isolation_level=None)

    def close(self) -> None:
        self.connection.close()

    @contextmanager
    def errors(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.OperationalError as error:
            raise self._unusable(str(error)) from error
        except sqlite3.DatabaseError as error:
            raise JournalError(
                f"The journal {self.path} is damaged ({error}). Restore a copy, or try the "
                "sqlite3 shell's .recover command."
            ) from error

    def _unusable(self, reason: str) -> OSError:
        return OSError(
            f"Cannot use the journal {self.path}: {reason}. What it held is whole. Free space or "
            "fix the permissions of the file and its folder, then run the command again. From "
            "Python, the latest runs are on the estimator: call fit again with warm_start=True."
        )

    @contextmanager
    def locked(self, to_write: bool = True) -> Iterator[None]:
        """Hold the lock; commit on success and roll back otherwise. It may be nested."""
        if self.connection.in_transaction:
            yield
            return
        with self.errors():
            try:
                self.execute("BEGIN IMMEDIATE" if to_write else "BEGIN")
                yield
                self.execute("COMMIT")
            finally:
                self.connection.rollback()

    def execute(self, statement: str, *values: Any) -> list[Any]:
        """Run a statement, waiting for another process's lock if need be."""
        deadline = time.monotonic() + LOCK_SECONDS
        with self.errors():
            while True:
                try:
                    return self.connection.execute(statement, values).fetchall()
                except sqlite3.OperationalError as error:
                    if not is_busy(error) or time.monotonic() > deadline:
                        raise

    def write_refusal(self) -> OSError | None:
        """Try a write and take it back: SQLite grants the write lock on a read-only file."""
        if self.is_copy:
            return self._unusable("attempt to write a readonly database")
        if self.connection.in_transaction:  # whose own commit will tell, and must not be undone
            return None
        try:
            self.execute("BEGIN IMMEDIATE")
            self.execute(f"PRAGMA application_id = {APPLICATION_ID}")
        except OSError as error:
            return error
        finally:
            self.connection.rollback()
        return None

    def go_on_in_a_copy(self) -> None:
        """Switch to a temporary copy, so that an old format is read and left as it is."""
        copy = sqlite3.connect("", isolation_level=None)
        with closing(self.connection), self.locked(to_write=False):
            self.execute("SELECT 1 FROM sqlite_master")  # `backup` would wait deaf to Ctrl-C
            self.connection.backup(copy)
        self.connection, self.is_copy = copy, True

    @property
    def version(self) -> int:
        return int(self.execute("PRAGMA user_version")[0][0])

    @property
    def is_new(self) -> bool:
        return not self.execute("SELECT name FROM sqlite_master LIMIT 1")

    def setting(self, key: str) -> Any:
        rows = self.execute("SELECT value FROM meta WHERE key = ?", key)
        return json.loads(rows[0][0]) if rows else None

    def set(self, key: str, value: Any) -> None:
        if json.dumps(value) != json.dumps(self.setting(key)):
            self.execute("INSERT OR REPLACE INTO meta VALUES (?, ?)", key, json.dumps(value))
