"""What `sklearn_cas4dl.oracles` once exported beside its public names, for old programs.

``Journal``, ``Runner`` and ``split_answer`` had other forms while journals had format 1. Each takes
both, and tells them apart by its arguments. Nothing in the package uses this module.
"""

import json
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing
from typing import Any

import numpy as np

from .._core.typing import Array
from ..journal import Choice, Claim, Journal, Plan, Run, claimed_points
from ..journal._plans import read_old_batches
from ..tables import Columns, Outputs, take_rows
from ._outcome import Outcome, as_numbers
from ._runner import Runner
from ._runner import split_answer as _split_answer

Shape = tuple[int, ...]
Results = list[tuple[Array, Outcome]]


def split_answer(
    X: Any,
    answer: Any,
    outputs: Outputs | Shape | None = None,
    seconds: float = 0.0,
    derived: bool = False,
    *,
    shape: Shape | None = None,
) -> list[Outcome]:
    """Make an outcome of each row of a batch's answer; ``shape`` is one run's, if known."""
    expected = _as_outputs(outputs if shape is None else shape)
    return _split_answer(X, answer, expected, seconds, derived)


def _as_outputs(given: Outputs | Shape | None) -> Outputs | None:
    return given if isinstance(given, Outputs | None) else Outputs(tuple(given))


class ArrayJournal(Journal):
    """A journal that also takes bare arrays and holds one result a point, as format 1 did."""

    def __init__(self, path: Any) -> None:
        super().__init__(path)
        self.unsaved_batches: list[tuple[str, int, str]] = []

    def bind(self, *args: Any, **kwargs: Any) -> None:
        """Take ``(n_inputs, columns)``, where the columns are names, or ``(columns, outputs)``."""
        first = args[0] if args else kwargs.get("columns")
        (super().bind if isinstance(first, Columns) else self._bind_floats)(*args, **kwargs)

    def _bind_floats(self, n_inputs: int, columns: Sequence[str] | None) -> None:
        super().bind(Columns.of_floats(n_inputs, None if columns is None else list(columns)))

    def _open(self) -> None:
        """An existing journal could be used without `bind`."""
        if not hasattr(self, "columns") and (stored := self.stored_columns):
            super().bind(stored)

    @property
    def inputs(self) -> tuple[int, list[str] | None]:
        return self.setting("n_inputs"), self.setting("columns")

    @property
    def output_shape(self) -> Shape | None:
        return None if (outputs := self.outputs) is None else outputs.shape

    def check_output_shape(self, shape: Shape) -> None:
        self.check_outputs(_as_outputs(shape))

    def record(self, results: Iterable[tuple[Array, Outcome]]) -> None:
        """Commit results and the noted batches. A success is final; a failure gives way."""
        self._open()
        with self.locked():
            for point, outcome in results:
                run = Run(np.asarray(point, dtype=np.float64))
                earlier = self.runs_at(run.x, None)
                if any(other.succeeded for other in earlier):
                    continue
                for other in earlier:
                    run.position = other.position
                    if other.pending:
                        run.uid = other.uid
                    else:
                        other.withdrawn = "retried"
                        self.write([other], None)
                outputs = outcome.outputs or Outputs(np.shape(outcome.value))
                run.settle(outcome, outputs)
                self.write([run], outputs)
            for study, start, draws in self.unsaved_batches:
                if self.batch(study, start) is None:
                    self.execute("INSERT INTO old_batches VALUES (?, ?, ?)", study, start, draws)
        self.unsaved_batches.clear()

    def lookup(self, point: Array) -> Outcome | None:
        self._open()
        finished = [run for run in self.runs_at(np.asarray(point), None) if not run.pending]
        best = max(finished, key=lambda run: run.succeeded, default=None)
        return None if best is None else self._outcome(best)

    def runs(self) -> Results:
        self._open()
        return [(run.x, self._outcome(run)) for run in self.all_runs() if not run.withdrawn]

    def _outcome(self, run: Run) -> Outcome:
        if run.y is None or run.cause is not None:
            return Outcome(None, run.cause, run.seconds)
        return Outcome(run.y.reshape(self.output_shape), None, run.seconds)

    def batch(self, study: str, start: int) -> Array | None:
        """Return the pool positions that this study drew after ``start`` samples, if it has."""
        self._open()
        return dict(read_old_batches(self).get(study, ())).get(start)

    def note_batch(self, study: str, start: int, draws: Array) -> None:
        self.unsaved_batches.append((study, start, json.dumps(draws.tolist())))

    def note_asked(self, points: Array, positions: Array) -> None:
        self._open()
        place = "UPDATE runs SET position = ? WHERE uid = ? AND position < 0"
        with self.locked():
            for point, position in zip(np.asarray(points), positions.tolist(), strict=True):
                if earlier := self.runs_at(point, None):
                    self.execute(place, position, earlier[0].uid)
                else:
                    self.write([Run(point, position)], None)

    def asked(self) -> list[tuple[Array, int]]:
        self._open()
        runs = self.read(self.states(), None)
        return [(run.site, run.position) for run in runs if run.position >= 0 and not run.withdrawn]


