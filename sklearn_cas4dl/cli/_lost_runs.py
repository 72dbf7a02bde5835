"""The saved model as the last copy of runs that the journal has lost."""

import shutil
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from ..journal import Journal, Run
from ..learning._study import Dataset
from ..oracles import CommandOracle
from ..persistence._model import RUNS
from ..persistence._records import all_records
from ..storage import ARRAYS, Decoder, ModelFileError, open_archive
from ..tables import Columns
from ._changes import START_OVER, bind
from ._console import say
from ._notes import set_note
from ._status import in_force
from ._study import StudyFile, Undecided


def settle_lost_runs(study: StudyFile, oracle: CommandOracle, keep_runs: bool) -> None:
    """Make sure that saving a new model loses no run, or raise and change nothing.

    A model does not say which simulator made its runs, so only the user can vouch for them.
    """
    if not study.model_file.exists():
        return
    if (saved := _runs_in_model(study)) is None:
        copy = shutil.copy(study.model_file, study.new_shelf())
        say(f"The runs in {study.model_file} cannot be read. It is kept as {copy}")
        return
    known = _points_in_journal(study)
    finished = [run for run in saved.in_force if not run.pending]
    lost = [run for run in finished if _point(run, saved.columns) not in known]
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
        with open_archive(study.model_file) as archive:
            decoder = Decoder(archive.read(ARRAYS), all_records())
            runs = decoder.decode(archive.document(RUNS))
    except ModelFileError:
        return None
    return runs if isinstance(runs, Dataset) else None


def _points_in_journal(study: StudyFile) -> set[tuple[Any, ...]]:
    """Withdrawn runs count, as the journal still has their results."""
    if not study.journal.exists():
        return set()
    with closing(Journal(study.journal)) as journal:
        if (columns := journal.stored_columns) is None:
            return set()
        journal.columns = columns
        return {_point(run, columns) for run in journal.all_runs()}


def _point(run: Run, columns: Columns) -> tuple[Any, ...]:
    """Give levels by name, as a model and a journal may number them differently."""
    return tuple(column.item() for column in columns.typed(run.x[np.newaxis]))


def _has_same_names(study: StudyFile, saved: Dataset) -> bool:
    outputs = set(saved.outputs.groups()) if saved.outputs else set()
    return saved.columns.names == study.columns().names and outputs == set(
        study.settings["outputs"]
    )


def _restore(study: StudyFile, oracle: CommandOracle, saved: Dataset, lost: list[Run]) -> None:
    """Enter them as imported runs, as the plan that chose them is gone too."""
    with closing(study.open_journal()) as journal, journal.locked():
        bind(study, journal)
        journal.bind(saved.columns, saved.outputs)
        if journal.outputs is None:
            journal.set("oracle", oracle.signature(None))
        journal.write([replace(run, position=-1) for run in lost], saved.outputs)
        set_note(journal, "inherited", {"runs": len(in_force(journal))})
