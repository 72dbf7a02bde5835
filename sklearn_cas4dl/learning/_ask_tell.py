"""A study that the user drives: proposing runs, and entering, correcting or withdrawing results."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._core.rounding import SLIGHT_SIZE, SLIGHT_SPREAD, SURE_DIGITS, rounding_reach
from .._core.rows import among, row_keys
from .._core.typing import Array
from .._core.validation import warn_user
from ..journal import Choice, Journal, Run
from ..oracles import OracleWarning
from ..oracles._outcome import Outcome
from ..tables import Columns
from ._journal_sync import JournalSync
from ._loop import Loop
from ._plausibility import warn_of_failures
from ._pool import Pool, warn_of_small_pool
from ._study import Dataset, Study

DOUBTFUL_DIGITS = 2


@dataclass
class AskTell:
    """Takes the loop's steps singly, each after taking in what other processes have journalled."""

    loop: Loop
    sync: JournalSync

    def propose(self, pool: Pool, n_samples: int) -> Choice:
        loop, dataset, journal = self.loop, self.sync.dataset, self.sync.journal
        if journal is not None and (refusal := journal.write_refusal()):
            raise refusal
        with self._changing():
            pool.snap_to(dataset.sites(dataset.in_force))
        loop.check_goal()
        loop.study.set_pool(pool, n_samples)
        if loop.study.is_behind or loop.goal is not None:
            loop.finish()
            self._save_warnings()
        asked: list[Run] = []
        try:
            with self._changing():  # so that two processes get different points
                if size := n_samples if loop.goal else min(n_samples, dataset.count_free(pool)):
                    batch = loop.choose(size, pool)
                    asked = dataset.draw(batch.points, batch.positions)
        except BaseException:
            dataset.drop(asked)  # nobody has been given them
            raise
        if loop.has_converged:
            warn_user("The goal has converged: it finds no further run worth making.")
        elif len(asked) < n_samples:
            warn_of_small_pool(len(asked), n_samples)
        return Choice(dataset.inputs(asked), np.array([run.position for run in asked], dtype=int))

    def tell(self, points: Array, outcomes: list[Outcome], replace: bool) -> None:
        dataset = self.sync.dataset
        with self._changing():
            changed, doubtful = receive(dataset, points, outcomes, replace)
            self._locate([run for run in changed if run.position < 0])
        self._end_round(bool(changed))
        if doubtful:
            warn_user(
                f"Rows {doubtful[:10]} of X resemble points asked for or run before, but "
                "have too few digits to tell which. They have been entered as new points, and "
                "those others stand as they were. Use forget(X) on whichever are wrong.",
                OracleWarning,
            )
        failures = [run for run in changed if run.cause]
        answered = row_keys(dataset.sites(dataset.successes))
        is_beside_result = among(row_keys(dataset.sites(failures)), answered).any()
        advice = " A point's other results stay; forget(X) withdraws them." * bool(is_beside_result)
        warn_of_failures(failures, advice)

    def forget(self, points: Array) -> None:
        dataset = self.sync.dataset
        with self._changing():
            spent = dataset.spent()
            _withdraw(dataset, points)
        self._end_round(dataset.spent() != spent)

    @contextmanager
    def _changing(self) -> Iterator[None]:
        study, journal = self.loop.study, self.sync.journal
        known = set(study.dataset.runs)
        with self.sync.changing():
            if journal is not None:
                study.set_columns(study.dataset.columns.with_levels_of(journal.columns))
            self._locate([run for run in study.dataset.runs if run not in known])
            yield

    def _locate(self, runs: list[Run]) -> None:
        if runs and (grid := self.loop.study.grid) is not None:
            self.sync.dataset.locate(runs, row_keys(grid.points), grid.positions)

    def _end_round(self, has_changed: bool) -> None:
        self.loop.check_goal()
        if has_changed or self.loop.study.is_behind:
            self.loop.end_round(0.0, is_final=True)
            self._save_warnings()
        self.loop.is_finished = True

    def _save_warnings(self) -> None:
        """A process that cannot answer, for want of the goal or the pool, leaves them be."""
        if self.loop.study.answer is not None:
            self.sync.save_warnings(self.loop.warnings)


