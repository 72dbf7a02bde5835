"""Finding a study in its journal, and following the choices that it made before.

A study is known by its pool, to rounding, its prior runs, its seed and its way of sampling. The
learner is no part of that: a better one should be given the runs that are paid for.
"""

import copy
import hashlib
import json
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from .._core.rows import among, row_keys
from .._core.typing import Array
from .._core.validation import warn_user
from ..goals import Goal
from ..journal import Choice, Journal, Plan, Run
from ..journal._plans import (
    NO_ROUND,
    forgotten_points,
    read_batches,
    read_old_batches,
    read_plans,
    rename_goal,
    write_plan,
)
from ..oracles import OracleWarning
from ..pools import is_seeded
from ..tables import Outputs
from ._arguments import KnownResults
from ._format_1_plans import format_1_name, take_up_format_1
from ._pool import Pool
from ._redrawn import deviations, is_like, shares_rows
from ._study import Dataset

PROBES = 16  # rows by which a pool is recognised, along with its mean
CONSTRAINT_PROBES = 4096  # an edit that moves a thousandth of the domain is noticed
REPLAY_GROWTH = 1.5  # of the runs in a round, where a study that had no rounds is resumed in them
FIRST_REPLAY = 20
_PLANS_IN_USE: set[tuple[Path, str]] = set()  # by this process, which has thus not been restarted


def find_plan(
    journal: Journal,
    model: Any,
    sampling: str,
    pool: Pool,
    prior: KnownResults | None,
    budget: int,
    may_be_fold: bool,
) -> Plan:
    """Return the study's plan, which has no batches if the journal does not know the study.

    Another goal's study is taken up only if the budget leaves room to go on from it.
    """
    identity = _identify(model, sampling, pool, prior.points if prior else None)
    question = question_of(model.goal, pool, journal.outputs)
    alike = [p for p in read_plans(journal) if _has_same_settings(identity, p.identity)]

    def merit(plan: Plan) -> tuple[bool, bool, int]:
        has_goal = _asks(plan.batches, question, model.goal, pool)
        return has_goal, plan.identity["random_state"] == identity["random_state"], plan.size

    def best_of(plans: list[Plan]) -> Plan | None:
        for each in plans:
            each.batches = read_batches(journal, each.name)
        return max((p for p in plans if merit(p)[0] or p.size < budget), key=merit, default=None)

    plan = best_of([p for p in alike if _has_same_pool(identity, p.identity, pool.tolerance)])
    if plan is None:
        earlier = best_of(_of_earlier_draws(journal, alike, pool, may_be_fold))
        plan = earlier and _inherit(journal, earlier, _new_plan(identity, question), pool)
    arrays = [pool.points, pool.oracle_points, pool.measure]  # as given, for a format-1 name
    chosen = [batch.points for batch in plan.batches] if plan else []
    pool.snap_to(np.vstack([journal.paid_points(), *chosen]))
    if plan is None and read_old_batches(journal):
        arrays += [prior.points, prior.values] if prior else []
        old = _new_plan(identity, question)
        take_up_format_1(journal, old, pool, format_1_name(model.get_params(), arrays))
        plan = old if question is None or old.size < budget else None
    plan = plan or _new_plan(identity, question)
    _PLANS_IN_USE.add((journal.path, plan.name))
    return plan


def first_plan(model: Any, sampling: str, pool: Pool, prior: KnownResults | None) -> Plan:
    """Return the plan that a new journal would give the study."""
    identity = _identify(model, sampling, pool, prior.points if prior else None)
    return _new_plan(identity, question_of(model.goal, pool, None))


