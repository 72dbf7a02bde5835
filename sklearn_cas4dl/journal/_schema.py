"""The journal's tables, and the way to them from formats 1 and 2.

See docs/reference/journal_format.rst.
"""

import numpy as np

from .._core.typing import Array
from ._claims import claimed_points
from ._database import APPLICATION_ID, FORMAT_VERSION, Database, JournalError
from ._run import new_uid

TABLES = (
    "CREATE TABLE IF NOT EXISTS meta (key TEXT PRIMARY KEY, value TEXT NOT NULL)",
    "CREATE TABLE runs (id INTEGER PRIMARY KEY, uid TEXT NOT NULL UNIQUE, x BLOB NOT NULL,"
    " position INTEGER NOT NULL, asked_as BLOB, finished REAL, arrival INTEGER, superseded TEXT,"
    " cause TEXT, seconds REAL NOT NULL, outputs TEXT, y BLOB, dy BLOB)",
    "CREATE INDEX runs_by_point ON runs (x)",
    "CREATE INDEX runs_by_asked_point ON runs (asked_as)",
    "CREATE INDEX runs_by_arrival ON runs (arrival)",
    "CREATE TABLE studies (name TEXT PRIMARY KEY, seed INTEGER NOT NULL, identity TEXT NOT NULL)",
    "CREATE TABLE batches (id INTEGER PRIMARY KEY, study TEXT NOT NULL, start INTEGER NOT NULL,"
    " goal TEXT, positions TEXT NOT NULL, points BLOB NOT NULL)",
    "CREATE TABLE rejected (id INTEGER PRIMARY KEY, points BLOB NOT NULL, flaw TEXT NOT NULL,"
    " answer TEXT NOT NULL, finished REAL NOT NULL)",
    "CREATE TABLE old_batches (study TEXT NOT NULL, start INTEGER NOT NULL, draws TEXT NOT NULL)",
    f"PRAGMA application_id = {APPLICATION_ID}",
    f"PRAGMA user_version = {FORMAT_VERSION}",
)


def to_blob(values: Array) -> bytes:
    return (np.asarray(values, dtype="<f8") + 0.0).tobytes()


def from_blob(blob: bytes) -> Array:
    return np.frombuffer(blob, "<f8").astype(np.float64)


def create_tables(file: Database) -> None:
    for statement in TABLES:
        file.execute(statement)


def upgrade(file: Database) -> None:
    """Bring an older format up to date, in one transaction."""
    with file.locked():
        if file.version == FORMAT_VERSION:  # another process was quicker
            return
        if file.version == 2:  # a study that has it open names its columns, so it can go on
            file.execute("ALTER TABLE runs ADD COLUMN dy BLOB")
            file.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
            return
        if not file.is_copy and claimed_points(file.path):
            raise JournalError(
                f"An earlier release is running a study on {file.path}. Let it end first."
            )
        file.execute("ALTER TABLE runs RENAME TO runs_1")
        file.execute("ALTER TABLE batches RENAME TO batches_1")
        create_tables(file)
        file.execute("INSERT INTO old_batches SELECT study, start, draws FROM batches_1")
        file.execute(
            "INSERT INTO runs (id, uid, x, position, finished, arrival, cause, seconds, y) SELECT"
            " id, lower(hex(randomblob(16))), x, -1, finished, id, cause, seconds, y FROM runs_1"
        )
        _upgrade_asked(file)
        for table in ("runs_1", "batches_1", "asked"):
            file.execute(f"DROP TABLE {table}")


def _upgrade_asked(file: Database) -> None:
    """Format 1 did not note which run answered an asked point, so match them as it did."""
    asked = dict(file.execute("SELECT x, position FROM asked ORDER BY rowid"))
    told = [x for (x,) in file.execute("SELECT x FROM runs ORDER BY id")]
    if not asked:
        return
    reach = 1e-5 * np.ptp([from_blob(x) for x in [*asked, *told]], axis=0)
    for x in told:
        if x in asked:
            file.execute("UPDATE runs SET position = ? WHERE x = ?", asked.pop(x), x)
    waiting = list(asked)
    points = np.reshape([from_blob(x) for x in waiting], (len(waiting), len(reach)))
    for (x,) in file.execute("SELECT x FROM runs WHERE position < 0 ORDER BY id"):
        is_close = np.abs(points - from_blob(x)) <= reach + 1e-7 * np.abs(from_blob(x))
        for row in np.flatnonzero(is_close.all(1))[:1]:
            update = "UPDATE runs SET position = ?, asked_as = ? WHERE x = ?"
            file.execute(update, asked.pop(waiting[row]), waiting[row], x)
            points[row] = np.inf
    for x, position in asked.items():
        insert = "INSERT INTO runs (uid, x, position, seconds) VALUES (?, ?, ?, 0)"
        file.execute(insert, new_uid(), x, position)