class _NeverSet(threading.Event):
    def set(self) -> None:
        """The earlier runner finished its batch after an unusable answer."""


class JournalRunner(Runner):
    """A runner that, given all five of its earlier arguments, also consults a journal."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        is_earlier_form = len(args) + len(kwargs) == 5
        (self._take_journal if is_earlier_form else super().__init__)(*args, **kwargs)

    def _take_journal(
        self,
        oracle: Callable[[Any], Any],
        journal: ArrayJournal | None,
        retry_failed: bool,
        output_shape: Shape | None,
        rejected: list[Any],  # receives the points and answers that had the wrong form
    ) -> None:
        super().__init__(oracle, None, rejected)
        self.journal, self.retry_failed, self.output_shape = journal, retry_failed, output_shape

    def run(self, X: Any, deliver: Callable[[int, Outcome], None]) -> None:
        """Give ``deliver`` each outcome before it is written. Raise only at the batch's end."""
        self.problems: list[Exception] = []
        if self.journal is None:
            self._call(X, list(range(len(X))), deliver)
        else:
            self._share(self.journal, X, deliver)
        if self.problems:
            raise self.problems[0]

    def _share(self, journal: ArrayJournal, X: Any, deliver: Callable[..., None]) -> None:
        """Take what the journal has, and wait for the runs that other studies are making."""
        waiting = dict(enumerate(np.asarray(X, dtype=np.float64)))
        retry = self.retry_failed or journal.output_shape is None
        while waiting:
            with journal.locked():
                found = {row: journal.lookup(point) for row, point in waiting.items()}
                known = {row: o for row, o in found.items() if o and not (retry and o.cause)}
                busy = claimed_points(journal.path, clear_dead=True)
                blobs = {row: journal.blobs(point[None])[0] for row, point in waiting.items()}
                mine = [row for row in waiting if row not in known and blobs[row] not in busy]
                claim = Claim(journal.path, [blobs[row] for row in mine])
            with closing(claim):
                if self.output_shape is None:
                    self.output_shape = journal.output_shape
                for row, outcome in known.items():
                    deliver(row, outcome)
                if mine:
                    self._call(X, mine, deliver)
            for row in [*known, *mine]:
                del waiting[row]
            time.sleep(0.2 if waiting else 0)

    def _call(self, X: Any, rows: list[int], deliver: Callable[..., None]) -> None:
        batch = take_rows(X, rows)
        runner = Runner(self.oracle, _as_outputs(self.output_shape), halt=_NeverSet())
        with closing(runner.arrivals(batch)) as arrivals:
            for arrived in arrivals:
                for row, outcome in arrived:
                    if self.output_shape is None and outcome.cause is None:
                        self.output_shape = outcome.value.shape
                    deliver(rows[row], outcome)
                self._record([(np.asarray(batch)[row], outcome) for row, outcome in arrived])
        for _, error in runner.rejected:
            self.rejected.append((error.X, error.answer))
            self.problems.append(error)

    def _record(self, results: Results) -> None:
        try:
            if self.journal is not None:
                self.journal.record(results)
        except OSError as error:
            self.problems.append(error)


NAMES = {
    "Choice": Choice,
    "Journal": ArrayJournal,
    "Outcome": Outcome,
    "Plan": Plan,
    "Run": Run,
    "Runner": JournalRunner,
    "as_numbers": as_numbers,
    "split_answer": split_answer,
}