def _of_earlier_draws(
    journal: Journal, plans: list[Plan], pool: Pool, may_be_fold: bool
) -> list[Plan]:
    """Return the studies that this script may have made before, on pools that it drew then."""
    was_seeded = is_seeded(pool.source)
    if was_seeded or (was_seeded is None and may_be_fold):
        return []
    plans = [plan for plan in plans if is_like(pool, plan.identity)]
    if was_seeded is False:
        return plans
    for plan in plans:
        plan.batches = read_batches(journal, plan.name)
    has_sibling = any(
        (journal.path, p.name) in _PLANS_IN_USE or shares_rows(pool, p) for p in plans
    )
    return [] if has_sibling else plans


def _inherit(journal: Journal, earlier: Plan, plan: Plan, pool: Pool) -> Plan:
    """Give a new plan the earlier one's points, which are outside this pool."""
    plan.seed = earlier.seed
    plan.batches = [replace(b, positions=np.full(len(b), -1)) for b in earlier.batches]
    if journal.write_refusal() is None:
        write_plan(journal, plan, plan.batches)
    if is_seeded(pool.source) is None:
        warn_user(
            f"The journal {journal.path} holds a study on another draw of this pool, which goes on "
            "now with its runs. If the two pools are halves of one table, give each a journal.",
            OracleWarning,
        )
    return plan


def question_of(goal: Goal | None, pool: Pool, outputs: Outputs | None) -> str | None:
    """Describe a goal. Its signature leaves code out, so that is known by what it returns."""
    if goal is None:
        return None
    question = goal.signature()
    if callable(constraint := getattr(goal, "constraint", None)):
        # Each column is shuffled apart: the pool's own rows may all meet the constraint.
        rows = (_fixed_shares(pool.points.shape[1]) * len(pool.points)).astype(int)
        points = np.take_along_axis(pool.points, rows, axis=0)
        question += f" where {_digest(constraint, pool.columns.decode(points))}"
    if callable(output := getattr(goal, "output", None)) and outputs is not None:
        results = 10 ** (12 * _fixed_shares(outputs.size, PROBES) - 4)
        question += f" of {_digest(output, np.vstack([results, -results]))}"
    return question


def _fixed_shares(n_columns: int, n_rows: int = CONSTRAINT_PROBES) -> Array:
    """Return scattered numbers in [0, 1) that no processor or release of NumPy changes."""
    keys = row_keys(np.arange(n_rows * n_columns)[:, None])
    return (keys % 2**32 / 2**32).reshape(n_rows, n_columns)


def _digest(function: Callable[[Any], Any], probes: Any) -> str:
    try:
        with np.errstate(all="ignore"):
            values = np.asarray(function(probes), dtype=np.float64).ravel()
    except Exception:  # the user's code need not bear made-up numbers
        return "code"
    text = " ".join(f"{value:.6g}" for value in values.tolist())
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _asks(batches: list[Choice], question: str | None, goal: Goal | None, pool: Pool) -> bool:
    """Whether any was chosen for this question. Earlier releases kept the signature alone."""
    if any(batch.goal == question for batch in batches):
        return True
    constraint = getattr(goal, "constraint", None)
    points = [batch.points for batch in batches if goal and batch.goal == goal.signature()]
    if not points or not callable(constraint) or pool.has_own_units:
        return bool(points)
    return bool(np.all(constraint(pool.columns.decode(np.vstack(points)))))


def _new_plan(identity: dict[str, Any], goal: str | None) -> Plan:
    """Name and seed a study by what it is, so that processes that start it together agree."""
    name = hashlib.sha256(json.dumps([identity, goal]).encode()).hexdigest()
    return Plan(name, int(name[:7], 16), identity)


def _identify(model: Any, sampling: str, pool: Pool, prior: Array | None) -> dict[str, Any]:
    seed, points = model.random_state, pool.oracle_points
    rows = np.linspace(0, len(points) - 1, PROBES).astype(int)
    centred = np.average(points - points[0], axis=0, weights=pool.weights)
    return {
        "random_state": int(seed) if isinstance(seed, Integral) else seed and "generator",
        "sampling": [model.sampling, sampling],
        "count_repeats": bool(model.count_repeats),
        "n_rows": len(points),
        "probes": [*points[rows].tolist(), (points[0] + centred).tolist()],
        "deviations": deviations(points).tolist(),
        "weights": (pool.weights[rows] / pool.weights.mean()).tolist(),
        "prior": [] if prior is None else [len(prior), *np.abs(prior).mean(0).tolist()],
    }


