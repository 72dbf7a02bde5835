"""The journal: every run of one simulator, in an SQLite file. See docs/formats.rst."""

import json
import os
import sqlite3
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from .._typing import Array
from ._outcome import Outcome

APPLICATION_ID = int.from_bytes(b"CAS4")
FORMAT_VERSION = 1
SCHEMA = (
    "CREATE TABLE meta (key TEXT PRIMARY KEY, value TEXT NOT NULL)",
    "CREATE TABLE runs (id INTEGER PRIMARY KEY, x BLOB NOT NULL UNIQUE, y BLOB, cause TEXT,"
    " seconds REAL NOT NULL, finished REAL NOT NULL)",
    "CREATE TABLE batches (study TEXT, start INTEGER, draws TEXT NOT NULL,"
    " PRIMARY KEY (study, start))",
    "CREATE TABLE asked (x BLOB PRIMARY KEY, position INTEGER NOT NULL)",
    f"PRAGMA application_id = {APPLICATION_ID}",
    f"PRAGMA user_version = {FORMAT_VERSION}",
)
# A success is final. A failure gives way to a later attempt.
RECORD = (
    "INSERT INTO runs (x, y, cause, seconds, finished) VALUES (?, ?, ?, ?, ?) ON CONFLICT (x) DO"
    " UPDATE SET y = excluded.y, cause = excluded.cause, seconds = excluded.seconds,"
    " finished = excluded.finished WHERE runs.y IS NULL"
)


class JournalError(ValueError):
    """The file is no journal for this simulator. It has been left as it was."""


def to_blob(values: Array) -> bytes:
    return (np.asarray(values, dtype="<f8") + 0.0).tobytes()


def _check_header(path: Path) -> None:
    """Refuse a foreign file before SQLite opens it, which might replay that file's own log."""
    if path.is_dir() or not path.parent.is_dir():
        raise JournalError(f"journal must name a file in an existing folder; got {str(path)!r}.")
    if not path.exists() or path.stat().st_size == 0:
        return
    # Closing a plain file handle would drop the locks of this process's other connections.
    try:
        with closing(sqlite3.connect(f"{path.as_uri()}?immutable=1", uri=True)) as file:
            file.execute("PRAGMA writable_schema = ON")  # tolerates a half-finished commit
            owner, version = (
                file.execute(f"PRAGMA {name}").fetchone()[0]
                for name in ("application_id", "user_version")
            )
    except sqlite3.DatabaseError:
        owner = None
    if owner != APPLICATION_ID:
        raise JournalError(f"{path} is not a sklearn_cas4dl journal. Choose another path.")
    if version > FORMAT_VERSION:
        raise JournalError(
            f"{path} has journal format {version}, newer than this release's {FORMAT_VERSION}. "
            "Upgrade sklearn_cas4dl."
        )