def columns_of_told(X: Any, study: Study | None, journal: Journal | None) -> Columns:
    """Once a pool has been seen its levels are all there are, and another is a slip of the pen."""
    stored = journal.stored_columns if journal is not None else None
    if (known := study.dataset.columns if study is not None else stored) is None:
        return Columns.of(X)
    if study is None:
        found = Columns.of(X)
        if found.n_features != known.n_features:
            return found  # for the journal to refuse
        names = found.names and (known.names or found.names)
        known = replace(known, names=names, library=found.library)
    if not known.categories:
        return known
    if stored is not None:
        known = known.with_levels_of(stored)
    has_seen_pool = (study and study.support) or (stored and journal and journal.has_seen_pool)
    return known if has_seen_pool else known.with_levels_of(Columns.of(X))


def receive(
    dataset: Dataset,
    points: Array,
    outcomes: list[Outcome],
    replace: bool = False,
    prior: bool = False,
) -> tuple[list[Run], list[int]]:
    """Enter results. Return the runs that got one, and the rows whose point is in doubt.

    Equal rows of one call are replicates. A result that the dataset holds already, as often as
    the call has it, changes nothing, unless it brings more of its gradient.
    """
    matches, doubtful = _match(dataset, points, dataset.in_force if replace else dataset.pending)
    told = [Run(point.copy(), prior=prior) for point in points]
    for run, outcome in zip(told, outcomes, strict=True):
        dataset.settle(run, outcome)
    retold = _find_retold(dataset, [r for r, at in zip(told, matches, strict=True) if not at])
    for run, matched in zip(told, matches, strict=True):
        if known := matched or retold.get(run):
            run.position, run.oracle_x = known.position, known.oracle_x
            if replace and not known.pending:
                run.x, run.prior = known.x, known.prior
            run.asked_as = None if np.array_equal(known.site, run.x) else known.site
    calls, earlier = defaultdict(list), _by_site(dataset)
    for key, run in zip(row_keys(dataset.sites(told)).tolist(), told, strict=True):
        calls[key].append(run)
    became: dict[Run, Run] = {}
    for key, runs in calls.items():
        became |= _enter_at_site(runs, earlier[key], replace)
    dataset.add([run for run in told if became.get(run) is run])
    doubtful = [row for row in doubtful if told[row] in became]
    return [became[run] for run in told if run in became], doubtful


def _find_retold(dataset: Dataset, told: list[Run]) -> dict[Run, Run]:
    """Recognise results that are told again, this time with their points rounded."""
    by_result, retold = defaultdict(list), {}
    for run in dataset.successes:
        by_result[np.asarray(run.y).tobytes()].append(run)
    for run in told:
        if run.succeeded and (alike := by_result.get(np.asarray(run.y).tobytes())):
            reach = rounding_reach(run.x[None], np.abs(run.x), SURE_DIGITS)[0]
            for row in _within(run.x, reach, dataset.inputs(alike), dataset.columns.categories)[:1]:
                retold[run] = alike[row]
    return retold


def _enter_at_site(told: list[Run], earlier: list[Run], replace: bool) -> dict[Run, Run]:
    """Return for each result that is news the run that holds it: itself, or a pending one."""
    pending = [run for run in earlier if run.pending and not run.withdrawn]
    # A failure that a retry has overtaken is no news either, when its call is repeated.
    standing = (None,) if replace else (None, "retried")
    unnamed = [run for run in earlier if not run.pending and run.withdrawn in standing]
    news, completions = [], []
    for run in told:
        if (twin := next((old for old in unnamed if _tells_of(run, old, replace)), None)) is None:
            news.append(run)
        else:
            unnamed.remove(twin)
    for run in news:
        if twin := next((old for old in unnamed if _completes(run, old) and not replace), None):
            run.dy = _joined(run.dy, twin.dy)
            run.prior, run.seconds, twin.withdrawn = twin.prior, twin.seconds, "replaced"
            unnamed.remove(twin)
            completions.append(run)
    unnamed = [run for run in unnamed if not run.withdrawn]
    if replace:
        for run in unnamed:
            run.withdrawn = "replaced"
    failures, became = [run for run in unnamed if run.cause and not replace], {}
    for run in news:
        became[run] = pending.pop(0) if pending and run not in completions else run
        became[run].take_result_of(run)
        if run.succeeded and failures and run not in completions:
            failures.pop(0).withdrawn = "retried"
    return became


def _tells_of(run: Run, old: Run, replace: bool) -> bool:
    """A result may be told again without its gradient, unless it is to replace that."""
    if run.has_result_of(old) or (run.y is None and old.cause is not None):
        return True
    return not replace and _completes(old, run) and not _completes(run, old)