def _has_same_settings(ours: dict[str, Any], theirs: dict[str, Any]) -> bool:
    return (
        ours["random_state"] in (None, theirs["random_state"])
        and any(a == b for a, b in zip(ours["sampling"], theirs["sampling"], strict=True))
        and all(ours[key] == theirs[key] for key in ("count_repeats", "n_rows"))
        and _is_close(ours["prior"], theirs["prior"], 1e-9)
    )


def _has_same_pool(ours: dict[str, Any], theirs: dict[str, Any], tolerance: Array) -> bool:
    has_same_rows = _is_close(ours["probes"], theirs["probes"], 0, tolerance)
    return has_same_rows and _is_close(ours["weights"], theirs["weights"], 1e-9)


def _is_close(ours: Any, theirs: Any, rtol: float, atol: Any = 0.0) -> bool:
    a, b = np.array(ours), np.array(theirs)
    return a.shape == b.shape and bool((np.abs(a - b) <= atol + rtol * np.abs(a)).all())


@dataclass
class Replay:
    """Gives out a plan's batches, and adds new ones to it."""

    journal: Journal
    plan: Plan
    pool: Pool
    dataset: Dataset
    count_repeats: bool
    goal: Goal | None
    unsaved: list[Choice] = field(init=False)
    may_warn: bool = field(init=False)
    question: str | None = field(init=False)
    knows_outputs: bool = field(init=False)  # which are part of some questions

    def __post_init__(self) -> None:
        batches, outputs = self.plan.batches, self.journal.outputs
        self.unsaved = [batch for batch in batches if batch.start != NO_ROUND]
        paid, forgotten = map(
            row_keys, (self.journal.paid_points(), forgotten_points(self.journal))
        )
        self.may_warn = not any(among(row_keys(batch.points), paid).any() for batch in batches)
        self._waiting: list[tuple[Choice, Array]] = []
        self.question = question = question_of(self.goal, self.pool, outputs)
        self.knows_outputs = outputs is not None
        for batch in batches:
            is_paid = among(row_keys(batch.points), paid)
            positions = self.pool.find_oracle_points(batch.points)
            may_run = np.where(batch.positions < 0, not self.pool.has_own_units, positions >= 0)
            may_run &= (positions < 0) | (self.pool.measure[positions] > 0)
            # Unpaid points are left out if the study went on without them, or has a new question.
            is_open = batch is batches[-1] and _asks([batch], question, self.goal, self.pool)
            is_dropped = _is_forgotten(batch, forgotten) & (batch.start == NO_ROUND)
            kept = may_run & (is_paid | (is_open & ~is_dropped))
            points = batch.points
            if self.pool.has_own_units:
                points = self.pool.points[positions]
            positions = np.where(batch.positions < 0, -1, positions)
            self._waiting.append((Choice(points, positions, batch.start)[kept], is_paid[kept]))

    def next_batch(self, most: int) -> Choice | None:
        """Return the next batch that costs anything, cut to a cost of ``most``."""
        while self._waiting:
            batch, is_paid = self._waiting.pop(0)
            size = max(FIRST_REPLAY, int((REPLAY_GROWTH - 1) * self.dataset.spent()))
            if batch.start == NO_ROUND and len(batch) > size:
                self._waiting.insert(0, (batch[size:], is_paid[size:]))
                batch = batch[:size]
            keys = row_keys(batch.points)
            is_new = np.zeros(len(batch), dtype=bool)
            is_new[np.unique(keys, return_index=True)[1]] = True
            is_new &= self.dataset.unused(keys)
            is_due = batch.start == self.dataset.spent(self.count_repeats)
            if not is_due:  # its repeats have been counted, if any of it has
                batch, is_new = batch[is_new], is_new[is_new]
            cost = np.cumsum(is_new | self.count_repeats)
            if len(cost) and cost[-1]:
                return batch[cost <= most]
        return None

    def all_batches(self) -> Choice:
        """Return at once every point of the plan that the study does not hold."""
        batches = [Choice(self.pool.points[:0], np.arange(0)), *(b for b, _ in self._waiting)]
        self._waiting = []
        points = np.vstack([batch.points for batch in batches])
        keys = row_keys(points)
        rows = np.sort(np.unique(keys, return_index=True)[1])
        rows = rows[self.dataset.unused(keys)[rows]]
        return Choice(points, np.concatenate([batch.positions for batch in batches]))[rows]

    @property
    def has_more_old_results(self) -> bool:
        """Whether a format-1 study has more runs: its learner met a target later than today's."""
        return "format_1" in self.plan.identity and any(
            (is_paid & self.dataset.unused(row_keys(batch.points))).any()
            for batch, is_paid in self._waiting
        )

    def note(self, batch: Choice, start: int) -> None:
        """Add a fresh choice. It is written before its runs start, which may outlive us."""
        self.warn_of_unused_runs()
        points = batch.points
        if self.pool.has_own_units:
            points = self.pool.oracle_points[batch.positions]
        self.unsaved.append(Choice(points, batch.positions, start, self.question))

    def note_started(self, runs: list[Run]) -> None:
        """Add runs that belong to no round."""
        points, positions = np.array([r.point for r in runs]), np.array([r.position for r in runs])
        self.unsaved.append(Choice(points, positions, NO_ROUND, self.question))

    def through(self, journal: Journal, dataset: Dataset) -> "Replay":
        """Return a copy that writes for another thread."""
        other = copy.copy(self)
        other.journal, other.dataset, other.unsaved = journal, dataset, list(self.unsaved)
        return other

    @contextmanager
    def saving(self) -> Iterator[None]:
        """Commit the choices made so far together with what the block writes."""
        question, outputs = self.question, self.dataset.outputs
        if outputs is not None and not self.knows_outputs:
            question = question_of(self.goal, self.pool, outputs)
        with self.journal.locked():
            if self.unsaved:
                write_plan(self.journal, self.plan, self.unsaved)
            if question != self.question:
                rename_goal(self.journal, self.plan, self.question, question)
            yield
        self.unsaved, self.question = [], question
        self.knows_outputs |= outputs is not None

    def warn_of_unused_runs(self) -> None:
        """Warn before a new study's first choice is run."""
        may_warn, self.may_warn = self.may_warn, False
        if not may_warn:
            return
        paid, runs = self.journal.paid_points(), self.dataset.in_force
        own = [run.point for run in runs] + [run.site for run in runs]
        own += [x for batch in self.plan.batches for x in batch.points]  # may have ended just now
        own = [point for point in own if len(point) == paid.shape[1]]
        n_unused = np.sum(~among(row_keys(paid), row_keys(np.reshape(own, (-1, paid.shape[1])))))
        if n_unused:
            warn_user(
                f"The journal {self.journal.path} holds {n_unused} runs, but no study with this "
                "pool, random_state, sampling, goal and prior runs. A new study starts, and pays "
                "for every point that is not among those. To resume instead, stop now and restore "
                "those arguments; to build on the runs, pass them from read_journal as X_init and "
                "y_init.",
                OracleWarning,
            )


def _is_forgotten(batch: Choice, forgotten: Array) -> Array:
    """Mark the points that have been forgotten as often as they were started."""
    keys = row_keys(batch.points).tolist()
    outstanding = Counter(keys) - Counter(forgotten.tolist())
    return np.array([key not in outstanding for key in keys], dtype=bool)
