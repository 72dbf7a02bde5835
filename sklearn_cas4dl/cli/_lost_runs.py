"""The saved model as the last copy of runs that the journal has lost."""

import shutil
from collections import Counter
from contextlib import closing
from dataclasses import replace
from typing import Any

from ..journal import Journal, Run
from ..learning import Dataset
from ..oracles import CommandOracle
from ..persistence import ModelFileError, load_runs
from ._changes import bind
from ._console import say
from ._notes import set_note
from ._status import in_force
from ._study import START_OVER, StudyFile, Undecided


def settle_lost_runs(study: StudyFile, oracle: CommandOracle, keep_runs: bool) -> None:
    """Make sure that saving a new model loses no run, or raise and change nothing.

    A model does not say which simulator made its runs, so only the user can vouch for them.
    """
    if not study.model_file.exists():
        return
    saved = _runs_in_model(study)
    if saved is None:
        copy = shutil.copy(study.model_file, study.new_shelf())
        say(f"The runs in {study.model_file} cannot be read. It is kept as {copy}")
        return
    lost = _lost_runs(study, saved)
    if not lost:
        return
    can_return = _has_same_names(study, saved)
    if keep_runs and can_return:
        _restore(study, oracle, saved, lost)
        say(f"{len(lost)} runs are taken back from {study.model_file} into the journal.")
        return
    condition = "" if can_return else "with the model's inputs and outputs in the study file, "
    raise Undecided(
        f"{study.model_file} holds {len(lost)} runs that {study.journal} lacks, so nothing has "
        f"been spent or overwritten. Restore the journal; or, {condition}--keep-runs takes them "
        f"back from the model, and {START_OVER}."
    )


def _runs_in_model(study: StudyFile) -> Dataset | None:
    try:
        return load_runs(study.model_file)
    except ModelFileError:
        return None


def _lost_runs(study: StudyFile, saved: Dataset) -> list[Run]:
    """Return the model's runs beyond as many as the journal has at each point."""
    n_known = Counter(_points_in_journal(study))
    lost = []
    for run in saved.in_force:
        if run.pending:
            continue
        # A model and a journal may number the levels differently, so codes cannot be compared.
        point = saved.columns.typed_row(run.x)
        n_known[point] -= 1
        if n_known[point] < 0:
            lost.append(run)
    return lost


def _points_in_journal(study: StudyFile) -> list[tuple[Any, ...]]:
    """Withdrawn runs count, as the journal still has their results."""
    if not study.journal.exists():
        return []
    with closing(Journal(study.journal)) as journal:
        columns = journal.stored_columns
        if columns is None:
            return []
        journal.columns = columns
        return [columns.typed_row(run.x) for run in journal.all_runs()]


def _has_same_names(study: StudyFile, saved: Dataset) -> bool:
    saved_outputs = set(saved.outputs.groups()) if saved.outputs else set()
    has_same_inputs = saved.columns.names == study.columns().names
    return has_same_inputs and saved_outputs == set(study.settings["outputs"])


def _restore(study: StudyFile, oracle: CommandOracle, saved: Dataset, lost: list[Run]) -> None:
    """Enter them as imported runs, as the plan that chose them is gone too."""
    with closing(study.open_journal()) as journal, journal.locked():
        bind(study, journal)
        journal.bind(saved.columns, saved.outputs)
        if journal.outputs is None:
            journal.set("oracle", oracle.signature(None))
        journal.write([replace(run, position=-1) for run in lost], saved.outputs)
        set_note(journal, "inherited", {"runs": len(in_force(journal))})
