"""The journal: every run of one simulator, in an SQLite file. See docs/journal_format.rst."""

import json
import os
import sys
import time
from collections.abc import Iterable
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from .._core.typing import Array
from ..tables import Columns, Outputs
from ._coding import can_share, from_stored, to_stored
from ._database import FORMAT_VERSION, Database, JournalError
from ._listing import list_runs
from ._run import Run
from ._schema import create_tables, from_blob, to_blob, upgrade

__all__ = ["Journal", "JournalError", "read_journal"]

REJECTED_CHARACTERS = 2**24  # that are kept of one unusable answer
FIELDS = "uid, x, position, asked_as, finished, superseded, cause, seconds, outputs, y"
NEXT_ARRIVAL = "SELECT coalesce(max(arrival), 0) + 1 FROM runs"
# A result is never overwritten. A run can only be finished once, and then superseded.
ENTER = (
    f"INSERT INTO runs ({FIELDS}) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?) ON CONFLICT (uid) DO UPDATE"
    " SET (x, asked_as, finished, cause, seconds, outputs, y) = (excluded.x, excluded.asked_as,"
    " excluded.finished, excluded.cause, excluded.seconds, excluded.outputs, excluded.y)"
    " WHERE runs.finished IS NULL"
)
MARK = (
    "UPDATE runs SET superseded = coalesce(superseded, ?), arrival = CASE WHEN finished IS NOT NULL"
    f" THEN coalesce(arrival, ({NEXT_ARRIVAL})) END WHERE uid = ?"
)


class Journal(Database):
    """An open journal. Once bound, it gives and takes points in the study's codes."""

    columns: Columns  # the study's, followed by any level that only the journal's runs have

    @property
    def stored_columns(self) -> Columns | None:
        if self.is_new:
            return None
        columns = Columns.of_floats(self.setting("n_inputs"), self.setting("columns"))
        columns.kinds = self.setting("kinds") or columns.kinds
        columns.levels = self.setting("levels") or columns.levels
        return columns

    @property
    def outputs(self) -> Outputs | None:
        """What the successful runs return; None until there is one."""
        shape = self.setting("output_shape")
        return None if shape is None else Outputs(tuple(shape), self.setting("output_names"))

    @property
    def has_seen_pool(self) -> bool:
        if self.version < FORMAT_VERSION:
            return True
        return bool(self.execute("SELECT 1 FROM runs WHERE position >= 0 LIMIT 1"))

    def bind(self, columns: Columns, outputs: Outputs | None = None) -> None:
        """Create the tables, or check that the journal is for this simulator and upgrade it."""
        with self.locked():
            if self.is_new:
                create_tables(self)
                self.set("n_inputs", columns.n_features)
                self.set("columns", columns.names)
                self.set("kinds", columns.kinds)
                self.set("levels", columns.levels)
            self._check_inputs(columns)
            self.check_outputs(outputs)
        if self.version < FORMAT_VERSION:
            if self.write_refusal():  # a finished study can still be read from it
                self.go_on_in_a_copy()
            upgrade(self)
        self.columns = columns

    def _check_inputs(self, columns: Columns) -> None:
        stored = self.stored_columns
        assert stored is not None
        if not can_share(columns, stored):
            raise JournalError(
                f"{self.path} holds runs with inputs {_describe(stored)}; this study has "
                f"{_describe(columns)}. Give each simulator its own journal."
            )
        if stored.categories:
            self.set("levels", stored.with_levels_of(columns).levels)

    def check_outputs(self, outputs: Outputs | None) -> None:
        if outputs is None or (stored := self.outputs) is None:
            return
        try:
            stored.conform(np.zeros((1, outputs.size)), outputs)
        except ValueError as error:
            raise JournalError(
                f"{self.path} holds outputs of shape {stored.shape}, and this study's differ: "
                f"{error}. Give each simulator its own journal."
            ) from None

    def blobs(self, points: Array) -> list[bytes]:
        if self.columns.categories:
            points = to_stored(points, self.columns, self.stored_columns or self.columns)
        return [to_blob(point) for point in points]

    def points(self, blob: bytes) -> Array:
        points = from_blob(blob).reshape(-1, self.columns.n_features)
        if self.columns.categories:
            stored = self.stored_columns or self.columns
            points, self.columns = from_stored(points, self.columns, stored)
        return points

    def write(self, runs: Iterable[Run], outputs: Outputs | None) -> None:
        """Enter runs, or bring their records up to date. Successes have ``outputs``."""
        with self.locked():
            stored = None
            for run in runs:
                y, own = run.y, run.outputs and json.dumps([run.outputs.shape, run.outputs.names])
                if y is not None and outputs is not None and run.succeeded:
                    stored = stored or self._store_outputs(outputs)
                    y = stored.conform(y[None], outputs)
                (x,) = self.blobs(run.point[None])
                is_rounded = run.asked_as is not None and run.oracle_x is None
                asked_as = self.blobs(run.site[None])[0] if is_rounded else None
                state = run.finished, run.withdrawn, run.cause, run.seconds
                result = own, None if y is None else to_blob(y)
                self.execute(ENTER, run.uid, x, run.position, asked_as, *state, *result)
                self.execute(MARK, run.withdrawn, run.uid)

    def _store_outputs(self, outputs: Outputs) -> Outputs:
        self.check_outputs(outputs)
        stored = self.outputs or outputs
        self.set("output_shape", stored.shape)
        self.set("output_names", stored.names or outputs.names)
        return stored

    def states(self) -> dict[str, tuple[float | None, str | None]]:
        """Return when each run finished and why it was withdrawn, by its uid, oldest first."""
        rows = self.execute("SELECT uid, finished, superseded FROM runs ORDER BY id")
        return {uid: (finished, withdrawn) for uid, finished, withdrawn in rows}

    def read(self, uids: Iterable[str], outputs: Outputs | None) -> list[Run]:
        """Return runs, with each success in the order of ``outputs``."""
        return [run for uid in uids for run in self._select("uid = ?1", outputs, uid)]

    def runs_at(self, point: Array, outputs: Outputs | None) -> list[Run]:
        """Return the runs in force at a point, pending ones too."""
        where = "(x = ?1 OR asked_as = ?1) AND superseded IS NULL ORDER BY id"
        return self._select(where, outputs, *self.blobs(point[None]))

    def paid_points(self) -> Array:
        """Return the site of each finished run that is in force."""
        rows = self.execute(
            "SELECT coalesce(asked_as, x) FROM runs WHERE finished IS NOT NULL"
            " AND superseded IS NULL ORDER BY id"
        )
        return self.points(b"".join(x for (x,) in rows))

    def all_runs(self) -> list[Run]:
        """Return the finished runs as they arrived, withdrawn ones too."""
        return self._select("finished IS NOT NULL ORDER BY arrival", None)

    def _select(self, where: str, outputs: Outputs | None, *values: Any) -> list[Run]:
        runs, rows = [], self.execute(f"SELECT {FIELDS} FROM runs WHERE {where}", *values)
        stored = self.outputs if rows and outputs else None
        for uid, x, position, asked_as, finished, withdrawn, cause, seconds, own, y in rows:
            run = Run(self.points(x)[0], position, None, cause, seconds, finished, withdrawn)
            run.uid, run.y = uid, None if y is None else from_blob(y)
            if asked_as is not None:
                run.asked_as = self.points(asked_as)[0]
            if own is not None:
                shape, names = json.loads(own)
                run.outputs = Outputs(tuple(shape), names)
            if run.y is not None and run.succeeded and stored and outputs:
                run.y = outputs.conform(run.y[None], stored)[0]
            runs.append(run)
        return runs

    def keep_rejected(self, points: Array, flaw: str, answer: Any) -> None:
        """Keep an answer that is no array of real numbers, as text with all its digits."""
        with np.printoptions(threshold=sys.maxsize, floatmode="unique"):
            text = repr(answer.to_dict() if hasattr(answer, "iloc") else answer)
        text = text[:REJECTED_CHARACTERS].encode(errors="backslashreplace").decode()
        insert = "INSERT INTO rejected (points, flaw, answer, finished) VALUES (?, ?, ?, ?)"
        self.execute(insert, b"".join(self.blobs(points)), flaw, text, time.time())


