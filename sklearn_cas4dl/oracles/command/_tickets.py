"""The notes by which a later process finds the batch jobs whose results no study has yet."""

import json
import os
import shutil
import warnings
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from ..._core.files import replacing
from .._outcome import MachineryError, OracleWarning
from ._files import RunRecord
from ._identity import digest
from ._job_script import JobFiles
from ._slurm import scancel

TICKETS = "cas4dl-jobs"  # a folder beside the runs' own


def point_key(inputs: Mapping[str, Any]) -> str:
    """The same for 2 and 2.0, as a table's type for a column may depend on its other rows."""
    values = {name: v + 0.0 if isinstance(v, int | float) else str(v) for name, v in inputs.items()}
    return digest(values)[:16]


@dataclass(eq=False)
class Ticket:
    """Written before sbatch is called, and closed once the result is in the journal."""

    folder: Path  # the run's
    point: str  # the `point_key` of its inputs
    simulator: str | None  # as in its record; a trial has none, and its ticket is not written
    name: str  # the job's, which no other has
    timeout: float | None
    created: float  # Unix time
    job_id: str | None = None
    has_failed: bool = field(default=False, init=False)
    is_closed: bool = field(default=False, init=False)

    @property
    def path(self) -> Path:
        return self.folder.parent / TICKETS / f"{self.point}-{self.folder.name}.json"

    @property
    def is_finished(self) -> bool:
        record = RunRecord.read(self.folder)
        return bool(record and not record.is_unfinished) or bool(JobFiles.read(self.folder).ended)

    def write(self) -> None:
        if self.simulator is not None:
            self.path.parent.mkdir(exist_ok=True)
            note = asdict(self) | {"folder": self.folder.name}
            del note["has_failed"], note["is_closed"]
            with replacing(self.path) as file:
                os.chmod(file.name, 0o600)
                file.write(json.dumps(note).encode())

    def close(self, keep_folder: bool) -> None:
        self.is_closed = True
        with suppress(OSError):
            self.path.unlink(missing_ok=True)
            if not keep_folder:
                shutil.rmtree(self.folder, ignore_errors=True)


def open_tickets(runs_folder: Path, point: str = "*") -> list[Ticket]:
    tickets = []
    for path in sorted((runs_folder / TICKETS).glob(f"{point}-*.json")):
        with suppress(FileNotFoundError):  # closed just now
            try:
                note = json.loads(path.read_bytes())
                tickets.append(
                    Ticket(**note | {"folder": runs_folder / path.stem.split("-", 1)[1]})
                )
            except (ValueError, TypeError):
                raise MachineryError(f"{path} is damaged. Delete it") from None
            except PermissionError:
                raise MachineryError(f"{path} is the note of another user's job") from None
    return tickets


def cancel_unfinished(tickets: Iterable[Ticket]) -> list[Ticket]:
    """Return those that were cancelled. A job that has ended is paid for, and keeps its ticket."""
    unfinished = [ticket for ticket in tickets if not (ticket.is_closed or ticket.is_finished)]
    if not unfinished:
        return []
    try:
        scancel({ticket.name for ticket in unfinished})
    except MachineryError as error:
        ids = " ".join(ticket.job_id or ticket.name for ticket in unfinished)
        message = f"These SLURM jobs could not be cancelled, and may go on: {ids} ({error})."
        warnings.warn(message, OracleWarning, stacklevel=2)
        return []
    cancelled = [ticket for ticket in unfinished if not ticket.is_finished]
    for ticket in cancelled:
        ticket.close(keep_folder=False)
    return cancelled
