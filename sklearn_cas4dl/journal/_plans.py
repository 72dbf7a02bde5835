"""The journal's memory of studies: who they are, and which points they chose."""

import json
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._core.typing import Array
from ._journal import Journal


@dataclass
class Choice:
    """Points chosen together. A draw with replacement may list one twice."""

    points: Array
    positions: Array  # in the pool; -1 for a point from outside it
    start: int = 0  # the budget spent before it
    goal: str | None = None  # the signature of the goal that chose it

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, rows: Any) -> "Choice":
        return Choice(self.points[rows], self.positions[rows], self.start, self.goal)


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
        return max((batch.start + len(batch) for batch in self.batches), default=0)


def read_plans(journal: Journal) -> list[Plan]:
    """Return the studies, oldest first, without their batches."""
    rows = journal.execute("SELECT name, seed, identity FROM studies ORDER BY rowid")
    return [Plan(name, seed, json.loads(identity)) for name, seed, identity in rows]


def read_batches(journal: Journal, name: str) -> list[Choice]:
    query = "SELECT points, positions, start, goal FROM batches WHERE study = ? ORDER BY id"
    return [
        Choice(journal.points(points), np.array(json.loads(positions), dtype=int), start, goal)
        for points, positions, start, goal in journal.execute(query, name)
    ]


def write_plan(journal: Journal, plan: Plan, batches: list[Choice]) -> None:
    """Enter the study if it is new, and those of ``batches`` that it does not have."""
    insert = (
        "INSERT INTO batches (study, start, points, goal, positions) SELECT ?1, ?2, ?3, ?4, ?5"
        " WHERE NOT EXISTS (SELECT 1 FROM batches WHERE (study, start, points) = (?1, ?2, ?3))"
    )
    with journal.locked():
        study = plan.name, plan.seed, json.dumps(plan.identity)
        journal.execute("INSERT OR IGNORE INTO studies VALUES (?, ?, ?)", *study)
        for batch in batches:
            points, positions = b"".join(journal.blobs(batch.points)), batch.positions.tolist()
            journal.execute(
                insert, plan.name, batch.start, points, batch.goal, json.dumps(positions)
            )


def read_old_batches(journal: Journal) -> dict[str, list[tuple[int, Array]]]:
    """Return the start and the pool positions of each format-1 batch, by its study's name."""
    studies: dict[str, list[tuple[int, Array]]] = {}
    query = "SELECT study, start, draws FROM old_batches ORDER BY start"
    for name, start, draws in journal.execute(query):
        studies.setdefault(name, []).append((start, np.array(json.loads(draws), dtype=int)))
    return studies