def _describe(columns: Columns) -> str:
    categories = ", ".join(map(columns.label, columns.categories))
    return f"{columns.names or columns.n_features}" + (categories and f" (levels in {categories})")


def read_journal(path: str | os.PathLike[str], *, superseded: bool = False) -> dict[str, Array]:
    """Read a journal's runs as a table. The file is left as it is.

    Parameters
    ----------
    path : str or path-like
        The journal. A study may be writing to it.
    superseded : bool, default=False
        Also list the results that were withdrawn. A column ``superseded`` then says why:
        ``"replaced"``, ``"forgotten"``, ``"retried"``, or None for a result in force.

    Returns
    -------
    dict of ndarray
        Columns for ``pandas.DataFrame``, a row a run: the inputs (by name, or ``x0``, ``x1``, ...),
        the outputs (by name, or ``y``, or ``y0``, ``y1``, ...; NaN where missing), ``cause`` (None
        unless the run failed) and ``seconds``. A name that is taken gets a trailing underscore.
    """
    if not Path(path).expanduser().exists():
        raise FileNotFoundError(f"There is no journal at {path}.")
    with closing(Journal(path)) as journal:
        if journal.is_new:
            return {}
        if journal.version < FORMAT_VERSION:
            journal.go_on_in_a_copy()
            upgrade(journal)
        with journal.locked(to_write=False):
            columns, outputs = journal.stored_columns, journal.outputs
            assert columns is not None
            journal.columns = Columns.of_floats(columns.n_features)  # keeps the file's own codes
            runs = [run for run in journal.all_runs() if superseded or not run.withdrawn]
    return list_runs(runs, columns, outputs, superseded)
