"""What becomes of a study's runs when its file, its template or the way of reading has changed.

A change to what is run needs the user's decision. A change to what is read needs none where the
runs' files were kept: they are read again. Nothing here starts the solver.
"""

import shutil
import warnings
from contextlib import closing
from dataclasses import replace
from typing import Any

from ..journal import Journal, Run
from ..oracles import CommandOracle
from ..oracles.command import ChangedError
from ..oracles.command._archives import archive_folder
from ..oracles.command._attempts import put_away_recorded
from ..oracles.command._identity import with_programs
from ..oracles.command._receipts import RECEIPT_PREFIX
from ..oracles.command._tickets import TICKETS, open_tickets
from ..tables import Outputs
from ._console import ranges, say
from ._jobs import cancel_jobs
from ._rereading import Rereading, inputs_of
from ._status import in_force
from ._study import START_OVER, StudyFile, Undecided


def settle_changes(
    study: StudyFile, oracle: CommandOracle, keep_runs: bool, may_spend: bool
) -> None:
    """Bring the journal in line with the study file, or raise and leave it as it is."""
    with closing(Journal(study.journal)) as journal:
        bind(study, journal)
        ended = ((inputs_of(run, study, journal), run.finished or 0) for run in journal.all_runs())
        put_away_recorded(oracle.case(study.columns()), ended)
        stored = journal.setting("oracle")
        if stored is None:
            return
        changes = oracle.changes(stored)
        if not changes.run:
            stored = _adopt_programs(journal, stored, oracle)
        if not changes:
            return
        # If nothing has succeeded, there is nothing to keep, and `run` tries the failures again.
        if changes.run and journal.outputs is None:
            return
        if changes.run and not keep_runs:
            raise ChangedError(str(changes))

        revised: dict[int, Run] = {}
        outputs = journal.outputs
        if changes.outputs or changes.fail_if or changes.released or changes.gradients:
            try:
                revised, outputs = Rereading(study, oracle, journal, changes).revise(keep_runs)
            except Undecided as doubt:
                has_user_changed_it = bool(replace(changes, released=[]))
                if may_spend or has_user_changed_it:
                    raise
                # No new value will join the old ones, so the question waits until one would.
                oracle.signature = lambda _: stored  # type: ignore[method-assign, assignment]
                warnings.warn(f"Before any further run, decide this. {doubt}", stacklevel=2)
                return
        _store_revision(study, oracle, journal, revised, outputs)


def _store_revision(
    study: StudyFile,
    oracle: CommandOracle,
    journal: Journal,
    revised: dict[int, Run],
    outputs: Outputs | None,
) -> None:
    """Write the results that differ, after setting a copy of the journal aside."""
    runs = in_force(journal)
    altered = {
        number: run
        for number, run in revised.items()
        if not run.has_result_of(runs[number]) or outputs != journal.outputs
    }
    if altered:
        copy = shutil.copy(study.journal, study.new_shelf())
        say(f"The results of {ranges(altered)} are revised. The earlier ones are in {copy}")
    with journal.locked():
        journal.rewrite_results(altered.values(), outputs)
        journal.set("oracle", oracle.signature(None))


def _adopt_programs(
    journal: Journal, stored: dict[str, Any], oracle: CommandOracle
) -> dict[str, Any]:
    """A journal that does not know an executable takes today's, even if no run is due."""
    adopted = stored | with_programs(stored, oracle.signature(None))
    if adopted != stored and not journal.write_refusal():
        with journal.locked():
            journal.set("oracle", adopted)
    return adopted


def bind(study: StudyFile, journal: Journal) -> None:
    """Runs with other inputs cannot be kept, whatever the user decides."""
    columns = study.columns()
    stored = journal.stored_columns
    if stored is not None and stored.names != columns.names:
        raise Undecided(
            f"The earlier runs have the inputs {stored.names}, and the study now has "
            f"{columns.names}. Restore those, in that order; or save the runs with `cas4dl status "
            "--csv`, edit its columns, and `cas4dl import --start-over` it. "
            f"`cas4dl run` with {START_OVER}."
        )
    journal.bind(columns)


def set_aside(study: StudyFile) -> None:
    """The runs' folders go too, or they might later be read as those of new runs."""
    cancel_jobs(open_tickets(study.folder), "to start over")
    unfinished_commit = study.journal.with_name(f"{study.journal.name}-journal")
    files = [study.journal, unfinished_commit, study.model_file, study.page]
    files += [
        study.folder / "trained.json",
        study.folder / TICKETS,
        archive_folder(study.folder),
        *study.folder.glob("cas4dl-run-*"),
        *study.folder.glob(f"{RECEIPT_PREFIX}*"),
    ]
    existing = [path for path in files if path.exists()]
    if existing:
        shelf = study.new_shelf()
        for path in existing:
            path.rename(shelf / path.name)
        say(f"The earlier runs and model are now in {shelf}")