def _completes(run: Run, other: Run) -> bool:
    """Whether it is the same result, with derivatives that agree with the other's and add some."""
    if run.dy is None or not run.has_values_of(other):
        return False
    if other.dy is None:
        return True
    is_new = np.isnan(other.dy) & ~np.isnan(run.dy)
    return bool(is_new.any() and not (np.abs(run.dy - other.dy) > 0).any())


def _joined(dy: Array | None, earlier: Array | None) -> Array | None:
    return dy if dy is None or earlier is None else np.where(np.isnan(dy), earlier, dy)


def _withdraw(dataset: Dataset, points: Array) -> None:
    """Forget every run at these points. One that is forgotten already changes nothing."""
    # Withdrawn runs are matched too, lest a repeated call take their neighbours.
    runs = dataset.runs + dataset.in_force  # of two at one point, the later is matched
    ever = Dataset(
        dataset.columns, runs=[Run(r.x, finished=0.0, asked_as=r.asked_as) for r in runs]
    )
    found = _match(ever, points, expected=ever.runs)[0]
    if unknown := [row for row, run in enumerate(found) if run is None]:
        raise ValueError(
            f"Rows {unknown[:10]} of X match no single run, so nothing has been forgotten. Give "
            "the points as they are in X_, failures_ or pending_."
        )
    sites = _by_site(dataset)
    for key in row_keys(dataset.sites([run for run in found if run])).tolist():
        for run in sites[key]:
            run.withdrawn = run.withdrawn or "forgotten"


def _by_site(dataset: Dataset) -> dict[int, list[Run]]:
    sites = defaultdict(list)
    for key, run in zip(row_keys(dataset.sites(dataset.runs)).tolist(), dataset.runs, strict=True):
        sites[key].append(run)
    return sites


def _match(
    dataset: Dataset, points: Array, expected: list[Run]
) -> tuple[list[Run | None], list[int]]:
    """Return a run at the site of each point, or None; and the rows that only resemble one.

    A point matches any run exactly, and one of the ``expected`` also if it has come back rounded,
    as from a spreadsheet or a job script.
    """
    known, keys = dataset.by_key(), row_keys(points).tolist()
    strangers = {key: point for key, point in zip(keys, points, strict=True) if key not in known}
    answered = {known[key] for key in keys if key in known and known[key].pending}
    expected = [run for run in expected if run not in answered]
    unsure: set[int] = set()
    if strangers and expected:
        found, unsure = _match_rounded(dataset, strangers, expected)
        known |= found
    return [known.get(key) for key in keys], [i for i, key in enumerate(keys) if key in unsure]


def _match_rounded(
    dataset: Dataset, strangers: dict[int, Array], runs: list[Run]
) -> tuple[dict[int, Run], set[int]]:
    runs = list(dict(zip(row_keys(dataset.sites(runs)).tolist(), runs, strict=True)).values())
    sites, points = dataset.sites(runs), np.array(list(strangers.values()))
    spread = np.ptp(np.vstack([dataset.inputs(dataset.in_force), points]), axis=0)
    slight = SLIGHT_SPREAD * spread + SLIGHT_SIZE * np.abs(points)

    def near(reach: Array) -> list[list[int]]:
        pairs = zip(points, reach, strict=True)
        return [_within(*pair, sites, dataset.columns.categories) for pair in pairs]

    rounded = near(slight + rounding_reach(points, spread, SURE_DIGITS))
    options = [close[:1] or wide for close, wide in zip(near(slight), rounded, strict=True)]
    claims = Counter(rows[0] for rows in options if len(rows) == 1)
    found = {
        key: runs[rows[0]]
        for key, rows in zip(strangers, options, strict=True)
        if len(rows) == 1 and claims[rows[0]] == 1
    }
    resembling = near(slight + rounding_reach(points, spread, DOUBTFUL_DIGITS))
    taken = set(found.values())
    unsure = {
        key
        for key, rows in zip(strangers, resembling, strict=True)
        if key not in found and any(runs[row] not in taken for row in rows)
    }
    return found, unsure


def _within(point: Array, reach: Array, known: Array, categories: list[int]) -> list[int]:
    """Return the rows of ``known`` that the point may stand for, nearest first."""
    distance = np.abs(known - point)
    rows = np.flatnonzero((distance <= reach).all(1) & ~distance[:, categories].any(1))
    return rows[np.argsort((distance[rows] / (reach + 1e-300)).sum(1), kind="stable")].tolist()
