"""The journal's memory of studies: who they are, and which points they chose."""

import json
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any

import numpy as np

from .._core.typing import Array
from ._journal import Journal
from ._run import Run

NO_ROUND = -1  # the start of runs that n_parallel started as workers fell free


@dataclass
class Choice:
    """Points chosen together.

    A draw with replacement may list one twice, and that is one run. A repeat of a noisy simulator
    is a run of its own, which its number tells from the others at its point.
    """

    points: Array
    positions: Array  # in the pool; -1 for a point from outside it
    start: int = 0  # the budget spent before it, or NO_ROUND
    goal: str | None = None  # the signature of the goal that chose it
    repeats: Array = field(default_factory=lambda: np.empty(0, dtype=int))  # each `Run.repeat`

    def __post_init__(self) -> None:
        if not len(self.repeats):
            self.repeats = np.zeros(len(self.points), dtype=int)

    @classmethod
    def of_runs(cls, runs: list[Run], goal: str | None) -> "Choice":
        """Return a plan's entry for runs that belong to no round."""
        points = np.array([run.point for run in runs])
        positions = np.array([run.position for run in runs])
        return cls(points, positions, NO_ROUND, goal, np.array([run.repeat for run in runs]))

    def as_runs(self) -> list[Run]:
        """Return a new pending run for each entry."""
        entries = zip(self.points, self.positions.tolist(), self.repeats.tolist(), strict=True)
        return [Run(x.copy(), position, repeat=repeat) for x, position, repeat in entries]

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, rows: Any) -> "Choice":
        points = self.points[rows]
        return Choice(points, self.positions[rows], self.start, self.goal, self.repeats[rows])


@dataclass
class Plan:
    """A study as the journal knows it. Its points are in the oracle's units."""

    name: str
    seed: int
    identity: dict[str, Any]
    batches: list[Choice] = field(default_factory=list)

    @property
    def size(self) -> int:
        """Roughly the budget that its batches come to."""
        size = 0
        for batch in self.batches:
            size = max(size, len(batch) + (size if batch.start == NO_ROUND else batch.start))
        return size


def read_plans(journal: Journal) -> list[Plan]:
    """Return the studies, oldest first, without their batches."""
    rows = journal.execute("SELECT name, seed, identity FROM studies ORDER BY rowid")
    return [Plan(name, seed, json.loads(identity)) for name, seed, identity in rows]


def read_batches(journal: Journal, name: str) -> list[Choice]:
    """Runs that were started one after another, in no round and for one goal, make one batch."""
    query = "SELECT id, start, goal, points, positions FROM batches WHERE study = ? ORDER BY id"

    def batch_of(row: Any) -> tuple[int | None, int, str | None]:
        number, start, goal = row[:3]
        return None if start == NO_ROUND else number, start, goal

    batches = []
    for (_, start, goal), rows in groupby(journal.execute(query, name), batch_of):
        blobs = b""
        positions = []
        repeats: list[int] = []
        for number, _, _, blob, text in rows:
            listed = json.loads(text)
            blobs += blob
            positions += listed
            repeats += journal.setting(_repeats_key(number)) or [0] * len(listed)
        points = journal.points(blobs)
        batches.append(
            Choice(points, np.array(positions, int), start, goal, np.array(repeats, int))
        )
    return batches


def _repeats_key(batch_id: int) -> str:
    return f"repeats_{batch_id}"


def forgotten_points(journal: Journal) -> Array:
    rows = journal.execute("SELECT coalesce(asked_as, x) FROM runs WHERE superseded = 'forgotten'")
    return journal.points(b"".join(x for (x,) in rows))


def write_plan(journal: Journal, plan: Plan, batches: list[Choice]) -> None:
    """Enter the study if it is new, and those of ``batches`` that it does not have.

    Runs outside a round are entered each time that they start.
    """
    insert = (
        "INSERT INTO batches (study, start, points, goal, positions) SELECT ?1, ?2, ?3, ?4, ?5"
        f" WHERE ?2 = {NO_ROUND}"
        " OR NOT EXISTS (SELECT 1 FROM batches WHERE (study, start, points) = (?1, ?2, ?3))"
    )
    with journal.locked():
        study = plan.name, plan.seed, json.dumps(plan.identity)
        journal.execute("INSERT OR IGNORE INTO studies VALUES (?, ?, ?)", *study)
        for batch in batches:
            points, positions = b"".join(journal.blobs(batch.points)), batch.positions.tolist()
            journal.execute(
                insert, plan.name, batch.start, points, batch.goal, json.dumps(positions)
            )
            if batch.repeats.any():
                ((is_entered, number),) = journal.execute("SELECT changes(), last_insert_rowid()")
                if is_entered:
                    journal.set(_repeats_key(number), batch.repeats.tolist())


def read_old_batches(journal: Journal) -> dict[str, list[tuple[int, Array]]]:
    """Return the start and the pool positions of each format-1 batch, by its study's name."""
    studies: dict[str, list[tuple[int, Array]]] = {}
    query = "SELECT study, start, draws FROM old_batches ORDER BY start"
    for name, start, draws in journal.execute(query):
        studies.setdefault(name, []).append((start, np.array(json.loads(draws), dtype=int)))
    return studies
