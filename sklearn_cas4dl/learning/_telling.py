"""Entering results that were made elsewhere, correcting them, and withdrawing them."""

from collections import defaultdict

import numpy as np

from .._core.rows import row_keys
from .._core.typing import Array
from ..oracles import Outcome, Run
from ._ledger import Ledger
from ._rounding import SURE_DIGITS, match, rounding_reach, within


def _by_site(ledger: Ledger) -> dict[int, list[Run]]:
    sites = defaultdict(list)
    for key, run in zip(row_keys(ledger.sites(ledger.runs)).tolist(), ledger.runs, strict=True):
        sites[key].append(run)
    return sites


def receive(
    ledger: Ledger,
    points: Array,
    outcomes: list[Outcome],
    replace: bool = False,
    prior: bool = False,
) -> tuple[list[Run], list[int]]:
    """Enter results. Return the runs that got one, and the rows whose point is in doubt.

    Equal rows of one call are replicates. A result that the ledger holds already, as often as
    the call has it, changes nothing.
    """
    matches = match(ledger, points, expected=ledger.in_force if replace else ledger.pending)
    told = [Run(point.copy(), prior=prior) for point in points]
    for run, outcome in zip(told, outcomes, strict=True):
        ledger.settle(run, outcome)
    echoes = _find_echoes(ledger, [r for r, at in zip(told, matches.runs, strict=True) if not at])
    for run, matched in zip(told, matches.runs, strict=True):
        if known := matched or echoes.get(run):
            run.position, run.oracle_x = known.position, known.oracle_x
            if replace and not known.pending:
                run.x, run.prior = known.x, known.prior
            run.asked_as = None if np.array_equal(known.site, run.x) else known.site
    calls, earlier = defaultdict(list), _by_site(ledger)
    for key, run in zip(row_keys(ledger.sites(told)).tolist(), told, strict=True):
        calls[key].append(run)
    became: dict[Run, Run] = {}
    for key, runs in calls.items():
        became |= _enter_at_site(runs, earlier[key], replace)
    ledger.add([run for run in told if became.get(run) is run])
    doubtful = [row for row in matches.doubtful if told[row] in became]
    return [became[run] for run in told if run in became], doubtful


def _find_echoes(ledger: Ledger, told: list[Run]) -> dict[Run, Run]:
    """Recognise results that are told again, this time with their points rounded."""
    by_result, echoes = defaultdict(list), {}
    for run in ledger.successes:
        by_result[np.asarray(run.y).tobytes()].append(run)
    for run in told:
        if run.succeeded and (alike := by_result.get(np.asarray(run.y).tobytes())):
            reach = rounding_reach(run.x[None], np.abs(run.x), SURE_DIGITS)[0]
            for row in within(run.x, reach, ledger.inputs(alike), ledger.columns.categories)[:1]:
                echoes[run] = alike[row]
    return echoes


def _enter_at_site(told: list[Run], earlier: list[Run], replace: bool) -> dict[Run, Run]:
    """Return for each result that is news the run that holds it: itself, or a pending one."""
    pending = [run for run in earlier if run.pending and not run.withdrawn]
    # A failure that a retry has overtaken is no news either, when its call is repeated.
    standing = (None,) if replace else (None, "retried")
    unnamed = [run for run in earlier if not run.pending and run.withdrawn in standing]
    news = []
    for run in told:
        if (twin := next((old for old in unnamed if _tells_of(run, old)), None)) is None:
            news.append(run)
        else:
            unnamed.remove(twin)
    unnamed = [run for run in unnamed if not run.withdrawn]
    if replace:
        for run in unnamed:
            run.withdrawn = "replaced"
    failures, became = [run for run in unnamed if run.cause and not replace], {}
    for run in news:
        became[run] = pending.pop(0) if pending else run
        became[run].take_result_of(run)
        if run.succeeded and failures:
            failures.pop(0).withdrawn = "retried"
    return became


def _tells_of(run: Run, old: Run) -> bool:
    return run.has_result_of(old) or (run.y is None and old.cause is not None)


def withdraw(ledger: Ledger, points: Array) -> None:
    """Forget every run at these points. One that is forgotten already changes nothing."""
    # Withdrawn runs are matched too, lest a repeated call take their neighbours.
    runs = ledger.runs + ledger.in_force  # of two at one point, the later is matched
    ever = Ledger(ledger.columns, runs=[Run(r.x, finished=0.0, asked_as=r.asked_as) for r in runs])
    found = match(ever, points, expected=ever.runs).runs
    if unknown := [row for row, run in enumerate(found) if run is None]:
        raise ValueError(
            f"Rows {unknown[:10]} of X match no single run, so nothing has been forgotten. Give "
            "the points as they are in X_, failures_ or pending_."
        )
    sites = _by_site(ledger)
    for key in row_keys(ledger.sites([run for run in found if run])).tolist():
        for run in sites[key]:
            run.withdrawn = run.withdrawn or "forgotten"
