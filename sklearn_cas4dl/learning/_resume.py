"""Finding a study in its journal, and following the choices that it made before.

A study is known by its pool, to rounding, its prior runs, its seed and its way of sampling. The
learner is no part of that: a better one should be given the runs that are paid for.
"""

import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import numpy as np

from .._core.rows import among, row_keys
from .._core.typing import Array
from .._core.validation import warn_user
from ..oracles import Journal, OracleWarning
from ..oracles._plans import Choice, Plan, read_batches, read_plans, write_plan
from ._ledger import Ledger
from ._pool import Pool

PROBES = 16  # rows by which a pool is recognised, along with its mean


def identify(model: Any, sampling: str, pool: Pool, prior: Array | None) -> dict[str, Any]:
    seed, points = model.random_state, pool.oracle_points
    rows = np.linspace(0, len(points) - 1, PROBES).astype(int)
    centred = np.average(points - points[0], axis=0, weights=pool.weights)
    return {
        "random_state": int(seed) if isinstance(seed, Integral) else seed and "generator",
        "sampling": [model.sampling, sampling],
        "count_repeats": bool(model.count_repeats),
        "n_rows": len(points),
        "probes": [*points[rows].tolist(), (points[0] + centred).tolist()],
        "weights": (pool.weights[rows] / pool.weights.mean()).tolist(),
        "prior": [] if prior is None else [len(prior), *np.abs(prior).mean(0).tolist()],
    }


def _is_same_study(ours: dict[str, Any], theirs: dict[str, Any], tolerance: Array) -> bool:
    def close(key: str, rtol: float, atol: Any = 0.0) -> bool:
        a, b = np.array(ours[key]), np.array(theirs[key])
        return a.shape == b.shape and bool((np.abs(a - b) <= atol + rtol * np.abs(a)).all())

    return (
        ours["random_state"] in (None, theirs["random_state"])
        and any(a == b for a, b in zip(ours["sampling"], theirs["sampling"], strict=True))
        and all(ours[key] == theirs[key] for key in ("count_repeats", "n_rows"))
        and close("probes", 0, tolerance)
        and close("weights", 1e-9)
        and close("prior", 1e-9)
    )


def new_plan(identity: dict[str, Any], goal: str | None) -> Plan:
    """Name and seed a study by what it is, so that processes that start it together agree."""
    name = hashlib.sha256(json.dumps([identity, goal]).encode()).hexdigest()
    return Plan(name, int(name[:7], 16), identity)


def find_plan(
    journal: Journal, identity: dict[str, Any], pool: Pool, goal: str | None, budget: int
) -> Plan | None:
    """Another goal's study is taken up only if the budget leaves room to go on from it."""
    plans = [p for p in read_plans(journal) if _is_same_study(identity, p.identity, pool.tolerance)]
    for plan in plans:
        plan.batches = read_batches(journal, plan.name)

    def merit(plan: Plan) -> tuple[bool, bool, int]:
        has_goal = any(batch.goal == goal for batch in plan.batches)
        return has_goal, plan.identity["random_state"] == identity["random_state"], plan.size

    return max((p for p in plans if merit(p)[0] or p.size < budget), key=merit, default=None)


@dataclass
class Replay:
    """Gives out a plan's batches, and adds new ones to it."""

    journal: Journal
    plan: Plan
    pool: Pool
    ledger: Ledger
    count_repeats: bool
    goal: str | None
    unsaved: list[Choice] = field(init=False)
    may_warn: bool = field(init=False)

    def __post_init__(self) -> None:
        batches = self.plan.batches
        self.unsaved, self.may_warn = list(batches), not batches
        paid = row_keys(self.journal.paid_points())
        self._waiting: list[tuple[Choice, Array]] = []
        for batch in batches:
            is_paid = among(row_keys(batch.points), paid)
            positions = self.pool.find_oracle_points(batch.points)
            may_run = np.where(batch.positions < 0, not self.pool.has_own_units, positions >= 0)
            may_run &= (positions < 0) | (self.pool.measure[positions] > 0)
            # The study went on without the unpaid points of an earlier batch.
            kept = may_run & (is_paid | (batch is batches[-1]))
            points = batch.points
            if self.pool.has_own_units:
                points = self.pool.points[positions]
            positions = np.where(batch.positions < 0, -1, positions)
            self._waiting.append((Choice(points, positions, batch.start)[kept], is_paid[kept]))

    def next_batch(self, most: int) -> Choice | None:
        """Return the next batch that costs anything, cut to a cost of ``most``."""
        while self._waiting:
            batch, _ = self._waiting.pop(0)
            keys = row_keys(batch.points)
            is_new = np.zeros(len(batch), dtype=bool)
            is_new[np.unique(keys, return_index=True)[1]] = True
            is_new &= self.ledger.unused(keys)
            is_due = batch.start == self.ledger.spent(self.count_repeats)
            if not is_due:  # its repeats have been counted, if any of it has
                batch, is_new = batch[is_new], is_new[is_new]
            cost = np.cumsum(is_new | self.count_repeats)
            if len(cost) and cost[-1]:
                return batch[cost <= most]
        return None

    @property
    def has_more_old_results(self) -> bool:
        """Whether a format-1 study has more runs: its learner met a target later than today's."""
        return "format_1" in self.plan.identity and any(
            (is_paid & self.ledger.unused(row_keys(batch.points))).any()
            for batch, is_paid in self._waiting
        )

    def note(self, batch: Choice, start: int) -> None:
        """Add a fresh choice. It is written with its first result, as nothing is paid before."""
        if self.may_warn:
            self._warn_of_unused_runs()
        self.may_warn, points = False, batch.points
        if self.pool.has_own_units:
            points = self.pool.oracle_points[batch.positions]
        self.unsaved.append(Choice(points, batch.positions, start, self.goal))

    @contextmanager
    def saving(self) -> Iterator[None]:
        """Commit the choices made so far together with what the block writes."""
        with self.journal.locked():
            if self.unsaved:
                write_plan(self.journal, self.plan, self.unsaved)
            yield
        self.unsaved = []

    def _warn_of_unused_runs(self) -> None:
        paid, runs = self.journal.paid_points(), self.ledger.in_force
        own = [run.point for run in runs] + [run.site for run in runs]
        own = [point for point in own if len(point) == paid.shape[1]]
        n_unused = np.sum(~among(row_keys(paid), row_keys(np.reshape(own, (-1, paid.shape[1])))))
        if n_unused:
            warn_user(
                f"The journal {self.journal.path} holds {n_unused} runs, but no study with this "
                "pool, random_state, sampling, goal and prior runs. A new study starts, and pays "
                "for every point that is not among those. To resume instead, stop now and restore "
                "those arguments (an unseeded make_pool differs each time); to build on the runs, "
                "pass them from read_journal as X_init and y_init.",
                OracleWarning,
            )