class Journal:
    """An open journal. Nothing in an existing file changes until a result is recorded."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser().resolve()
        _check_header(self.path)
        self.unsaved_batches: list[tuple[str, int, str]] = []
        with self._errors():
            self.connection = sqlite3.connect(self.path, timeout=600, isolation_level=None)

    def close(self) -> None:
        self.connection.close()

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.OperationalError as error:
            raise OSError(
                f"Cannot use the journal {self.path}: {error}. What it held is whole, and runs "
                "made so far are on the estimator. Free space or fix its permissions, then call "
                "fit again with warm_start=True."
            ) from error
        except sqlite3.DatabaseError as error:
            raise JournalError(
                f"The journal {self.path} is damaged ({error}). Restore a copy, or try the "
                "sqlite3 shell's .recover command."
            ) from error

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Hold the write lock; commit on success and roll back otherwise."""
        with self._errors(), self.connection:
            self.connection.execute("BEGIN IMMEDIATE")
            yield

    def _select(self, query: str, *values: Any) -> list[Any]:
        with self._errors():
            return self.connection.execute(query, values).fetchall()

    def _setting(self, key: str) -> Any:
        rows = self._select("SELECT value FROM meta WHERE key = ?", key)
        return json.loads(rows[0][0]) if rows else None

    def _set(self, key: str, value: Any) -> None:
        self.connection.execute(
            "INSERT OR IGNORE INTO meta VALUES (?, ?)", (key, json.dumps(value))
        )

    @property
    def is_new(self) -> bool:
        return not self._select("SELECT name FROM sqlite_master LIMIT 1")

    @property
    def inputs(self) -> tuple[int, list[str] | None]:
        return self._setting("n_inputs"), self._setting("columns")

    @property
    def output_shape(self) -> tuple[int, ...] | None:
        shape = self._setting("output_shape")
        return None if shape is None else tuple(shape)

    def bind(self, n_inputs: int, columns: Sequence[str] | None) -> None:
        """Create the tables, or check that the journal is for these inputs."""
        with self.locked():
            if self.is_new:
                for statement in SCHEMA:
                    self.connection.execute(statement)
                self._set("n_inputs", n_inputs)
                self._set("columns", None if columns is None else list(columns))
            size, names = self.inputs
        if size != n_inputs or (names and columns is not None and names != list(columns)):
            raise JournalError(
                f"{self.path} holds runs with inputs {names or size}; this study has "
                f"{list(columns or ()) or n_inputs}. Give each simulator its own journal."
            )

    def check_output_shape(self, shape: tuple[int, ...]) -> None:
        known = self.output_shape
        if known is not None and np.prod(known) != np.prod(shape):
            raise JournalError(
                f"{self.path} holds outputs of shape {known}; this study's have shape {shape}. "
                "Give each simulator its own journal."
            )

    def record(self, results: Iterable[tuple[Array, Outcome]]) -> None:
        """Commit results, along with the batches that led to them."""
        with self.locked():
            for point, outcome in results:
                if outcome.cause is None:
                    self.check_output_shape(outcome.value.shape)
                    self._set("output_shape", outcome.value.shape)
                y = to_blob(outcome.value) if outcome.cause is None else None
                row = to_blob(point), y, outcome.cause, outcome.seconds, time.time()
                self.connection.execute(RECORD, row)
            insert = "INSERT OR IGNORE INTO batches VALUES (?, ?, ?)"
            self.connection.executemany(insert, self.unsaved_batches)
        self.unsaved_batches.clear()

    def _outcome(self, shape: Any, y: bytes | None, cause: str | None, seconds: float) -> Outcome:
        value = None if y is None else np.frombuffer(y, "<f8").reshape(shape).copy()
        return Outcome(value, cause, seconds)

    def lookup(self, point: Array) -> Outcome | None:
        rows = self._select("SELECT y, cause, seconds FROM runs WHERE x = ?", to_blob(point))
        return self._outcome(self.output_shape, *rows[0]) if rows else None

    def runs(self) -> list[tuple[Array, Outcome]]:
        rows = self._select("SELECT x, y, cause, seconds FROM runs ORDER BY id")
        shape = self.output_shape
        return [(np.frombuffer(x, "<f8"), self._outcome(shape, *rest)) for x, *rest in rows]

    def batch(self, study: str, start: int) -> Array | None:
        """Return the pool positions that this study drew after ``start`` samples, if it has."""
        rows = self._select("SELECT draws FROM batches WHERE study = ? AND start = ?", study, start)
        return np.array(json.loads(rows[0][0]), dtype=int) if rows else None

    def note_batch(self, study: str, start: int, draws: Array) -> None:
        self.unsaved_batches.append((study, start, json.dumps(draws.tolist())))

    def note_asked(self, points: Array, positions: Array) -> None:
        rows = zip(map(to_blob, points), positions.tolist(), strict=True)
        with self.locked():
            self.connection.executemany("INSERT OR IGNORE INTO asked VALUES (?, ?)", rows)

    def asked(self) -> list[tuple[Array, int]]:
        rows = self._select("SELECT x, position FROM asked ORDER BY rowid")
        return [(np.frombuffer(x, "<f8"), position) for x, position in rows]


def read_journal(path: str | os.PathLike[str]) -> dict[str, Array]:
    """Read a journal's runs as a table.

    Parameters
    ----------
    path : str or path-like
        The journal. A study may be writing to it.

    Returns
    -------
    dict of ndarray
        Columns for ``pandas.DataFrame``, a row a run: the inputs (by name, or ``x0``, ``x1``, ...),
        the outputs (``y``, or ``y0``, ``y1``, ...; NaN if the run failed), ``cause`` (None unless
        it failed) and ``seconds``. A name that an input has taken gets a trailing underscore.
    """
    if not Path(path).expanduser().exists():
        raise FileNotFoundError(f"There is no journal at {path}.")
    with closing(Journal(path)) as journal:
        if journal.is_new:
            return {}
        runs, (size, names), shape = journal.runs(), journal.inputs, journal.output_shape or ()
    X = np.reshape([point for point, _ in runs], (len(runs), size))
    Y = np.full((len(runs), int(np.prod(shape))), np.nan)
    for row, (_, outcome) in zip(Y, runs, strict=True):
        row[:] = np.nan if outcome.value is None else outcome.value
    table = dict(zip(names or [f"x{j}" for j in range(size)], X.T, strict=True))
    others = {f"y{k}" if shape else "y": column for k, column in enumerate(Y.T)}
    others["cause"] = np.array([outcome.cause for _, outcome in runs], dtype=object)
    others["seconds"] = np.array([outcome.seconds for _, outcome in runs])
    for name, column in others.items():
        while name in table:
            name += "_"
        table[name] = column
    return table
