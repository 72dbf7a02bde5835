"""A run on this machine as a study sees it: made once, and tidied away once it is recorded."""

import shutil
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .._batch import Batch
from .._outcome import MachineryError, Outcome
from ._case import Case
from ._files import LOGS, RunRecord
from ._identity import digest
from ._receipts import Receipt, open_receipts
from ._results import Trial


@dataclass
class FolderOutcome(Outcome):
    """A success, whose folder stays until the study has recorded it."""

    receipt: Receipt | None = None
    keeps_folder: bool = True


def attempt_case(case: Case, point: Any, timeout: float | None, batch: Batch) -> Outcome:
    values = dict(zip(case.names, point, strict=True))
    try:
        trial, receipt = _take_up_or_run(case, values, timeout, batch)
    except MachineryError as error:
        return Outcome.of_error(error)
    trial.warn()
    outcome = trial.outcome(trial.seconds)
    if trial.problems:
        return outcome
    return FolderOutcome(**vars(outcome), receipt=receipt, keeps_folder=case.keeps(trial))


def _take_up_or_run(
    case: Case, values: Mapping[str, Any], timeout: float | None, batch: Batch
) -> tuple[Trial, Receipt]:
    """Take up an earlier batch's unrecorded success at this point; with none, run."""
    key = digest([case.point(values), case.anywhere, case.programs.digests])[:16]
    holder = digest(batch.mark)[:8]
    for left in open_receipts(case.folder, key):
        # A batch that lists a point twice is asking for a replicate.
        if left.holder != holder and (receipt := left.passed_to(holder)):
            trial = _read_unrecorded(case, receipt.folder, values)
            if not trial.problems:
                return trial, receipt
            receipt.close()
    trial = case.run(values, timeout, batch)
    receipt = Receipt(trial.folder, key, holder)
    if not trial.problems:
        receipt.issue()
    return trial, receipt


def _read_unrecorded(case: Case, folder: Path, values: Mapping[str, Any]) -> Trial:
    """The run is taken to have lasted until the solver last printed."""
    record = _finished_record(folder)
    trial = case.read_with(folder, case.written(values), record)
    if record is not None:
        with suppress(OSError):
            ended = max((folder / log).stat().st_mtime_ns for log in LOGS.values())
            trial.seconds = max(ended - record.started, 0) / 1e9
    return trial


def _finished_record(folder: Path) -> RunRecord | None:
    """Return the record of a run with a receipt. A full disk may have kept its end out of it."""
    record = RunRecord.read(folder)
    if record is not None and record.inputs and record.is_unfinished:
        record.trouble = None
        with suppress(OSError):
            record.write(folder)
    return record


def put_away(case: Case, receipt: Receipt, keeps_folder: bool) -> None:
    """Tidy up after a success that the study has recorded."""
    _finished_record(receipt.folder)
    is_packed = not keeps_folder and case.pack(receipt.folder)
    # Another study that has just taken the receipt is reading the folder, and will remove it.
    if receipt.close() and is_packed:
        shutil.rmtree(receipt.folder, ignore_errors=True)


def put_away_recorded(case: Case, ended: Iterable[tuple[Mapping[str, Any], float]]) -> None:
    """Tidy up after a study that stopped just when it had recorded a run.

    ``ended`` has the inputs and the Unix time of each run in its journal, oldest first.
    """
    if not (receipts := list(open_receipts(case.folder))):
        return
    times = {case.point(values): finished for values, finished in ended}
    for receipt in receipts:
        record = RunRecord.read(receipt.folder)
        point = case.recorded_point(record) if record else None
        if record and point in times and times[point] >= record.started / 1e9:
            put_away(case, receipt, case.keep)
