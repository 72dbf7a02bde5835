"""The journal: every run of one simulator, in an SQLite file.

See docs/reference/journal_format.rst.
"""

import json
import sys
import time
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from .._core.typing import Array
from ..tables import Columns, Outputs
from ._database import FORMAT_VERSION, Database, JournalError
from ._locks import check_locks
from ._run import Run
from ._schema import create_tables, from_blob, to_blob, upgrade

REJECTED_CHARACTERS = 2**24  # that are kept of one unusable answer
FIELDS = "uid, x, position, asked_as, finished, superseded, cause, seconds, outputs, y"
NEXT_ARRIVAL = "SELECT coalesce(max(arrival), 0) + 1 FROM runs"
# These never overwrite a result. A run can only be finished once, and then superseded.
ENTER = (
    f"INSERT INTO runs ({FIELDS}, dy) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?) ON CONFLICT (uid)"
    " DO UPDATE SET (x, asked_as, finished, cause, seconds, outputs, y, dy) = (excluded.x,"
    " excluded.asked_as, excluded.finished, excluded.cause, excluded.seconds, excluded.outputs,"
    " excluded.y, excluded.dy) WHERE runs.finished IS NULL"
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
        if self.version == 1:
            return True
        return bool(self.execute("SELECT 1 FROM runs WHERE position >= 0 LIMIT 1"))

    def bind(self, columns: Columns, outputs: Outputs | None = None) -> None:
        """Create the tables, or check that the journal is for this simulator and upgrade it."""
        is_writable = self.write_refusal() is None
        with self.locked():
            if is_writable:  # else nothing will be run or written
                check_locks(self)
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
        if not _can_share(columns, stored):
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
            points = _to_stored(points, self.columns, self.stored_columns or self.columns)
        return [to_blob(point) for point in points]

    def points(self, blob: bytes) -> Array:
        points = from_blob(blob).reshape(-1, self.columns.n_features)
        if self.columns.categories:
            stored = self.stored_columns or self.columns
            points, self.columns = _from_stored(points, self.columns, stored)
        return points

    def write(self, runs: Iterable[Run], outputs: Outputs | None) -> None:
        """Enter runs, or bring their records up to date. Successes have ``outputs``."""
        with self.locked():
            stored = None
            for run in runs:
                y, dy, own = run.y, run.dy, _as_text(run.outputs)
                if y is not None and outputs is not None and run.succeeded:
                    stored = stored or self._store_outputs(outputs)
                    y = stored.conform(y[None], outputs)
                    dy = None if dy is None else stored.conform_gradient(dy, outputs)
                (x,) = self.blobs(run.point[None])
                is_rounded = run.asked_as is not None and run.oracle_x is None
                asked_as = self.blobs(run.site[None])[0] if is_rounded else None
                state = run.finished, run.withdrawn, run.cause, run.seconds
                result = own, _as_blob(y), _as_blob(dy)
                self.execute(ENTER, run.uid, x, run.position, asked_as, *state, *result)
                self.execute(MARK, run.withdrawn, run.uid)

    def rewrite_results(self, runs: Iterable[Run], outputs: Outputs | None) -> None:
        """Overwrite results, so copy the file first. The runs keep their places and their times.

        The successes now have ``outputs``. If those are new, ``runs`` must hold every one in force.
        """
        with self.locked():
            if outputs != self.outputs:
                withdrawn = "superseded IS NOT NULL AND y IS NOT NULL AND outputs IS NULL"
                self.execute(
                    f"UPDATE runs SET outputs = ? WHERE {withdrawn}", _as_text(self.outputs)
                )
                self.set("output_shape", outputs and outputs.shape)
                self.set("output_names", outputs and outputs.names)
            for run in runs:
                result = run.cause, _as_text(run.outputs), _as_blob(run.y), _as_blob(run.dy)
                update = "UPDATE runs SET (cause, outputs, y, dy) = (?, ?, ?, ?) WHERE uid = ?"
                self.execute(update, *result, run.uid)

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
        gradients = "dy" if self.version >= 3 else "NULL"  # format 2 may be read as it is
        runs, rows = (
            [],
            self.execute(f"SELECT {FIELDS}, {gradients} FROM runs WHERE {where}", *values),
        )
        stored = self.outputs if rows and outputs else None
        for uid, x, position, asked_as, finished, withdrawn, cause, seconds, own, y, dy in rows:
            run = Run(self.points(x)[0], position, None, cause, seconds, finished, withdrawn)
            run.uid, run.y = uid, None if y is None else from_blob(y)
            run.dy = None if dy is None else from_blob(dy).reshape(-1, len(run.x))
            if asked_as is not None:
                run.asked_as = self.points(asked_as)[0]
            if own is not None:
                shape, names = json.loads(own)
                run.outputs = Outputs(tuple(shape), names)
            if run.y is not None and run.succeeded and stored and outputs:
                run.y = outputs.conform(run.y[None], stored)[0]
                run.dy = None if run.dy is None else outputs.conform_gradient(run.dy, stored)
            runs.append(run)
        return runs

    def keep_rejected(self, points: Array, flaw: str, answer: Any) -> None:
        """Keep an answer that is no array of real numbers, as text with all its digits."""
        with np.printoptions(threshold=sys.maxsize, floatmode="unique"):
            text = repr(answer.to_dict() if hasattr(answer, "iloc") else answer)
        text = text[:REJECTED_CHARACTERS].encode(errors="backslashreplace").decode()
        insert = "INSERT INTO rejected (points, flaw, answer, finished) VALUES (?, ?, ?, ?)"
        self.execute(insert, b"".join(self.blobs(points)), flaw, text, time.time())


def _as_blob(values: Array | None) -> bytes | None:
    return None if values is None else to_blob(values)


def _as_text(outputs: Outputs | None) -> str | None:
    return None if outputs is None else json.dumps([outputs.shape, outputs.names])


def _describe(columns: Columns) -> str:
    categories = ", ".join(map(columns.label, columns.categories))
    return f"{columns.names or columns.n_features}" + (categories and f" (levels in {categories})")


# A study and a journal each number a category's levels in the order in which they met them.


def _can_share(own: Columns, stored: Columns) -> bool:
    """Whether both describe the same inputs. A journal may hold as numbers what are now levels."""
    if own.n_features != stored.n_features or (own.names and stored.names not in (None, own.names)):
        return False
    for ours, theirs in zip(own.levels, stored.levels, strict=True):
        if ours is None and theirs is not None:
            return False
        if ours is not None and theirs is None and _as_numbers(ours) is None:
            return False
    return True


def _as_numbers(levels: list[Any]) -> list[Any] | None:
    try:
        return [float(level) for level in levels]
    except ValueError:
        return None


def _to_stored(points: Array, own: Columns, stored: Columns) -> Array:
    """``stored`` must have every level of ``own``."""
    points = points.copy()
    for j in own.categories:
        ours, theirs = own.levels[j] or [], stored.levels[j]
        table = _as_numbers(ours) if theirs is None else [theirs.index(level) for level in ours]
        points[:, j] = np.array(table)[points[:, j].astype(int)]
    return points


def _from_stored(points: Array, own: Columns, stored: Columns) -> tuple[Array, Columns]:
    """Return the points in the study's codes, and its columns with any new level appended."""
    points, levels = points.copy(), list(own.levels)
    for j in own.categories:
        ours, theirs = list(own.levels[j] or ()), stored.levels[j]
        known = list(ours) if theirs is not None else _as_numbers(ours) or []
        for row, value in enumerate(points[:, j].tolist()):
            level = value if theirs is None else theirs[int(value)]
            if level not in known:
                known.append(level)
                ours.append(level)
            points[row, j] = known.index(level)
        levels[j] = ours
    return points, replace(own, levels=levels)
